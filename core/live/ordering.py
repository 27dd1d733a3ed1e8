"""A topological order of the single vertices, so that an edge inside a large CAC rarely needs a search.

Each single vertex has a `height`, greater than that of every single vertex that it points to. An edge that
agrees with the heights closes no cycle within a level. For one that does not, only the vertices between its
ends are in question, and those on the cheaper side move past the other end.
"""

from rankd.core.live.compiled import subroutine
from rankd.core.live.edges import IN, OUT, Edges, span
from rankd.core.live.pieces import FIRST_ALLOWANCE, UNORDERED, Pieces, new_stamp, over_budget

SPACING = 1 << 24  # Between new heights, which leaves room for others and for a billion vertices.
_FAR = 1 << 62


@subroutine
def order_edge(edges: Edges, pieces: Pieces, u: int, v: int, may_lower: bool) -> None:
    """Make the heights agree with `u → v`, which is on no cycle: raise `u`, or lower `v` if cheaper."""
    place, allowance = pieces.place, FIRST_ALLOWANCE
    while UNORDERED < place[u].height <= place[v].height and not over_budget(pieces):
        if not _move_past(edges, pieces, IN, u, v, allowance) and may_lower:
            _move_past(edges, pieces, OUT, v, u, allowance)
        allowance *= 2


@subroutine
def order_vertex(edges: Edges, pieces: Pieces, v: int) -> None:
    """Give a height to a vertex that has become single."""
    place, floor, ceiling = pieces.place, UNORDERED, _FAR
    for e in span(edges, OUT, v):
        floor = max(floor, place[edges.ends[e]].height)
    for e in span(edges, IN, v):
        if place[edges.ends[e]].height != UNORDERED:
            ceiling = min(ceiling, place[edges.ends[e]].height)
    if floor == UNORDERED:
        place[v].height = 0 if ceiling == _FAR else ceiling - SPACING
    else:
        place[v].height = floor + max(min((ceiling - floor) // 2, SPACING), 1)
    for e in span(edges, IN, v):
        order_edge(edges, pieces, edges.ends[e], v, False)
    pieces.tally[0].work += edges.row[OUT, v].degree + edges.row[IN, v].degree


@subroutine
def _move_past(edges: Edges, pieces: Pieces, side: int, start: int, other: int, allowance: int) -> bool:
    """Move `start` just past `other`, with all on its `side` that is in the way, or return False.

    A vertex's lead is how far past `other` it is. All that lead by at most `allowance` are taken along, and
    the search stops before there are more than that, so there is always room for them.
    """
    label, place, frames, found = pieces.label, pieces.place, pieces.frames, pieces.found[0]
    sign, base, stamp = 1 if side == IN else -1, place[other].height, new_stamp(pieces)
    depth, count, spent, room = 0, 0, 0, _FAR
    frames[0].node, frames[0].cursor = start, 0
    while depth >= 0 and spent < allowance:
        frame = frames[depth]
        row = edges.row[side, frame.node]
        spent += 1
        if frame.cursor == row.degree:
            found[count] = frame.node
            count += 1
            depth -= 1
            continue
        w = edges.ends[row.start + frame.cursor]
        frame.cursor += 1
        if place[w].height != UNORDERED and label[w].mark != stamp:
            lead = sign * (place[w].height - base)
            if lead > allowance:
                room = min(room, lead)
            else:
                depth += 1
                label[w].mark, frames[depth].node, frames[depth].cursor = stamp, w, 0
    pieces.tally[0].work += spent
    if depth >= 0:
        return False
    step = min(room // (count + 1), SPACING)
    for i in range(count):  # The farthest from `start` come first. None may move back.
        moved = place[found[i]]
        moved.height = base + sign * max(step * (count - i), sign * (moved.height - base))
    return True
