"""The second half of a batch: pushes the residuals, and lists what has changed."""

import numpy as np

from rankd.core.arrays import Offsets
from rankd.core.jit import kernel
from rankd.core.live.edges import Edges
from rankd.core.live.pieces import Pieces, close_batch, new_stamp
from rankd.core.live.push import push, queue_failing
from rankd.core.live.ranks import ABOVE_ALL_LEVELS, Ranks, needs_rebuild, note_change

DONE, REBUILD_RESIDUALS, KEEP_PUSHING = range(3)  # Why `settle` returned.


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
    if not needs_rebuild(ranks):
        cost = push(edges, pieces, ranks, allowance)
    if needs_rebuild(ranks):
        return REBUILD_RESIDUALS, cost
    if ledger.queued or ledger.deferred:
        return KEEP_PUSHING, cost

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
    ledger.changed = 0
    return DONE, cost
