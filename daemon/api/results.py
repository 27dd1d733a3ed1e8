"""What the engine answers and the client returns. `rankd.daemon.client` exports these types."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class RankRecord:
    """A vertex's rank at one revision. The exact rank is within `error_bound` of `rank`."""

    vertex: str
    rank: float
    normalized: float
    error_bound: float
    level: int
    component: int
    kind: Literal["scc", "cac"]
    component_size: int
    revision: int


@dataclass(frozen=True, slots=True)
class WriteResult:
    """What a write changed, and the cost of the solve that it shared with the writes queued beside it."""

    revision: int
    edges_added: int = 0
    edges_removed: int = 0
    edges_reweighted: int = 0
    edges_unchanged: int = 0
    edges_missing: int = 0
    vertices_added: int = 0
    vertices_removed: int = 0
    vertices_reweighted: int = 0
    vertices_missing: int = 0
    components_visited: int = 0
    vertices_reranked: int = 0
    edges_scanned: int = 0


@dataclass(frozen=True, slots=True)
class Status:
    """The graph's size, partition and settings. `cacs` includes the `single_vertex_cacs`."""

    revision: int
    vertices: int
    edges: int
    sccs: int
    cacs: int
    single_vertex_cacs: int
    levels: int
    largest_component: int
    total_rank: float
    damping: float
    tolerance: float
    default_weight: float
    ignore_loops: bool
    store_bytes: int


@dataclass(frozen=True, slots=True)
class Contribution:
    """The rank that one in-edge brings: damping, times the edge's `share` of its source, times `rank`."""

    vertex: str
    contribution: float
    rank: float
    share: float


@dataclass(frozen=True, slots=True)
class Explanation:
    """Why a vertex has its rank: `weight`, the `sources` and the `rest` add up to it within the tolerance."""

    vertex: str
    rank: float
    normalized: float
    error_bound: float
    position: int  # 1 for the best, with ties in order of name.
    weight: float
    sources: tuple[Contribution, ...]
    rest: float
    in_edges: int
    revision: int


@dataclass(frozen=True, slots=True)
class PersonalizedRecord:
    """A rank as seen from the seeds. `error_bound` bounds the L1 error of `normalized` over all vertices."""

    vertex: str
    rank: float
    normalized: float
    error_bound: float
    revision: int


@dataclass(frozen=True, slots=True)
class WatchEvent:
    """The watched vertices that exist at `revision`, and those of the last event that are `gone` from it."""

    revision: int
    ranks: tuple[RankRecord, ...]
    gone: tuple[str, ...]
