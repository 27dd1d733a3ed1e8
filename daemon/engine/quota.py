"""The limits on the graph's size, and on the size of a reply."""

import numpy as np

from rankd.core.base.arrays import NONE, Names
from rankd.core.errors import LimitExceededError
from rankd.core.live.edits import ADD_EDGE, REMOVE_EDGE, REMOVE_VERTEX
from rankd.core.live.graph import Summary
from rankd.daemon.api.limits import Limits
from rankd.daemon.engine.change import Change
from rankd.daemon.engine.graph import NamedGraph
from rankd.storage.store.steps import unpack_steps


def check_size(limits: Limits, vertices: int, edges: int, before: Summary) -> None:
    """A graph that is over a limit already, because the limit was lowered, may still change and shrink."""
    if vertices > max(limits.max_vertices, before.vertices):
        raise LimitExceededError(
            f"max_vertices: the graph would have {vertices} vertices, over the limit of {limits.max_vertices}"
        )
    if edges > max(limits.max_edges, before.edges):
        raise LimitExceededError(
            f"max_edges: the graph would have {edges} edges, over the limit of {limits.max_edges}"
        )


def surely_fit(limits: Limits, before: Summary, changes: list[Change]) -> bool:
    steps = sum([change.steps for change in changes])
    return before.vertices + 2 * steps <= limits.max_vertices and before.edges + steps <= limits.max_edges


def check_change(limits: Limits, graph: NamedGraph, change: Change) -> None:
    """For a change that comes near a limit: works out the exact size of the graph after it."""
    added, removed = set[tuple[bytes, bytes]](), set[tuple[bytes, bytes]]()
    named, dropped = set[bytes](), set[bytes]()
    for kind, source, target, _ in unpack_steps(change.packed):
        if kind == REMOVE_EDGE:
            removed.add((source, target))
        elif kind == REMOVE_VERTEX:
            dropped.add(source)
        elif kind == ADD_EDGE:
            added.add((source, target))
            named.update((source, target))
        else:
            named.add(source)

    def ids(names: list[bytes]) -> list[int]:
        return list(graph.view.find_all(Names.pack(names)).tolist())

    def present(edges: set[tuple[bytes, bytes]]) -> set[tuple[int, int]]:
        pairs = list(zip(ids([u for u, _ in edges]), ids([v for _, v in edges]), strict=True))
        sources, targets = np.array(pairs, np.uint32).reshape(-1, 2).T.copy()
        return {pair for pair, has in zip(pairs, graph.live.has_edges(sources, targets), strict=True) if has}

    going = present(removed)
    for v in set(ids(list(dropped))) - {NONE}:
        going.update((v, w) for w in graph.live.csr(v, v + 1).targets.tolist())
        going.update((u, v) for u in graph.live.in_edges(v)[0].tolist())
    leaving = ids(list(dropped - named))
    before = graph.view.summary
    vertices = before.vertices + ids(list(named)).count(NONE) - (len(leaving) - leaving.count(NONE))
    edges = before.edges - len(going) + len(added) - len(present(added) - going)
    check_size(limits, vertices, edges, before)
