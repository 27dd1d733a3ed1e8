"""A personalized top 10 in process, against igraph's personalized solve."""

import time

import igraph
import numpy as np

from benchmarks import graphs
from benchmarks.harness import Report
from benchmarks.updates import live

SEEDS = 31
TOLERANCE = 1e-4


def run(report: Report) -> None:
    rows = []
    for name in ("cnr-2000", "cit-HepPh"):
        adjacency = graphs.matrix(name)
        pairs, n = graphs.to_pairs(adjacency), adjacency.shape[0]
        graph, peer, runs = live(pairs, n), igraph.Graph(n, pairs, directed=True), []
        for seed in np.random.default_rng(1).integers(n, size=SEEDS, dtype=np.uint32):
            start = time.perf_counter()
            walk = graph.personalize(np.array([seed]), np.ones(1), TOLERANCE)
            if not walk.run_local():
                walk.run_detached(lambda: False)
            np.argpartition(-walk.normalized, min(10, len(walk.vertices)) - 1)
            middle = time.perf_counter()
            theirs = peer.personalized_pagerank(reset_vertices=[int(seed)])
            end = time.perf_counter()
            distance = np.abs(np.bincount(walk.vertices, walk.normalized, n) - theirs).sum()
            runs.append([(middle - start) * 1e3, (end - middle) * 1e3, distance])
            time.sleep(0.02)
        (ours, peers, _), (slowest, _, error) = np.median(runs, axis=0), np.max(runs, axis=0)
        rows.append([graphs.label(name), ours, slowest, error, peers, peers / ours])
    header = ["graph", "median ms", "slowest ms", "worst L1 distance from igraph", "igraph ms", "ratio"]
    report.table(f"Personalized top 10 at L1 {TOLERANCE:g}, over {SEEDS} random seeds", header, rows)
