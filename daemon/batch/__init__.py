"""Internal: one-shot ranking, with no daemon and no store."""
