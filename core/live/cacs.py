"""CACs under change. Of two that join or part, the smaller is relabelled."""

from rankd.core.base.arrays import NONE
from rankd.core.live.compiled import subroutine
from rankd.core.live.edges import OUT, Edges, span
from rankd.core.live.pieces import CAC, MEMBERS, Pieces, new_group, over_budget, reseat
from rankd.core.live.search import separate

# A CAC has no boundary rings, so `regroup_loose` borrows the head of one.
_ANCHOR = OUT


@subroutine
def split_cac(edges: Edges, pieces: Pieces, u: int, v: int) -> None:
    """If `u` and `v` of one CAC are no longer connected, make the smaller of their sides a new CAC."""
    side, count = separate(edges, pieces, u, v)
    if count:
        cac = new_group(pieces, CAC, pieces.group[pieces.label[u].component].level)
        for i in range(count):
            reseat(pieces, pieces.found[side, i], cac)


@subroutine
def join_cacs(pieces: Pieces, u: int, v: int) -> None:
    """Put the ends of an edge in one CAC, if they are single vertices of one level. `u` may be loose."""
    mine, theirs = pieces.label[u].component, pieces.label[v].component
    piece = pieces.group[pieces.place[u].piece]
    if theirs == NONE or piece.cyclic or pieces.group[theirs].cyclic:
        return
    if theirs == mine or piece.level != pieces.group[theirs].level:
        return
    if mine == NONE:
        reseat(pieces, u, theirs)
        return
    small, large = (mine, theirs) if pieces.group[mine].size <= pieces.group[theirs].size else (theirs, mine)
    for _ in range(pieces.group[small].size):
        reseat(pieces, pieces.group[small].head[MEMBERS], large)


@subroutine
def regroup_loose(edges: Edges, pieces: Pieces) -> None:
    """With all levels settled, split the CACs that the loose vertices left and seat the loose ones anew.

    Each fragment of such a CAC holds a neighbour of a vertex that left. So it is whole once every one of
    those neighbours that is still in it is connected to the same one, its anchor.
    """
    tally, label, group = pieces.tally[0], pieces.label, pieces.group
    for i in range(tally.loose):
        if group[pieces.loose[i].left].kind == CAC:
            group[pieces.loose[i].left].head[_ANCHOR] = NONE

    for i in range(tally.loose):
        v, left = pieces.loose[i].vertex, pieces.loose[i].left
        if group[left].kind != CAC or over_budget(pieces):
            continue
        for side in range(2):
            for e in span(edges, side, v):
                w, anchor = edges.ends[e], group[left].head[_ANCHOR]
                if label[w].component != left or w == anchor:
                    continue
                if anchor != NONE:
                    split_cac(edges, pieces, w, anchor)
                if anchor == NONE or label[anchor].component != left:
                    group[left].head[_ANCHOR] = w
            tally.work += edges.row[side, v].degree

    for i in range(tally.loose):
        v = pieces.loose[i].vertex
        if label[v].component != NONE or over_budget(pieces):
            continue
        for side in range(2):
            for e in span(edges, side, v):
                join_cacs(pieces, v, edges.ends[e])
            tally.work += edges.row[side, v].degree
        if label[v].component == NONE:
            reseat(pieces, v, new_group(pieces, CAC, group[pieces.place[v].piece].level))
    tally.loose = 0
