"""Internal: joins the live graph and the store. Works without gRPC."""

from rankd.daemon.engine.engine import Engine

__all__ = ["Engine"]
