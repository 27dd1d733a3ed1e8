import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from rankd.core import pagerank, partition
from rankd.core.errors import InvalidInputError
from rankd.core.rank.matrix import to_graph
from tests import oracle

DENSE = np.array([[0, 2, 0, 1], [0, 3, 1, 0], [5, 0, 0, 0], [0, 0, 0, 0]])
EXACT = oracle.matrix_ranks(sp.csr_array(DENSE.astype(float)), np.ones(4))


def assert_ranks_untouched(matrix, exact=EXACT):
    before = pickle.dumps(matrix)
    np.testing.assert_allclose(pagerank(matrix), exact, rtol=1e-9)
    assert partition(matrix).kind.tolist() == ["scc", "scc", "scc", "cac"]
    assert pickle.dumps(matrix) == before


@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
@pytest.mark.parametrize("dtype", [np.int8, np.uint64, np.float32, np.float64])
def test_every_sparse_format_ranks_alike(layout, family, dtype):
    assert_ranks_untouched(getattr(sp, f"{layout}_{family}")(DENSE.astype(dtype)))


def test_the_zeros_inside_blocks_are_no_edges():
    assert_ranks_untouched(sp.bsr_array(DENSE, blocksize=(2, 2)))


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("writable", [True, False])
def test_duplicates_zeros_and_unsorted_indices_work(index_type, writable):
    values = np.array([1.0, 3, -1, 1, 3, 0, 5, 2, -2])
    rows, columns = np.array([[0, 0, 0, 1, 1, 2, 2, 3, 3], [3, 1, 1, 2, 1, 3, 0, 0, 0]], index_type)
    messy = sp.csr_array((values, columns, np.array([0, 3, 5, 7, 9], index_type)), (4, 4))
    clean = sp.csr_array(DENSE.astype(float))
    clean.indices, clean.indptr = clean.indices.astype(index_type), clean.indptr.astype(index_type)
    for matrix in (messy, clean):
        for array in (matrix.data, matrix.indices, matrix.indptr):
            array.flags.writeable = writable
        assert_ranks_untouched(matrix)
    assert_ranks_untouched(sp.coo_array((values, (rows, columns)), (4, 4)))


def test_an_explicit_zero_in_a_sorted_row_is_no_edge():
    matrix = sp.csr_array(([1.0, 0.0], [1, 0], [0, 1, 2]), (2, 2))
    assert pagerank(matrix).tolist() == [1, 1.85] and partition(matrix).sccs == 0


def test_spare_entries_after_the_last_row_are_no_edges():
    matrix = sp.csr_array(DENSE)
    matrix.data, matrix.indices = np.append(matrix.data, -7), np.append(matrix.indices, np.int32(99))
    assert_ranks_untouched(matrix)


@pytest.mark.parametrize("layout", ["coo", "csr"])
@pytest.mark.parametrize(("values", "share"), [(np.full(3, 100, np.int8), 2 / 3), (np.ones(3, bool), 1 / 2)])
def test_duplicates_add_up_without_overflow_and_booleans_to_true(layout, values, share):
    structure = ([1, 1, 2], [0, 3, 3, 3]) if layout == "csr" else (([0, 0, 0], [1, 1, 2]),)
    matrix = getattr(sp, f"{layout}_array")((values, *structure), (3, 3))
    assert pagerank(matrix)[1] == pytest.approx(1 + 0.85 * share)


def test_a_canonical_unweighted_matrix_is_not_copied():
    matrix = sp.csr_array((DENSE > 0).astype(float))
    graph = to_graph(matrix)
    assert np.shares_memory(graph.targets, matrix.indices) and len(graph.weights) == 0


def test_loops_can_be_ignored_and_vertices_weighted():
    edges = dict(sp.dok_array(DENSE).items())
    exact = oracle.ranks({0: 2, 1: 0.5, 2: 1, 3: 4}, edges, 0.6, ignore_loops=True)
    ranks = pagerank(sp.csr_array(DENSE), 0.6, weights=[2, 0.5, 1, 4], ignore_loops=True)
    np.testing.assert_allclose(ranks, list(exact.values()), rtol=1e-9)


