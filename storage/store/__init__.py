"""Internal: the LMDB store with its log and checkpoints, and snapshots."""
