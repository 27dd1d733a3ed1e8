"""The write path: validate, commit, apply, publish, reply; and checkpoints, off that path."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from rankd.core.errors import LimitExceededError, RevisionMismatchError, StorageError
from rankd.core.live.edits import Counts, Work
from rankd.daemon.api.limits import Limits
from rankd.daemon.api.results import WriteResult
from rankd.daemon.engine import quota
from rankd.daemon.engine.change import Change
from rankd.daemon.engine.graph import NamedGraph
from rankd.daemon.engine.locking import GraphTurns, Ticket, WriteQueue
from rankd.daemon.engine.memory import give_back_memory
from rankd.daemon.engine.recovery import load_graph
from rankd.storage.store import failpoints
from rankd.storage.store.store import Record, Store

log = logging.getLogger("rankd")

# A checkpoint is due when the log costs more than both of these, in bytes of steps. In proportion to the
# graph, reading the log stays a fraction of a full solve, and a write's share of a checkpoint stays constant.
MIN_LOG_COST = 1 << 19
_LOG_COST_PER_EDGE = 0.25

_TIDY_AFTER_SECONDS = 0.5  # By then the caller of an import has dropped its arrays too.


class Writer:
    """Owns the store and the graph. `graph` is replaced whole by an import, a recompute or a restore."""

    def __init__(
        self,
        store: Store,
        graph: NamedGraph,
        limits: Limits,
        threads: int | None,
        on_batch: Callable[[Work], None],
    ) -> None:
        self.store = store
        self.graph = graph
        self.queue = WriteQueue(self._run_batch, limits.max_queued_writes)
        self._limits = limits
        self._threads = threads
        self._on_batch = on_batch
        self._turns = GraphTurns()
        self._spoiled = False  # A batch failed halfway. The view is sound, but the live graph is not.
        self._failed_at_cost = 0  # The log's cost when a checkpoint last failed.
        self._chores, self._stopping = threading.Event(), threading.Event()
        self._housekeeper = threading.Thread(target=self._keep_house, name="rankd-checkpoints", daemon=True)
        self._housekeeper.start()
        self._chores.set()

    def close(self) -> None:
        self.queue.close()
        self._stopping.set()
        self._chores.set()
        self._housekeeper.join()
        with self.queue.alone(from_client=False):
            try:
                if self.store.log_cost and self._checkpoint():
                    self.store.seal(self.graph.revision)
            except StorageError as error:
                log.warning("%s", error)
            finally:
                self.store.close()
        self.store.check_in_place()  # Or this would pass for a clean stop.

    @contextmanager
    def locked_graph(self) -> Iterator[NamedGraph]:
        """For a reader of the live edges: the graph, which no write changes until the block ends."""
        with self._turns.reading():
            if self._spoiled:
                raise StorageError("a write failed and the graph could not be reloaded from the store")
            yield self.graph

    @contextmanager
    def replacing(self) -> Iterator[NamedGraph]:
        """Holds back other writes while a new graph is built and swapped in. Readers go on."""
        try:
            with self.queue.alone():
                self._repair()
                yield self.graph
        finally:
            self._chores.set()

    def swap(self, graph: NamedGraph, revision: int, counts: Counts, purpose: str) -> WriteResult:
        graph.renumber(revision)
        self.store.replace(graph.contents(), purpose)
        graph.mark_saved()
        self.graph, self._failed_at_cost = graph, 0
        self._on_batch(graph.live.work)
        return _result(revision, counts, graph.live.work)

    def _run_batch(self, tickets: list[Ticket]) -> None:
        """Gives every ticket its outcome."""
        changes = [ticket.change for ticket in tickets if ticket.change is not None]
        fit = quota.surely_fit(self._limits, self.graph.view.summary, changes)
        try:
            if fit or len(tickets) == 1:
                self._repair()
                self._write(tickets, changes, check_size=not fit)
                return
        except Exception as error:
            if len(tickets) == 1 or isinstance(error, StorageError):
                for ticket in tickets:
                    ticket.outcome = error
                return
        # One change may pass a limit, or has failed the solve. Each takes its own turn, and its own outcome.
        for ticket in tickets:
            self._run_batch([ticket])

    def _write(self, tickets: list[Ticket], changes: list[Change], check_size: bool) -> None:
        graph = self.graph
        first = revision = graph.revision + 1
        accepted: list[tuple[Ticket, Change]] = []
        for ticket, change in zip(tickets, changes, strict=True):
            if ticket.if_revision is None or ticket.if_revision == revision - 1:
                accepted.append((ticket, change))
                revision += 1
            else:
                ticket.outcome = RevisionMismatchError(
                    f"if_revision: the graph is at revision {revision - 1}, not {ticket.if_revision}"
                )
        if not accepted:
            return
        if check_size:
            quota.check_change(self._limits, graph, changes[0])

        record = Record(first, revision - 1, b"".join([change.packed for _, change in accepted]))
        self.store.append(record)
        counts, work = self._apply(record, [change.steps for _, change in accepted])
        for call, (ticket, _) in enumerate(accepted):
            ticket.outcome = _result(first + call, counts[call], work)
        self._on_batch(work)
        if self._checkpoint_is_due() or work.partition_rebuilds or work.region_solves:
            self._chores.set()

    def _apply(self, record: Record, steps: list[int]) -> tuple[list[list[int]], Work]:
        graph = self.graph
        with self._turns:
            try:
                failpoints.reach("commit.after")
                edits = graph.names.resolve(record.steps)
                if len(steps) > 1:
                    edits["call"] = np.repeat(np.arange(len(steps)), steps)
                applied = graph.live.apply(edits, len(steps))
                failpoints.reach("apply.after")
                graph.publish(edits, applied, record.last)
                return applied.counts.tolist(), applied.work
            except BaseException as error:
                self._spoiled = True
                log.error(
                    "the write of revision %d failed, so the graph is reloaded: %r", record.first, error
                )
                self._repair()
                if self.graph.revision == record.last:
                    raise StorageError(
                        f"the write took effect, but its outcome was lost: {error!r}"
                    ) from None
                if isinstance(error, MemoryError):
                    raise LimitExceededError("the daemon is out of memory; nothing was changed") from None
                if isinstance(error, OSError):
                    raise StorageError(f"the write failed: {error.strerror}; nothing was changed") from None
                raise

    def _repair(self) -> None:
        """After a failed batch: takes its record back, unless readers have seen it, and reloads the graph."""
        if not self._spoiled:
            return
        try:
            self.store.withdraw(self.graph.revision)
            self.graph = load_graph(self.store, self._threads)
        except Exception as error:
            raise StorageError(
                f"a write failed, may have taken effect, and cannot be undone: {error}"
            ) from error
        self._spoiled = False

    def _checkpoint_is_due(self) -> bool:
        summary = self.graph.view.summary
        allowed = max(MIN_LOG_COST, _LOG_COST_PER_EDGE * (summary.edges + summary.vertices))
        return self.store.log_cost > self._failed_at_cost + allowed

    def _checkpoint(self) -> bool:
        try:
            self._repair()
            self.store.checkpoint(self.graph.contents(), self.graph.dirty_blocks())
            self.graph.mark_saved()
            self._failed_at_cost = 0
            failpoints.reach("checkpoint.after")
        except Exception as error:
            self._failed_at_cost = self.store.log_cost
            log.warning("a checkpoint failed, and the log keeps the changes: %s", error)
            return False
        return True

    def _keep_house(self) -> None:
        """Checkpoints when one is due, and gives memory back once heavy work has ended."""
        untidy = False
        while not self._stopping.is_set():
            if not self._chores.wait(_TIDY_AFTER_SECONDS if untidy else None):
                give_back_memory()
                untidy = False
                continue
            self._chores.clear()
            untidy = True
            if self._checkpoint_is_due() and not self._stopping.is_set():
                with self.queue.alone(from_client=False):
                    if self._checkpoint_is_due():
                        self._checkpoint()


def _result(revision: int, counts: Sequence[int], work: Work) -> WriteResult:
    """Its fields are those of `Counts` in order, and then the first three of `Work`."""
    return WriteResult(revision, *[*counts, *work[:3]])
