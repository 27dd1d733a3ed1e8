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


def _is_weighted(adjacency: sp.csr_array) -> bool:
    return bool((adjacency.data != 1).any())


def igraph_of(adjacency: sp.csr_array) -> Any:
    import igraph

    edges, graph = adjacency.tocoo(), igraph.Graph(adjacency.shape[0], directed=True)
    graph.add_edges(zip(edges.row.tolist(), edges.col.tolist(), strict=True))
    if _is_weighted(adjacency):
        graph.es["weight"] = edges.data.tolist()
    return graph


def igraph_ranks(graph: Any, damping: float) -> list[float]:
    weights = "weight" if graph.is_weighted() else None
    return graph.pagerank(damping=damping, weights=weights, implementation="prpack")


def _load(adjacency: sp.csr_array) -> None:
    import networkit

    edges, weighted = adjacency.tocoo(), _is_weighted(adjacency)
    ends = edges.row.astype(np.uint64), edges.col.astype(np.uint64)
    _held["igraph"] = igraph_of(adjacency)
    _held["NetworKit"] = networkit.Graph(adjacency.shape[0], weighted=weighted, directed=True)
    _held["NetworKit"].addEdges((edges.data, ends) if weighted else ends)


def _rank(peer: str, damping: float) -> None:
    graph = _held[peer]
    if peer == "igraph":
        _held[f"{peer} ranks"] = igraph_ranks(graph, damping)
    else:
        import networkit

        # It stops on the L2 norm of a sweep's change. This lets each vertex change by 1e-9 of the mean rank.
        tolerance = 1e-9 / graph.numberOfNodes() ** 0.5
        _held[f"{peer} ranks"] = networkit.centrality.PageRank(graph, damping, tolerance).run().scores()


def _latest(peer: str) -> np.ndarray:
    return np.array(_held[f"{peer} ranks"])
