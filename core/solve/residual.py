"""The verifier: the residual `W + c·Aᵀx − x` from the graph as given, sharing nothing with the solver."""

import numpy as np

from rankd.core.arrays import Csr, Floats
from rankd.core.jit import inlined, kernel


def true_residual(graph: Csr, weights: Floats, damping: float, ranks: Floats) -> Floats:
    """The residual at each vertex, to within two units in the last place of its rank, whatever its degree."""
    weights, ranks = (np.require(array, np.float64, "CAW") for array in (weights, ranks))
    sums = np.zeros((graph.vertices, 2))
    _add_flows(graph, weights, float(damping), ranks, sums)
    return sums[:, 0] + sums[:, 1]


@inlined
def two_sum(a: float, b: float) -> tuple[float, float]:
    """The rounded sum, and exactly what the rounding lost."""
    total = a + b
    b_kept = total - a
    return total, (a - (total - b_kept)) + (b - b_kept)


@inlined
def _add(sums: Floats, v: int, amount: float) -> None:
    sums[v, 0], lost = two_sum(sums[v, 0], amount)
    sums[v, 1] += lost


@kernel
def _add_flows(graph: Csr, weights: Floats, damping: float, ranks: Floats, sums: Floats) -> None:
    """Add each term of the residual to `sums[v]`: a running sum and its rounding errors. One pass."""
    offsets, targets, edge_weights = graph
    for u in range(len(ranks)):
        _add(sums, u, weights[u])
        _add(sums, u, -ranks[u])
        first, last = offsets[u], offsets[u + 1]
        out_weight, out_lost = float(last - first), 0.0
        if len(edge_weights):
            out_weight = 0.0
            for e in range(first, last):
                out_weight, lost = two_sum(out_weight, edge_weights[e])
                out_lost += lost
        flow = damping * ranks[u] / (out_weight + out_lost)
        for e in range(first, last):
            _add(sums, targets[e], flow * edge_weights[e] if len(edge_weights) else flow)
