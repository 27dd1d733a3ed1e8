"""The live graph: drives the kernels, finds them room, and chooses between local work and fallbacks."""

import math
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from rankd.core.base.arrays import NONE, Csr, Flags, Floats, Ids, Records
from rankd.core.base.csr import check_csr, without_loops
from rankd.core.base.rules import MAX_VERTICES, ROUNDING_ALLOWANCE, Settings, check_tolerance
from rankd.core.errors import DamagedDataError, InvalidInputError
from rankd.core.live import checks, edges, editing, parts, push, ranks, region, settling, upkeep
from rankd.core.live.edits import REMOVE_VERTEX, Applied, Work
from rankd.core.live.personalized import PersonalizedRanking
from rankd.core.live.policy import Policy
from rankd.core.solve.components import Partition, find_partition
from rankd.core.solve.solver import LEAST_LIMIT, solve
from rankd.core.solve.threads import run_together, thread_count


class Summary(NamedTuple):
    vertices: int
    edges: int
    sccs: int
    cacs: int
    single_vertex_cacs: int
    levels: int


class ErrorBound(NamedTuple):
    """A rank `x` is within `relative * x + absolute` of the exact one."""

    relative: float
    absolute: float


class LiveGraph:
    """A graph over the ids below `slots`, with its exact partition and ranks within the tolerance.

    An id that is not alive has no edges, weight 0, rank 0 and component NONE. One thread may write, or any
    number may read. The array properties are strided views of the live state: fetch them anew after each
    `apply`.
    """

    policy = Policy()
    _partition: parts.LivePartition

    def __init__(self, graph: Csr, weights: Floats, alive: Flags, settings: Settings, threads: int | None):
        """Only a start: use `solve` or `resume`."""
        self.settings, self.work, self._threads = settings, Work(), thread_count(threads)
        self._outcome = np.zeros(6, np.int64)
        n = graph.vertices
        self._edges = edges.from_csr(graph, self._capacity_for(n))
        self._ranks = ranks.allocate(self._capacity_for(n), settings)
        self._state = self._ranks.state[0]
        self._state["slots"], self._ranks.weight[:n], self._ranks.vertex["alive"][:n] = n, weights, alive
        ranks.rebuild_totals(self._edges, self._ranks)

    @classmethod
    def solve(
        cls, graph: Csr, weights: Floats, alive: Flags, settings: Settings, threads: int | None = None
    ) -> Self:
        """Find the partition, and solve to the tolerance of a full solve."""
        self = cls(graph, weights, alive, settings, threads)
        state, tighter = self._state, settings.full_solve_tolerance
        relative = min(tighter, state["threshold"] * (1 - ranks.LENT_SHARE))  # No slack is smaller.
        limits = relative * self.weights + state["floor"] * tighter / settings.tolerance
        solution = solve(
            self._counted(graph), self.weights, settings.damping, _positive(limits), threads=threads
        )
        self._adopt(solution.partition)
        self.ranks[:] = solution.ranks
        self._rebuild_residuals()
        summary = self.summary
        self.work = Work(summary.sccs + summary.cacs, summary.vertices, solution.edges_scanned)
        return self

    @classmethod
    def resume(
        cls,
        graph: Csr,
        weights: Floats,
        alive: Flags,
        settings: Settings,
        ranks: Floats,
        component: Ids | None = None,
        level: Ids | None = None,
        cyclic: Flags | None = None,
        threads: int | None = None,
    ) -> Self:
        """Go on from saved ranks, and from a saved partition if there is one, with no solve.

        Raises DamagedDataError unless the partition is the true one and the residual proves the tolerance.
        """
        checks.check_vertices(graph, weights, alive, ranks)
        self = cls(graph, weights, alive, settings, threads)
        fresh = find_partition(graph)
        if component is None or level is None or cyclic is None:
            self._adopt(fresh)
        else:
            checks.check_partition(fresh, alive, component, level, cyclic)
            self._partition = upkeep.adopt(self._edges, component, level, cyclic, fresh.order)
        self.ranks[:] = ranks
        self._rebuild_residuals()
        residual, slack = self._ranks.residual[: self.slots], self._ranks.vertex["slack"][: self.slots]
        checks.check_promise(residual["value"], slack, weights, alive, ranks, settings)
        # What had drifted before the save is now in the residuals, and still counts.
        excess = np.maximum(np.abs(residual["value"]) - residual["limit"] - ROUNDING_ALLOWANCE / 2 * ranks, 0)
        self._state["drift"] = excess.sum() if self._state["weightless"] else excess.max(initial=0)
        return self

    def apply(self, edits: Records, calls: int = 1) -> Applied:
        """Make the edits in order, then bring the partition and the ranks up to date once.

        If this raises, the graph is unusable.
        """
        counts, work_limit = np.zeros((calls, editing.COUNTS), np.int64), self._prepare_for(edits)
        stop, done, need = editing.edit(
            self._edges, self._partition, self._ranks, edits, 0, counts, work_limit
        )
        while stop not in (editing.DONE, editing.REBUILD_PARTITION):
            self._make_room(stop, need)
            stop, done, need = editing.edit(
                self._edges, self._partition, self._ranks, edits, done, counts, work_limit
            )

        rebuilt = stop == editing.REBUILD_PARTITION
        solves, rebuilds = self._settle(rebuilt)
        visited, reranked, scanned, vertices, components, rows = self._outcome.tolist()
        self.work = Work(visited, reranked, scanned, int(rebuilt), solves, rebuilds)
        return Applied(
            counts,
            self.work,
            self._ids if rebuilt else self._ranks.changed[:vertices],
            np.arange(self._parts, dtype=np.uint32) if rebuilt else self._partition.changed[:components],
            self._ranks.open_vertices[:rows],
        )

    def _prepare_for(self, edits: Records) -> int:
        """Give up whatever is cheaper to rebuild than to keep up. Returns the partition's work limit."""
        policy, count = self.policy, len(edits)
        size = max(self._size, policy.least_size)
        if count * policy.upkeep_per_edit <= size * policy.upkeep_per_size:
            return int(size * policy.upkeep_per_size)
        if count * policy.flow_per_edit > size:
            self._state["drift"] = ranks.UNKNOWN
            if count * policy.sources_per_edit > size and not np.any(edits["kind"] == REMOVE_VERTEX):
                self._edges = edges.outward(self._edges)
        return -1

    def _make_room(self, stop: int, need: int) -> None:
        capacity = self._capacity_for(need) if stop == editing.ADD_VERTICES else len(self._edges.loop)
        weighted = stop == editing.ADD_WEIGHTS or len(self._edges.weights) > 0
        self._edges = edges.repacked(self._edges, capacity, weighted, need if stop == editing.ADD_ROOM else 0)
        if stop == editing.ADD_VERTICES:
            self._partition = parts.enlarged(self._partition, capacity)
            self._ranks = ranks.enlarged(self._ranks, capacity)

    def _settle(self, rebuild_partition: bool) -> tuple[int, int]:
        """Bring the ranks within their limits. Returns how many solves and residual rebuilds it took."""
        graph = partition = None
        if rebuild_partition:
            graph = self.csr()
            partition, self._edges = run_together(
                [partial(find_partition, graph), partial(self._both_ways, graph)], self._threads > 1
            )
            self._adopt(partition)
            self._state["scanned"] += len(graph.targets)
        given_up = self._state["drift"] == ranks.UNKNOWN
        solves, rebuilds, spent, rescan = 0, 0, 0, False
        while True:
            cost_limit = max(spent // 2, self.policy.first_push)
            stop, cost = settling.settle(
                self._edges, self._partition, self._ranks, cost_limit, rescan, self._outcome
            )
            if stop == settling.DONE:
                return solves, rebuilds
            spent, rescan = spent + cost, False
            if stop == settling.REBUILD_RESIDUALS:
                self._rebuild_totals()
                self._rebuild_residuals()
                rebuilds += 1
                if rebuilds == 1 and not given_up:
                    rescan = True
                    continue
            # Only the solver can finish where even the pushes that mend the drift drift too far. It is also
            # the faster way after a batch so large that the residuals were given up.
            worth = self._size if stop == settling.REBUILD_RESIDUALS else self._worth_solving(spent)
            if worth >= self._size:
                self._solve_all(graph or self.csr(), partition)
                rescan = stop == settling.KEEP_PUSHING  # The limits that it solved to may have drifted.
                solves += 1
            elif (below := region.find(self._edges, self._partition, self._ranks, worth)) is not None:
                self._solve_region(below)
                solves += 1

    def _worth_solving(self, spent: int) -> int:
        """The size of a graph whose solve costs what this push does."""
        per_size = self.policy.push_per_size * max(0.15 / (1 - self.settings.damping), 1) ** 0.5
        return int((spent + push.remaining_cost(self._edges, self._ranks)) / per_size)

    def _solve_region(self, below: Ids) -> None:
        graph, weights = region.cut_out(self._edges, self._partition, self._ranks, below)
        self._solve_warm(below, graph, weights, None)
        ranks.rebuild_residuals(self._edges, self._ranks, below, np.empty(0))

    def _solve_all(self, graph: Csr, partition: Partition | None) -> None:
        self._solve_warm(self._ids, self._counted(graph), self.weights, partition)
        self._rebuild_residuals()

    def _solve_warm(self, ids: Ids, graph: Csr, weights: Floats, partition: Partition | None) -> None:
        """The solver leaves every component alone that passes as it is."""
        vertex, state = self._ranks.vertex, self._state
        limits = _positive(state["threshold"] * vertex["slack"][ids] + state["floor"])
        solution = solve(
            graph,
            weights,
            self.settings.damping,
            limits,
            start=vertex["rank"][ids],
            partition=partition,
            threads=self._threads,
        )
        region.take_ranks(self._ranks, ids, solution.ranks)
        state["scanned"] += solution.edges_scanned

    def _rebuild_totals(self) -> None:
        ranks.rebuild_totals(self._edges, self._ranks)
        if self._state["total_weight"] == 0:  # The promise then leaves no room for any rank but 0.
            region.take_ranks(self._ranks, self._ids, np.zeros(self.slots))

    def _rebuild_residuals(self) -> None:
        ranks.rebuild_residuals(self._edges, self._ranks, self._ids, np.empty(2 * self.slots))
        self._state["drift"] = self._state["new_drift"] = 0

    def _adopt(self, partition: Partition) -> None:
        component = np.where(self._alive, partition.component, np.uint32(NONE))
        self._partition = upkeep.adopt(
            self._edges, component, partition.level, partition.cyclic, partition.order
        )

    def _both_ways(self, graph: Csr) -> edges.Edges:
        whole = len(self._edges.row) > edges.IN
        return self._edges if whole else edges.from_csr(graph, len(self._edges.loop))

    def _counted(self, graph: Csr) -> Csr:
        """The edges that count for rank."""
        return without_loops(graph) if self.settings.ignore_loops else graph

    def _capacity_for(self, slots: int) -> int:
        if slots > MAX_VERTICES:
            raise InvalidInputError(f"a graph has at most {MAX_VERTICES:,} vertices")
        return slots + max(int(slots * self.policy.spare_share), self.policy.least_spare)

    def verify(self) -> None:
        """Check structure, partition and true residual. DamagedDataError names the first fault."""
        graph = self.csr()
        try:
            check_csr(graph)
        except InvalidInputError as error:
            raise DamagedDataError(f"structure: {error}") from None
        weights, alive, current = self.weights, self._alive, self.ranks.copy()
        checks.check_vertices(graph, weights, alive, current)
        fresh = find_partition(graph)
        checks.check_partition(fresh, alive, self.component, self.component_level, self.component_cyclic)
        checks.check_order(graph, self._partition.member["height"], ~fresh.cyclic[fresh.component])
        checks.check_ranks(self._counted(graph), weights, alive, current, self.settings)

    def csr(self, first: int = 0, last: int | None = None) -> Csr:
        """A copy of the rows from `first` up to `last`, loops included."""
        last = self.slots if last is None else min(last, self.slots)
        return edges.to_csr(self._edges, min(first, last), last)

    def has_edges(self, sources: Ids, targets: Ids) -> Flags:
        weights = np.empty(len(sources))
        edges.look_up(self._edges, np.array(sources, np.uint32), np.array(targets, np.uint32), weights)
        return weights > 0

    def in_edges(self, v: int) -> tuple[Ids, Floats]:
        """The sources that send rank to `v`, and the share of each one's out-weight that its edge has."""
        start, degree, _ = self._edges.row[edges.IN, v].tolist()
        sources = self._edges.ends[start : start + degree].copy()
        weights = self._edges.weights[start : start + degree] if len(self._edges.weights) else np.ones(degree)
        if self._ranks.vertex["looped"][v]:
            sources, weights = np.append(sources, np.uint32(v)), np.append(weights, self._edges.loop[v])
        return sources, weights / self._ranks.vertex["out_weight"][sources]

    def personalize(self, seeds: Ids, weights: Floats, tolerance: float) -> PersonalizedRanking:
        """A ranking from living `seeds`, whose weights are valid and not all 0, still to be run."""
        check_tolerance(tolerance)
        vertex = self._ranks.vertex[: self.slots]
        return PersonalizedRanking(self._edges, vertex, seeds, weights, self.settings.damping, tolerance)

    @property
    def rows(self) -> edges.Edges:
        """The rows of targets and of sources, for kernels that only read them."""
        return self._edges

    @property
    def slots(self) -> int:
        return int(self._state["slots"])

    @property
    def summary(self) -> Summary:
        state, counters = self._state, self._partition.counters[0]
        return Summary(int(state["vertices"]), int(state["edges"]), *counters.item()[:4])

    @property
    def error_bound(self) -> ErrorBound:
        """The tolerance, and what the rounding allowance can add to it, as docs/algorithm.md works out."""
        tolerance, leak = self.settings.tolerance, 1 - self.settings.damping
        total = float(self._state["total_weight"])
        if self._state["weightless"] or not self._state["vertices"]:
            return ErrorBound(0.0, (tolerance + ROUNDING_ALLOWANCE / leak**2) * abs(total))
        walk = 1 + (1 + math.log(total / (leak * self._state["lightest_vertex"]))) / leak
        share = tolerance + ROUNDING_ALLOWANCE * walk
        return ErrorBound(share / (1 - share), 0.0) if share < 1 else ErrorBound(0.0, total / leak)

    @property
    def ranks(self) -> Floats:
        return self._ranks.vertex["rank"][: self.slots]

    @property
    def weights(self) -> Floats:
        return self._ranks.weight[: self.slots]

    @property
    def component(self) -> Ids:
        return self._partition.label["component"][: self.slots]

    @property
    def component_level(self) -> Ids:
        return self._partition.part["level"][: self._parts].view(np.uint32)

    @property
    def component_size(self) -> Ids:
        """0 for an id that is no component."""
        return self._partition.part["size"][: self._parts].view(np.uint32)

    @property
    def component_cyclic(self) -> Flags:
        return self._partition.part["cyclic"][: self._parts]

    @property
    def _alive(self) -> Flags:
        return self._ranks.vertex["alive"][: self.slots]

    @property
    def _ids(self) -> Ids:
        return np.arange(self.slots, dtype=np.uint32)

    @property
    def _parts(self) -> int:
        return int(self._partition.counters[0]["parts"])

    @property
    def _size(self) -> int:
        return int(self._state["slots"] + self._state["edges"])


def _positive(limits: Floats) -> Floats:
    """The solver takes no limit of 0, which free ids and graphs without any weight have."""
    return np.maximum(limits, LEAST_LIMIT)
