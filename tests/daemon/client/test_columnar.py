import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp

from rankd.core.errors import InvalidInputError
from rankd.daemon.client.columnar import to_edge_table
from tests import oracle
from tests.storage.formats.samples import pairs, plain

COLUMNS = {"source": [1, 2, 1], "target": [2, 30, 2], "weight": [9.0, 2.5, 4.0]}
FRAME = pd.DataFrame(COLUMNS)


@pytest.mark.parametrize(
    "edges",
    [
        COLUMNS,
        FRAME,
        FRAME[["weight", "target", "source"]].astype({"source": "category", "target": str}),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.set_axis([0, 1, 2], axis=1),
        FRAME.set_axis([0, 1, 2], axis=1).set_index(0),
        FRAME.set_axis(["payer", "payee", "weight"], axis=1).set_index("payer"),
        FRAME.assign(n=1, m=2).groupby(["source", "target"]).last(),
        FRAME.set_index("source", drop=False),
        pa.table(FRAME.set_axis(["payer", "payee", "weight"], axis=1).set_index("payer")),
        FRAME.to_numpy(),
        FRAME.to_numpy().astype(">f8"),
        FRAME.astype(object).to_numpy(),
        FRAME.astype(str).to_numpy().astype(str),
        FRAME.to_records(index=False),
        pa.concat_tables([pa.table(COLUMNS)] * 2).slice(2),
        pa.record_batch(COLUMNS),
        [(1, 2, 9), ("2", 30, 2.5), ("1", np.int8(2), 4)],
    ],
)
def test_every_kind_of_table_gives_the_same_edges(edges):
    assert plain(to_edge_table(edges)).edges == pairs("1 2 4, 2 30 2.5")


def test_an_index_that_may_only_label_the_rows_is_not_taken_for_the_sources():
    frame = pd.DataFrame({"tx": ["t1"], "payer": ["a"], "payee": ["b"]}).set_index("tx")
    with pytest.raises(InvalidInputError, match="index 'tx'"):
        to_edge_table(frame)
    assert plain(to_edge_table(frame, source="payer", target="payee")).edges == pairs("a b")


def test_arguments_choose_the_columns_and_what_they_mean():
    frame = pd.DataFrame({"n": [2, None, 5], "payee": ["007", "007", "7"], "payer": ["a", "a", "a"]})
    before = frame.copy()
    table = to_edge_table(frame, source="payer", target=1, weight="n", duplicates="sum", undirected=True)
    assert plain(table).edges == pairs("a 007 3, 007 a 3, a 7 5, 7 a 5")
    assert plain(to_edge_table(FRAME, weight=None)).edges == pairs("1 2, 2 30")
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("weights", [{1: 2.0, "x": 0}, pd.Series([2.0, 0], [1, "x"])])
def test_vertex_weights_may_name_new_vertices(weights):
    assert plain(to_edge_table(FRAME, vertex_weights=weights)).vertex_weights == {"1": 2, "x": 0}


def test_a_column_is_any_integer_or_a_label_as_text():
    assert plain(to_edge_table(FRAME, source=np.int64(1), target=np.int8(0))).edges == pairs(
        "2 1 4, 30 2 2.5"
    )
    labelled = FRAME.set_axis([1, 2, 3], axis=1)
    assert plain(to_edge_table(labelled, source="2", target="1")).edges == pairs("2 1, 30 2")


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_view_of_the_edges_loads_like_its_graph(kind):
    graph = kind([(1, 2, {"weight": 3}), (1, 2, {"weight": 4}), (2, 3)])
    views = [graph.edges, graph.edges(data=True), graph.edges(data="weight")]
    views += [graph.edges(keys=True, data=True)] if graph.is_multigraph() else []
    views += [graph.in_edges] if graph.is_directed() else []
    for view in views:
        assert plain(to_edge_table(view)).edges == plain(to_edge_table(graph)).edges
    bare = graph.edges([1, 2], keys=True) if graph.is_multigraph() else graph.edges([1, 2])
    assert plain(to_edge_table(bare)).edges == plain(to_edge_table(graph, weight=None)).edges


