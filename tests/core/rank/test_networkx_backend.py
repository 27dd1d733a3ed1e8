import os
import re
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore:Note. conversions to backend graphs are saved to cache")


def test_networkx_own_pagerank_tests_pass_through_the_backend(tmp_path):
    module = "networkx.algorithms.link_analysis.tests.test_pagerank"
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-rx", "-p", "no:cacheprovider", "--pyargs", module],
        env=os.environ
        | {
            "NETWORKX_TEST_BACKEND": "rankd",
            "NETWORKX_FALLBACK_TO_NX": "",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        },
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout
    declined = re.findall(r"XFAIL \S*::(\w+).* - 'pagerank' not implemented by rankd", result.stdout)
    assert set(declined) == {"test_pagerank_max_iter"}


def weighted(kind):
    graph = kind()
    graph.add_nodes_from(["alone", ("a", 1)])
    for i, (u, v) in enumerate(
        [*nx.gnm_random_graph(150, 400, 1, directed=True).edges, (3, 3), (4, 5), (4, 5)]
    ):
        graph.add_edge(u, v, **({"weight": i % 4, "cost": 1 + i % 7} if i % 3 else {}))
    return graph


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_the_backend_agrees_with_networkx(kind):
    graph = weighted(kind)  # One graph for all, so that NetworkX's cache of conversions is in play.
    for options in (
        {},
        {"weight": None},
        {"weight": "cost", "alpha": 0.6},
        {"personalization": {3: 2, "alone": 1, "absent": 5}},
        {"dangling": {7: 1, 9: 3}, "nstart": {1: 1}},
        {"dangling": {"alone": 1}, "personalization": {3: 1}},
    ):
        expected = nx.pagerank(graph, backend="networkx", tol=1e-15, max_iter=1000, **options)
        ours = nx.pagerank(graph, backend="rankd", **options)
        assert list(ours) == list(expected) and ours == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("number", [np.uint8, np.int8, np.float16, np.bool_])
def test_parallel_edges_add_up_whatever_their_type(number):
    rows = [(0, 1, number(127)), (0, 1, number(127)), (0, 1, number(101)), (0, 2, number(100))]
    narrow, wide = nx.MultiDiGraph(), nx.MultiDiGraph()
    narrow.add_weighted_edges_from(rows)
    wide.add_weighted_edges_from((u, v, float(weight)) for u, v, weight in rows)
    assert nx.pagerank(narrow, backend="rankd") == pytest.approx(nx.pagerank(wide, tol=1e-14, max_iter=999))


def test_a_weight_edited_in_place_counts_once_the_cache_is_cleared():
    graph = nx.DiGraph([(0, 1), (0, 2)])
    nx.pagerank(graph, backend="rankd")
    graph[0][1]["weight"] = 9
    graph.__networkx_cache__.clear()
    assert nx.pagerank(graph, backend="rankd") == pytest.approx(nx.pagerank(graph, tol=1e-14, max_iter=999))


def test_a_view_of_a_graph_ranks():
    view = weighted(nx.DiGraph).subgraph(range(90)).reverse(copy=False)
    assert nx.pagerank(view, backend="rankd") == pytest.approx(nx.pagerank(view, tol=1e-14, max_iter=999))


def test_a_tight_tol_is_honoured():
    graph = nx.gnm_random_graph(200, 900, 1)
    ours, exact = nx.pagerank(graph, tol=1e-14, backend="rankd"), nx.pagerank(graph, tol=1e-17, max_iter=999)
    assert sum(abs(ours[node] - exact[node]) for node in graph) < 200 * 1e-14


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 1},
        {"alpha": 0},
        {"max_iter": 5},
        {"tol": 1e-20},
        {"weight": "debt"},
        {"personalization": {0: -1}},
    ],
)
def test_what_cannot_be_honoured_is_declined(options):
    with pytest.raises(NotImplementedError):
        nx.pagerank(nx.DiGraph([(0, 1, {"debt": -1})]), backend="rankd", **options)
