"""Cutting work into chunks, and running those on dask's threads or on a dask.distributed cluster."""
