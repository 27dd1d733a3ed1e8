"""The state of the partition, and the bookkeeping that every change to it shares.

A *piece* is a strongly connected piece: an SCC or a single vertex. Levels belong to pieces. A *component* is
an SCC or a CAC. Both live in one table of *groups*, where an SCC is one entry that is piece and component.

While one edge is being dealt with, a vertex that has left its component is *loose*. No vertex is loose
between edges. Work is counted in edges read; once it passes the budget, every step returns early and the
whole state must be thrown away.
"""

from typing import NamedTuple

import numpy as np

from rankd.core.base.arrays import NONE, Ids, Records
from rankd.core.live.compiled import inlined, subroutine

FREE, SINGLE, CAC, SCC = range(4)

# Each vertex is on its component's ring of members, and on its piece's rings OUT and IN while it has an edge
# that leaves or enters the piece. Those two let a search step over an SCC without reading its inside.
MEMBERS = 2

UNORDERED = -(1 << 62)  # The height of a vertex in an SCC.
FIRST_ALLOWANCE = 16  # Edges for a search that is retried with twice as many. Most end within a few.

# Apart from the rest of a vertex, because searches read nothing else.
LABEL = np.dtype([("component", "u4"), ("mark", "u4")], align=True)
PLACE = np.dtype(
    [
        ("height", "i8"),  # See ordering.py.
        ("piece", "u4"),
        ("crossing", "u4", (2,)),  # Edges that leave and enter the piece here.
        ("next", "u4", (3,)),
        ("previous", "u4", (3,)),
        ("moved", "?"),
    ],
    align=True,
)
GROUP = np.dtype(
    [
        ("size", "i4"),  # Vertices that have it as their component.
        ("level", "i4"),
        ("support", "u4"),  # Out-edges that hold a piece at its level; in a free group, the next free one.
        ("rising", "u4"),  # Out-edges that demand a higher level.
        ("head", "u4", (3,)),
        ("mark", "u4"),
        ("next_stale", "u4"),
        ("kind", "u1"),
        ("cyclic", "?"),
        ("stale", "?"),  # In the queue of pieces whose level is in doubt.
        ("changed", "?"),
    ],
    align=True,
)
LOOSE = np.dtype([("vertex", "u4"), ("left", "u4")], align=True)
FRAME = np.dtype([("node", "u4"), ("member", "u4"), ("cursor", "i4"), ("low", "u4")], align=True)
TALLY = np.dtype(
    [
        (name, "i8")
        for name in (
            *("sccs", "cacs", "single_vertex_cacs", "levels"),
            *("groups", "first_free", "first_stale", "last_stale", "stamp"),
            *("loose", "moved", "changed", "work", "budget"),
        )
    ]
)


class Pieces(NamedTuple):
    """The partition of a live graph. The scratch lists have their lengths in `tally[0]`."""

    label: Records
    place: Records
    group: Records
    at_level: Ids  # How many components each level has.
    tally: Records
    loose: Records  # The loose vertices, and the component that each one left.
    moved: Ids  # The vertices whose component changed in this batch.
    changed: Ids  # The components that changed in this batch.
    found: Ids  # Two rows of scratch for searches.
    frames: Records  # The stack of a depth-first search.


def allocate(capacity: int, groups: int = 0) -> Pieces:
    """An empty partition. Pages of the scratch arrays take memory only once they are used."""
    groups = max(groups, 2 * capacity + 2)
    label, tally = np.zeros(capacity, LABEL), np.zeros(1, TALLY)
    label["component"] = tally["first_free"] = tally["first_stale"] = NONE
    return Pieces(
        label=label,
        place=np.zeros(capacity, PLACE),
        group=np.zeros(groups, GROUP),
        at_level=np.zeros(2 * capacity + 2, np.uint32),  # A level can overshoot before it settles.
        tally=tally,
        loose=np.empty(capacity, LOOSE),
        moved=np.empty(capacity, np.uint32),
        changed=np.empty(groups, np.uint32),
        found=np.empty((2, capacity), np.uint32),
        frames=np.empty(capacity, FRAME),
    )


def enlarged(pieces: Pieces, capacity: int) -> Pieces:
    """The same partition with room for `capacity` vertices. Only between batches."""
    new, groups, kept = allocate(capacity, len(pieces.group)), pieces.tally[0]["groups"], len(pieces.label)
    new.label[:kept], new.place[:kept], new.tally[:] = pieces.label, pieces.place, pieces.tally
    new.group[:groups] = pieces.group[:groups]
    levels = pieces.tally[0]["levels"]
    new.at_level[:levels] = pieces.at_level[:levels]
    return new


