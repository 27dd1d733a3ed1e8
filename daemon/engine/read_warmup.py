"""Runs every kernel of the reads once, so that no read ever waits for the compiler."""

from contextlib import nullcontext

from rankd.daemon.engine import explain, reads
from rankd.daemon.engine.graph import NamedGraph


def warm_up_reads(graph: NamedGraph) -> None:
    """Needs a graph with a vertex, and leaves it as it was."""
    name = reads.top(graph.view, 1)[1].names.name(0)
    explain.explain(nullcontext(graph), name, 1)
    explain.personalized(nullcontext(graph), [(name, 1.0)], 1, [], 1e-10, lambda: False)
