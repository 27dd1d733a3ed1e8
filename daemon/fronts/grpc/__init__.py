"""Internal: the gRPC front."""
