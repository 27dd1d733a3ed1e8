"""Levels under change.

An edge between pieces P and Q *demands* level(Q) of P, plus 1 if either is cyclic, and P's level is the
highest demand on it. Each piece counts the edges that demand exactly its level, so only a higher demand or
the loss of the last such edge makes it read its out-edges again. A new level then travels to the piece's
predecessors.
"""

from rankd.core.base.arrays import NONE
from rankd.core.live.compiled import inlined, subroutine
from rankd.core.live.edges import IN, OUT, Edges, span
from rankd.core.live.pieces import (
    FREE,
    MEMBERS,
    Pieces,
    count_component,
    following,
    link,
    loosen,
    new_stamp,
    over_budget,
    unlink,
)


@inlined
def demand(pieces: Pieces, p: int, q: int) -> int:
    return int(pieces.group[q].level + (pieces.group[p].cyclic | pieces.group[q].cyclic))


@inlined
def _count_demand(pieces: Pieces, p: int, level: int, sign: int) -> None:
    group, tally = pieces.group[p], pieces.tally[0]
    if level == group.level:
        group.support += sign
    elif level > group.level:
        group.rising += sign
    if not group.stale and (group.rising > 0 or (group.support == 0 and group.level > 0)):
        group.stale, group.next_stale = True, NONE
        if tally.first_stale == NONE:
            tally.first_stale = p
        else:
            pieces.group[tally.last_stale].next_stale = p
        tally.last_stale = p


@subroutine
def count_edge(pieces: Pieces, u: int, v: int, sign: int) -> None:
    """Enter `u → v` in the boundaries and supports of its pieces (+1), or strike it from them (-1)."""
    p, q = pieces.place[u].piece, pieces.place[v].piece
    if p == q:
        return
    for side in range(2):
        end, piece = (u, p) if side == OUT else (v, q)
        crossing = pieces.place[end].crossing
        if crossing[side] == 0:
            link(pieces, side, piece, end)
        crossing[side] += sign
        if crossing[side] == 0:
            unlink(pieces, side, piece, end)
    _count_demand(pieces, p, demand(pieces, p, q), sign)


@subroutine
def count_loose_edges(edges: Edges, pieces: Pieces, sign: int) -> None:
    """`count_edge` once for each edge at a loose vertex: out before these change piece, and in after."""
    tally, stamp = pieces.tally[0], new_stamp(pieces)
    for i in range(tally.loose):
        pieces.label[pieces.loose[i].vertex].mark = stamp
    for i in range(tally.loose):
        v = pieces.loose[i].vertex
        for e in span(edges, OUT, v):
            count_edge(pieces, v, edges.ends[e], sign)
        for e in span(edges, IN, v):
            if pieces.label[edges.ends[e]].mark != stamp:
                count_edge(pieces, edges.ends[e], v, sign)
        tally.work += edges.row[OUT, v].degree + edges.row[IN, v].degree


@subroutine
def highest_demand(edges: Edges, pieces: Pieces, v: int, level: int, support: int) -> tuple[int, int]:
    """Fold the out-edges of `v` into a highest demand on its piece so far, and the number that make it."""
    p = pieces.place[v].piece
    for e in span(edges, OUT, v):
        q = pieces.place[edges.ends[e]].piece
        if q != p:
            demanded = demand(pieces, p, q)
            if demanded > level:
                level, support = demanded, 0
            support += demanded == level
    pieces.tally[0].work += edges.row[OUT, v].degree + 1
    return level, support


@subroutine
def settle_levels(edges: Edges, pieces: Pieces) -> None:
    """Put every doubted level right. A single vertex whose level moves comes loose from its CAC."""
    tally = pieces.tally[0]
    while tally.first_stale != NONE and not over_budget(pieces):
        p = tally.first_stale
        group = pieces.group[p]
        tally.first_stale, group.stale = group.next_stale, False
        if group.kind == FREE or (group.rising == 0 and group.support > 0):
            continue

        old, level, support = group.level, 0, 0
        v = group.head[OUT]
        while v != NONE:
            level, support = highest_demand(edges, pieces, v, level, support)
            v = following(pieces, OUT, p, v)
        group.support, group.rising = support, 0
        if level == old:
            continue

        if group.cyclic:
            count_component(pieces, p, -1)
            group.level = level
            count_component(pieces, p, 1)
        else:
            group.level = level
            if pieces.label[group.head[MEMBERS]].component != NONE:
                loosen(pieces, group.head[MEMBERS])

        v = group.head[IN]
        while v != NONE:
            for e in span(edges, IN, v):
                above = pieces.place[edges.ends[e]].piece
                if above != p:
                    demanded = demand(pieces, above, p)
                    _count_demand(pieces, above, demanded, 1)
                    _count_demand(pieces, above, demanded - level + old, -1)
            tally.work += edges.row[IN, v].degree + 1
            v = following(pieces, IN, p, v)
