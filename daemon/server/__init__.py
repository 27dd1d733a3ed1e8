"""Internal: the gRPC server."""
