"""The push: move a residual that is over its limit into the rank, and send `c` times it along the out-edges.

Levels are pushed from the top down, so a component is visited only if a residual in it fails, and only
after all that flows into it has arrived. Within a level the push goes in rounds over the failing vertices.
"""

import numpy as np

from rankd.core.base.arrays import NONE
from rankd.core.base.intrinsics import prefetch
from rankd.core.base.jit import kernel
from rankd.core.live.compiled import inlined, subroutine
from rankd.core.live.edges import OUT, Edges, span
from rankd.core.live.parts import LivePartition
from rankd.core.live.ranks import QUEUED, Ranks, charge_rounding, limit_of, note_change, note_touch, touch_all

# A round is a sweep once the frontier holds one vertex in this many. Finding the next frontier by a scan is
# then cheaper than testing the far end of every edge, and leaves it in memory order.
_SWEEP_DENSITY = 24
# How many vertices ahead the records are fetched, and then the row that they point to.
_FAR, _NEAR = 12, 6
# What a visit to a vertex costs, in edges.
_VISIT_COST = 4
# A round shrinks the residuals by about this power of the damping: rank moves on within it, and signs cancel.
_HOPS_PER_ROUND = 4

_FAILED = np.array([-np.inf, QUEUED])  # A table, since a branch would be mispredicted half of the time.


@subroutine
def push(edges: Edges, partition: LivePartition, ranks: Ranks, cost_limit: int) -> int:
    """Push until no vertex is listed, or the cost in edges passes `cost_limit`. Returns the cost."""
    state, cost = ranks.state[0], 0
    while cost <= cost_limit:
        if state.queued == 0:
            if state.deferred == 0:
                break
            cost += state.deferred // 4
            _take_next_level(ranks)
        cost += _round(edges, partition, ranks)
    return cost


@inlined
def _take_next_level(ranks: Ranks) -> None:
    state, vertices, levels = ranks.state[0], ranks.deferred[0], ranks.deferred[1]
    top, taken, kept = 0, 0, 0
    for level in levels[: state.deferred]:
        top = max(top, level)
    for i in range(state.deferred):
        v, level = vertices[i], levels[i]
        ranks.queue[0, taken], vertices[kept], levels[kept] = v, v, level
        taken += level == top
        kept += level != top
    state.level, state.queued, state.deferred = top, taken, kept


@subroutine
def _round(edges: Edges, partition: LivePartition, ranks: Ranks) -> int:
    """Visit each queued vertex once and queue the next round. Returns the cost."""
    state, residual, queue = ranks.state[0], ranks.residual, ranks.queue[0]
    size, damping, current = state.queued, state.damping, state.level
    frontier, rows, ends = ranks.queue[1], edges.row[OUT], edges.ends
    for i in range(size):
        frontier[i] = queue[i]
    sweep, weighted = size * _SWEEP_DENSITY > state.slots, len(edges.weights) > 0
    queued, scanned, magnitude = np.uint64(0), 0, 0.0

    for i in range(size):
        far = frontier[min(i + _FAR, size - 1)]
        prefetch(residual, far)
        prefetch(ranks.vertex, far)
        prefetch(rows, far)
        prefetch(partition.label, far)
        prefetch(ends, rows[frontier[min(i + _NEAR, size - 1)]].start)

        u = frontier[i]
        waiting, limit = residual[u].value, limit_of(ranks, u)
        if abs(waiting) <= limit:
            residual[u].limit = limit
            continue
        component = partition.label[u].component  # A vertex that a preview adds has none.
        level = current if component == NONE else partition.part[component].level
        if level < current:
            ranks.deferred[0, state.deferred], ranks.deferred[1, state.deferred] = u, level
            state.deferred += 1
            continue

        if state.previewing:
            _touch_targets(edges, ranks, u)
        vertex = ranks.vertex[u]
        scale = damping / vertex.out_weight
        leaving = 1 - scale * edges.loop[u] if vertex.looped else 1.0
        rank = max(vertex.rank + waiting / leaving, 0.0)
        moved, vertex.rank = rank - vertex.rank, rank
        # At rank 0 the true residual is not negative, so what would be left there is drift.
        residual[u].value = waiting - moved * leaving if rank else 0.0
        residual[u].limit = limit_of(ranks, u)
        note_change(ranks, u)
        flow, sums = moved * scale, 6 * abs(moved)
        scanned += rows[u].degree
        if sweep:
            for e in span(edges, OUT, u):
                target = residual[ends[e]]
                target.value += flow * edges.weights[e] if weighted else flow
                sums += abs(target.value)
        else:
            for e in span(edges, OUT, u):
                v = ends[e]
                target = residual[v]
                target.value += flow * edges.weights[e] if weighted else flow
                sums += abs(target.value)
                fails = abs(target.value) > target.limit
                target.limit = max(target.limit, _FAILED[np.uint64(fails)])
                queue[queued] = v
                queued += np.uint64(fails)
        magnitude += sums

    state.queued = queued
    if sweep:
        queue_failing(ranks)
    state.scanned += scanned
    charge_rounding(ranks, magnitude)
    return int(scanned + _VISIT_COST * size + sweep * state.slots // 2)


@subroutine
def _touch_targets(edges: Edges, ranks: Ranks, u: int) -> None:
    for e in span(edges, OUT, u):
        note_touch(ranks, edges.ends[e])


@subroutine
def queue_failing(ranks: Ranks) -> None:
    """Queue every vertex whose residual is over its limit. One pass over the vertices."""
    if ranks.state[0].previewing:
        touch_all(ranks)
    queue, queued = ranks.queue[0], np.uint64(ranks.state[0].queued)
    for v in range(np.uint64(ranks.state[0].slots)):
        residual = ranks.residual[v]
        fails = abs(residual.value) > residual.limit
        residual.limit = max(residual.limit, _FAILED[np.uint64(fails)])
        queue[queued] = v
        queued += np.uint64(fails)
    ranks.state[0].queued = queued


@kernel
def remaining_cost(edges: Edges, ranks: Ranks) -> float:
    """Estimate the edges that pushing the queued vertices will still read. One pass over the queue.

    It assumes that each stays queued until the damping has shrunk its residual to its limit.
    """
    cost, state = 0.0, ranks.state[0]
    for u in ranks.queue[0, : state.queued]:
        if abs(ranks.residual[u].value) > limit_of(ranks, u):
            excess = abs(ranks.residual[u].value) / limit_of(ranks, u)
            cost += (edges.row[OUT, u].degree + _VISIT_COST) * np.log(excess)
    return float(cost / (-_HOPS_PER_ROUND * np.log(state.damping)))
