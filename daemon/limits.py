"""Internal: the daemon's limits. A call past one is refused with its name."""

from dataclasses import dataclass

from rankd.core.rules import MAX_VERTICES


@dataclass(frozen=True)
class Limits:
    max_message_bytes: int = 64 << 20
    max_edges_per_call: int = 1_000_000
    max_k: int = 100_000
    max_queued_writes: int = 256
    max_open_streams: int = 512
    max_vertices: int = MAX_VERTICES
    max_edges: int = 4_000_000_000
