"""Changes that break naive incremental methods."""

from fractions import Fraction

import numpy as np
import pytest

from rankd.core.errors import CancelledError, DamagedDataError
from rankd.core.live.graph import LiveGraph
from rankd.core.live.policy import Policy
from tests.core.live.model import Model, add, apply, assert_right, drop, remove, solved, weigh

LOCAL = Policy(least_size=10**8, first_push=10**9)
both_paths = pytest.mark.parametrize("policy", [Policy(), LOCAL], ids=["default", "local"])


def random_edges(vertices, count):
    return np.random.default_rng(1).integers(vertices, size=(2, count))


@both_paths
def test_a_long_cycle_closes_and_breaks(policy):
    n = 100_000
    graph = solved(n, range(n - 1), range(1, n), policy)
    apply(graph, add(n - 1, 0))
    assert graph.summary == (n, n, 1, 0, 0, 1)
    assert_right(graph)
    apply(graph, remove(n // 2, n // 2 + 1))
    assert graph.summary == (n, n - 1, 0, 1, 0, 1)
    assert_right(graph)


def test_a_vertex_loses_its_last_out_edge_and_gains_its_first():
    model = Model()
    model.apply(add(0, 1), add(1, 2), add(2, 0))
    model.apply(remove(2, 0))
    assert model.graph.ranks == pytest.approx([1, 1.85, 2.5725], rel=1e-6)
    model.apply(add(2, 2))
    assert model.graph.ranks[2] == pytest.approx(2.5725 / 0.15, rel=1e-6)


@both_paths
def test_a_hub_is_removed(policy):
    sources, targets = random_edges(5000, 6000)
    spokes, hub = np.arange(1, 5000), np.zeros(4999)
    graph = solved(5000, [*sources, *spokes, *hub], [*targets, *hub, *spokes], policy)
    assert graph.summary.sccs == 1
    apply(graph, drop(0))
    assert graph.summary.vertices == 4999
    assert_right(graph)


@pytest.mark.parametrize("first", [1.0, 1e18])
def test_a_huge_edge_is_removed_from_beside_a_small_one(first):
    model = Model()
    model.apply(add(0, 1, first))
    model.apply(add(0, 2, 1e18 / first))
    huge = 1 if first > 1 else 2
    model.apply(remove(0, huge))
    assert model.graph.ranks[[huge, 3 - huge]] == pytest.approx([1, 1.85], rel=1e-6)


@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_an_edge_too_light_to_show_in_its_rows_sum_is_not_forgotten(weight):
    model = Model()
    model.apply(add(0, 1), add(0, 2, 1e-30), weigh(0, weight))
    model.apply(remove(0, 1))
    model.apply(weigh(0, 2.0))
    assert model.graph.ranks[2] == pytest.approx(2.7, rel=1e-6)


@pytest.mark.parametrize("huge", [1e18, 1e100])
def test_a_huge_vertex_weight_leaves_no_trace(huge):
    model = Model()
    model.apply(add(0, 1), add(1, 2), add(2, 0), add(2, 3), add(4, 3), weigh(4, 1 / huge))
    model.apply(weigh(0, huge))
    model.apply(weigh(0, 1.0))


@both_paths
@pytest.mark.parametrize("batch", [1, 10_000])
def test_every_edge_is_removed_and_added_back(policy, batch):
    pairs = np.unique(random_edges(500, 1500).T, axis=0)
    graph = solved(500, *pairs.T, policy)
    summary = graph.summary
    for edit, expected in ((remove, (500, 0, 0, 500, 500, 1)), (add, summary)):
        order = np.random.default_rng(2).permutation(pairs)
        for first in range(0, len(order), batch):
            apply(graph, *(edit(u, v) for u, v in order[first : first + batch]))
        assert graph.summary == expected
        assert_right(graph)


@both_paths
def test_changes_at_damping_099(policy):
    graph = solved(3000, *random_edges(3000, 9000), policy, damping=0.99)
    for u, v in np.random.default_rng(2).integers(3000, size=(20, 2)):
        apply(graph, add(u, v))
    assert_right(graph)


@pytest.mark.parametrize("damping", [0.999, 0.9999])
@pytest.mark.parametrize("other", [0.0, 1e-100, 1.0])
def test_the_error_bound_covers_the_rounding_allowance(damping, other):
    graph = solved(0, [], [], damping=damping, tolerance=1e-10)
    apply(graph, add(0, 1), add(1, 0), weigh(1, other))
    c, w = Fraction(damping), Fraction(other)
    relative, absolute = graph.error_bound
    for rank, exact in zip(graph.ranks, [(1 + c * w) / (1 - c * c), (w + c) / (1 - c * c)], strict=True):
        assert abs(Fraction(rank) - exact) <= relative * rank + absolute


def test_memory_is_steady_under_churn():
    random, graph = np.random.default_rng(1), solved(600, *random_edges(600, 1200), tolerance=1e-3)
    sizes = []
    for _ in range(8):
        for v in random.permutation(600):
            apply(graph, drop(v), *(add(*random.permutation([v, w])) for w in random.integers(600, size=4)))
        sizes.append((len(graph.rows.ends), len(graph.component_size)))
    assert np.all(np.max(sizes[2:], axis=0) <= 1.2 * np.array(sizes[1]))
    assert_right(graph)


@pytest.mark.parametrize(
    ("field", "damage", "fault"),
    [
        ("ranks", lambda ranks: ranks * (1 + 1e-4), "residual at vertex #0"),
        ("ranks", lambda ranks: ranks * np.nan, "not finite"),
        ("weights", lambda weights: -weights, "weight out of range"),
        ("alive", lambda alive: ~alive, "is removed"),
        ("level", lambda level: level + 1, "wrong level"),
        ("level", lambda level: level * 0, "wrong level"),
        ("cyclic", lambda cyclic: ~cyclic, "wrong kind"),
        ("component", lambda component: component + 50, "has no level"),
    ],
)
def test_resume_refuses_a_damaged_state(field, damage, fault):
    graph = solved(4, [0, 1, 2, 2], [1, 2, 1, 3])
    state = {
        "weights": graph.weights,
        "alive": np.ones(4, bool),
        "ranks": graph.ranks,
        "component": graph.component,
        "level": graph.component_level,
        "cyclic": graph.component_cyclic,
    }
    with pytest.raises(DamagedDataError, match=fault):
        LiveGraph.resume(graph.csr(), settings=graph.settings, **{**state, field: damage(state[field])})


def test_a_cancelled_solve_says_so():
    graph = solved(3, [0, 1, 2], [1, 2, 0])
    with pytest.raises(CancelledError):
        LiveGraph.solve(graph.csr(), graph.weights, np.ones(3, bool), graph.settings, cancelled=lambda: True)


def test_verify_names_a_wrong_component_and_a_wrong_rank():
    graph = solved(4, [0, 2], [1, 3])
    graph.ranks[3] += 1e-5
    with pytest.raises(DamagedDataError, match="residual at vertex #3"):
        graph.verify()
    graph.component[[1, 3]] = graph.component[[3, 1]]
    with pytest.raises(DamagedDataError, match="wrong component"):
        graph.verify()
