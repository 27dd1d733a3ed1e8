"""Ranks as seen from a few seeds, by forward push from them.

All residual is positive here. With `x` pushed and `r` waiting, `x + r` is due to each vertex for certain, and
at most `E = c·Σr / (1 - c)` more is to come in all. So with `S = Σ(x + r)`, the normalized ranks are within
`2E / (S + E)` in L1. Normalizing is the same as sending the rank at dead ends back to the seeds.
"""

import copy
from collections.abc import Callable

import numpy as np

from rankd.core.base.arrays import Floats, Ids, Records
from rankd.core.base.intrinsics import prefetch
from rankd.core.base.jit import kernel
from rankd.core.errors import CancelledError
from rankd.core.live.edges import OUT, Edges, span, weight_at

_REACHED = np.dtype([("residual", "f8"), ("rank", "f8")], align=True)

# Edges read between two checks for cancellation. Some tens of milliseconds: about the cost of copying a
# mid-sized graph.
EDGES_PER_TURN = 8_000_000
# A pass pushes the vertices with at least this share of the mean residual per edge.
_EAGERNESS = 0.25
_ROUNDING = 1e-12  # Added to the bound. Every sum here has positive terms only, so nothing cancels.
_LOOK_AHEAD = 8


class PersonalizedRanking:
    """One personalized ranking. Once it is done, `vertices` are those reached; every other rank is 0."""

    vertices: Ids
    ranks: Floats
    normalized: Floats
    error_bound: float

    def __init__(
        self, edges: Edges, vertex: Records, seeds: Ids, weights: Floats, damping: float, tolerance: float
    ) -> None:
        self._edges, self._vertex, self._damping, self._tolerance = edges, vertex, damping, tolerance
        self._state = np.zeros(len(vertex), _REACHED)
        self._reached = np.empty(len(vertex) + 1, np.uint32)
        np.add.at(self._state["residual"], seeds, weights)
        start = np.unique(seeds[weights > 0])
        self._reached[: len(start)], self._count = start, len(start)

    def run_local(self) -> bool:
        """Push for one turn on the live graph. If that is not enough, copy the graph and return False."""
        if self._advance():
            return True
        self._edges = copy.deepcopy(self._edges)
        self._vertex = self._vertex.copy()
        return False

    def run_detached(self, cancelled: Callable[[], bool]) -> None:
        """Finish on the copy."""
        while not cancelled():
            if self._advance():
                return
        raise CancelledError("the personalized ranking was cancelled")

    def _advance(self) -> bool:
        goal = self._tolerance - _ROUNDING
        self._count, bound = _push(
            self._edges,
            self._vertex,
            self._state,
            self._reached,
            self._count,
            self._damping,
            goal,
            EDGES_PER_TURN,
        )
        if bound > goal:
            return False
        self.vertices = self._reached[: self._count].copy()
        self.ranks = self._state["rank"][self.vertices] + self._state["residual"][self.vertices]
        self.normalized = self.ranks / self.ranks.sum()
        self.error_bound = bound + _ROUNDING
        return True


@kernel
def _push(
    edges: Edges,
    vertex: Records,
    state: Records,
    reached: Ids,
    count: int,
    damping: float,
    goal: float,
    most: int,
) -> tuple[int, float]:
    """Push in passes over the first `count` of `reached`, until the L1 bound meets `goal` or the cost passes
    `most`.

    Returns the new count and the bound. A pass costs the reached vertices and the edges of those that it
    pushes.
    """
    rows, cost = edges.row[OUT], 0
    while True:
        waiting, total, width = 0.0, 0.0, 0
        for u in reached[:count]:
            total += state[u].rank + state[u].residual
            waiting += state[u].residual
            width += rows[u].degree + 1
        to_come = damping * waiting / (1 - damping)
        bound = 2 * to_come / (total + to_come)
        if bound <= goal or cost > most:
            return count, bound

        threshold, i = _EAGERNESS * waiting / width, 0
        while i < count:
            far = reached[min(i + _LOOK_AHEAD, count - 1)]
            prefetch(vertex, far)
            prefetch(edges.ends, rows[far].start)
            u = reached[i]
            i += 1
            if state[u].residual < threshold * (rows[u].degree + 1):
                continue
            scale = damping / vertex[u].out_weight
            moved = state[u].residual / (1 - scale * edges.loop[u] if vertex[u].looped else 1.0)
            state[u].rank += moved
            state[u].residual = 0.0
            for e in span(edges, OUT, u):
                v, flow = edges.ends[e], moved * scale * weight_at(edges, e)
                reached[count] = v
                count += (state[v].residual + state[v].rank == 0) & (flow > 0)
                state[v].residual += flow
            cost += rows[u].degree
        cost += 2 * count


Walk = PersonalizedRanking
