"""Internal: what the daemon and its client share: result types, limits, error codes, addresses, columns."""
