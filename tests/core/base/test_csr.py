import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rankd.core.base.arrays import Csr
from rankd.core.base.csr import check_csr, transpose, without_loops
from rankd.core.errors import InvalidInputError
from tests.core.solve.cases import graph_of, matrix_of

ROWS = st.lists(
    st.tuples(st.integers(0, 6), st.integers(0, 6), st.sampled_from([1.0, 1.0, 2.5])), max_size=30
)


def edges_of(graph):
    check_csr(graph)
    edges = dict(matrix_of(graph).todok().items())
    assert bool(len(graph.weights)) == any(weight != 1 for weight in edges.values())
    return edges


@given(ROWS)
def test_graphs_are_built_turned_and_stripped_of_loops(rows):
    graph = graph_of(7, *np.reshape(rows, (-1, 3)).T)
    last_wins = {(u, v): weight for u, v, weight in rows}
    assert edges_of(transpose(graph)) == {(v, u): weight for (u, v), weight in last_wins.items()}
    assert edges_of(without_loops(graph)) == {(u, v): w for (u, v), w in last_wins.items() if u != v}
    assert edges_of(graph) == last_wins


@pytest.mark.parametrize(
    ("offsets", "targets", "weights", "fault"),
    [
        ([], [], [], "offsets: needs 1 to"),
        ([1, 1, 2], [0, 1], [], "offsets: must run from 0 to 2"),
        ([0, 1, 3], [0, 1], [], "offsets: must run from 0 to 2"),
        ([0, 5, 2], [0, 1], [], r"offsets\[2\]: is less"),
        ([0, -1, 2], [0, 1], [], r"offsets\[1\]: is less"),
        ([0, 1, 2], [0, 2], [], r"targets\[1\]: 2 is not one of the 2 vertices"),
        ([0, 0, 2], [1, 0], [], r"targets\[1\]: .* ascend"),
        ([0, 2, 2], [1, 1], [], r"targets\[1\]: .* ascend"),
        ([0, 1, 2], [1, 0], [1], "weights: there are 1 for 2 edges"),
        *(([0, 1, 2], [1, 0], [1, bad], r"weights\[1\]") for bad in (0, -1, np.nan, np.inf, 1e101, 1e-101)),
    ],
)
def test_a_broken_invariant_is_named(offsets, targets, weights, fault):
    with pytest.raises(InvalidInputError, match=fault):
        check_csr(Csr(np.array(offsets, np.int64), np.array(targets, np.uint32), np.array(weights, float)))


@pytest.mark.parametrize(
    "targets", [np.zeros(2, np.int32), np.zeros(4, np.uint32)[::2], np.zeros((2, 1), "u4")]
)
def test_an_array_of_the_wrong_form_is_named(targets):
    with pytest.raises(InvalidInputError, match="targets: must be a flat, contiguous array of uint32"):
        check_csr(Csr(np.arange(3), targets, np.empty(0)))
