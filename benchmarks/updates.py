"""What a change costs in process, partition upkeep included, against solving from scratch."""

import time
from collections import Counter
from collections.abc import Iterable

import igraph
import numpy as np
import scipy.sparse as sp

import rankd.core
from benchmarks import graphs
from benchmarks.harness import PLOTS, Report, in_turn, timed, worst_error
from rankd.core.base.csr import from_edges
from rankd.core.base.rules import Settings
from rankd.core.live.edits import ADD_EDGE, EDIT, REMOVE_EDGE
from rankd.core.live.graph import LiveGraph
from tests.oracle import series_ranks

CHANGES = 1000
ROUNDS = 5
BATCH_SIZES = (1, 10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000)
WINDOW = 100_000  # Events of the replayed graph.


def run(report: Report) -> None:
    single_changes(report)
    sliding_window(report)
    batches(report)


def live(pairs: np.ndarray, vertices: int, tolerance: float = 1e-6) -> LiveGraph:
    graph = from_edges(vertices, pairs[:, 0].copy(), pairs[:, 1].copy(), np.empty(0))
    return LiveGraph.solve(graph, np.ones(vertices), np.ones(vertices, bool), Settings(tolerance=tolerance))


def edits_of(pairs: np.ndarray, kinds: np.ndarray | int) -> np.ndarray:
    edits = np.zeros(len(pairs), EDIT)
    edits["kind"], edits["source"], edits["target"], edits["weight"] = kinds, pairs[:, 0], pairs[:, 1], 1
    return edits


