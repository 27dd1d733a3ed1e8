"""Internal: the LMDB store, snapshots, edge files in and rank files out."""
