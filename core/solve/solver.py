"""The componentwise solve of `R = W + c·AᵀR`."""

from typing import NamedTuple

import numpy as np

from rankd.core.arrays import Csr, Floats
from rankd.core.csr import transpose
from rankd.core.errors import ConvergenceError
from rankd.core.jit import inlined, kernel
from rankd.core.rules import ROUNDING_ALLOWANCE
from rankd.core.solve.components import Partition, find_partition
from rankd.core.solve.residual import two_sum


class Solution(NamedTuple):
    ranks: Floats
    edges_scanned: int
    components_solved: int


def full_solve(
    graph: Csr,
    weights: Floats,
    damping: float,
    tolerance: float,
    *,
    partition: Partition | None = None,
    threads: int | None = None,
) -> Solution:
    """Ranks within `tolerance`: at every vertex, or in sum where some vertex weight is 0."""
    limits = tolerance * weights
    if len(weights) and limits.min() == 0:
        limits = (limits + max(limits.mean(), 1e-300)) * (1 - damping) / 2
    return solve(graph, weights, damping, limits, partition=partition, threads=threads)


def solve(
    graph: Csr,
    weights: Floats,
    damping: float,
    limits: Floats,
    *,
    start: Floats | None = None,
    partition: Partition | None = None,
    threads: int | None = None,
) -> Solution:
    """Ranks whose true residual is within `limits`, plus half the rounding allowance, at every vertex."""
    partition = find_partition(graph) if partition is None else partition
    weights, limits = (np.require(array, np.float64, "CAW") for array in (weights, limits))
    ranks = np.zeros(graph.vertices) if start is None else np.array(start, np.float64)
    scanned, solved = _solve(
        graph, transpose(graph), partition, weights, float(damping), limits, ranks, np.empty(graph.vertices)
    )
    if solved < 0:
        raise ConvergenceError(f"the solve did not reach its tolerance at damping {damping}")
    return Solution(ranks, scanned, solved)


@inlined
def _residual(inward: Csr, weights: Floats, shares: Floats, ranks: Floats, v: int) -> float:
    total, error = two_sum(weights[v], -ranks[v])
    for e in range(inward.offsets[v], inward.offsets[v + 1]):
        flow = ranks[inward.targets[e]] * shares[inward.targets[e]]
        total, lost = two_sum(total, flow * inward.weights[e] if len(inward.weights) else flow)
        error += lost
    return total + error


@kernel
def _solve(
    graph: Csr,
    inward: Csr,
    partition: Partition,
    weights: Floats,
    damping: float,
    limits: Floats,
    ranks: Floats,
    shares: Floats,
) -> tuple[int, int]:
    for u in range(len(ranks)):
        total, error = 0.0, 0.0
        for e in range(graph.offsets[u], graph.offsets[u + 1]):
            total, lost = two_sum(total, graph.weights[e] if len(graph.weights) else 1.0)
            error += lost
        shares[u] = damping / (total + error)
    first = scanned = solved = 0
    while first < len(ranks):
        component = partition.component[partition.order[first]]
        last = first + (partition.size[component] if partition.cyclic[component] else 1)
        failing, sweeps = True, 0
        while failing:
            failing = False
            for v in partition.order[first:last]:
                residual = _residual(inward, weights, shares, ranks, v)
                scanned += inward.offsets[v + 1] - inward.offsets[v]
                if abs(residual) > limits[v] + ROUNDING_ALLOWANCE / 4 * ranks[v]:
                    ranks[v] = max(ranks[v] + residual, 0.0)
                    failing = True
            sweeps += 1
            if sweeps > 1000 / (1 - damping):
                return scanned, -1
        solved += sweeps > 1
        first = last
    return scanned, solved
