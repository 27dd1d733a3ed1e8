"""Explain and PersonalizedRank: the reads that need the live edges, and so take a turn between writes."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import numpy as np

from rankd.core.base.arrays import NONE, Ids, Names
from rankd.core.base.rules import check_tolerance, check_vertex_weight, encode_name
from rankd.core.errors import CancelledError, InvalidInputError
from rankd.core.live.personalized import Walk
from rankd.core.names.text import NamesById
from rankd.core.published.view import View
from rankd.daemon.api.results import Contribution, Explanation, PersonalizedRecord
from rankd.daemon.engine import reads
from rankd.daemon.engine.graph import NamedGraph

Turn = AbstractContextManager[NamedGraph]


def explain(turn: Turn, name: str, k: int) -> Explanation:
    with turn as graph:
        record = reads.query(graph.view, name)
        ranking, v = graph.view.ranking, graph.view.find(encode_name(name, "vertex"))
        sources, shares = graph.live.in_edges(v)
        ranks = ranking.columns.rank[sources]
        brought = graph.settings.damping * shares * ranks
        best = ranking.names_by_id.best(sources, brought, k)
        names = ranking.names_by_id.names(sources[best])
        position, weight = ranking.position(v), float(graph.live.weights[v])
        columns = (brought[best].tolist(), ranks[best].tolist(), shares[best].tolist())
    brought[best] = 0
    return Explanation(
        vertex=name,
        rank=record.rank,
        normalized=record.normalized,
        error_bound=record.error_bound,
        position=position,
        weight=weight,
        sources=tuple(map(Contribution, names.strings(), *columns)),
        rest=float(brought.sum()),
        in_edges=len(sources),
        revision=record.revision,
    )


def personalized(
    turn: Turn,
    seeds: Sequence[tuple[str, float]],
    k: int,
    vertices: Sequence[str],
    tolerance: float,
    cancelled: Callable[[], bool],
) -> tuple[int, float, list[PersonalizedRecord]]:
    check_tolerance(tolerance)
    seed_names = reads.pack_names([name for name, _ in seeds], "seeds", ".vertex")
    wanted_names = reads.pack_names(vertices, "vertices")
    _check_seeds(seeds)

    with turn as graph:
        if cancelled():
            raise CancelledError("the call was cancelled while it waited for its turn")
        revision, names_by_id = graph.revision, graph.view.ranking.names_by_id
        wanted = _existing(graph.view, wanted_names, "vertices")
        ids, repeats = np.unique(_existing(graph.view, seed_names, "seeds"), return_inverse=True)
        weights = np.bincount(repeats, [weight for _, weight in seeds]).astype(np.float64)
        walk = graph.live.personalize(ids[weights > 0], weights[weights > 0], tolerance)
        if walk.run_local():
            return revision, walk.error_bound, _records(walk, names_by_id, k, wanted, revision)
        names_by_id = NamesById(names_by_id.text, names_by_id.spans[: graph.view.slots].copy())
    del graph
    walk.run_detached(cancelled)
    return revision, walk.error_bound, _records(walk, names_by_id, k, wanted, revision)


def _check_seeds(seeds: Sequence[tuple[str, float]]) -> None:
    if not seeds:
        raise InvalidInputError("seeds: give at least one")
    for i, (name, weight) in enumerate(seeds):
        try:
            check_vertex_weight(weight, "weight")
        except InvalidInputError as error:
            raise InvalidInputError(f"seeds[{i}].{error} (for {name[:40]!r})") from None
    if not any(weight for _, weight in seeds):
        raise InvalidInputError("seeds: every weight is 0, and at least one must be positive")


def _existing(view: View, names: Names, field: str) -> Ids:
    ids = view.find_all(names)
    if (ids == NONE).any():
        i = int((ids == NONE).argmax())
        raise reads.not_found(names.name(i), f"{field}[{i}]")
    return ids


def _records(
    walk: Walk, names_by_id: NamesById, k: int, wanted: Ids, revision: int
) -> list[PersonalizedRecord]:
    """Those of the `wanted` vertices if there are any, or else of the best `k` that the seeds reach."""
    reached = walk.vertices
    if len(wanted):
        order = np.argsort(reached)
        positions = order[np.searchsorted(reached, wanted, sorter=order).clip(max=len(order) - 1)]
        ids, found = wanted, reached[positions] == wanted
        ranks, normalized = walk.ranks[positions] * found, walk.normalized[positions] * found
    else:
        positions = names_by_id.best(reached, walk.ranks, k)
        positions = positions[walk.ranks[positions] > 0]
        ids, ranks, normalized = reached[positions], walk.ranks[positions], walk.normalized[positions]
    rows = zip(names_by_id.names(ids).strings(), ranks.tolist(), normalized.tolist(), strict=True)
    return [PersonalizedRecord(*row, walk.error_bound, revision) for row in rows]
