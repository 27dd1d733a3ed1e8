"""SCCs under an insertion: find the pieces on the cycles that a new edge closes, and make them one."""

from rankd.core.base.arrays import NONE, Ids
from rankd.core.live.compiled import subroutine
from rankd.core.live.edges import IN, OUT, Edges
from rankd.core.live.levels import count_loose_edges, highest_demand
from rankd.core.live.pieces import (
    FIRST_ALLOWANCE,
    MEMBERS,
    SCC,
    UNORDERED,
    Pieces,
    following,
    free_group,
    loosen,
    new_group,
    new_stamp,
    over_budget,
    reseat,
)

_EDGES_PER_MEMBER = 8  # A guess at what stepping over an SCC costs.


@subroutine
def close_cycles(edges: Edges, pieces: Pieces, u: int, v: int) -> None:
    """Merge the pieces on any cycle through the new edge `u → v`. Levels must be those from before it.

    Either search alone gives the answer, backwards from `u` or forwards from `v`. They take turns with a
    doubling allowance, so the cost follows the cheaper one. A large SCC that holds them up becomes the
    *junction*, where both stop: if both get there, each has found the pieces on its own side of it.
    """
    group, found = pieces.group, pieces.found
    p, q = pieces.place[u].piece, pieces.place[v].piece
    rise = group[q].level - group[p].level
    if p == q or rise < 0 or (rise == 0 and pieces.label[u].component != pieces.label[v].component):
        return
    if rise == 0 and pieces.place[u].height >= pieces.place[v].height:
        return
    allowance, junction = FIRST_ALLOWANCE, NONE
    while not over_budget(pieces):
        backward, largest = _pieces_between(edges, pieces, IN, p, q, junction, allowance)
        if backward >= 0 and (junction == NONE or largest != junction):
            _merge(edges, pieces, found[IN, :backward])
            return
        forward, other = _pieces_between(edges, pieces, OUT, q, p, junction, allowance)
        if forward >= 0 and (junction == NONE or other != junction):
            _merge(edges, pieces, found[OUT, :forward])
            return
        if forward >= 0 and backward >= 0:
            listed = group[q].mark
            for piece in found[IN, :backward]:
                if group[piece].mark != listed:
                    found[OUT, forward] = piece
                    forward += 1
            _merge(edges, pieces, found[OUT, :forward])
            return
        allowance *= 2
        junction, least = NONE, allowance // _EDGES_PER_MEMBER
        for scc in (largest, other):
            if scc != NONE and group[scc].size > least:
                junction, least = scc, group[scc].size


@subroutine
def _pieces_between(
    edges: Edges, pieces: Pieces, side: int, start: int, goal: int, junction: int, allowance: int
) -> tuple[int, int]:
    """List in `found[side]` the pieces on all paths from `start` to `goal` or to `junction`.

    A depth-first search over the boundary edges of pieces. Only a piece whose level lies between the two can
    be on a path, and at the level of `goal` only a single vertex whose height does too. Returns how many it
    listed, or -1 if cut short, and the junction if it got there, else the largest SCC that it entered.
    """
    group, frames, found = pieces.group, pieces.frames, pieces.found[side]
    sign, goal_height = 1 if side == OUT else -1, pieces.place[group[goal].head[MEMBERS]].height
    seen, on_path = new_stamp(pieces), new_stamp(pieces)
    group[goal].mark, group[start].mark, found[0] = on_path, seen, goal
    depth, count, spent, largest, largest_size = 0, 1, 0, NONE, 1
    frames[0].node, frames[0].member, frames[0].cursor = start, group[start].head[side], 0
    while depth >= 0 and spent <= allowance:
        frame = frames[depth]
        spent += 1
        if frame.member == NONE:
            depth -= 1
            if group[frame.node].mark == on_path:
                found[count] = frame.node
                count += 1
                group[frames[max(depth, 0)].node].mark = on_path
            continue
        row = edges.row[side, frame.member]
        if frame.cursor == row.degree:
            frame.member, frame.cursor = following(pieces, side, frame.node, frame.member), 0
            continue
        reached = pieces.place[edges.ends[row.start + frame.cursor]]
        piece = reached.piece
        frame.cursor += 1
        if group[piece].mark == on_path:
            group[frame.node].mark = on_path
        elif group[piece].mark != seen:
            group[piece].mark = seen
            margin = sign * (group[piece].level - group[goal].level)
            if margin < (group[piece].cyclic | group[goal].cyclic):
                continue
            if margin == 0 and sign * (reached.height - goal_height) <= 0:
                continue
            depth += 1
            frame = frames[depth]
            frame.node, frame.member, frame.cursor = piece, group[piece].head[side], 0
            if piece == junction:
                group[piece].mark, frame.member, largest, largest_size = on_path, NONE, piece, NONE
            elif group[piece].size > largest_size:
                largest, largest_size = piece, group[piece].size
    pieces.tally[0].work += spent
    return -1 if depth >= 0 else count * (count > 1), largest


@subroutine
def _merge(edges: Edges, pieces: Pieces, merged: Ids) -> None:
    """Make one SCC of some pieces, or of none. The largest keeps its id, and its edges are not read."""
    if len(merged) == 0:
        return
    group, tally = pieces.group, pieces.tally[0]
    keeper, largest = NONE, 1
    for piece in merged:
        if group[piece].size > largest:
            keeper, largest = piece, group[piece].size
    for piece in merged:
        if piece != keeper:
            for _ in range(max(group[piece].size, 1)):
                loosen(pieces, group[piece].head[MEMBERS])
    count_loose_edges(edges, pieces, -1)
    for piece in merged:
        if piece != keeper:
            free_group(pieces, piece)

    scc = new_group(pieces, SCC, 0) if keeper == NONE else keeper
    for i in range(tally.loose):
        place = pieces.place[pieces.loose[i].vertex]
        place.piece, place.height = scc, UNORDERED
    for i in range(tally.loose if keeper == NONE else 0):
        group[scc].level = highest_demand(edges, pieces, pieces.loose[i].vertex, group[scc].level, 0)[0]
    for i in range(tally.loose):
        reseat(pieces, pieces.loose[i].vertex, scc)
    count_loose_edges(edges, pieces, 1)
