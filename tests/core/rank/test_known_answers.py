"""Ranks and partitions that others have published or computed."""

import json

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from rankd.core import pagerank, partition


def matrix_of(sources, targets, weights=None):
    n = max(*sources, *targets) + 1
    return sp.coo_array((np.ones(len(sources)) if weights is None else weights, (sources, targets)), (n, n))


def lettered(edges, weights=None):
    """The matrix of edges written as "ab bc", where a is vertex 0."""
    return matrix_of(*([ord(edge[end]) - ord("a") for edge in edges.split()] for end in (0, 1)), weights)


def normalized(matrix, *arguments, **options):
    ranks = pagerank(matrix, *arguments, **options)
    return ranks / ranks.sum()


def test_the_smallest_graphs_have_their_ranks():
    assert pagerank(lettered("ab")) == pytest.approx([1, 1.85])
    assert normalized(lettered("ab")) == pytest.approx([0.350877, 0.649123], abs=5e-7)
    assert pagerank(lettered("aa")) == pytest.approx([6.666667], abs=5e-7)
    assert normalized(lettered("ab bc ca bb")) == pytest.approx([0.26592, 0.480056, 0.254024], abs=5e-7)
    assert pagerank(lettered("ab ac", [1, 9])) == pytest.approx([1, 1.085, 1.765])
    assert pagerank(lettered("ab"), weights=[0, 1]).tolist() == [0, 1]


def test_the_papers_figure_has_its_partition_and_ranks():
    figure = lettered("ab ac bd db ce cf bf ef gh hg bg")
    found = partition(figure)
    assert found.level.tolist() == [2, 1, 0, 1, 0, 0, 0, 0]
    assert found.kind.tolist() == ["cac", "scc", "cac", "scc", "cac", "cac", "scc", "scc"]
    assert found.size.tolist() == [1, 2, 3, 2, 3, 3, 2, 2]
    assert pd.factorize(found.component)[0].tolist() == [0, 1, 2, 1, 2, 2, 3, 3]
    assert (found.sccs, found.cacs, found.single_vertex_cacs, found.levels) == (2, 2, 1, 3)
    exact = [1, 2.996706915, 1.425, 1.849066959, 1.605625, 3.819473209, 9.726367421, 9.267412308]
    assert pagerank(figure) == pytest.approx(exact, abs=5e-10)


@pytest.mark.parametrize("seed", range(4))
def test_networkx_and_igraph_agree(seed):
    random = np.random.default_rng(seed)
    n = 400
    matrix = sp.csr_array(
        (random.uniform(0.1, 9, 2 * n), tuple(random.integers(n, size=(2, 2 * n)))), (n, n)
    ).tocoo()
    weights = random.uniform(0.1, 5, n)
    ours = normalized(matrix, 0.9, weights=weights)
    graph = nx.from_scipy_sparse_array(matrix, create_using=nx.DiGraph)
    by_networkx = nx.pagerank(graph, 0.9, dict(enumerate(weights)), 1000, 1e-15, backend="networkx")
    np.testing.assert_allclose(ours, [by_networkx[v] for v in range(n)], rtol=1e-8)
    peer = igraph.Graph(n, np.column_stack(matrix.coords).tolist(), directed=True)
    by_igraph = peer.personalized_pagerank(damping=0.9, reset=weights.tolist(), weights=matrix.data.tolist())
    np.testing.assert_allclose(ours, by_igraph, rtol=1e-7)


def test_graphalytics_agrees(shared):
    lines = (shared / "expected/graphalytics-directed.adjacency").read_text().splitlines()
    rows = [[int(name) - 1 for name in line.split()] for line in lines]
    matrix = matrix_of(*zip(*((row[0], v) for row in rows for v in row[1:]), strict=True))
    names, expected = np.loadtxt(shared / "expected/graphalytics-directed.pagerank", unpack=True)
    assert normalized(matrix)[names.astype(int) - 1] == pytest.approx(expected, abs=1e-9)


def test_cugraph_agrees(shared):
    matrix = matrix_of(*np.loadtxt(shared / "expected/dolphins.csv")[:, :2].astype(int).T)
    assert normalized(matrix) == pytest.approx(
        np.loadtxt(shared / "expected/dolphins.pagerank.tsv")[:, 1], abs=1e-6
    )
    for case in json.loads((shared / "expected/small-cases.json").read_text()).values():
        matrix = matrix_of(case["src"], case["dst"], case["wgt"])
        ours = normalized(matrix, case["alpha"], weights=case.get("personalized_values"))
        assert ours == pytest.approx(case["result"], abs=1e-4)


# Vertices, edges, SCCs, CACs, levels, the largest component; the top vertex, its rank and the sum of ranks.
REAL_GRAPHS = {
    "web-Google-scc.txt.gz": (434_818, 3_419_124, 1, 0, 1, 434_818, 14895, 3006.334952, 2898786.6667),
    "cnr-2000.txt.gz": (325_557, 3_216_152, 2221, 50_974, 9, 112_023, 60595, 26784.637352, 1507135.4894),
    "soc-Epinions1.txt.gz": (75_879, 508_837, 1064, 37_181, 8, 32_223, 18, 1644.303022, 362578.1244),
    "cit-HepPh.txt.gz": (34_546, 421_578, 143, 4086, 17, 12_711, 9303255, 377.158268, 107299.7301),
    "sx-mathoverflow.txt.gz": (24_818, 239_978, 95, 10_745, 4, 13_095, 11142, 450.326153, 119761.9739),
    "soc-sign-bitcoinotc.csv.gz": (5881, 35_592, 23, 1084, 5, 4709, 35, 429.126406, 28565.0120),
    "wikispeedia-links.tsv": (4592, 119_882, 19, 464, 4, 4051, "United_States", 292.410409, 30571.3928),
}


@pytest.mark.parametrize("seed", range(20))
def test_twins_in_a_small_scc_tie_to_the_last_bit(seed):
    edges = np.random.default_rng(seed).random((12, 12)) < 0.4
    edges[range(12), np.roll(range(12), 1)] = True
    edges[:, 3] |= edges[:, 7]
    edges[:, 7] = edges[:, 3]
    ranks = pagerank(sp.csr_array(edges))
    assert ranks[3] == ranks[7]


@pytest.mark.parametrize("file", REAL_GRAPHS)
def test_real_graphs_have_their_counts_and_ranks(shared, file):
    separator = "," if ".csv" in file else r"\s+"
    rows = pd.read_csv(shared / "graphs" / file, sep=separator, comment="#", header=None, usecols=[0, 1])
    ids, names = pd.factorize(rows.to_numpy().ravel())
    matrix = sp.csr_array((np.ones(len(rows), bool), (ids[::2], ids[1::2])), (len(names), len(names)))
    *counts, top, top_rank, rank_sum = REAL_GRAPHS[file]
    found, ranks = partition(matrix), pagerank(matrix)
    assert [len(names), matrix.nnz, found.sccs, found.cacs, found.levels, found.size.max()] == counts
    assert ranks[names == top] == pytest.approx(top_rank, abs=5e-7 + 1e-9 * top_rank)
    assert min(names[ranks == ranks.max()]) == top
    assert ranks.sum() == pytest.approx(rank_sum, abs=5e-5 + 1e-9 * rank_sum)