@inlined
def over_budget(pieces: Pieces) -> bool:
    return bool(pieces.tally[0].work > pieces.tally[0].budget)


@inlined
def new_stamp(pieces: Pieces) -> int:
    """A mark that nothing carries yet, so that no search has to clear the marks of the last."""
    pieces.tally[0].stamp += 1
    return int(pieces.tally[0].stamp)


@inlined
def link(pieces: Pieces, ring: int, g: int, v: int) -> None:
    head, place = pieces.group[g].head[ring], pieces.place
    if head == NONE:
        pieces.group[g].head[ring] = place[v].next[ring] = place[v].previous[ring] = v
    else:
        last = place[head].previous[ring]
        place[v].next[ring], place[v].previous[ring] = head, last
        place[last].next[ring] = place[head].previous[ring] = v


@inlined
def unlink(pieces: Pieces, ring: int, g: int, v: int) -> None:
    place = pieces.place
    after, before = place[v].next[ring], place[v].previous[ring]
    place[before].next[ring], place[after].previous[ring] = after, before
    if pieces.group[g].head[ring] == v:
        pieces.group[g].head[ring] = NONE if after == v else after


@inlined
def following(pieces: Pieces, ring: int, g: int, v: int) -> int:
    """The vertex after `v` on a ring of `g`, or NONE after the last."""
    after = pieces.place[v].next[ring]
    return NONE if after == pieces.group[g].head[ring] else int(after)


@subroutine
def new_group(pieces: Pieces, kind: int, level: int) -> int:
    tally = pieces.tally[0]
    g: int = tally.first_free
    if g == NONE:
        g = tally.groups
        tally.groups += 1
    else:
        tally.first_free = pieces.group[g].support
    reset_group(pieces, g, kind, level)
    return g


@inlined
def reset_group(pieces: Pieces, g: int, kind: int, level: int) -> None:
    group = pieces.group[g]
    group.kind, group.cyclic, group.level, group.support, group.rising = kind, kind == SCC, level, 0, 0
    for ring in range(3):
        group.head[ring] = NONE


@inlined
def free_group(pieces: Pieces, g: int) -> None:
    pieces.group[g].kind, pieces.group[g].support = FREE, pieces.tally[0].first_free
    pieces.tally[0].first_free = g


@inlined
def count_component(pieces: Pieces, g: int, sign: int) -> None:
    """Take a component out of the totals before it changes (-1), and put it back after (+1)."""
    group, tally = pieces.group[g], pieces.tally[0]
    if not group.changed:
        group.changed = True
        pieces.changed[tally.changed] = g
        tally.changed += 1
    if group.size == 0:
        return
    tally.sccs += sign * group.cyclic
    tally.cacs += sign * (not group.cyclic)
    tally.single_vertex_cacs += sign * (not group.cyclic and group.size == 1)
    pieces.at_level[group.level] += sign
    tally.levels = max(tally.levels, group.level + 1)


@subroutine
def reseat(pieces: Pieces, v: int, g: int) -> None:
    """Move `v` to component `g`, or to NONE. A CAC that is left empty is freed."""
    old, tally = pieces.label[v].component, pieces.tally[0]
    if old != NONE:
        count_component(pieces, old, -1)
        unlink(pieces, MEMBERS, old, v)
        pieces.group[old].size -= 1
        count_component(pieces, old, 1)
        if pieces.group[old].size == 0 and pieces.group[old].kind == CAC:
            free_group(pieces, old)
    if g != NONE:
        count_component(pieces, g, -1)
        link(pieces, MEMBERS, g, v)
        pieces.group[g].size += 1
        count_component(pieces, g, 1)
    pieces.label[v].component = g
    tally.work += 4
    if not pieces.place[v].moved:
        pieces.place[v].moved = True
        pieces.moved[tally.moved] = v
        tally.moved += 1


@inlined
def loosen(pieces: Pieces, v: int) -> None:
    entry = pieces.loose[pieces.tally[0].loose]
    entry.vertex, entry.left = v, pieces.label[v].component
    pieces.tally[0].loose += 1
    reseat(pieces, v, NONE)


@subroutine
def close_batch(pieces: Pieces) -> tuple[int, int]:
    """Finish the totals and forget what changed. Returns the lengths of `moved` and `changed`."""
    tally = pieces.tally[0]
    while tally.levels > 0 and pieces.at_level[tally.levels - 1] == 0:
        tally.levels -= 1
    for v in pieces.moved[: tally.moved]:
        pieces.place[v].moved = False
    for g in pieces.changed[: tally.changed]:
        pieces.group[g].changed = False
    lengths = tally.moved, tally.changed
    tally.moved = tally.changed = 0
    return lengths
