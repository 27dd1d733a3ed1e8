"""Internal: the componentwise full solve."""
