"""What a change costs and touches, by the work counters."""

import numpy as np
import pytest

from rankd.core.live.policy import Policy
from tests.core.live.model import add, apply, remove, solved, sweeping, weigh

MILLION = 1_000_000
IDS = np.arange(MILLION)


def assert_local(graph, edits, most_edges):
    for edit in edits:
        applied = apply(graph, edit)
        assert applied.work.edges_scanned <= most_edges
        assert len(applied.vertices) <= most_edges
        assert applied.work[3:] == (0, 0, 0)
    graph.verify()


def test_a_long_path_grows_locally_at_both_ends():
    graph = solved(MILLION, IDS[:-1], IDS[1:])
    at_the_end = [add(MILLION - 1 + i, MILLION + i) for i in range(200)]
    at_the_start = [add(MILLION + 200 + i, MILLION + 199 + i if i else 0) for i in range(200)]
    assert_local(graph, at_the_end + at_the_start, 200)
    assert graph.summary == (MILLION + 400, MILLION + 399, 0, 1, 0, 1)


@pytest.mark.parametrize("outward", [True, False])
def test_a_huge_star_takes_leaves_locally_in_both_directions(outward):
    hub, leaves = np.zeros(MILLION), IDS + 1
    graph = solved(MILLION + 1, *((hub, leaves) if outward else (leaves, hub)))
    new = range(MILLION + 1, MILLION + 21)
    assert_local(graph, [add(0, v) if outward else add(v, 0) for v in new], 50)
    assert_local(graph, [add(0, v + 20) for v in new], 100)


@pytest.mark.parametrize("weight", [0.0, 1e-30])
def test_a_weightless_or_very_light_vertex_elsewhere_leaves_changes_local(weight):
    leaves = 200_000
    graph = solved(leaves + 1, np.zeros(leaves), IDS[:leaves] + 1)
    apply(graph, weigh(leaves + 1, weight))
    new = range(leaves + 2, leaves + 62, 3)
    assert_local(graph, [add(v, v + 1) for v in new], 50)
    if weight == 0:
        assert_local(graph, [add(0, v + 2) for v in new], 50)


def test_edges_inside_a_deep_cac_stay_local():
    n, random = 200_000, np.random.default_rng(1)
    citing = np.repeat(IDS[1:n], 4)
    graph = solved(n, citing, np.maximum(citing - random.integers(1, 50, len(citing)), 0), tolerance=1e-2)
    edits = [add(u, u - step) for u, step in random.integers([1000, 1], [n, 30], (200, 2))]
    assert_local(graph, edits, 5000)
    assert graph.summary.sccs == 0


def test_a_path_grows_locally_in_its_middle():
    n = 100_000
    graph = solved(n, IDS[: n - 1], IDS[1:n])
    last, scanned = n // 2, 0
    for v in range(n, n + 300):
        work = apply(graph, add(last, v), add(v, n // 2 + 1)).work
        assert work.partition_rebuilds == 0
        last, scanned = v, scanned + work.edges_scanned
    assert scanned < 300 * 2000
    graph.verify()


def test_what_a_hub_holds_back_is_sent_before_it_matters():
    leaves = 50_000
    graph = solved(leaves + 1, np.zeros(leaves), IDS[:leaves] + 1)
    rebuilds = sum(apply(graph, add(0, leaves + 1 + i)).work.residual_rebuilds for i in range(5000))
    assert 0 < rebuilds < 200
    assert np.allclose(graph.ranks[1:], 1 + 0.85 / (leaves + 5000), rtol=1e-6, atol=0)


@pytest.mark.parametrize("cut", ["its out-edge", "its in-edge"])
def test_one_vertex_leaves_a_giant_scc_and_returns_locally(cut):
    ring, spur = IDS[:300_000], 300_000
    sources, targets = [*ring, *ring, 5, spur], [*np.roll(ring, -1), *np.roll(ring, -2), spur, 6]
    graph = solved(spur + 1, sources, targets)
    edge = (spur, 6) if cut == "its out-edge" else (5, spur)
    assert_local(graph, [remove(*edge)], 2000)
    assert graph.summary[2:] == (1, 1, 1, 2)
    assert_local(graph, [add(*edge)], 2000)
    assert graph.summary[2:] == (1, 0, 0, 1)


def test_a_cycle_through_a_giant_scc_is_closed_without_reading_its_boundary():
    n = 100_000
    ring, above, below = IDS[:n], IDS[:n] + n, IDS[:n] + 2 * n
    graph = solved(3 * n, [*ring, *above, *ring], [*np.roll(ring, -1), *ring, *below])
    assert_local(graph, [add(below[70_000], above[50_000])], 2000)
    assert_local(graph, [add(9, above[9]), add(below[1000], 1000)], 2000)
    assert graph.component_size[graph.component[0]] == n + 4


@pytest.mark.parametrize(
    ("policy", "solves"),
    [
        (Policy(), False),
        (sweeping(), False),
        (Policy(first_push=2000, push_per_size=3), True),
        (Policy(first_push=0, push_per_size=0.001, upkeep_per_size=0, least_size=0), True),
    ],
    ids=["push", "sweeps", "region", "whole"],
)
def test_upstream_and_unrelated_ranks_stay_bit_for_bit(policy, solves):
    random = np.random.default_rng(1)
    blocks = ((0, 3000), (3000, 3300), (3300, 6000))
    upstream, changed, unrelated = (random.integers(low, high, (2, 5 * (high - low))) for low, high in blocks)
    bridge = 6000  # A single vertex between the first block and the second.
    sources, targets = np.hstack([upstream, changed, unrelated, [[1, bridge], [bridge, 3001]]])
    graph = solved(6001, sources, targets, policy)
    apply(graph, add(7, 8), add(4000, 4001))  # Leaves residuals there that a solve would improve on.
    before, fallbacks = graph.ranks.copy(), 0
    for u, v in random.integers(3000, 3300, (10, 2)):
        fallbacks += apply(graph, add(u, v), add(bridge, u)).work.region_solves
    untouched = np.r_[0:3000, 3300:6001]
    assert np.array_equal(graph.ranks[untouched], before[untouched])
    assert np.mean(graph.ranks[3000:3300] != before[3000:3300]) > 0.9
    assert bool(fallbacks) == solves
    graph.verify()


def test_a_change_that_changes_nothing_costs_nothing():
    graph = solved(3, [0, 1, 2], [1, 2, 0])
    applied = apply(graph, add(0, 1), remove(1, 0))
    assert not any(applied.work)
    assert len(applied.vertices) == len(applied.components) == len(applied.rows) == 0
