"""The push: move a residual that is over its limit into the rank, and send `c` times it along the out-edges.

Levels take their turns from the top down, so a component is visited only if a residual in it fails, and only
after all that flows into it has arrived. Within a level the push goes in rounds over the failing vertices.
"""

import numpy as np

from rankd.core.base.intrinsics import prefetch
from rankd.core.base.jit import kernel
from rankd.core.live.compiled import inlined, subroutine
from rankd.core.live.edges import OUT, Edges, span
from rankd.core.live.pieces import Pieces
from rankd.core.live.ranks import QUEUED, Ranks, charge_rounding, limit_of, note_change

# A round is a sweep once the frontier holds one vertex in this many. Finding the next frontier by a scan is
# then cheaper than testing the far end of every edge, and leaves it in memory order.
_SWEEP_DENSITY = 24
# How many vertices ahead the records are fetched, and then the row that they point to.
_FAR, _NEAR = 12, 6
# What a visit to a vertex costs, in edges.
_VISIT_COST = 4
# A round shrinks the residuals by about this power of the damping: rank moves on within it, and signs cancel.
_STEPS_PER_ROUND = 4

_FAILED = np.array([-np.inf, QUEUED])  # A table, since a branch would be mispredicted half of the time.


@subroutine
def push(edges: Edges, pieces: Pieces, ranks: Ranks, allowance: int) -> int:
    """Push until no vertex is listed, or the cost in edges passes `allowance`. Returns the cost."""
    ledger, cost = ranks.ledger[0], 0
    while cost <= allowance:
        if ledger.queued == 0:
            if ledger.deferred == 0:
                break
            cost += ledger.deferred // 4
            _take_next_level(ranks)
        cost += _round(edges, pieces, ranks)
    return cost


@inlined
def _take_next_level(ranks: Ranks) -> None:
    ledger, vertices, levels = ranks.ledger[0], ranks.deferred[0], ranks.deferred[1]
    top, taken, kept = 0, 0, 0
    for level in levels[: ledger.deferred]:
        top = max(top, level)
    for i in range(ledger.deferred):
        v, level = vertices[i], levels[i]
        ranks.queue[0, taken], vertices[kept], levels[kept] = v, v, level
        taken += level == top
        kept += level != top
    ledger.level, ledger.queued, ledger.deferred = top, taken, kept


@subroutine
def _round(edges: Edges, pieces: Pieces, ranks: Ranks) -> int:
    """Visit each queued vertex once and queue the next round. Returns the cost."""
    ledger, cell, queue = ranks.ledger[0], ranks.cell, ranks.queue[0]
    size, damping, turn = ledger.queued, ledger.damping, ledger.level
    frontier, rows, ends = ranks.queue[1], edges.row[OUT], edges.ends
    for i in range(size):
        frontier[i] = queue[i]
    sweep, weighted = size * _SWEEP_DENSITY > ledger.slots, len(edges.weights) > 0
    queued, scanned, magnitude = np.uint64(0), 0, 0.0

    for i in range(size):
        far = frontier[min(i + _FAR, size - 1)]
        prefetch(cell, far)
        prefetch(ranks.vertex, far)
        prefetch(rows, far)
        prefetch(pieces.label, far)
        prefetch(ends, rows[frontier[min(i + _NEAR, size - 1)]].start)

        u = frontier[i]
        residual, limit = cell[u].residual, limit_of(ranks, u)
        if abs(residual) <= limit:
            cell[u].limit = limit
            continue
        level = pieces.group[pieces.label[u].component].level
        if level < turn:
            ranks.deferred[0, ledger.deferred], ranks.deferred[1, ledger.deferred] = u, level
            ledger.deferred += 1
            continue

        vertex = ranks.vertex[u]
        scale = damping / vertex.out_weight
        leaving = 1 - scale * edges.loop[u] if vertex.looped else 1.0
        rank = max(vertex.rank + residual / leaving, 0.0)
        step, vertex.rank = rank - vertex.rank, rank
        cell[u].residual, cell[u].limit = residual - step * leaving, limit_of(ranks, u)
        note_change(ranks, u)
        flow, sums = step * scale, 6 * abs(step)
        scanned += rows[u].degree
        if sweep:
            for e in span(edges, OUT, u):
                target = cell[ends[e]]
                target.residual += flow * edges.weights[e] if weighted else flow
                sums += abs(target.residual)
        else:
            for e in span(edges, OUT, u):
                v = ends[e]
                target = cell[v]
                target.residual += flow * edges.weights[e] if weighted else flow
                sums += abs(target.residual)
                fails = abs(target.residual) > target.limit
                target.limit = max(target.limit, _FAILED[np.uint64(fails)])
                queue[queued] = v
                queued += np.uint64(fails)
        magnitude += sums

    ledger.queued = queued
    if sweep:
        queue_failing(ranks)
    ledger.scanned += scanned
    charge_rounding(ranks, magnitude)
    return int(scanned + _VISIT_COST * size + sweep * ledger.slots // 2)


@subroutine
def queue_failing(ranks: Ranks) -> None:
    """Scan all vertices, and queue those over their limit."""
    queue, queued = ranks.queue[0], np.uint64(ranks.ledger[0].queued)
    for v in range(np.uint64(ranks.ledger[0].slots)):
        cell = ranks.cell[v]
        fails = abs(cell.residual) > cell.limit
        cell.limit = max(cell.limit, _FAILED[np.uint64(fails)])
        queue[queued] = v
        queued += np.uint64(fails)
    ranks.ledger[0].queued = queued


@kernel
def outlook(edges: Edges, ranks: Ranks) -> float:
    """What the queued vertices will still cost if each stays queued until its excess has died away."""
    cost, ledger = 0.0, ranks.ledger[0]
    for u in ranks.queue[0, : ledger.queued]:
        if abs(ranks.cell[u].residual) > limit_of(ranks, u):
            excess = abs(ranks.cell[u].residual) / limit_of(ranks, u)
            cost += (edges.row[OUT, u].degree + _VISIT_COST) * np.log(excess)
    return float(cost / (-_STEPS_PER_ROUND * np.log(ledger.damping)))
