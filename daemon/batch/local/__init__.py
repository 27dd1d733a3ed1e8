"""Internal: one-shot ranking in this process."""
