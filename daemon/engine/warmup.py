"""Runs every kernel once on a toy graph, so that no call ever waits for the compiler."""

import logging
from contextlib import nullcontext
from functools import cache

import numpy as np
from numba.core import event

from rankd.core.arrays import EdgeTable, Names
from rankd.core.live.policy import Policy
from rankd.core.rules import Settings
from rankd.daemon.engine import bulk, insight, reads
from rankd.daemon.engine.change import Change
from rankd.daemon.engine.graph import NamedGraph, Unranked
from rankd.daemon.limits import Limits

log = logging.getLogger("rankd")

_RING = 300


class _Announcer(event.Listener):  # type: ignore[misc]
    announced = False

    def on_start(self, _: event.Event) -> None:
        if not self.announced:
            self.announced = True
            log.info("compiling the kernels, which happens once and takes up to a minute")

    def on_end(self, _: event.Event) -> None:
        pass


@cache
def warm_up() -> None:
    """Logs one line if some kernel is not in the cache."""
    with event.install_listener("numba:compile", _Announcer()):
        _run_every_kernel()


def _run_every_kernel() -> None:
    ring = np.arange(_RING, dtype=np.uint32)
    names = Names.pack(b"%d" % v for v in range(_RING))
    table = EdgeTable(names, ring, np.roll(ring, -1), np.empty(0), ring[:0], np.empty(0))
    graph = NamedGraph.solve(Unranked.empty(), Settings(), 1)
    graph = NamedGraph.solve(bulk.imported(graph, table, False, Limits())[0], Settings(), 1)
    graph.replay(Change(remove_vertices=["3"]).packed, 1)
    graph.live.policy = Policy(first_push=1, push_per_size=1.0)  # So that a small cycle goes to the solver.
    graph.replay(Change([("a", "b", 2.0), ("b", "a", 1.0)]).packed, 2)
    graph.live.verify()
    graph.live.has_edges(ring, ring)
    reads.top(graph.view, 1)
    insight.explain(nullcontext(graph), "a", 1)
    insight.personalized(nullcontext(graph), [("a", 1.0)], 1, [], 1e-10, lambda: False)
