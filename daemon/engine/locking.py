"""Who may touch the graph, and when."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rankd.core.errors import LimitExceededError, UnavailableError
from rankd.daemon.api.results import WriteResult
from rankd.daemon.engine.change import Change

_BATCH_BYTES = 16 << 20  # Of steps in one commit, past which the writes behind wait for the next.


class Ticket:
    """A place in the write queue: for a change, or with none for work that needs the writer to itself."""

    __slots__ = ("change", "if_revision", "outcome", "wake")

    def __init__(self, change: Change | None, if_revision: int | None = None) -> None:
        self.change = change
        self.if_revision = if_revision
        self.outcome: WriteResult | Exception | None = None
        self.wake = threading.Lock()
        self.wake.acquire()


class WriteQueue:
    """First come, first served. The thread at the head is the one writer: it runs its own change together
    with those queued right behind it. So a lone write pays for no hand-over between threads."""

    def __init__(self, run_batch: Callable[[list[Ticket]], None], limit: int) -> None:
        self._run_batch = run_batch
        self._limit = limit
        self._lock = threading.Lock()
        self._tickets: deque[Ticket] = deque()
        self._closed = False

    def __len__(self) -> int:
        return len(self._tickets)

    def write(self, change: Change, if_revision: int | None) -> WriteResult:
        ticket = Ticket(change, if_revision)
        self._wait(ticket, from_client=True)
        if ticket.outcome is None:
            batch = self._gather()
            try:
                self._run_batch(batch)
            finally:
                self._leave(batch)
        if isinstance(ticket.outcome, WriteResult):
            return ticket.outcome
        assert ticket.outcome is not None
        raise ticket.outcome

    @contextmanager
    def alone(self, from_client: bool = True) -> Iterator[None]:
        """Be the writer. The daemon's own work is never refused."""
        ticket = Ticket(None)
        self._wait(ticket, from_client)
        try:
            yield
        finally:
            self._leave([ticket])

    def close(self) -> None:
        """Refuse new writes. Those in the queue go on."""
        with self._lock:
            self._closed = True

    def _wait(self, ticket: Ticket, from_client: bool) -> None:
        with self._lock:
            ahead = len(self._tickets)
            if from_client and self._closed:
                raise UnavailableError("the daemon is stopping")
            if from_client and ahead > self._limit:
                raise LimitExceededError(f"max_queued_writes: {self._limit} writes are already waiting")
            self._tickets.append(ticket)
        if ahead:
            ticket.wake.acquire()

    def _gather(self) -> list[Ticket]:
        batch, size = [], 0
        with self._lock:
            for ticket in self._tickets:
                if ticket.change is None or size > _BATCH_BYTES:
                    break
                batch.append(ticket)
                size += len(ticket.change.packed)
        return batch

    def _leave(self, batch: list[Ticket]) -> None:
        with self._lock:
            for _ in batch:
                self._tickets.popleft()
            if self._tickets:
                self._tickets[0].wake.release()
        for ticket in batch[1:]:
            if ticket.outcome is None:
                ticket.outcome = UnavailableError("the write was interrupted, and may have taken effect")
            ticket.wake.release()


class GraphTurns:
    """The live edges are for one thread at a time. When both want them, the writer and the readers alternate,
    so that the writer waits for one reader at most, however many there are."""

    def __init__(self) -> None:
        self._readers = threading.Lock()
        self._next = threading.Lock()  # Held by whoever waits, so that the other side cannot come back first.
        self._graph = threading.Lock()

    def __enter__(self) -> None:
        """The writer's turn."""
        with self._next:
            self._graph.acquire()

    def __exit__(self, *_: object) -> None:
        self._graph.release()

    @contextmanager
    def reading(self) -> Iterator[None]:
        with self._readers, self:
            yield
