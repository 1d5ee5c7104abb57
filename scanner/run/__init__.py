"""Many scans: config, allow-list, cache, Hub, workers and Dask."""
