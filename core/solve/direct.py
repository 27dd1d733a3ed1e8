"""The direct solve of a small SCC."""

import numpy as np

from rankd.core.base.arrays import Floats
from rankd.core.base.jit import subroutine
from rankd.core.solve.system import System, residual_at, set_rank


@subroutine
def eliminate(dense: Floats, size: int) -> None:
    """Solve `size` equations in place: column `size` goes in as the right-hand side and comes out solved.

    There is no pivoting, so the matrix must be diagonally dominant or positive definite. Zeros are skipped.
    """
    for k in range(size):
        for i in range(k + 1, size):
            if dense[i, k]:
                factor = dense[i, k] / dense[k, k]
                for j in range(np.uint64(k + 1), np.uint64(size + 1)):
                    dense[i, j] -= factor * dense[k, j]
    for k in range(size - 1, -1, -1):
        dense[k, size] /= dense[k, k]
        for i in range(k):
            dense[i, size] -= dense[i, k] * dense[k, size]


@subroutine
def correct_directly(system: System, first: int, size: int, residuals: Floats, dense: Floats) -> None:
    """Cancel the residuals of the SCC `order[first : first + size]` by elimination, at a cost of size³/3."""
    for i in range(size):
        for j in range(size):
            dense[i, j] = 0
        dense[i, i], dense[i, size] = 1, residuals[i]
        v = system.order[first + i]
        for e in range(system.offsets[v], system.offsets[v + 1]):
            u = system.sources[e]
            j = system.position[u] - first
            if 0 <= j < size:
                weight = system.edge_weights[e] if len(system.edge_weights) else 1.0
                dense[i, j] -= system.damping * (weight / system.out_weights[u])
    eliminate(dense, size)
    for i in range(size):
        v = system.order[first + i]
        set_rank(system, v, max(system.ranks[v] + dense[i, size], 0.0))


@subroutine
def equalize_ties(system: System, first: int, size: int, scratch: Floats) -> None:
    """One Jacobi iteration, after which vertices with the same weight and in-edges tie to the last bit."""
    for i in range(size):
        v = system.order[first + i]
        system.ranks[v] = 0
        scratch[i] = residual_at(system, v)[0]
    for i in range(size):
        set_rank(system, system.order[first + i], scratch[i])
