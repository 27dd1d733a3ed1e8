"""Runs every kernel once on a toy graph, so that no call ever waits for the compiler."""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache

import numpy as np
from numba.core import event

from rankd.core.base.arrays import Csr, EdgeTable, Names
from rankd.core.base.jit import cache_root
from rankd.core.base.rules import Settings
from rankd.core.live.edits import EDIT
from rankd.core.live.graph import LiveGraph
from rankd.core.live.policy import Policy
from rankd.core.solve.threads import default_threads
from rankd.daemon.api.limits import Limits
from rankd.daemon.engine import bulk, explain, reads
from rankd.daemon.engine.change import Change
from rankd.daemon.engine.graph import NamedGraph, Unranked

log = logging.getLogger("rankd")

_RING = 300
_HELP = f"from {__name__} import _compile_updates; _compile_updates()"


class _FirstCompile(event.Listener):  # type: ignore[misc]
    """Numba compiles on one core. So while this process compiles the solver, a helper process compiles the
    update kernels into the cache. Whatever the helper fails to do is done here."""

    announced = False
    may_help = True
    helper: "subprocess.Popen[bytes] | None" = None

    def on_start(self, _: event.Event) -> None:
        if not self.announced:
            self.announced = True
            log.info("compiling the kernels, which happens once and takes up to a minute")
            if self.may_help and default_threads() > 1 and cache_root():
                with suppress(OSError):
                    self.helper = subprocess.Popen(
                        [sys.executable, "-P", "-c", _HELP], stdin=subprocess.PIPE, stderr=subprocess.DEVNULL
                    )

    def on_end(self, _: event.Event) -> None:
        pass

    def await_helper(self) -> None:
        self.may_help = False
        if self.helper:
            with self.helper:
                self.helper.wait()


@cache
def warm_up() -> None:
    """Logs one line if some kernel is not in the cache."""
    listener = _FirstCompile()
    with event.install_listener("numba:compile", listener):
        _run_every_kernel(listener.await_helper)


def _compile_updates() -> None:
    """The helper's work. It ends with its parent, whose exit closes standard input."""

    def follow_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    lone = Csr(np.zeros(2, np.int64), np.empty(0, np.uint32), np.empty(0))
    LiveGraph.resume(lone, np.ones(1), np.ones(1, bool), Settings(), np.ones(1)).apply(np.zeros(0, EDIT))


def _run_every_kernel(before_updates: Callable[[], None]) -> None:
    ring = np.arange(_RING, dtype=np.uint32)
    names = Names.pack(b"%d" % v for v in range(_RING))
    table = EdgeTable(names, ring, np.roll(ring, -1), np.empty(0), ring[:0], np.empty(0))
    graph = NamedGraph.solve(Unranked.empty(), Settings(), 1)
    graph = NamedGraph.solve(bulk.imported(graph, table, False, Limits())[0], Settings(), 1)
    graph.live.verify()
    graph.live.has_edges(ring, ring)
    reads.top(graph.view, 1)
    explain.explain(nullcontext(graph), "1", 1)
    explain.personalized(nullcontext(graph), [("1", 1.0)], 1, [], 1e-10, lambda: False)
    before_updates()
    graph.replay(Change(remove_vertices=["3"]).packed, 1)
    graph.live.policy = Policy(first_push=1, push_per_size=1.0)  # So that a small cycle goes to the solver.
    graph.replay(Change([("a", "b", 2.0), ("b", "a", 1.0)]).packed, 2)
