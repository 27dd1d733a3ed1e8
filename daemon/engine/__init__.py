"""Internal: joins the live graph and the store. Works without gRPC."""
