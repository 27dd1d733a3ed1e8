"""The componentwise solve of `R = W + c·AᵀR`, from the top level down."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rankd.core.base.arrays import Csr, Flags, Floats, Offsets
from rankd.core.base.csr import transpose
from rankd.core.errors import ConvergenceError
from rankd.core.solve.components import Partition, find_partition
from rankd.core.solve.plan import Plan, make_plan
from rankd.core.solve.residual import by_vertex, out_weights
from rankd.core.solve.scc import EDGES, FAILED, FIRST, LAST, ROUNDS, SWEEPS, solve_segments
from rankd.core.solve.system import System
from rankd.core.solve.team import DISMISSED
from rankd.core.solve.threads import run_together, thread_count
from rankd.core.solve.tuning import Tuning
from rankd.core.solve.workspace import Workspace, new_workspace

TUNING = Tuning()  # Read each time that a graph is prepared.

# A rank much smaller than this underflows when it is divided by the largest out-weight.
LEAST_LIMIT = 1e-200


class Solution(NamedTuple):
    """`components_solved` leaves out those that kept their start. `sweeps` is by component."""

    ranks: Floats
    edges_scanned: int
    components_solved: int
    partition: Partition
    sweeps: Offsets


class Prepared(NamedTuple):
    """All that depends on the edges alone, for solving one graph many times. A solve changes none of it."""

    inward: Csr
    out_weights: Floats
    partition: Partition
    plan: Plan
    threads: int
    tuning: Tuning

    def solve(self, weights: Floats, damping: float, limits: Floats, start: Floats | None = None) -> Solution:
        """Ranks whose true residual is within `limits`, plus half the rounding allowance, at every vertex.

        An SCC or single vertex whose `start` already passes keeps it bit for bit. With no `start`, a vertex
        that no weight reaches gets exactly 0. The same input and number of threads give the same bits.
        Raises ConvergenceError. Limits under LEAST_LIMIT may be out of reach where edge weights are extreme.
        """
        n, warm, partition = self.inward.vertices, start is not None, self.partition
        ranks = np.zeros(n) if start is None else by_vertex(n, start).copy()
        flows = damping * ranks / self.out_weights if warm else np.zeros(n)
        plan = self.plan._replace(sccs=self.plan.sccs.copy())
        structure = *self.inward, self.out_weights, plan.order, plan.position
        state = by_vertex(n, weights), by_vertex(n, limits), ranks, flows
        solved = np.zeros(n if warm else 0, np.bool_)
        scanned = _run_plan(
            plan, System(*structure, *state, float(damping), warm), solved, self.threads, self.tuning
        )

        sccs = plan.sccs
        scanned += int(sccs[:, EDGES] @ (sccs[:, SWEEPS] + sccs[:, ROUNDS] + 1))
        first_vertices = plan.order[sccs[:, FIRST]]
        sweeps = np.zeros(len(partition.size), np.int64)
        sweeps[partition.component[first_vertices]] = sccs[:, SWEEPS]
        components = len(sweeps)
        if warm:
            solved[first_vertices] = sccs[:, ROUNDS] > 0
            components = int(np.count_nonzero(np.bincount(partition.component[solved])))
        return Solution(ranks, scanned, components, partition, sweeps)


def prepare(graph: Csr, partition: Partition | None = None, threads: int | None = None) -> Prepared:
    """Leave `partition` out unless it is at hand: one thread finds it while another transposes the graph."""
    threads, tuning = thread_count(threads), TUNING
    jobs = [lambda: partition or find_partition(graph), lambda: (transpose(graph), out_weights(graph))]
    worth_a_thread = (
        threads > 1 and not partition and len(graph.targets) + graph.vertices >= tuning.parallel_work
    )
    found, (inward, sums) = run_together(jobs, parallel=worth_a_thread)
    return Prepared(inward, sums, found, make_plan(inward, found, threads, tuning), threads, tuning)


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
    """Prepare the graph and solve it once, as `Prepared.solve` says."""
    return prepare(graph, partition, threads).solve(weights, damping, limits, start)


def full_solve(
    graph: Csr,
    weights: Floats,
    damping: float,
    tolerance: float,
    *,
    partition: Partition | None = None,
    threads: int | None = None,
) -> Solution:
    """Ranks within `tolerance`, relative: at every vertex, or in sum where some vertex weight is 0."""
    limits = limits_for(weights, damping, tolerance)
    return solve(graph, weights, damping, limits, partition=partition, threads=threads)


def limits_for(weights: Floats, damping: float, tolerance: float) -> Floats:
    """The limits on the residual that keep the ranks within `tolerance`."""
    limits = tolerance * weights
    if len(weights) and limits.min() == 0:
        # These sum to (1 - c)·tolerance·ΣW, and a residual grows into an error by 1/(1 - c) at most.
        return (limits + max(float(limits.mean()), LEAST_LIMIT)) * ((1 - damping) / 2)
    return limits


def _run_plan(plan: Plan, system: System, solved: Flags, threads: int, tuning: Tuning) -> int:
    """Run the plan's stages in order. Returns the edges scanned outside SCCs."""
    history = tuning.long_history if system.damping >= tuning.long_history_damping else tuning.history

    def workspace_for(sccs: Offsets) -> Workspace:
        rows, edges = (sccs[:, LAST] - sccs[:, FIRST]).max(initial=0), sccs[:, EDGES].max(initial=0)
        return new_workspace(int(rows), int(edges), len(system.edge_weights) > 0, history, tuning)

    workspaces = [workspace_for(plan.sccs)]

    def work_on(segments: Offsets, taken: Offsets, work: Workspace, team: int) -> int:
        try:
            return solve_segments(system, work, plan.sccs, segments, taken, solved, team, tuning)
        finally:
            work.counters[DISMISSED] = True

    scanned = 0
    for segments, team in plan.stages:
        job = partial(work_on, segments, np.zeros(1, np.int64))
        if team > 1:
            workspaces[0].counters[DISMISSED] = False
            jobs = [partial(job, workspaces[0], team), *[partial(job, workspaces[0], 0)] * (team - 1)]
        else:
            workers = min(threads, len(segments) - 1)
            workspaces += [workspace_for(plan.sccs[plan.teams == 1]) for _ in range(len(workspaces), workers)]
            jobs = [partial(job, work, 1) for work in workspaces[:workers]]
        scanned += sum(run_together(jobs))
        _check(plan.sccs[segments[0, 1] : segments[-1, 1]], system.damping)
    return scanned


def _check(sccs: Offsets, damping: float) -> None:
    for scc in sccs[sccs[:, FAILED] != 0]:
        raise ConvergenceError(
            f"the ranks of an SCC of {scc[LAST] - scc[FIRST]:,} vertices stopped improving short of the "
            f"tolerance at damping {damping}; use a lower damping or a looser tolerance"
        )
