"""Internal: ranks of an edge table in this process, with no daemon and no store."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rankd.core.base.arrays import Csr, EdgeTable, Floats, Names, Offsets, RankTable
from rankd.core.base.csr import from_edges, without_loops
from rankd.core.base.rules import EPSILON, Settings
from rankd.core.solve.components import Partition
from rankd.core.solve.residual import true_residual
from rankd.core.solve.solver import full_solve

BATCH_ROWS = 1 << 16


class ResidualSize(NamedTuple):
    """The residuals' largest share of their vertices' weights, and their sum."""

    share: float
    total: float


class Ranked(NamedTuple):
    names: Names
    graph: Csr  # With its loops, even where they do not count.
    partition: Partition
    ranks: Floats
    residual_size: ResidualSize
    damping: float


def rank_edges(table: EdgeTable, settings: Settings, threads: int | None = None) -> Ranked:
    """Solve to `settings.tolerance`."""
    graph = from_edges(table.names.size, table.sources, table.targets, table.weights)
    weights = np.full(graph.vertices, float(settings.default_weight))
    weights[table.weighted_vertices] = table.vertex_weights
    counted = without_loops(graph) if settings.ignore_loops else graph
    damping = settings.damping
    solution = full_solve(counted, weights, damping, settings.tolerance, threads=threads)
    ranks, partition = solution.ranks, solution.partition
    residual = true_residual(counted, weights, damping, ranks)
    return Ranked(table.names, graph, partition, ranks, residual_size_of(residual, weights, ranks), damping)


def residual_size_of(residual: Floats, weights: Floats, ranks: Floats) -> ResidualSize:
    at_most = np.abs(residual) + 4 * EPSILON * ranks  # The residual has been rounded too.
    share = np.max(at_most / weights, initial=0) if weights.all() else np.inf
    return ResidualSize(float(share), float(at_most.sum()))


def error_bounds(ranks: Floats, residual_size: ResidualSize, damping: float) -> Floats:
    """How far each rank can be from the exact one, by the better of two proofs.

    A residual within `share` of every weight puts every rank within `share` of the exact one. And the errors
    add up to at most the residuals' `total` over `1 - damping`.
    """
    bounds = np.full(len(ranks), residual_size.total / (1 - damping))
    return (
        np.minimum(bounds, ranks * (residual_size.share / (1 - residual_size.share)))
        if residual_size.share < 1
        else bounds
    )


def records(ranked: Ranked, vertices: Offsets) -> Iterator[RankTable]:
    """The records of these vertices, in order, a batch at a time."""
    from rankd.storage.formats.order import take_names

    total, partition = ranked.ranks.sum() or 1.0, ranked.partition
    for first in range(0, len(vertices), BATCH_ROWS):
        batch = vertices[first : first + BATCH_ROWS]
        rank, component = ranked.ranks[batch], partition.component[batch]
        yield RankTable(
            names=take_names(ranked.names, batch),
            rank=rank,
            normalized=rank / total,
            error_bound=error_bounds(rank, ranked.residual_size, ranked.damping),
            level=partition.level[component],
            component=component,
            cyclic=partition.cyclic[component],
            component_size=partition.size[component],
        )


def load_kernels() -> None:
    """Rank a tiny graph, so that the kernels are loaded, or compiled, before the real one is ready."""
    sources, targets = np.array([[0, 1, 2, 2], [1, 2, 0, 3]], np.uint32)
    names = Names.pack([b"a", b"b", b"c", b"d"])
    rank_edges(EdgeTable(names, sources, targets, np.empty(0), sources[:0], np.empty(0)), Settings(), 1)
