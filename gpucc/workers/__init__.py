"""Where tasks run: threads, simulated workers and Dask."""
