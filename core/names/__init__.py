"""Internal: vertex names to ids, and back."""
