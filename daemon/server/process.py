"""The life of a `rankd serve` process: listen, load, serve, and stop cleanly on a signal at any point."""

import logging
import os
import signal
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from rankd.daemon.addresses import Address

if TYPE_CHECKING:
    from rankd.daemon.engine import Engine
    from rankd.daemon.server.server import Server

_log = logging.getLogger("rankd")


class Process:
    """Catches SIGTERM and SIGINT from its construction on, so construct it before any slow import."""

    def __init__(self) -> None:
        # A signal, or the outcome of loading. Unlike an Event, this queue is safe to use in a signal handler.
        self._events: SimpleQueue[signal.Signals | Engine | BaseException] = SimpleQueue()
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, lambda number, frame: self._events.put(signal.Signals(number)))

    def run(
        self,
        server: "Server",
        folder: Path,
        settings: Mapping[str, float | bool],
        on_ready: Callable[["Engine", Sequence[Address]], None] | None,
        **engine_options: Any,
    ) -> None:
        """Serve the store in `folder` until a signal comes."""
        addresses = ", ".join(map(str, server.addresses))
        _log.info("listening on %s; loading %s", addresses, folder)
        if server.metrics:
            _log.info("metrics at http://%s/metrics", server.metrics.address)
            engine_options["on_batch"] = server.metrics.observe_batch
        threading.Thread(target=self._load, args=(folder, settings, engine_options), daemon=True).start()

        engine = self._events.get()
        if isinstance(engine, signal.Signals | BaseException):
            server.stop(drain_seconds=0)
            if isinstance(engine, BaseException):
                raise engine
            # Compiling cannot be interrupted, no write has been accepted, and the store survives any exit.
            _log.info("stopped by %s while starting", engine.name)
            os._exit(0)

        with engine:
            try:
                if on_ready:
                    on_ready(engine, server.addresses)
                server.serve(engine)
                status = engine.status()
                size = f"{status.vertices:,} vertices and {status.edges:,} edges"
                _log.info("serving on %s: revision %d, %s", addresses, status.revision, size)
                self._events.get()
                _log.info("stopping: finishing the calls under way")
            finally:
                server.stop()
        _log.info("stopped at revision %d", engine.revision)

    def _load(self, folder: Path, settings: Mapping[str, float | bool], options: dict[str, Any]) -> None:
        """Off the main thread, which alone can run signal handlers and would not while a kernel runs."""
        try:
            from rankd.daemon.engine import Engine

            self._events.put(Engine.open(folder, settings, **options))
        except BaseException as error:
            self._events.put(error)
