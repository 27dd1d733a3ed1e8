"""What the full solve is compared with: igraph, NetworKit and the paper's power series."""

import multiprocessing
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

_held: dict[str, Any] = {}  # In a peer's process: its graph, and its latest ranks.


def series_terms(adjacency: sp.csr_array, damping: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The paper's baseline: each term of the power series, and the sum so far."""
    out_weight = adjacency.sum(axis=1)
    share = np.divide(damping, out_weight, out=np.zeros(len(out_weight)), where=out_weight > 0)
    inward, term, ranks = adjacency.T, np.ones(len(share)), np.ones(len(share))
    while True:
        term = inward @ (term * share)
        ranks += term
        yield term, ranks


def power_series(adjacency: sp.csr_array, damping: float, tolerance: float) -> np.ndarray:
    return next(ranks for term, ranks in series_terms(adjacency, damping) if term.max() < tolerance)


class Peers:
    """igraph and NetworKit in a process of their own, since a call that never ends can only be killed.

    That happens: igraph does not always reach its fixed tolerance at high damping.
    """

    def __init__(self, adjacency: sp.csr_array) -> None:
        self._pool = multiprocessing.get_context("spawn").Pool(1)
        self._pool.apply(_load, (adjacency,))

    def rank(self, peer: str, damping: float, seconds: float = 600) -> None:
        """Raises multiprocessing.TimeoutError after `seconds`, and is then of no more use."""
        self._pool.apply_async(_rank, (peer, damping)).get(seconds)

    def normalized_ranks(self, peer: str) -> np.ndarray:
        ranks = self._pool.apply(_latest, (peer,))
        return ranks / ranks.sum()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.terminate()


def _load(adjacency: sp.csr_array) -> None:
    import igraph
    import networkit

    n, (sources, targets) = adjacency.shape[0], adjacency.tocoo().coords
    _held["igraph"] = igraph.Graph(n, directed=True)
    _held["igraph"].add_edges(zip(sources.tolist(), targets.tolist(), strict=True))
    _held["NetworKit"] = networkit.Graph(n, directed=True)
    _held["NetworKit"].addEdges((sources.astype(np.uint64), targets.astype(np.uint64)))


def _rank(peer: str, damping: float) -> None:
    graph = _held[peer]
    if peer == "igraph":
        _held[f"{peer} ranks"] = graph.pagerank(damping=damping, implementation="prpack")
    else:
        import networkit

        # It stops on the L2 norm of a sweep's change. This lets each vertex change by 1e-9 of the mean rank.
        tolerance = 1e-9 / graph.numberOfNodes() ** 0.5
        _held[f"{peer} ranks"] = networkit.centrality.PageRank(graph, damping, tolerance).run().scores()


def _latest(peer: str) -> np.ndarray:
    return np.array(_held[f"{peer} ranks"])
