"""Passes over an array of any size, chunk by chunk, here or on Dask workers. Only tallies come back."""
