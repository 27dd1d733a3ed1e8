"""SCCs under a deletion: peel off what no longer belongs, and find the pieces of that part alone.

Call a vertex a tail if it has lost an out-edge within the SCC, and a head if it has lost an in-edge. What is
left of an SCC is strongly connected exactly when every tail reaches some pivot and the pivot reaches every
head. A search for one of these paths that runs out has found a set that no edge leaves, or none enters. That
set is peeled off, which makes tails and heads of its neighbours and breaks no path found before.
"""

from rankd.core.base.arrays import NONE
from rankd.core.live.compiled import subroutine
from rankd.core.live.edges import IN, OUT, Edges, span
from rankd.core.live.levels import count_loose_edges, highest_demand
from rankd.core.live.ordering import order_vertex
from rankd.core.live.pieces import (
    MEMBERS,
    SCC,
    SINGLE,
    Pieces,
    free_group,
    loosen,
    new_group,
    over_budget,
    reseat,
)
from rankd.core.live.search import separate


@subroutine
def split_scc(edges: Edges, pieces: Pieces, u: int, v: int) -> None:
    """Split the SCC that has lost `u → v`, if it must. Single vertices that come of it are left loose."""
    scc, pivot, last_pivot = pieces.label[u].component, v, -1
    while pivot != last_pivot and not over_budget(pieces):
        pivot, last_pivot = _peel(edges, pieces, u, v, pivot), pivot
    if pieces.tally[0].loose == 0 or over_budget(pieces):
        return
    if pieces.group[scc].size == 1:
        loosen(pieces, pivot)
    count_loose_edges(edges, pieces, -1)
    if pieces.group[scc].size == 0:
        free_group(pieces, scc)
    _find_loose_pieces(edges, pieces)
    count_loose_edges(edges, pieces, 1)
    for entry in pieces.loose[: pieces.tally[0].loose]:
        if pieces.label[entry.vertex].component == NONE and not over_budget(pieces):
            order_vertex(edges, pieces, entry.vertex)


@subroutine
def _peel(edges: Edges, pieces: Pieces, u: int, v: int, pivot: int) -> int:
    """Tie every tail and head to the pivot. Returns it, or a new one to start again with if it goes."""
    for side in range(2):
        end = u if side == OUT else v
        if not _tie(edges, pieces, end, side, pivot):
            return end
    i = 0
    while i < pieces.tally[0].loose and not over_budget(pieces):
        peeled = pieces.loose[i].vertex
        for side in range(2):
            for e in span(edges, 1 - side, peeled):
                if not _tie(edges, pieces, edges.ends[e], side, pivot):
                    return int(edges.ends[e])
            pieces.tally[0].work += edges.row[side, peeled].degree
        i += 1
    return pivot


@subroutine
def _tie(edges: Edges, pieces: Pieces, end: int, side: int, pivot: int) -> bool:
    """Find the path from a tail (OUT) or to a head (IN), or peel. Returns whether the pivot is left."""
    if end != pivot and pieces.label[end].component == pieces.label[pivot].component:
        source, target = (pivot, end) if side == IN else (end, pivot)
        exhausted, count = separate(edges, pieces, source, target)
        for i in range(count):
            loosen(pieces, pieces.found[exhausted, i])
    return bool(pieces.label[pivot].component != NONE)


@subroutine
def _find_loose_pieces(edges: Edges, pieces: Pieces) -> None:
    """Tarjan's algorithm on the loose vertices. It closes pieces from the sinks up, so levels follow."""
    label, place, frames, tally = pieces.label, pieces.place, pieces.frames, pieces.tally[0]
    for i in range(tally.loose):
        place[pieces.loose[i].vertex].piece = NONE
    unvisited = tally.stamp  # Marks above this one number the vertices in order of discovery.
    stack, height, depth = pieces.found[0], 0, -1
    for i in range(tally.loose):
        w = pieces.loose[i].vertex
        while True:
            if place[w].piece == NONE and label[w].mark <= unvisited:
                tally.stamp += 1
                depth += 1
                frame = frames[depth]
                frame.node, frame.member, frame.cursor, frame.low = w, height, 0, tally.stamp
                label[w].mark, stack[height] = tally.stamp, w
                height += 1
            elif place[w].piece == NONE:
                frames[depth].low = min(frames[depth].low, label[w].mark)

            while depth >= 0 and frames[depth].cursor == edges.row[OUT, frames[depth].node].degree:
                frame = frames[depth]
                depth -= 1
                if frame.low == label[frame.node].mark:
                    _close_piece(edges, pieces, frame.member, height)
                    height = frame.member
                else:
                    frames[depth].low = min(frames[depth].low, frame.low)
            if depth < 0:
                break
            w = edges.ends[edges.row[OUT, frames[depth].node].start + frames[depth].cursor]
            frames[depth].cursor += 1


@subroutine
def _close_piece(edges: Edges, pieces: Pieces, first: int, last: int) -> None:
    members = pieces.found[0, first:last]
    piece = new_group(pieces, SCC if len(members) > 1 else SINGLE, 0)
    group = pieces.group[piece]
    for v in members:
        pieces.place[v].piece = piece
    for v in members:
        group.level = highest_demand(edges, pieces, v, group.level, 0)[0]
    if len(members) == 1:
        group.head[MEMBERS] = members[0]
    else:
        for v in members:
            reseat(pieces, v, piece)
