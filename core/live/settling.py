"""The second half of a batch: pushes the residuals, and lists what has changed."""

import numpy as np

from rankd.core.base.arrays import Offsets
from rankd.core.base.jit import kernel
from rankd.core.live.compiled import subroutine
from rankd.core.live.edges import IN, OUT, Edges, span
from rankd.core.live.pieces import Pieces, close_batch, new_stamp
from rankd.core.live.push import push, queue_failing
from rankd.core.live.ranks import (
    ABOVE_ALL_LEVELS,
    Ranks,
    drift_allowance,
    enqueue,
    needs_rebuild,
    note_change,
    note_touch,
    rebuild_residuals,
)

DONE, REBUILD_RESIDUALS, KEEP_PUSHING = range(3)  # Why `settle` returned.

_RECHECK_COST = 4  # At the least, for each edge that the batch has read.
_MOST_RECHECKS = 4  # Each can find vertices to push, which drift in turn. One is usual.


@kernel
def settle(
    edges: Edges, pieces: Pieces, ranks: Ranks, allowance: int, rescan: bool, outcome: Offsets
) -> tuple[int, int]:
    """Push for up to `allowance`, from the listed vertices and, with `rescan`, from any other that fails.

    Returns why it stopped, and the cost. With DONE the batch is over, and `outcome` holds the components
    visited, the vertices re-ranked, the edges scanned, and the lengths of the changed vertices, components
    and rows.
    """
    ledger, cost = ranks.ledger[0], 0
    if rescan:
        ledger.level = ABOVE_ALL_LEVELS
        queue_failing(ranks)
    while not needs_rebuild(ranks):
        cost += push(edges, pieces, ranks, allowance)
        if ledger.queued or ledger.deferred:
            return KEEP_PUSHING, cost
        if not _recheck(edges, ranks):
            ledger.drift, ledger.new_drift = ledger.drift + ledger.new_drift, 0.0
            break
    if needs_rebuild(ranks):
        return REBUILD_RESIDUALS, cost

    for v in ranks.touched[: ledger.touched]:
        ranks.vertex[v].touched = False
    visited, reranked, stamp = 0, 0, np.uint32(new_stamp(pieces))
    for v in ranks.changed[: ledger.changed]:
        if ranks.vertex[v].alive:
            component = pieces.group[pieces.label[v].component]
            visited += component.mark != stamp
            reranked += 1
            component.mark = stamp
    moved, components = close_batch(pieces)
    for v in pieces.moved[:moved]:
        note_change(ranks, v)
    for v in ranks.changed[: ledger.changed]:
        ranks.vertex[v].changed = False
    for i, value in enumerate((visited, reranked, ledger.scanned, ledger.changed, components, ledger.opened)):
        outcome[i] = value
    ledger.changed = ledger.touched = 0
    return DONE, cost


@subroutine
def _recheck(edges: Edges, ranks: Ranks) -> bool:
    """Cancel this batch's drift by rebuilding the residuals that it touched, if that is the cheaper way.

    The other way is to let it count towards a rebuild of all. This one wins where the batch has moved ranks
    that are huge beside the lightest vertex weight.
    """
    ledger = ranks.ledger[0]
    if ledger.new_drift == 0 or ledger.rechecks == _MOST_RECHECKS:
        return False
    saved = min(ledger.new_drift / drift_allowance(ranks), 1.0) * (ledger.vertices + ledger.edges)
    if not saved >= min(_RECHECK_COST * (ledger.scanned + ledger.touched), ledger.vertices + ledger.edges):
        return False
    for u in ranks.changed[: ledger.changed]:
        note_touch(ranks, u)
        for e in span(edges, OUT, u):
            note_touch(ranks, edges.ends[e])
    touched, cost = ranks.touched[: ledger.touched], 0
    for v in touched:
        cost += edges.row[IN, v].degree
    if cost > saved:
        return False

    rebuild_residuals(edges, ranks, touched, ranks.weight[:0])
    ledger.new_drift, ledger.level = 0.0, ABOVE_ALL_LEVELS
    ledger.rechecks += 1
    for v in touched:
        if abs(ranks.cell[v].residual) > ranks.cell[v].limit:
            enqueue(ranks, v)
    return True
