"""Internal: what the fronts share: the threads that run calls, and the way from a front to the service."""
