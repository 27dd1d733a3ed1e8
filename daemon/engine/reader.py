"""The engine's methods that read. Each answer is from one revision."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

from rankd.core.base.arrays import NONE, RankTable
from rankd.core.published.view import View
from rankd.daemon.api.limits import Limits
from rankd.daemon.api.results import Explanation, PersonalizedRecord, RankRecord
from rankd.daemon.engine import explain, reads
from rankd.daemon.engine.graph import NamedGraph
from rankd.daemon.engine.memory import memory_as_limit
from rankd.daemon.engine.watch import Notifier, Watcher


class Reader(ABC):
    _limits: Limits
    _notifier: Notifier

    @property
    @abstractmethod
    def view(self) -> View:
        """The published ranks. An import, a recompute or a restore puts a new view in place of the old."""

    @abstractmethod
    def locked_graph(self) -> AbstractContextManager[NamedGraph]:
        """The live graph at the published revision, which nothing changes until the block ends."""

    def query(self, name: str) -> RankRecord:
        return reads.query(self.view, name)

    def query_many(self, names: Sequence[str]) -> tuple[int, RankTable, list[str]]:
        """The revision, the vertices found in the order asked, and the names that are missing."""
        revision, table, ids = reads.query_many(self.view, reads.pack_names(names, "vertices"))
        return revision, table, [names[i] for i in (ids == NONE).nonzero()[0].tolist()]

    def top(self, k: int) -> tuple[int, RankTable]:
        self._limits.check_k(k)
        return reads.top(self.view, k)

    def export(self, rows: int = 16384) -> tuple[int, Iterator[RankTable]]:
        """The revision, and all its ranks in tables of at most `rows` rows and 1 MiB of names."""
        return reads.export(self.view, rows)

    def explain(self, name: str, k: int) -> Explanation:
        self._limits.check_k(k)
        return explain.explain(self.locked_graph(), name, k)

    def personalized(
        self,
        seeds: Sequence[tuple[str, float]],
        k: int,
        vertices: Sequence[str],
        tolerance: float,
        cancelled: Callable[[], bool],
    ) -> tuple[int, float, list[PersonalizedRecord]]:
        """The revision, the L1 error bound, and the records of `vertices` if any, or else of the best `k`."""
        if not vertices:
            self._limits.check_k(k)
        with memory_as_limit():
            return explain.personalized(self.locked_graph(), seeds, k, vertices, tolerance, cancelled)

    def watch(self, vertices: Sequence[str], top: int, threshold: float) -> Watcher:
        """Give `vertices` or `top`. `threshold` is relative to the rank that was last sent."""
        self._limits.check_k(top, "top")
        self._limits.check_k(len(vertices), "the number of vertices")
        return Watcher(self._notifier, vertices, top, threshold)
