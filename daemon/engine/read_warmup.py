"""Runs every kernel of the reads once, so that no read ever waits for the compiler."""

from contextlib import closing, nullcontext

import numpy as np

from rankd.core.live.edits import EDIT
from rankd.core.published.index import RankIndex
from rankd.core.published.view import View
from rankd.daemon.engine import reads
from rankd.daemon.engine.change_feed import ChangeFeed
from rankd.daemon.engine.explain import explain
from rankd.daemon.engine.filters import Filter
from rankd.daemon.engine.graph import NamedGraph
from rankd.daemon.engine.personalized import personalized
from rankd.daemon.engine.structure import structure
from rankd.daemon.engine.watch import Notifier


def warm_up_reads(graph: NamedGraph) -> None:
    """Needs a graph with a vertex, and leaves it as it was."""
    name = reads.top(graph.view, 1)[1].names.name(0)
    explain(nullcontext(graph), name, 1)
    personalized(nullcontext(graph), [(name, 1.0)], 1, [], 1e-10, lambda: False)
    graph.live.preview(np.zeros(1, EDIT))

    view = View(graph.names, graph.live, graph.revision)  # The indexes go with it.
    reads.top(view, 1, 0, Filter.of(name))
    reads.top(view, 1, 0, Filter.of(name, among=[name]))
    view.index(RankIndex).run(view.ranking, 0, 1)
    structure(view, 1)
    with closing(ChangeFeed(Notifier(lambda: view), 0.0)) as feed:
        feed.look()
