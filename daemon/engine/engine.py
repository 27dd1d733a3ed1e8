"""The engine's interface: one method for each thing that the service offers."""

import dataclasses
import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from types import MappingProxyType
from typing import Self

from rankd.core.base.arrays import EdgeTable
from rankd.core.errors import RevisionMismatchError
from rankd.core.live.edits import Counts, Work
from rankd.core.published.view import View
from rankd.daemon.api.limits import Limits
from rankd.daemon.api.results import Status, WriteResult
from rankd.daemon.engine import bulk, quota
from rankd.daemon.engine.change import Change
from rankd.daemon.engine.graph import NamedGraph
from rankd.daemon.engine.memory import give_back_memory, memory_as_limit
from rankd.daemon.engine.reader import Reader
from rankd.daemon.engine.recovery import graph_of_snapshot, open_graph, requested_settings
from rankd.daemon.engine.warmup import warm_up
from rankd.daemon.engine.watch import Notifier
from rankd.daemon.engine.writer import Writer
from rankd.storage.store import failpoints
from rankd.storage.store.snapshot import write_snapshot
from rankd.storage.store.store import Store

log = logging.getLogger("rankd")


class Engine(Reader):
    """A durable graph whose ranks are kept up to date. Thread-safe. Each answer is from one revision."""

    def __init__(
        self,
        store: Store,
        graph: NamedGraph,
        limits: Limits,
        threads: int | None,
        on_batch: Callable[[Work], None] | None,
    ) -> None:
        self._limits, self._threads, self._on_batch = limits, threads, on_batch
        self._notifier = Notifier(lambda: self._writer.graph.view)
        self._writer: Writer = Writer(store, graph, limits, threads, self._published)
        self._closing, self._closed = threading.Lock(), False

    @classmethod
    def open(
        cls,
        folder: Path,
        requested: Mapping[str, float | bool] = MappingProxyType({}),
        *,
        limits: Limits = Limits(),  # noqa: B008 (it is frozen)
        threads: int | None = None,
        on_batch: Callable[[Work], None] | None = None,
    ) -> Self:
        """Loads or creates the store in `folder`, and returns with every kernel compiled.

        A new store takes the `requested` fields of `Settings`, and an old one must agree with them.
        `on_batch` is told the cost of each solve, on the writer's thread.
        """
        requested_settings(requested)
        failpoints.arm_from_environment()
        with ExitStack() as on_failure:
            store = Store(Path(folder))
            on_failure.callback(store.close)
            warm_up()
            engine = cls(store, open_graph(store, requested, threads), limits, threads, on_batch)
            on_failure.pop_all()
        give_back_memory()
        return engine

    def close(self) -> None:
        """Finishes the queued writes, checkpoints and unlocks the store."""
        with self._closing:
            if not self._closed:
                self._closed = True
                self.end_watches()
                self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def end_watches(self) -> None:
        """Every watcher ends with UnavailableError."""
        self._notifier.end()

    @property
    def view(self) -> View:
        return self._writer.graph.view

    def locked_graph(self) -> AbstractContextManager[NamedGraph]:
        return self._writer.locked_graph()

    @property
    def revision(self) -> int:
        return self._writer.graph.revision

    @property
    def queue_depth(self) -> int:
        return len(self._writer.queue)

    @property
    def store_bytes(self) -> int:
        return self._writer.store.size

    def write(self, change: Change, if_revision: int | None = None) -> WriteResult:
        """Returns once the change is durable and readable."""
        self._limits.check_items(change.steps)
        return self._writer.queue.write(change, if_revision)

    def load(self, table: EdgeTable, replace: bool = False) -> WriteResult:
        """Adds `table` to the graph, or replaces the graph with it. Its arrays need not be trusted."""
        with memory_as_limit():
            table = bulk.checked_table(table)
            with self._writer.replacing() as old:
                unranked, counts = bulk.imported(old, table, replace, self._limits)
                del table  # If the caller has let go of it too, the solve gets its memory.
                give_back_memory()
                graph = NamedGraph.solve(unranked, old.settings, self._threads)
                return self._writer.swap(graph, old.revision + 1, counts, "import")

    def recompute(self, damping: float | None = None, tolerance: float | None = None) -> WriteResult:
        with memory_as_limit(), self._writer.replacing() as old:
            settings = dataclasses.replace(
                old.settings,
                damping=old.settings.damping if damping is None else damping,
                tolerance=old.settings.tolerance if tolerance is None else tolerance,
            )
            graph = NamedGraph.solve(bulk.packed(old), settings, self._threads)
            result = self._writer.swap(graph, old.revision + 1, Counts(), "recompute")
            self._notifier.notify_reset(result.revision)
        return result

    def snapshot(self) -> tuple[int, Iterator[bytes]]:
        """The revision, and its snapshot in pieces. They come from a copy, and hold nothing up."""
        with memory_as_limit(), self._writer.locked_graph() as graph:
            contents = graph.copied_contents()
        return contents.head.revision, write_snapshot(contents)

    def restore(self, pieces: Iterable[bytes], only_if_empty: bool = False) -> WriteResult:
        """Replaces the graph and its settings, once `pieces` has ended and all of it has been checked."""

        def check_emptiness() -> None:
            vertices = self._writer.graph.view.summary.vertices
            if only_if_empty and vertices:
                raise RevisionMismatchError(f"only_if_empty: the graph has {vertices} vertices")

        check_emptiness()
        with memory_as_limit():
            graph = graph_of_snapshot(pieces, self._threads)
            with self._writer.replacing() as old:
                check_emptiness()
                before, after = old.view.summary, graph.view.summary
                quota.check_size(self._limits, after.vertices, after.edges, before)
                counts = Counts(
                    edges_added=after.edges,
                    edges_removed=before.edges,
                    vertices_added=after.vertices,
                    vertices_removed=before.vertices,
                )
                result = self._writer.swap(graph, max(old.revision, graph.revision) + 1, counts, "restore")
                self._notifier.notify_reset(result.revision)
        return result

    def status(self) -> Status:
        return self._writer.graph.status(self.store_bytes)

    def _published(self, work: Work) -> None:
        self._notifier.notify()
        if self._on_batch is not None:
            try:
                self._on_batch(work)
            except Exception:  # The write has succeeded all the same.
                log.exception("on_batch failed")
