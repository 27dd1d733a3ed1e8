"""One large SCC of a full solve, on sliced rows: its inflow from above goes in, and its ranks come out."""

from functools import partial

import numpy as np

from rankd.core.base.arrays import Floats, Ids, Offsets
from rankd.core.base.jit import kernel
from rankd.core.solve.residual import two_sum
from rankd.core.solve.scc import FIRST, LAST, ROUNDS, SWEEPS
from rankd.core.solve.sliced import SlicedSolver
from rankd.core.solve.sliced_layout import InEdges, in_parts, lay_out
from rankd.core.solve.system import System, residual_at, set_rank, threshold, visit
from rankd.core.solve.threads import run_together
from rankd.core.solve.tuning import Tuning


def solve_sliced(system: System, scc: Offsets, threads: int, tuning: Tuning) -> bool:
    """Solve the SCC, a row of the plan's table, and count its SWEEPS and ROUNDS there.

    All that it depends on must be solved. Returns False if float32 was not enough to reach the thresholds,
    or the solve was stopped. The ranks are then as far as they got.
    """
    first, last = int(scc[FIRST]), int(scc[LAST])
    if system.warm and _all_pass(system, first, last):
        return True
    vertices, size = system.order[first:last], last - first
    inflows, lengths = np.empty(size), np.empty(size, np.uint32)
    parts = in_parts(size, threads, tuning)
    run_together([partial(_split_edges, system, first, a, b, inflows, lengths) for a, b in parts])
    edges = InEdges(system.offsets[:-1], system.offsets[1:], system.sources, system.edge_weights)
    layout = lay_out(edges, system.out_weights, vertices, threads, lengths=lengths, tuning=tuning)
    solver, by_row = SlicedSolver(layout, tuning), layout.vertices[:size]
    _load_rows(system, first, by_row, inflows, solver.weights, solver.limits, solver.ranks)
    outcome = solver.solve(system.damping, warm=system.warm, rank_share=system.rank_share, stop=system.stop)
    _store_rows(system, by_row, solver.ranks)
    scc[SWEEPS], scc[ROUNDS] = outcome.sweeps, outcome.rounds
    return outcome.converged


@kernel
def _all_pass(system: System, first: int, last: int) -> bool:
    """Whether the residuals of `order[first:last]` all pass. Reads their in-edges up to the first failure."""
    for place in range(first, last):
        v = visit(system, place)
        if not abs(residual_at(system, v)[0]) <= threshold(system, v):
            return False
    return True


@kernel
def _split_edges(system: System, first: int, start: int, stop: int, inflows: Floats, lengths: Ids) -> None:
    """For the SCC's vertices `start:stop`, count the in-edges from its others, and sum those from outside.

    `inflows` gets that compensated sum plus the vertex weight. Reads each in-edge once.
    """
    size = np.uint32(len(lengths))
    for i in range(start, stop):
        v = visit(system, first + i)
        total, error, length = system.weights[v], 0.0, 0
        for e in range(np.uint64(system.offsets[v]), np.uint64(system.offsets[v + 1])):
            u = system.sources[e]
            if np.uint32(system.position[u] - first) < size:
                length += u != v
            else:
                weight = system.edge_weights[e] if len(system.edge_weights) else 1.0
                total, lost = two_sum(total, system.flows[u] * weight)
                error += lost
        inflows[i], lengths[i] = total + error, length


@kernel
def _load_rows(
    system: System, first: int, by_row: Ids, inflows: Floats, weights: Floats, limits: Floats, ranks: Floats
) -> None:
    """Fill the sliced solver's `weights`, `limits` and `ranks`. Linear in the rows."""
    for row in range(len(by_row)):
        v = by_row[row]
        weights[row], limits[row] = inflows[system.position[v] - first], system.limits[v]
        if system.warm:
            ranks[row] = system.ranks[v]


@kernel
def _store_rows(system: System, by_row: Ids, ranks: Floats) -> None:
    """Copy the sliced solver's ranks into the system. Linear in the rows."""
    for row in range(len(by_row)):
        set_rank(system, by_row[row], ranks[row])
