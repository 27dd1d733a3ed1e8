"""The life of a `rankd serve` process: listen, load, serve, and stop cleanly on a signal at any point."""

import logging
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

from rankd.daemon.api.text import graph_size
from rankd.daemon.engine.memory import share_one_heap

if TYPE_CHECKING:
    from rankd.daemon.engine import Engine
    from rankd.daemon.fronts.grpc.server import Server

_QUIET_SECONDS = 5.0  # A start that ends sooner, well or badly, says so in a single line.

_log = logging.getLogger("rankd")


class Process:
    """Catches SIGTERM and SIGINT from its construction on, so construct it before any slow import."""

    def __init__(self) -> None:
        share_one_heap()
        # A signal, or the outcome of loading. Unlike an Event, this queue is safe to use in a signal handler.
        self._events: SimpleQueue[signal.Signals | Engine | BaseException] = SimpleQueue()
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, lambda number, frame: self._events.put(signal.Signals(number)))

    @contextmanager
    def open_engine(
        self, server: "Server", folder: Path, settings: Mapping[str, float | bool], **options: Any
    ) -> Iterator["Engine"]:
        """Load the store. After the block, drain the server and only then close the store."""
        if server.metrics:
            options["on_batch"] = server.metrics.observe_batch
        threading.Thread(target=self._load, args=(folder, settings, options), daemon=True).start()
        try:
            outcome = self._events.get(timeout=_QUIET_SECONDS)
        except Empty:
            _log.info("still starting on %s: only health checks are answered so far", _addresses(server))
            outcome = self._events.get()

        if isinstance(outcome, BaseException):
            server.stop(drain_seconds=0)
            raise outcome
        if isinstance(outcome, signal.Signals):
            server.stop(drain_seconds=0)
            _log.info("stopped by %s while starting", outcome.name)
            # Compiling cannot be interrupted, no write has been accepted, and the store survives any exit.
            os._exit(0)
        with outcome as engine:
            try:
                yield engine
            finally:
                server.stop()
        _log.info("stopped at revision %d", engine.revision)

    def serve(self, server: "Server", engine: "Engine") -> None:
        """Serve until a signal comes."""
        server.serve(engine)
        if server.metrics:
            _log.info("metrics at http://%s/metrics", server.metrics.address)
        status = engine.status()
        size = graph_size(status.vertices, status.edges)
        _log.info("serving on %s: revision %d, %s", _addresses(server), status.revision, size)
        self._events.get()
        _log.info("stopping: finishing the calls under way")

    def _load(self, folder: Path, settings: Mapping[str, float | bool], options: dict[str, Any]) -> None:
        """Off the main thread, which alone can run signal handlers and would not while a kernel runs."""
        try:
            from rankd.daemon.engine import Engine

            self._events.put(Engine.open(folder, settings, **options))
        except BaseException as error:
            self._events.put(error)


def _addresses(server: "Server") -> str:
    return ", ".join(map(str, server.addresses))
