"""The promise at each vertex where most vertex weights are 0."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import dijkstra

from rankd.core.solve.limits import WeightSummary
from rankd.core.solve.solver import full_solve
from tests import oracle
from tests.core.solve.cases import (
    clusters,
    cycle,
    graph_from,
    graph_of,
    layered,
    matrix_of,
    small_graphs,
    two_way,
)


def check(graph, seeds, damping, tolerance, threads=None):
    weights = np.zeros(graph.vertices)
    weights[list(seeds)] = list(seeds.values())
    ranks = full_solve(graph, weights, damping, tolerance, threads=threads).ranks
    exact = oracle.matrix_ranks(matrix_of(graph), weights, damping)
    errors, promise = np.abs(ranks - exact), tolerance * (exact + 1e-9 * weights.sum())
    bound = WeightSummary.of(weights).error_bound(damping, tolerance).of(ranks)
    assert np.all(errors <= promise) and np.all(errors <= bound) and np.all(bound <= 2 * promise)
    assert errors.sum() <= tolerance * exact.sum() and ranks.min() >= 0
    assert not ranks[np.isinf(dijkstra(matrix_of(graph), indices=list(seeds), min_only=True))].any()
    return ranks


@settings(max_examples=12)
@given(small_graphs(), st.sampled_from([0.01, 0.5, 0.85, 0.99]), st.sampled_from([1e-2, 1e-6, 1e-10]))
def test_each_rank_from_one_seed_is_right_and_zero_beyond_its_reach(threads, case, damping, tolerance):
    check(graph_from(*case), {0: 3}, damping, tolerance, threads)


def test_a_path_whose_ranks_underflow_is_right():
    ranks = check(graph_of(10_000, *(ids[:-1] for ids in cycle(10_000))), {0: 1}, 0.85, 1e-9)
    assert ranks[4000] == pytest.approx(0.85**4000) and ranks[-1] < 1e-320


FAR = {
    "two-way cycle": lambda: two_way(600, *cycle(600)),
    "chain of clusters": lambda: graph_of(600, *clusters(30, 20)),
    "many levels": lambda: layered([1, 2, 90, 1, 7] * 4),
}


@pytest.mark.parametrize("name", FAR)
def test_ranks_far_from_the_seeds_are_right(threads, name):
    graph = FAR[name]()
    for damping, tolerance in (0.5, 1e-2), (0.85, 1e-6), (0.99, 1e-10):
        check(graph, {5: 1}, damping, tolerance, threads)
    check(graph, {5: 1e-50, 300: 1e50}, 0.85, 1e-9, threads)
