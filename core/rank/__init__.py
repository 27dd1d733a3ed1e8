"""Internal: `pagerank()`, `partition()` and the NetworkX backend."""
