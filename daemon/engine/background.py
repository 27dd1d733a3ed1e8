"""The thread that does an engine's work when no caller does. It exists only while there is some."""

import logging
import math
import threading
import time
from collections.abc import Callable

from rankd.daemon.engine.memory import give_back_memory

log = logging.getLogger("rankd")

# Then freed memory is given back. By then the caller of an import has dropped its arrays.
_IDLE_SECONDS = 0.5
_LONGEST_SLEEP = 60.0  # The wall clock can jump, as after a suspend, and expiry goes by it.


class Background:
    """Calls `work`, which returns the monotonic time at which it must be called again, or infinity."""

    def __init__(self, work: Callable[[], float]) -> None:
        self._work = work
        self._changed = threading.Condition(threading.Lock())
        self._due = math.inf
        self._thread: threading.Thread | None = None
        self._stopped = False

    def wake(self, when: float = 0.0) -> None:
        """Have `work` called at this monotonic time or sooner."""
        if when < self._due:
            with self._changed:
                self._due = min(self._due, when)
                if self._thread is None and not self._stopped:
                    self._thread = threading.Thread(target=self._run, name="rankd-ranker", daemon=True)
                    self._thread.start()
                self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self._stopped, thread = True, self._thread
            self._changed.notify()
        if thread is not None:
            thread.join()

    def _run(self) -> None:
        while self._wait_for_work():
            try:
                due = self._work()
            except Exception:
                log.exception("background work failed")
                due = time.monotonic() + _IDLE_SECONDS
            self.wake(min(due, time.monotonic() + _LONGEST_SLEEP) if due < math.inf else due)

    def _wait_for_work(self) -> bool:
        tidy_at = time.monotonic() + _IDLE_SECONDS
        while True:
            with self._changed:
                now = time.monotonic()
                if self._stopped or self._due == tidy_at == math.inf:
                    self._thread = None
                    return False
                if self._due <= now:
                    self._due = math.inf
                    return True
                if tidy_at > now:
                    self._changed.wait(min(self._due - now, tidy_at - now, _LONGEST_SLEEP))
                    continue
            give_back_memory()
            tidy_at = math.inf
