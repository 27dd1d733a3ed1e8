"""A named, ranked graph in memory: the name table, the live graph and the published view, kept in step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from rankd.core.base import checks
from rankd.core.base.arrays import NONE, Csr, Floats, Names, Records
from rankd.core.base.csr import check_csr
from rankd.core.base.rules import Settings
from rankd.core.errors import DamagedDataError, InvalidInputError
from rankd.core.live.edits import ADD_EDGE, REMOVE_VERTEX, SET_WEIGHT, Applied, Counts
from rankd.core.live.graph import LiveGraph
from rankd.core.names.table import NameTable
from rankd.core.published.view import Ranking, View
from rankd.daemon.api.results import Status
from rankd.storage.store import blocks
from rankd.storage.store.blocks import BLOCK, BlockKey, Contents, Head, Image
from rankd.storage.store.dirty import BlockMarks

_ADDED, _REMOVED, _REWEIGHTED = map(
    Counts._fields.index, ("vertices_added", "vertices_removed", "vertices_reweighted")
)


class Unranked(NamedTuple):
    """A graph in which every id is a vertex. `weights` are the vertices'."""

    names: Names
    edges: Csr
    weights: Floats

    @classmethod
    def empty(cls) -> Self:
        return cls(
            Names.pack([]), Csr(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0)), np.empty(0)
        )


class NamedGraph:
    """Only the writer calls `apply`. It notes which blocks differ from those that were last saved."""

    def __init__(self, names: NameTable, live: LiveGraph, revision: int) -> None:
        self.names = names
        self.live = live
        self.settings = live.settings
        self.view = View(names, live, revision)
        self._saved = self._head()
        self._dirty = {section: BlockMarks(BLOCK) for section in blocks.SECTIONS}

    @classmethod
    def solve(cls, graph: Unranked, settings: Settings, threads: int | None) -> Self:
        live = LiveGraph.solve(graph.edges, graph.weights, np.ones(graph.names.size, bool), settings, threads)
        return cls(NameTable(graph.names), live, 0)

    @classmethod
    def resume(cls, image: Image, threads: int | None) -> Self:
        """Solves nothing, and trusts nothing: raises DamagedDataError naming the first fault."""
        alive = np.diff(image.names.offsets) > 0
        try:
            checks.check_names(image.names, "names", shortest=0)
            checks.check_vertex_weights(image.weights, "vertex weights")
            check_csr(image.graph)
        except InvalidInputError as error:
            raise DamagedDataError(str(error)) from None
        names = NameTable(image.names)
        solved = (image.ranks, image.component, image.level, image.cyclic)
        live = LiveGraph.resume(image.graph, image.weights, alive, image.head.settings, *solved, threads)
        graph = cls(names, live, image.head.revision)
        graph._saved = image.head
        return graph

    @property
    def revision(self) -> int:
        return self.view.ranking.revision

    def renumber(self, revision: int) -> None:
        """For a graph that no reader has seen yet."""
        self.view.ranking = self.view.ranking._replace(revision=revision)

    def replay(self, steps: bytes, revision: int) -> None:
        """Applies steps that were read from the disk."""
        edits = self.names.resolve(steps)
        added, weighted = edits[edits["kind"] == ADD_EDGE], edits[edits["kind"] == SET_WEIGHT]
        named = np.concatenate((added["source"], added["target"], weighted["source"]))
        try:
            checks.check_edge_weights(added["weight"], "logged edge weights")
            checks.check_vertex_weights(weighted["weight"], "logged vertex weights")
            checks.check_names(self.names.names_by_id.names(named), "logged names")
        except InvalidInputError as error:
            raise DamagedDataError(str(error)) from None
        self.publish(edits, self.live.apply(edits), revision)

    def publish(self, edits: Records, applied: Applied, revision: int) -> None:
        """Shows readers what the live graph has just applied."""
        self.view.publish(self.live, applied.vertices, applied.components, revision)
        dirty, slots = self._dirty, self.view.slots
        dirty[blocks.RANKS].mark(applied.vertices, slots)
        dirty[blocks.EDGES].mark(applied.rows, slots)
        dirty[blocks.COMPONENTS].mark(applied.components, self.view.component_slots)
        counts = applied.counts.tolist()
        if any(row[_ADDED] or row[_REMOVED] or row[_REWEIGHTED] for row in counts):
            named = np.concatenate((edits["source"], edits["target"][edits["kind"] == ADD_EDGE]))
            dirty[blocks.VERTICES].mark(named, slots)
        if any(row[_REMOVED] for row in counts):
            removed = edits["source"][(edits["kind"] == REMOVE_VERTEX) & (edits["source"] != NONE)]
            self.names.release(removed[self.live.component[removed] == NONE])

    def status(self, store_bytes: int) -> Status:
        view, settings = self.view, self.settings
        with view.lock:
            ranking, summary = view.ranking, view.summary
            largest = int(ranking.columns.size[: view.component_slots].max(initial=0))
        return Status(
            revision=ranking.revision,
            **summary._asdict(),
            largest_component=largest,
            total_rank=ranking.total,
            damping=settings.damping,
            tolerance=settings.tolerance,
            default_weight=settings.default_weight,
            ignore_loops=settings.ignore_loops,
            store_bytes=store_bytes,
        )

    def contents(self) -> Contents:
        """Valid while no change is applied."""
        return _contents(self._head(), self.view.ranking, self.live.csr, self.live.weights)

    def copied_contents(self) -> Contents:
        """Valid for good."""
        edges = self.live.csr()

        def rows(first: int, last: int) -> Csr:
            start, stop = edges.offsets[first], edges.offsets[last]
            offsets = edges.offsets[first : last + 1] - start
            return Csr(offsets, edges.targets[start:stop], edges.weights[start:stop])

        return _contents(self._head(), self.view.frozen(), rows, self.live.weights.copy())

    def dirty_blocks(self) -> Iterator[BlockKey]:
        head = self._head()
        for section, dirty in self._dirty.items():
            saved, now = self._saved.ids_in(section), head.ids_in(section)
            count = -(-now // BLOCK)
            resized = range(min(saved, now) // BLOCK, count) if saved != now else ()
            yield from (
                (section, number) for number in sorted({*dirty.numbers(), *resized}) if number < count
            )

    def mark_saved(self) -> None:
        self._saved = self._head()
        for dirty in self._dirty.values():
            dirty.clear()

    def _head(self) -> Head:
        return Head(self.revision, self.view.slots, self.view.component_slots, self.settings)


def _contents(head: Head, ranking: Ranking, rows: Callable[[int, int], Csr], weights: Floats) -> Contents:
    def names(first: int, last: int) -> Names:
        return ranking.names_by_id.names(np.arange(first, last, dtype=np.uint32))

    columns = ranking.columns
    return Contents(
        head, names, rows, weights, columns.rank, columns.component, columns.level, columns.cyclic
    )
