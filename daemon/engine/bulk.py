"""Import and Recompute: the makings of a whole new graph, built beside the one that readers see."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rankd.core.base import checks
from rankd.core.base.arrays import NONE, Csr, EdgeTable, Ids, Names
from rankd.core.base.csr import from_edges
from rankd.core.errors import InvalidInputError
from rankd.core.live.edits import Counts
from rankd.core.names.table import NameTable
from rankd.daemon.api.limits import Limits
from rankd.daemon.engine.graph import NamedGraph, Unranked
from rankd.daemon.engine.quota import check_size

_SLICE = 1 << 20  # NumPy widens indices to 64 bits, so long arrays are mapped this many at a time.
_SLICE_ROWS = 1 << 16


def checked_table(table: EdgeTable) -> EdgeTable:
    """`table` in the layout that kernels take, once it is known to keep the graph's rules."""
    names = Names(
        _column(table.names.text, np.uint8, "names"), _column(table.names.offsets, np.int64, "names")
    )
    table = EdgeTable(
        names,
        _column(table.sources, np.uint32, "sources"),
        _column(table.targets, np.uint32, "targets"),
        _column(table.weights, np.float64, "weights"),
        _column(table.weighted_vertices, np.uint32, "weighted_vertices"),
        _column(table.vertex_weights, np.float64, "vertex_weights"),
    )
    edges = len(table.sources)
    if len(table.targets) != edges:
        raise InvalidInputError(f"targets: there are {len(table.targets)} for {edges} sources")
    if len(table.weights) not in (0, edges):
        raise InvalidInputError(f"weights: there are {len(table.weights)} for {edges} edges")
    if len(table.vertex_weights) != len(table.weighted_vertices):
        raise InvalidInputError(
            f"vertex_weights: {len(table.vertex_weights)} given for {len(table.weighted_vertices)} vertices"
        )
    checks.check_names(names, "names")
    checks.check_ids(table.sources, names.size, "sources")
    checks.check_ids(table.targets, names.size, "targets")
    checks.check_ids(table.weighted_vertices, names.size, "weighted_vertices")
    checks.check_edge_weights(table.weights, "weights")
    checks.check_vertex_weights(table.vertex_weights, "vertex_weights")
    return table


def _column(array: NDArray[Any], dtype: type[np.generic], field: str) -> NDArray[Any]:
    if array.ndim != 1 or not np.can_cast(array.dtype, dtype):
        raise InvalidInputError(f"{field}: expected a column of {np.dtype(dtype)}, not of {array.dtype}")
    return np.require(array, dtype, ["C", "A", "W"])


def imported(graph: NamedGraph, table: EdgeTable, replace: bool, limits: Limits) -> tuple[Unranked, Counts]:
    """`graph` with a checked `table` added to it, or in its place, and what that changes."""
    settings, before = graph.settings, graph.view.summary
    names, old_edges, old_weights = Unranked.empty() if replace else packed(graph)
    numbering = NameTable(names)
    ids = numbering.add_all(table.names)
    names, kept = numbering.all_names(), len(old_weights)
    del numbering
    check_size(limits, names.size, 0, before)

    edges = _merged(old_edges, table, ids, names.size)
    check_size(limits, names.size, len(edges.targets), before)
    weights = np.append(old_weights, np.full(names.size - kept, settings.default_weight))
    unset = weights.copy()
    weighted, last = np.unique(ids[table.weighted_vertices][::-1], return_index=True)
    weights[weighted] = table.vertex_weights[::-1][last] + 0.0  # No -0.

    added, reweighted = len(edges.targets) - len(old_edges.targets), _count_reweighted(old_edges, edges)
    counts = Counts(
        edges_added=added,
        edges_removed=before.edges if replace else 0,
        edges_reweighted=reweighted,
        edges_unchanged=len(table.sources) - added - reweighted,
        vertices_added=names.size - kept,
        vertices_removed=before.vertices if replace else 0,
        vertices_reweighted=int(np.count_nonzero(weights != unset)),
    )
    return Unranked(names, edges, weights), counts


def packed(graph: NamedGraph) -> Unranked:
    """A copy, numbered anew without the ids that removals have left unused."""
    ranking, edges = graph.view.ranking, graph.live.csr()
    vertices = ranking.vertices()
    if len(vertices) < edges.vertices:
        new_id = np.full(edges.vertices, NONE, np.uint32)
        new_id[vertices] = np.arange(len(vertices))
        _map_into(edges.targets, new_id, edges.targets)
        edges = edges._replace(offsets=np.append(edges.offsets[vertices], len(edges.targets)))
    return Unranked(ranking.names_by_id.names(vertices), edges, graph.live.weights[vertices])


def _merged(old: Csr, table: EdgeTable, ids: Ids, vertices: int) -> Csr:
    kept, given = len(old.targets), len(table.sources)
    if kept == 0 and np.array_equal(ids, np.arange(len(ids))):
        return from_edges(vertices, table.sources, table.targets, table.weights)
    sources, targets = np.empty(kept + given, np.uint32), np.empty(kept + given, np.uint32)
    sources[:kept] = np.repeat(np.arange(old.vertices, dtype=np.uint32), np.diff(old.offsets))
    targets[:kept] = old.targets
    _map_into(sources[kept:], ids, table.sources)
    _map_into(targets[kept:], ids, table.targets)
    weights = np.ones(kept + given if len(old.weights) or len(table.weights) else 0)
    weights[: len(old.weights)] = old.weights
    weights[kept : kept + len(table.weights)] = table.weights
    return from_edges(vertices, sources, targets, weights)


def _map_into(out: Ids, mapping: Ids, ids: Ids) -> None:
    for start in range(0, len(ids), _SLICE):
        out[start : start + _SLICE] = mapping[ids[start : start + _SLICE]]


def _count_reweighted(old: Csr, new: Csr) -> int:
    """Of the edges of `old`, which `new` has too, those whose weight differs."""
    if not len(old.weights) and not len(new.weights):
        return 0
    count = 0
    for first in range(0, old.vertices, _SLICE_ROWS):
        last = min(first + _SLICE_ROWS, old.vertices)
        (old_keys, old_weights), (new_keys, new_weights) = _keyed(old, first, last), _keyed(new, first, last)
        count += int(np.count_nonzero(new_weights[np.searchsorted(new_keys, old_keys)] != old_weights))
    return count


def _keyed(edges: Csr, first: int, last: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """One ascending key for each edge of some rows, and its weight."""
    start, stop = edges.offsets[first], edges.offsets[last]
    rows = np.repeat(np.arange(first, last, dtype=np.int64), np.diff(edges.offsets[first : last + 1]))
    weights = edges.weights[start:stop] if len(edges.weights) else np.ones(len(rows))
    return rows << 32 | edges.targets[start:stop], weights
