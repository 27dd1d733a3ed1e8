"""Checks of a live graph that reach each answer by another road than its upkeep does."""

import numpy as np

from rankd.core.arrays import NONE, Csr, Flags, Floats, Ids
from rankd.core.errors import DamagedDataError
from rankd.core.live.ranks import LENT_SHARE
from rankd.core.rules import MAX_WEIGHT, MIN_WEIGHT, ROUNDING_ALLOWANCE, Settings
from rankd.core.solve.components import find_partition
from rankd.core.solve.residual import true_residual


def _require(holds: Flags, fault: str) -> None:
    if not holds.all():
        raise DamagedDataError(fault.format(f"vertex #{int(np.argmin(holds))}"))


def check_vertices(graph: Csr, weights: Floats, alive: Flags, ranks: Floats) -> None:
    if not graph.vertices == len(weights) == len(alive) == len(ranks):
        raise DamagedDataError("structure: the edges, weights and ranks differ in their number of vertices")
    in_range = (weights == 0) | ((weights >= MIN_WEIGHT) & (weights <= MAX_WEIGHT))
    _require(in_range, "structure: {} has a weight out of range")
    _require(np.isfinite(ranks) & (ranks >= 0), "ranks: {} has a rank that is negative or not finite")
    if not alive.all():
        used = (np.diff(graph.offsets) > 0) | (weights != 0) | (ranks != 0)
        used[graph.targets] = True
        _require(alive | ~used, "structure: {} is removed but has an edge, a weight or a rank")


def check_membership(alive: Flags, component: Ids) -> None:
    if len(component) != len(alive):
        raise DamagedDataError("partition: it does not cover the vertices")
    _require(alive == (component != NONE), "partition: {} has a component only if it is removed")


def check_partition(graph: Csr, component: Ids, level: Ids, size: Ids, cyclic: Flags) -> None:
    """Compare with a partition found afresh."""
    fresh, alive = find_partition(graph), component != NONE
    mine = np.where(alive, component, 0)
    partner = np.zeros(len(fresh.size), np.uint32)
    partner[fresh.component] = mine
    same_members = (partner[fresh.component] == mine) & (size[mine] == fresh.size[fresh.component])
    _require(~alive | same_members, "partition: {} is in the wrong component")
    _require(~alive | (cyclic[mine] == fresh.cyclic[fresh.component]), "partition: {} has the wrong kind")
    _require(~alive | (level[mine] == fresh.level[fresh.component]), "partition: {} has the wrong level")


def check_promise(
    residual: Floats, budget: Floats, weights: Floats, alive: Flags, ranks: Floats, settings: Settings
) -> None:
    """Whether a true residual proves the tolerance."""
    excess = np.maximum(np.abs(residual) - ROUNDING_ALLOWANCE * ranks, 0)
    if weights[alive].all():
        _require(excess <= settings.tolerance * budget, "ranks: the residual at {} is over the tolerance")
    elif not excess.sum() <= settings.tolerance * (1 - settings.damping) * weights.sum():
        raise DamagedDataError("ranks: the summed residual is over the tolerance")


def check_ranks(graph: Csr, weights: Floats, alive: Flags, ranks: Floats, settings: Settings) -> None:
    """`graph` holds the edges that count for rank."""
    lent = LENT_SHARE * weights * (np.diff(graph.offsets) > 0)
    budget = true_residual(graph, weights, settings.damping, lent)  # The same formula: W - g + c·Aᵀg.
    check_promise(
        true_residual(graph, weights, settings.damping, ranks), budget, weights, alive, ranks, settings
    )