@pytest.mark.parametrize("n", [0, 3])
def test_a_matrix_without_entries_ranks(n):
    found = partition(sp.csr_array((n, n)))
    assert pagerank(sp.csr_array((n, n))).tolist() == [1] * n
    assert (found.sccs, found.cacs, found.single_vertex_cacs, found.levels) == (0, n, n, min(n, 1))


@pytest.mark.parametrize(
    ("layout", "field", "array", "fault"),
    [
        *(
            (layout, *case)
            for layout in ("csr", "csc")
            for case in [
                ("indices", [1, 3, 1, 4, 0], r"indices\[3\]: must be from 0 to 3, not 4"),
                ("indices", np.array([1, -1, 1, 2, 0], np.int32), r"indices\[1\]: .* not -1"),
                ("indices", [1, 2**32, 1, 2, 0], r"indices\[1\]"),
                ("indices", [1.0, 3, 1, 2, 0], "indices: must be a flat array of integers"),
                ("indices", [1, 3], "indices: has 2 entries for 5 values"),
                ("data", [1, 3], "indices: has 5 entries for 2 values"),
                ("indptr", [0, 2, 5], "indptr: must be 5 integers"),
                ("indptr", [0, 9, 4, 5, 5], r"indptr\[2\]"),
                ("indptr", [0, 2, 4, 5, 9], "indptr: must run from 0 to 5"),
                ("indptr", [-1, 2, 4, 5, 5], "indptr: must run from 0 to 5"),
            ]
        ),
        ("coo", "coords", ([0, 0, 1, 1, 7], [1, 3, 1, 2, 0]), r"row\[4\]"),
        ("coo", "coords", ([0, 0, 1, 1, 2], [1, 3, -5, 2, 0]), r"col\[2\]"),
        ("coo", "data", [1, 2], "row: has 5 entries for 2 values"),
        ("bsr", "indices", [0, 1, 1, 9, 0], r"indices\[3\]"),
    ],
)
def test_malformed_arrays_are_refused(layout, field, array, fault):
    matrix = sp.csr_array(DENSE).tobsr((1, 1)) if layout == "bsr" else sp.csr_array(DENSE).asformat(layout)
    setattr(matrix, field, tuple(map(np.array, array)) if field == "coords" else np.asarray(array))
    for function in (pagerank, partition):
        with pytest.raises(InvalidInputError, match=fault):
            function(matrix)


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ({"matrix": DENSE}, "must be a SciPy sparse array, not ndarray"),
        ({"matrix": sp.csr_array(DENSE[:3])}, r"must be square, not of shape \(3, 4\)"),
        ({"matrix": sp.coo_array(DENSE[0])}, "must be square"),
        ({"matrix": sp.coo_array((2**40, 2**40))}, "may have 1,000,000,000 rows"),
        ({"matrix": sp.csr_array(DENSE * 1j)}, "real numbers, not complex128"),
        *(
            ({"matrix": sp.csc_array(np.where(DENSE == 5, bad, DENSE))}, r"matrix\[2, 0\]: an edge weight")
            for bad in (-1, np.nan, np.inf, 1e-200)
        ),
        *(({"damping": bad}, "damping") for bad in (0, 1, np.nan)),
        *(({"tolerance": bad}, "tolerance") for bad in (0, 0.5, np.nan)),
        *(({"threads": bad}, "threads") for bad in (0, -1, 1.5)),
        *(({"weights": [1, 1, bad, 1]}, r"weights\[2\]") for bad in (-1, np.nan, np.inf, 1e-200)),
        *(({"weights": bad}, "weights: must be 4 real") for bad in ([1], 1, list("1234"), {0: 1}, [1, [2]])),
    ],
)
def test_bad_arguments_are_named(arguments, fault):
    with pytest.raises(InvalidInputError, match=fault):
        pagerank(**{"matrix": sp.csr_array(DENSE)} | arguments)


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        ("import rankd.core.base.rules", "numpy"),
        ("import networkx", "numba"),
        ("import rankd.core.solve.solver", "scipy.sparse"),
    ],
)
def test_heavy_libraries_load_only_when_needed(statement, absent):
    subprocess.run(
        [sys.executable, "-c", f"{statement}; import sys; assert {absent!r} not in sys.modules"], check=True
    )
