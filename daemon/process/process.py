"""The life of a `rankd serve` process: listen, load, serve, and stop cleanly on a signal at any point."""

import ctypes
import logging
import os
import resource
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING

from rankd.daemon.api.text import counted, graph_size

if TYPE_CHECKING:
    from rankd.daemon.process.daemon import Daemon
    from rankd.daemon.service.catalogue import Catalogue

_QUIET_SECONDS = 5.0  # A start that ends sooner, well or badly, says so in a single line.
# A call takes the interpreter's lock several times. At Python's own 5 ms, it would wait that long each time
# behind a thread that is busy in Python, as with a large JSON body.
_SWITCH_SECONDS = 0.00025
_M_ARENA_MAX = -8

_log = logging.getLogger("rankd")


class Process:
    """Catches SIGTERM and SIGINT from its construction on, so construct it before any slow import."""

    def __init__(self) -> None:
        _share_one_heap()
        _allow_more_open_files()
        sys.setswitchinterval(_SWITCH_SECONDS)
        # A signal, or the outcome of loading. Unlike an Event, this queue is safe to use in a signal handler.
        self._events: SimpleQueue[signal.Signals | Catalogue | BaseException] = SimpleQueue()
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, lambda number, frame: self._events.put(signal.Signals(number)))

    @contextmanager
    def loaded(self, daemon: "Daemon", load: Callable[[], "Catalogue"]) -> Iterator["Catalogue"]:
        """Load the graphs. After the block, drain the daemon and only then close them."""
        threading.Thread(target=self._load, args=(load,), daemon=True).start()
        try:
            outcome = self._events.get(timeout=_QUIET_SECONDS)
        except Empty:
            _log.info("still starting on %s: only health checks are answered so far", _addresses(daemon))
            outcome = self._events.get()

        if isinstance(outcome, BaseException):
            daemon.stop(drain_seconds=0)
            raise outcome
        if isinstance(outcome, signal.Signals):
            daemon.stop(drain_seconds=0)
            _log.info("stopped by %s while starting", outcome.name)
            # Compiling cannot be interrupted, no write has been accepted, and the store survives any exit.
            os._exit(0)
        with outcome as catalogue:
            try:
                yield catalogue
            finally:
                daemon.stop()
        engines = list(catalogue.engines().values())
        if len(engines) == 1 and engines[0] is not None:
            _log.info("stopped at revision %d", engines[0].revision)
        else:
            _log.info("stopped")

    def wait_for_a_signal(self, daemon: "Daemon", catalogue: "Catalogue") -> None:
        """Say where the daemon serves, and return when it is told to stop."""
        if daemon.metrics:
            _log.info("metrics at http://%s/metrics", daemon.metrics.address)
        if daemon.http:
            _log.info("HTTP and the console at %s/", daemon.http.url)
        if len(catalogue) == 1:
            status = catalogue.get("").status()
            contents = f"revision {status.revision}, {graph_size(status.vertices, status.edges)}"
        else:
            contents = counted(len(catalogue), "graph", "graphs")
        _log.info("serving on %s: %s", _addresses(daemon), contents)
        self._events.get()
        _log.info("stopping: finishing the calls under way")

    def _load(self, load: Callable[[], "Catalogue"]) -> None:
        """Off the main thread, which alone can run signal handlers and would not while a kernel runs."""
        try:
            self._events.put(load())
        except BaseException as error:
            self._events.put(error)


def _share_one_heap() -> None:
    """Call before any thread starts. glibc cannot trim the end of a thread's own heap, up to 64 MiB each."""
    libc = ctypes.CDLL(None)
    if hasattr(libc, "gnu_get_libc_version"):
        libc.mallopt(_M_ARENA_MAX, 1)


def _allow_more_open_files() -> None:
    """Each graph and each connection takes some, and the usual soft limit is 1,024."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _addresses(daemon: "Daemon") -> str:
    return ", ".join(map(str, daemon.addresses))
