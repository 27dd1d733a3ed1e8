"""Internal: each call's checks, limits and access rule, free of any transport."""
