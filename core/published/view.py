"""The published revision: what readers see while the live graph moves on.

It is a copy of each vertex's rank and component and of each component's level, size and kind. The writer
brings it up to date under the name table's lock, at the cost of what changed.

So that the top of the ranking needs no pass over the graph, the view keeps its *leaders*: all the vertices at
or above a floor in the ranking's order. The floor moves only when they become too many or too few.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rankd.core.base.arrays import NONE, Bytes, Flags, Floats, Ids, Names, Offsets, RankTable
from rankd.core.base.jit import brief_kernel
from rankd.core.live.graph import LiveGraph
from rankd.core.names.table import NameTable
from rankd.core.names.text import NamesById, compare
from rankd.core.published.total import add_to_total, empty_total, total_value

# The floor is set to leave this many leaders: choosing among them takes microseconds, and it takes hundreds
# of writes at the very top to call for another pass over the graph.
LEADERS = 1024
_BELOW_EVERY_RANK = -1.0


class Columns(NamedTuple):
    """`rank` and `component` by vertex, which are 0 and NONE for an unused id; the rest by component."""

    rank: Floats
    component: Ids
    level: Ids
    size: Ids
    cyclic: Flags


class Ranking(NamedTuple):
    """One revision. A rank `x` is within `relative_error * x + absolute_error` of the exact one."""

    revision: int
    names_by_id: NamesById
    columns: Columns
    total: float
    relative_error: float
    absolute_error: float

    def vertices(self) -> Ids:
        return np.flatnonzero(self.columns.component != NONE).astype(np.uint32)

    def best(self, ids: Ids, k: int) -> Ids:
        return ids[self.names_by_id.best(ids, self.columns.rank[ids], k)]

    def position(self, v: int) -> int:
        """The place of `v` in the ranking, from 1. One pass over the ranks."""
        rank, component = self.columns.rank, self.columns.component
        tied = np.flatnonzero(rank == rank[v]).astype(np.uint32)
        tied_before = self.names_by_id.count_before(tied[component[tied] != NONE], v)
        return 1 + int(np.count_nonzero(rank > rank[v])) + tied_before

    def table(self, ids: Ids) -> RankTable:
        columns = self.columns
        rank, component = columns.rank[ids], columns.component[ids]
        return RankTable(
            names=self.names_by_id.names(ids),
            rank=rank,
            normalized=rank / (self.total or 1.0),
            error_bound=rank * self.relative_error + self.absolute_error,
            level=columns.level[component],
            component=component,
            cyclic=columns.cyclic[component],
            component_size=columns.size[component],
        )


class View:
    """Readers hold `lock`, unless they keep the writer from publishing in another way."""

    def __init__(self, names: NameTable, live: LiveGraph, revision: int) -> None:
        self.names = names
        self.lock = names.lock
        self.slots = 0  # Every vertex id is below this,
        self.component_slots = 0  # and every component id below this.
        self._columns = Columns(
            np.empty(0),
            np.empty(0, np.uint32),
            np.empty(0, np.uint32),
            np.empty(0, np.uint32),
            np.empty(0, bool),
        )
        self._limbs = empty_total()
        self._is_leader = np.empty(0, bool)
        self._leaders = np.empty(4 * LEADERS, np.uint32)
        self._leader_count = 0
        self._floor_rank, self._floor_name = np.inf, np.empty(0, np.uint8)
        vertices, components = (
            np.arange(n, dtype=np.uint32) for n in (live.slots, len(live.component_size))
        )
        self.publish(live, vertices, components, revision)

    def publish(self, live: LiveGraph, vertices: Ids, components: Ids, revision: int) -> None:
        """Show `revision`, in which `vertices` and `components` are all that may differ."""
        index = vertices.astype(np.intp)  # NumPy is several times slower with any other type of index.
        ranks, homes = live.ranks[index], live.component[index]
        sizes = live.component_size
        slots, component_slots, names_by_id = live.slots, len(sizes), self.names.names_by_id
        if len(components):
            levels, sizes = live.component_level[components], sizes[components]
            cyclic = live.component_cyclic[components]
        summary, bound = live.summary, live.error_bound
        self._reserve(slots, component_slots)
        columns = self._columns
        with self.lock:
            self._leader_count, total = _publish_vertices(
                vertices,
                ranks,
                homes,
                columns.rank,
                columns.component,
                self._limbs,
                *names_by_id,
                self._floor_rank,
                self._floor_name,
                self._is_leader,
                self._leaders,
                self._leader_count,
            )
            if len(components):
                columns.level[components] = levels
                columns.size[components] = sizes
                columns.cyclic[components] = cyclic
            if component_slots < self.component_slots:
                columns.size[component_slots : self.component_slots] = 0
            self.slots, self.component_slots, self.summary = slots, component_slots, summary
            self.ranking = Ranking(revision, names_by_id, columns, total, bound.relative, bound.absolute)
        self._move_floor()

    def find(self, name: bytes) -> int:
        """The id of a published vertex, or NONE. The name table also holds those of the write under way."""
        v = self.names.find(name)
        return v if v < self.slots and self.ranking.columns.component.item(v) != NONE else NONE

    def find_all(self, names: Names) -> Ids:
        ids = self.names.find_all(names)
        ids[ids >= self.slots] = NONE
        named = np.flatnonzero(ids != NONE)
        ids[named[self.ranking.columns.component[ids[named]] == NONE]] = NONE
        return ids

    def leading(self, k: int) -> Ids | None:
        """The best `k` vertices in order, or None if the leaders do not settle that."""
        count = self._leader_count
        if count == len(self._leaders) or (count < k and self._floor_rank != _BELOW_EVERY_RANK):
            return None
        return self.ranking.best(self._leaders[:count], k)

    def frozen(self) -> Ranking:
        """A copy that stays as it is and needs no lock."""
        ranking, slots = self.ranking, self.slots
        by_vertex: list[Any] = [column[:slots].copy() for column in ranking.columns[:2]]
        by_component: list[Any] = [column[: self.component_slots].copy() for column in ranking.columns[2:]]
        columns = Columns(*by_vertex, *by_component)
        names_by_id = NamesById(ranking.names_by_id.text, ranking.names_by_id.spans[:slots].copy())
        return ranking._replace(names_by_id=names_by_id, columns=columns)

    def _reserve(self, slots: int, component_slots: int) -> None:
        """Readers go on with the old arrays until the next revision is published."""
        rank, component, level, size, cyclic = self._columns
        if slots > len(rank):
            rank, component = _grown(rank, slots, 0), _grown(component, slots, NONE)
            self._is_leader = _grown(self._is_leader, slots, 0)
            self._columns = Columns(rank, component, level, size, cyclic)
        if component_slots > len(level):
            level, size, cyclic = (_grown(column, component_slots, 0) for column in (level, size, cyclic))
            self._columns = Columns(rank, component, level, size, cyclic)

    def _move_floor(self) -> None:
        count, ranking = self._leader_count, self.ranking
        if count == len(self._leaders) or (count < LEADERS // 4 and self._floor_rank != _BELOW_EVERY_RANK):
            candidates = ranking.vertices()
        elif count > 2 * LEADERS:
            candidates = self._leaders[:count]
        else:
            return
        best = ranking.best(candidates, LEADERS)
        with self.lock:
            self._is_leader[self._leaders[:count]] = False
            self._is_leader[best] = True
            self._leaders[: len(best)] = best
            self._leader_count = len(best)
            self._floor_rank = (
                float(ranking.columns.rank[best[-1]]) if len(best) == LEADERS else _BELOW_EVERY_RANK
            )
            self._floor_name = ranking.names_by_id.names(best[-1:]).text


def _grown(column: NDArray[Any], needed: int, blank: int) -> NDArray[Any]:
    grown = np.full(needed + needed // 8 + 64, blank, column.dtype)
    grown[: len(column)] = column
    return grown


@brief_kernel
def _publish_vertices(
    vertices: Ids,
    ranks: Floats,
    components: Ids,
    rank: Floats,
    component: Ids,
    limbs: Offsets,
    text: Bytes,
    spans: Offsets,
    floor_rank: float,
    floor_name: Bytes,
    is_leader: Flags,
    leaders: Ids,
    count: int,
) -> tuple[int, float]:
    """Copies in the `ranks` and `components` of distinct `vertices`. Returns the new `count`, and the total.

    A count that fills `leaders` means that some were left out. Linear in `vertices`, plus a pass over the
    leaders if one dropped out.
    """
    dropped = False
    for i in range(len(vertices)):
        v = vertices[i]
        add_to_total(limbs, rank[v], -1)
        add_to_total(limbs, ranks[i], 1)
        rank[v], component[v] = ranks[i], components[i]
        leads = components[i] != NONE and ranks[i] >= floor_rank
        if leads and ranks[i] == floor_rank:
            leads = compare(text, spans[v], floor_name, len(floor_name)) <= 0
        if is_leader[v] and not leads:
            is_leader[v] = False
            dropped = True
        elif leads and not is_leader[v] and count < len(leaders):
            is_leader[v] = True
            leaders[count] = v
            count += 1
    if dropped and count < len(leaders):
        kept = 0
        for i in range(count):
            if is_leader[leaders[i]]:
                leaders[kept] = leaders[i]
                kept += 1
        count = kept
    return count, total_value(limbs)
