"""Many logs at once: workers, Dask and the journal."""
