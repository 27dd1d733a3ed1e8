"""The threads that run calls.

A call may block for long, on its graph's lock, on a revision or on the disk. With a small pool, calls that
wait for one graph would hold up those on every other. So each call gets a thread at once, and the limits on
calls and streams bound their number. `ThreadPoolExecutor` would keep a burst's threads for ever, and raise
into gRPC's polling thread when the system refuses one.
"""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_IDLE_SECONDS = 30.0


class Workers(Executor):
    """Up to `most` threads, started on demand. Tasks beyond that wait in order."""

    def __init__(self, most: int) -> None:
        self._most, self._threads, self._closed = most, 0, False
        self._lock = threading.Lock()
        self._all_ended = threading.Condition(self._lock)
        self._tasks: deque[Callable[[], None]] = deque()
        # The locks that idle threads wait on. The latest is woken first, so that spare ones time out.
        self._idle: dict[threading.Lock, None] = {}

    def run(self, task: Callable[[], None]) -> None:
        """Run a task that does not raise. Cheaper than `submit`."""
        with self._lock:
            self._tasks.append(task)
            if self._idle:
                self._idle.popitem()[0].release()
                return
            if self._threads >= self._most:
                return
            self._threads += 1
        try:
            threading.Thread(target=self._work, name="rankd-call", daemon=True).start()
        except RuntimeError:  # The system allows no more, so the task waits for a thread that there is.
            with self._lock:
                self._count_ended_thread()

    def submit(
        self, fn: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Future[Result]:
        future: Future[Result] = Future()
        self.run(partial(_fulfil, future, partial(fn, *args, **kwargs)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Let each thread end once no task is left."""
        with self._lock:
            self._closed = True
            while self._idle:
                self._idle.popitem()[0].release()
            if wait:
                self._all_ended.wait_for(lambda: not self._threads)

    def _work(self) -> None:
        wake = threading.Lock()
        wake.acquire()
        while (task := self._next_task(wake)) is not None:
            task()
            del task  # It may hold a whole request.

    def _next_task(self, wake: "threading.Lock") -> Callable[[], None] | None:
        timed_out = False
        while True:
            with self._lock:
                if timed_out:
                    self._idle.pop(wake, None)
                    wake.acquire(blocking=False)  # In case it was released just too late.
                if self._tasks:
                    return self._tasks.popleft()
                if timed_out or self._closed:
                    self._count_ended_thread()
                    return None
                self._idle[wake] = None
            timed_out = not wake.acquire(timeout=_IDLE_SECONDS)

    def _count_ended_thread(self) -> None:
        self._threads -= 1
        self._all_ended.notify_all()


def _fulfil(future: Future[Any], task: Callable[[], Any]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)