def test_a_sparse_matrix_keeps_its_isolated_vertices_and_adds_up_repeats():
    loaded = plain(to_edge_table(sp.coo_array(([1, 2, 0], ([0, 0, 1], [1, 1, 0])), shape=(3, 3))))
    assert (loaded.edges, loaded.names) == (pairs("0 1 3"), ["0", "1", "2"])


@pytest.mark.parametrize("edges", [[], np.empty((0, 2)), FRAME[:0], nx.DiGraph()])
def test_nothing_loads_as_an_empty_table(edges):
    assert plain(to_edge_table(edges)).names == []


@pytest.mark.parametrize(
    ("edges", "arguments", "message"),
    [
        (np.zeros((2, 5)), {}, r"\(2, 5\)"),
        (np.array([[1, 2], [3, 4.5]]), {}, r"edges\[1\]: the target '4.5'"),
        (np.array([[1, 2, np.nan]]), {}, r"edges\[0\]: the weight 'nan'"),
        (pd.DataFrame({"a": ["x", None], "b": ["y", "z"]}), {}, r"edges\[1\]: the source is missing"),
        (FRAME.assign(weight=[1, -1, 1]), {}, r"edges\[1\]: the weight '-1' is negative"),
        (FRAME.assign(weight=[1, "x", 1]), {}, r"edges\[1\]: the weight 'x'"),
        (FRAME, {"weight": "cost"}, "weight: 'cost' is not one of the columns"),
        (FRAME, {"duplicates": "max"}, "duplicates"),
        (FRAME, {"vertex_weights": {"a": -1}}, r"vertex_weights\[0\]"),
        (FRAME, {"vertex_weights": 2}, "vertex_weights: must be a mapping"),
        (FRAME.set_axis([1, 2, 3], axis=1), {"source": 1, "target": 2}, "may be a position.*source='1'"),
        (pd.DataFrame(columns=["src", "dst", "from", "to"]), {}, "choose with source= and target="),
        (nx.karate_club_graph(), {"weight": "wieght"}, "no edge has the attribute 'wieght'"),
        (nx.to_pandas_adjacency(nx.cycle_graph(3)), {}, "adjacency matrix"),
        (nx.to_pandas_adjacency(nx.cycle_graph("abcd")), {}, "adjacency matrix"),
        (nx.to_pandas_adjacency(nx.karate_club_graph()), {"weight": None}, "adjacency matrix"),
        (nx.to_numpy_array(nx.cycle_graph(3)), {}, "adjacency matrix"),
        ({"source": [1], "target": [1, 2]}, {}, "differ in length"),
        ({"a": ["b"], "b": ["c"]}, {}, "a dict needs"),
        ([("a", "\udcff")], {}, "not valid Unicode"),
        ([(True, False)], {}, "text or an integer"),
        (nx.DiGraph([(1, "1")]), {}, "both be named '1'"),
        (nx.grid_2d_graph(2, 2), {}, r"text or an integer, not \(0, 0\)"),
        ("edges.csv", {}, "must be a NumPy array"),
    ],
)
def test_bad_input_is_refused_with_its_place(edges, arguments, message):
    with pytest.raises(InvalidInputError, match=message):
        to_edge_table(edges, **arguments)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_loaded_graph_has_the_ranks_that_networkx_gives_it(client, kind):
    graph = kind([("a", 1, {"weight": 3}), (1, "a"), ("a", 1), (1, 1), (1, "c", {"weight": 0}), ("a", "d")])
    graph.add_node("alone")
    client.load(graph)
    expected = {str(node): rank for node, rank in nx.pagerank(graph, tol=1e-12, max_iter=999).items()}
    assert {record.vertex: record.normalized for record in client.export()} == pytest.approx(expected)


def test_ranks_come_back_as_arrow_and_pandas(client):
    assert client.to_pandas().shape == (0, 8)
    revision = client.load(FRAME).revision
    assert client.to_arrow().schema.metadata == {b"revision": str(revision).encode()}
    exact = oracle.ranks(dict.fromkeys(["1", "2", "30"], 1), pairs("1 2 4, 2 30 2.5"))
    assert client.to_pandas().set_index("vertex")["rank"].to_dict() == pytest.approx(exact)
