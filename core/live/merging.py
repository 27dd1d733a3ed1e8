"""SCCs under an insertion: find the pieces on the cycles that a new edge closes, and make them one."""

from rankd.core.arrays import NONE
from rankd.core.live.compiled import subroutine
from rankd.core.live.edges import IN, OUT, Edges
from rankd.core.live.levels import count_loose_edges, highest_demand
from rankd.core.live.pieces import (
    MEMBERS,
    SCC,
    Pieces,
    following,
    free_group,
    loosen,
    new_group,
    new_stamp,
    over_budget,
    reseat,
)

_FIRST_ALLOWANCE = 16  # Edges. Most searches end within a few.


@subroutine
def close_cycles(edges: Edges, pieces: Pieces, u: int, v: int) -> None:
    """Merge the pieces on any cycle through the new edge `u → v`. Levels must be those from before it.

    Either search alone gives the answer, backwards from `u` or forwards from `v`. They take turns with a
    doubling allowance, so the cost follows the cheaper one.
    """
    p, q = pieces.place[u].piece, pieces.place[v].piece
    rise = pieces.group[q].level - pieces.group[p].level
    if p == q or rise < 0 or (rise == 0 and pieces.label[u].component != pieces.label[v].component):
        return
    side, allowance, count = IN, _FIRST_ALLOWANCE, -1
    while count < 0 and not over_budget(pieces):
        start, goal = (p, q) if side == IN else (q, p)
        count = _pieces_between(edges, pieces, side, start, goal, allowance)
        allowance <<= side == OUT
        side = 1 - side
    if count > 0:
        _merge(edges, pieces, count)


@subroutine
def _pieces_between(edges: Edges, pieces: Pieces, side: int, start: int, goal: int, allowance: int) -> int:
    """List in `found[0]` the pieces on all paths from `start` to `goal`; return how many, or -1 to retry.

    A depth-first search over the boundary edges of pieces. Only a piece whose level lies between the two can
    be on a path, and at the level of `goal` only a single vertex can reach another piece.
    """
    group, frames = pieces.group, pieces.frames
    seen, on_path = new_stamp(pieces), new_stamp(pieces)
    group[goal].mark, group[start].mark = on_path, seen
    depth, count, spent = 0, 0, 0
    frames[0].node, frames[0].member, frames[0].cursor = start, group[start].head[side], 0
    while depth >= 0 and spent <= allowance:
        frame = frames[depth]
        spent += 1
        if frame.member == NONE:
            depth -= 1
            if group[frame.node].mark == on_path:
                pieces.found[0, count] = frame.node
                count += 1
                group[frames[max(depth, 0)].node].mark = on_path
            continue
        row = edges.row[side, frame.member]
        if frame.cursor == row.degree:
            frame.member, frame.cursor = following(pieces, side, frame.node, frame.member), 0
            continue
        piece = pieces.place[edges.ends[row.start + frame.cursor]].piece
        frame.cursor += 1
        if group[piece].mark == on_path:
            group[frame.node].mark = on_path
        elif group[piece].mark != seen:
            group[piece].mark = seen
            margin = (group[piece].level - group[goal].level) * (1 if side == OUT else -1)
            if margin >= (group[piece].cyclic | group[goal].cyclic):
                depth += 1
                frame = frames[depth]
                frame.node, frame.member, frame.cursor = piece, group[piece].head[side], 0
    pieces.tally[0].work += spent
    if depth >= 0:
        return -1
    pieces.found[0, count] = goal
    return count + (count > 0)


@subroutine
def _merge(edges: Edges, pieces: Pieces, count: int) -> None:
    """Make one SCC of the pieces in `found[0]`. The largest keeps its id, and its edges are not read."""
    group, tally = pieces.group, pieces.tally[0]
    keeper, largest = NONE, 1
    for i in range(count):
        if group[pieces.found[0, i]].size > largest:
            keeper, largest = pieces.found[0, i], group[pieces.found[0, i]].size
    for i in range(count):
        piece = pieces.found[0, i]
        if piece != keeper:
            for _ in range(max(group[piece].size, 1)):
                loosen(pieces, group[piece].head[MEMBERS])
    count_loose_edges(edges, pieces, -1)
    for i in range(count):
        if pieces.found[0, i] != keeper:
            free_group(pieces, pieces.found[0, i])

    scc = new_group(pieces, SCC, 0) if keeper == NONE else keeper
    for i in range(tally.loose):
        pieces.place[pieces.loose[i].vertex].piece = scc
    for i in range(tally.loose if keeper == NONE else 0):
        group[scc].level = highest_demand(edges, pieces, pieces.loose[i].vertex, group[scc].level, 0)[0]
    for i in range(tally.loose):
        reseat(pieces, pieces.loose[i].vertex, scc)
    count_loose_edges(edges, pieces, 1)