def held_out(pairs: np.ndarray, count: int, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The edges to start from, and edits that in turn remove one of them and add back one held out."""
    chosen = np.random.default_rng(seed).choice(len(pairs), count, replace=False)
    kinds = np.where(np.arange(count) % 2, ADD_EDGE, REMOVE_EDGE)
    return np.delete(pairs, chosen[kinds == ADD_EDGE], axis=0), edits_of(pairs[chosen], kinds)


def new_edges(pairs: np.ndarray, count: int, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    return pairs, edits_of(np.random.default_rng(seed).integers(pairs.max() + 1, size=(count, 2)), ADD_EDGE)


def to_matrix(graph: LiveGraph) -> sp.csr_array:
    offsets, targets, _ = graph.csr()
    indices = (targets.astype(np.int32), offsets.astype(np.int32))
    return sp.csr_array((np.ones(len(targets)), *indices), shape=(graph.slots, graph.slots))


def checked_error(graph: LiveGraph) -> float:
    graph.verify()
    return worst_error(graph.ranks, series_ranks(to_matrix(graph), np.ones(graph.slots)))


def peer_of(adjacency: sp.csr_array) -> tuple[igraph.Graph, float]:
    """igraph's copy of the graph, and the worst relative error of its ranks."""
    peer = igraph.Graph(adjacency.shape[0], graphs.to_pairs(adjacency), directed=True)
    exact = series_ranks(adjacency, np.ones(adjacency.shape[0]))
    return peer, worst_error(np.array(peer.pagerank()), exact / exact.sum())


def one_by_one(graph: LiveGraph, batches: Iterable[np.ndarray]) -> tuple[np.ndarray, Counter]:
    """The seconds of each batch, and the work of all."""
    seconds, work = [], Counter()
    for edits in batches:
        start = time.perf_counter()
        applied = graph.apply(edits)
        seconds.append(time.perf_counter() - start)
        work.update(applied.work._asdict())
    return np.array(seconds), work


_COLUMNS = ["mean µs", "median µs", "edges read", "fallbacks", "error", "igraph ms", "its error", "ratio"]


def _figures(seconds: np.ndarray, work: Counter, graph: LiveGraph, peer: float, peer_error: float) -> list:
    fallbacks = work["partition_rebuilds"] + work["region_solves"] + work["residual_rebuilds"]
    micro = seconds * 1e6
    ours = [micro.mean(), np.median(micro), work["edges_scanned"] // len(seconds), fallbacks]
    return [*ours, checked_error(graph), peer * 1e3, peer_error, peer / seconds.mean()]


def single_changes(report: Report) -> None:
    rows = {held_out: [], new_edges: []}
    for name in graphs.REAL:
        adjacency = graphs.matrix(name)
        pairs, (peer, peer_error) = graphs.to_pairs(adjacency), peer_of(adjacency)
        for workload, table in rows.items():
            start, edits = workload(pairs, CHANGES)
            for tolerance in (1e-6, 1e-4):
                runs, peer_runs = [], []
                for _ in range(ROUNDS if workload is held_out else 1):
                    peer_runs.append(timed(peer.pagerank))
                    graph = live(start, adjacency.shape[0], tolerance)
                    runs.append(one_by_one(graph, np.split(edits, len(edits))))
                seconds, work = sorted(runs, key=lambda run: run[0].sum())[len(runs) // 2]
                figures = _figures(seconds, work, graph, np.median(peer_runs), peer_error)
                table.append([graphs.label(name), tolerance, *figures])
    header = ["graph", "tolerance", *_COLUMNS]
    report.table("Removing an edge, or adding back one held out", header, rows[held_out])
    report.table("Adding a uniformly random edge", header, rows[new_edges])


def sliding_window(report: Report, name: str = "sx-mathoverflow", steps: int = 20_000) -> None:
    """Each step takes in the next event and lets the oldest go. An edge stays while an event of it does."""
    events = graphs.edges(name)
    held = Counter(map(tuple, events[:WINDOW].tolist()))
    changes = []
    for new, old in zip(events[WINDOW : WINDOW + steps].tolist(), events.tolist(), strict=False):
        for edge, kind, step in ((tuple(new), ADD_EDGE, 1), (tuple(old), REMOVE_EDGE, -1)):
            held[edge] += step
            if held[edge] == (kind == ADD_EDGE):
                changes.append(edits_of(np.array([edge]), kind))
    rows = []
    for tolerance in (1e-6, 1e-4):
        graph = live(events[:WINDOW], int(events[: WINDOW + steps].max()) + 1, tolerance)
        seconds, work = one_by_one(graph, changes)
        peer, peer_error = peer_of(to_matrix(graph))
        peer_seconds = in_turn({"igraph": peer.pagerank})["igraph"]
        rows.append([tolerance, len(changes), *_figures(seconds, work, graph, peer_seconds, peer_error)])
    title = f"{graphs.label(name)} in time order, through a window of {WINDOW:,} events"
    report.table(title, ["tolerance", "changes", *_COLUMNS], rows)


def batches(report: Report) -> None:
    rows, curves = [], {}
    for name in graphs.REAL:
        adjacency = graphs.matrix(name)
        pairs, n = graphs.to_pairs(adjacency), adjacency.shape[0]
        tenth = len(pairs) // 10
        sizes = [*(size for size in BATCH_SIZES if size < tenth), tenth]
        costs = []
        for size in sizes:
            runs = [_one_batch(pairs, n, size, seed) for seed in range(ROUNDS)]
            costs.append(np.median([times for times, _ in runs], axis=0))
        batch, recompute, bare = np.array(costs).T
        worst, ratios = np.argmax(batch), batch / np.median(recompute)
        curves[graphs.label(name)] = (sizes, ratios)
        times = [batch[worst] * 1e3, np.median(recompute) * 1e3, np.median(bare) * 1e3]
        error = checked_error(runs[-1][1])
        rows.append([graphs.label(name), sizes[worst], *times, ratios[worst], times[0] / times[2], error])
    header = ["graph", "dearest batch", "its ms", "full solve ms", "pagerank() ms", "to full solve"]
    report.table("Batches from 1 edge to 10%", [*header, "to pagerank()", "error at 10%"], rows)
    _plot(curves)


def _one_batch(pairs: np.ndarray, n: int, size: int, seed: int) -> tuple[list[float], LiveGraph]:
    start, edits = held_out(pairs, size, seed)
    graph = live(start, n)
    batch = timed(lambda: graph.apply(edits))
    weights, alive, matrix = np.ones(n), np.ones(n, bool), to_matrix(graph)
    recompute = timed(lambda: LiveGraph.solve(graph.csr(), weights, alive, graph.settings))
    return [batch, recompute, timed(lambda: rankd.core.pagerank(matrix))], graph


def _plot(curves: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, (sizes, ratios) in curves.items():
        axes.loglog(sizes, ratios, marker="o", markersize=4, label=name)
    axes.axhline(1.5, color="grey", linestyle="--", linewidth=1, label="1.5 full solves")
    axes.set(xlabel="edges changed in one batch", ylabel="time, in full solves", title="The cost of a batch")
    axes.grid(alpha=0.3)
    axes.legend()
    PLOTS.mkdir(exist_ok=True)
    figure.savefig(PLOTS / "batch-cost.png", dpi=100)
