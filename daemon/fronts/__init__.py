"""Internal: the protocols that reach the service. A front only translates."""
