import math

import numpy as np
import pytest
from hypothesis import given

from rankd.core.base.rules import EPSILON
from rankd.core.solve.residual import true_residual
from tests import oracle
from tests.core.solve.cases import exact_residual, graph_from, graph_of, matrix_of, small_graphs


@given(small_graphs())
def test_the_residual_is_right_to_the_last_places_of_the_rank(case):
    graph = graph_from(*case)
    weights = np.ones(graph.vertices)
    ranks = oracle.matrix_ranks(matrix_of(graph), weights) * (1 + 1e-6 * np.cos(np.arange(graph.vertices)))
    error = true_residual(graph, weights, 0.85, ranks) - exact_residual(graph, weights, 0.85, ranks)
    assert np.all(np.abs(error) <= 2 * EPSILON * ranks)


def test_rounding_does_not_grow_with_a_hubs_degree():
    n = 1_000_000
    graph, ranks = graph_of(n, np.arange(1, n), np.zeros(n - 1)), np.ones(n)
    ranks[0] = math.fsum([1, *[0.85] * (n - 1)])
    assert abs(true_residual(graph, np.ones(n), 0.85, ranks)[0]) <= EPSILON * ranks[0]


def test_arrays_of_the_wrong_length_never_reach_the_kernel():
    with pytest.raises(ValueError, match="3 vertices"):
        true_residual(graph_of(3, [0], [2]), np.ones(3), 0.85, np.ones(2))
