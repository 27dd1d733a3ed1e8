"""Internal: vertex names, and the ranks that readers look up by them."""
