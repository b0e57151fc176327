"""Curves: choosing points, running them here or on Dask, and keeping them."""
