"""Work on Dask: sweeps of requests, passes over chunks, checkpoints and the dashboard."""
