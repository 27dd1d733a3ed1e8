"""Internal: the full solve on a Dask cluster."""
