"""Graphs ranked from ten seeds, against the same graphs with every vertex weighing 1."""

from functools import partial

import numpy as np

from benchmarks import graphs
from benchmarks.harness import Report, in_turn
from benchmarks.updates import edges_of, held_out, live, one_by_one, to_matrix
from rankd.core.live.graph import LiveGraph
from rankd.core.live.warmup import warm_up
from tests.oracle import series_ranks

GRAPHS = ("soc-Epinions1", "sx-mathoverflow", "cnr-2000")
SEEDS = 10
CHANGES = 500
LONG_RUN = 10_000  # Changes, on the first graph.


def run(report: Report) -> None:
    warm_up()
    rows = [_costs(name) for name in GRAPHS]
    header = ["graph", "reached", "change µs", "unseeded", "ratio", "full solve ms", "unseeded", "ratio"]
    report.table(f"{SEEDS} random seeds", header, rows)
    _long_run(report, GRAPHS[0])


def _start(name: str, changes: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The edges to start from, the vertex weights, and the changes."""
    pairs = edges_of(name)[0]
    kept, edits = held_out(pairs, changes)
    weights = np.zeros(int(pairs.max()) + 1)
    weights[np.random.default_rng(1).choice(len(weights), SEEDS, replace=False)] = 1
    return pairs[kept], weights, np.split(edits, changes)


def _costs(name: str) -> list:
    pairs, weights, changes = _start(name, CHANGES)
    n = len(weights)
    both = {"seeded": live(pairs, n, weights=weights), "unseeded": live(pairs, n)}
    reached, csr, alive = np.count_nonzero(both["seeded"].ranks), both["seeded"].csr(), np.ones(n, bool)
    solves = {key: partial(LiveGraph.solve, csr, g.weights, alive, g.settings) for key, g in both.items()}
    solve, plain_solve = in_turn(solves, rounds=3).values()
    turns = [changes[first : first + 100] for first in range(0, CHANGES, 100)]
    change, plain = np.mean(
        [[one_by_one(g, turn)[0].mean() for g in both.values()] for turn in turns], axis=0
    )
    both["seeded"].verify()
    changing = [change * 1e6, plain * 1e6, change / plain]
    return [graphs.label(name), int(reached), *changing, solve * 1e3, plain_solve * 1e3, solve / plain_solve]


def _long_run(report: Report, name: str) -> None:
    pairs, weights, changes = _start(name, LONG_RUN)
    graph = live(pairs, len(weights), weights=weights)
    one_by_one(graph, changes)
    exact, bound = series_ranks(to_matrix(graph), weights), graph.error_bound.of(graph.ranks)
    used = float(np.max(np.abs(graph.ranks - exact) / bound))
    tight = np.mean((bound <= 2 * graph.settings.tolerance * exact)[exact > 0])
    report.note(
        f"After {LONG_RUN:,} changes on {graphs.label(name)}, the worst error is {used:.2g} of its bound. "
        f"The bound is at most twice the tolerance times the rank at {tight:.2%} of the vertices reached."
    )
    if used > 1:
        raise AssertionError("an error is over its bound")
