"""The SCC/CAC partition and its levels, in linear time and without recursion.

The paper's merges come down to one rule on the DAG of strongly connected pieces, where a cyclic piece has
more than one vertex:

    level(P) = max over edges P → Q of  level(Q) + (1 if P or Q is cyclic else 0),   0 with no such edge

Tarjan's search finishes a piece after all that it points to, so it finds the levels on the way. A union-find
then joins the single vertices that an edge ties within one level: those are the CACs.
"""

from typing import NamedTuple

import numpy as np

from rankd.core.arrays import NONE, Csr, Flags, Ids, Offsets
from rankd.core.jit import inlined, kernel


class Partition(NamedTuple):
    """`component` is by vertex; `level`, `size` and `cyclic` (an SCC, not a CAC) are by component.

    `order` lists the vertices with each SCC's together, so that every other edge but a loop points forward.
    Within an SCC it is the search's reverse postorder, in which only edges that close a cycle point back.
    Each row of `sccs` is the first and the past-the-last place of one SCC in `order`, ascending.
    """

    component: Ids
    level: Ids
    size: Ids
    cyclic: Flags
    order: Ids
    sccs: Offsets


# A vertex's mark is 0 before the search meets it, then its place on the stack, and at last
# _FINISHED + 2 * level + cyclic. So the least mark of its targets says how far up the stack a vertex reaches,
# and the greatest says what its level is.
_FINISHED = 1 << 31


def find_partition(graph: Csr) -> Partition:
    n = graph.vertices
    marks = np.zeros(n, np.uint32)
    component, order = np.empty(n, np.uint32), np.empty(n, np.uint32)
    sccs = np.empty((n // 2, 2), np.int64)
    sccs = sccs[: _find_pieces(graph, marks, component, order, sccs, np.empty((n, 4), np.uint32))][
        ::-1
    ].copy()
    level, size, cyclic = np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n, np.bool_)
    count = _join_pieces(graph, marks, Partition(component, level, size, cyclic, order, sccs))
    return Partition(component, level[:count].copy(), size[:count].copy(), cyclic[:count].copy(), order, sccs)


@kernel
def _find_pieces(graph: Csr, marks: Ids, leader: Ids, order: Ids, sccs: Offsets, path: Ids) -> int:
    """Tarjan's search. Leaves finished marks, each vertex's `leader` (one vertex of its piece) and `order`.

    `order` holds the stack at its front while finished vertices fill it from the back.
    """
    offsets, targets, _ = graph
    stacked, unplaced, found = 0, len(marks), 0
    for root in range(len(marks)):
        if marks[root]:
            continue
        depth, u, e, low, high = 0, root, offsets[root], NONE, 0
        marks[u] = 1
        while True:
            last = offsets[u + 1]
            while e < last:
                mark = marks[targets[e]]
                if mark == 0:
                    break
                low, high = min(low, mark), max(high, mark)
                e += 1
            if e < last:
                path[depth, 0], path[depth, 1], path[depth, 2], path[depth, 3] = u, e - offsets[u], low, high
                depth += 1
                u = targets[e]
                e, low, high = offsets[u], NONE, 0
                marks[u] = depth + stacked + 1
                continue
            order[stacked] = u
            stacked += 1
            if low >= marks[u]:
                size = depth + stacked + 1 - marks[u]
                level = 0
                if high >= _FINISHED:
                    level = (high - _FINISHED + (2 if size > 1 else 1)) >> 1
                low, high = NONE, _FINISHED + 2 * level + (size > 1)
                if size > 1:
                    sccs[found, 0], sccs[found, 1] = unplaced - size, unplaced
                    found += 1
                for _ in range(size):
                    stacked -= 1
                    v = order[stacked]
                    marks[v], leader[v] = high, u
                # The piece moves as a block, reversed so that the search's edges point forward.
                for i in range(size // 2):
                    a, b = stacked + i, stacked + size - 1 - i
                    order[a], order[b] = order[b], order[a]
                for i in range(size - 1, -1, -1):
                    unplaced -= 1
                    order[unplaced] = order[stacked + i]
            if depth == 0:
                break
            depth -= 1
            u = path[depth, 0]
            e = offsets[u] + path[depth, 1] + 1
            low, high = min(low, path[depth, 2]), max(high, path[depth, 3])
    return found


@inlined
def _find_leader(leader: Ids, v: int) -> int:
    while leader[v] != v:
        leader[v] = leader[leader[v]]
        v = leader[v]
    return v


@kernel
def _join_pieces(graph: Csr, marks: Ids, found: Partition) -> int:
    """Join single vertices into CACs, then turn leaders into dense ids. Returns the number of components."""
    offsets, targets, _ = graph
    leader = found.component
    for u in range(len(marks)):
        if not marks[u] & 1:
            for e in range(offsets[u], offsets[u + 1]):
                if marks[targets[e]] == marks[u]:
                    a, b = _find_leader(leader, leader[u]), _find_leader(leader, targets[e])
                    leader[max(a, b)] = min(a, b)
    count = 0
    for u in range(len(marks)):
        leader[u] = _find_leader(leader, leader[u])
        if leader[u] == u:
            found.level[count], found.cyclic[count] = (marks[u] - _FINISHED) >> 1, marks[u] & 1
            found.size[count] = 0
            marks[u] = count
            count += 1
    for u in range(len(marks)):
        found.component[u] = marks[leader[u]]
        found.size[found.component[u]] += 1
    return count
