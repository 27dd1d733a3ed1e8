"""Keeps the partition exact as edges and vertices come and go, and takes over one that was found whole."""

import numpy as np

from rankd.core.base.arrays import NONE, Flags, Ids
from rankd.core.base.csr import for_kernel
from rankd.core.base.jit import kernel
from rankd.core.live.cacs import join_cacs, regroup_loose, split_cac
from rankd.core.live.compiled import subroutine
from rankd.core.live.edges import OUT, Edges, span
from rankd.core.live.levels import count_edge, settle_levels
from rankd.core.live.merging import close_cycles
from rankd.core.live.ordering import SPACING, order_edge
from rankd.core.live.pieces import (
    CAC,
    MEMBERS,
    SCC,
    SINGLE,
    UNORDERED,
    Pieces,
    allocate,
    close_batch,
    free_group,
    new_group,
    over_budget,
    reseat,
    reset_group,
)
from rankd.core.live.splitting import split_scc


@subroutine
def follow_edge(edges: Edges, pieces: Pieces, u: int, v: int, sign: int) -> None:
    """Follow the insertion (+1) or deletion (-1) of `u → v`, not a loop, which `edges` already shows."""
    count_edge(pieces, u, v, sign)
    component = pieces.label[u].component
    if sign > 0:
        close_cycles(edges, pieces, u, v)
        order_edge(edges, pieces, u, v, True)
    elif component == pieces.label[v].component:
        if pieces.group[component].cyclic:
            split_scc(edges, pieces, u, v)
        else:
            split_cac(edges, pieces, u, v)
    settle_levels(edges, pieces)
    regroup_loose(edges, pieces)
    if sign > 0 and not over_budget(pieces):
        join_cacs(pieces, u, v)


@subroutine
def follow_vertex(pieces: Pieces, v: int, sign: int) -> None:
    """Follow the coming (+1) or going (-1) of a vertex without edges."""
    if sign > 0:
        _make_single(pieces, v, 0)
        pieces.place[v].height = 0
        reseat(pieces, v, new_group(pieces, CAC, 0))
    else:
        free_group(pieces, pieces.place[v].piece)
        reseat(pieces, v, NONE)


@subroutine
def _make_single(pieces: Pieces, v: int, level: int) -> None:
    piece = new_group(pieces, SINGLE, level)
    pieces.place[v].piece, pieces.group[piece].head[MEMBERS] = piece, v


def adopt(edges: Edges, component: Ids, level: Ids, cyclic: Flags, order: Ids) -> Pieces:
    """The state for a partition given by vertex (NONE for a free id) and by component, in linear time.

    It must be the true one, and its component ids are kept. `order` is as in the solver's `Partition`.
    """
    capacity = len(edges.loop)
    groups = int((component + 1).max(initial=0))  # NONE wraps to 0.
    pieces = allocate(capacity, groups + 1)
    pieces.tally["groups"] = groups
    component = for_kernel(component, np.uint32)
    _adopt(edges, pieces, order, component, for_kernel(level, np.uint32), for_kernel(cyclic, np.bool_))
    # Fresh scratch, because this pass has touched all of the old.
    return pieces._replace(moved=np.empty_like(pieces.moved), changed=np.empty_like(pieces.changed))


@kernel
def _adopt(edges: Edges, pieces: Pieces, order: Ids, component: Ids, level: Ids, cyclic: Flags) -> None:
    group, tally = pieces.group, pieces.tally[0]
    for v in range(len(component)):
        g = component[v]
        if g != NONE:
            if group[g].size == 0:
                reset_group(pieces, g, SCC if cyclic[g] else CAC, level[g])
            reseat(pieces, v, g)
    for g in range(tally.groups - 1, -1, -1):
        if group[g].size == 0:
            free_group(pieces, g)
    for i, v in enumerate(order):
        pieces.place[v].height = -i * SPACING
    for v in range(len(component)):
        g = component[v]
        if g != NONE and cyclic[g]:
            pieces.place[v].piece, pieces.place[v].height = g, UNORDERED
        elif g != NONE:
            _make_single(pieces, v, level[g])

    for u in range(len(component)):
        inner = component[u] if component[u] != NONE and cyclic[component[u]] else NONE
        for e in span(edges, OUT, u):
            if component[edges.ends[e]] != inner:
                count_edge(pieces, u, edges.ends[e], 1)

    # A piece was doubted until its first supporting edge was counted.
    tally.first_stale = NONE
    for piece in group[: tally.groups]:
        piece.stale = False
    close_batch(pieces)
