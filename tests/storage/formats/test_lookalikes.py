"""Files that split into cells but hold no edges, and edges that resemble them."""

import io

import networkx as nx
import numpy as np
import pytest

from rankd.core.errors import InvalidInputError
from tests.storage.formats.samples import pairs

SMALL = nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])
GRAPHS = [SMALL, nx.cycle_graph("abcd"), nx.karate_club_graph(), nx.gnp_random_graph(310, 0.05, seed=1)]


def written(write, *arguments, **options):
    write(*arguments, sink := io.BytesIO(), **options)
    return sink.getvalue()


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(
    "write",
    [
        lambda frame: written(lambda sink: np.savetxt(sink, frame)),
        lambda frame: written(lambda sink: np.savetxt(sink, frame, fmt="%d")),
        lambda frame: frame.to_csv(),
        lambda frame: frame.to_csv(sep=" "),
        lambda frame: frame.to_csv(index=False),
        lambda frame: frame.astype(int).to_csv(index=False),
        lambda frame: frame.rename(columns=str).to_parquet(),
    ],
)
def test_a_dense_matrix_is_refused(load, graph, write):
    with pytest.raises(InvalidInputError, match="adjacency matrix"):
        load(write(nx.to_pandas_adjacency(graph)))


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("write", [nx.write_adjlist, nx.write_multiline_adjlist])
def test_an_adjacency_list_of_networkx_is_refused(load, graph, write):
    with pytest.raises(InvalidInputError, match="adjacency list"):
        load(written(write, graph))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("0 1 2\n1 2\n2 0\n", "adjacency list"),
        ("1: 2 3\n2: 3\n", "adjacency list"),
        ("a: b, c\nb: c, a\n", "adjacency list"),
        ("1\t2,3\n2\t3\n3\t1,2\n", "adjacency list"),
        ("a\tb,c\nb\tc\nc\ta\n", "adjacency list"),
        (",a,b\na,3,2\nb,1,4\n", "adjacency matrix"),
        ("[1, 2]\n[2, 3]\n", "JSON"),
        ('["a","b"]\n["b","c"]\n', "JSON"),
        ("(1, 2)\n(2, 3)\n", "Python tuples"),
        ("a -> b;\nb -> c;\n", "Graphviz"),
    ],
)
def test_other_layouts_are_refused_by_name(load, content, kind):
    with pytest.raises(InvalidInputError, match=f"looks like (an )?{kind}"):
        load(content)


@pytest.mark.parametrize(
    ("content", "flags", "edges"),
    [
        ("0 1 1\n1 0 1\n1 1 0\n", {"source": "1", "target": "2"}, "0 1, 1 0, 1 1"),
        ("source,target,weight\n0,1,1\n1,0,1\n1,1,1\n", {}, "0 1, 1 0, 1 1"),
        (",0,1,2\n0,5,6,1\n1,6,7,2\n2,7,5,3\n", {}, "5 6, 6 7, 7 5"),
        ("1 2 3\n2 3\n3 1\n", {"weight": "3"}, "1 2 3, 2 3, 3 1"),
        ("1 2 0.5\n2 3\n3 1\n", {}, "1 2, 2 3, 3 1"),
        ("C: D:\nD: E:\n", {}, "C: D:, D: E:"),
        ("[::1],[::2]\n", {}, "[::1] [::2]"),
        ("a <- b\nb <- c\n", {}, "b a, c b"),
        ("a -- b\nb -- c\n", {}, "a b, b a, b c, c b"),
        ("a -- b\n", {"undirected": False}, "a b"),
        ("a -> b\nb -- c\n", {"source": "1", "target": "3"}, "a b, b c"),
    ],
)
def test_edges_that_resemble_them_are_read(load, content, flags, edges):
    assert load(content, **flags).edges == pairs(edges)


@pytest.mark.parametrize("rows", [1, 400])
def test_an_arrow_unlike_the_first_is_refused(load, rows):
    with pytest.raises(InvalidInputError, match=f"line {rows + 1}: '<-' .*--source 1 --target 3"):
        load("a -> b\n" * rows + "b <- c\n")


@pytest.mark.parametrize("delimiter", [",", ", ", "\t", ";", "|"])
def test_a_networkx_edge_list_may_have_any_delimiter(load, delimiter):
    graph = nx.DiGraph([("New York", "Boston", {"by": "a, b", "weight": 2}), ("Boston", "Route 66")])
    content = written(nx.write_edgelist, graph, delimiter=delimiter)
    assert load(content).edges == {("New York", "Boston"): 2, ("Boston", "Route 66"): 1}
    assert load(content, unweighted=True).edges == dict.fromkeys(graph.edges, 1)


@pytest.mark.parametrize("unweighted", [False, True])
def test_a_networkx_name_that_holds_the_delimiter_is_refused(load, unweighted):
    with pytest.raises(InvalidInputError, match="another delimiter"):
        load("Route 66 7 {}\n", unweighted=unweighted)


@pytest.mark.parametrize("rows", [3, 400])
@pytest.mark.parametrize("stray", ["Total,400", "400,rows", "FromNodeId,ToNodeId"])
def test_the_summary_shows_text_among_integers(load, rows, stray):
    content = "".join(f"{i},{i + 1}\n" for i in range(rows))
    assert f"1 row with text among integer names, such as '{stray}'" in load(content + stray).summary
    assert "text among" not in load(content + "007,8").summary


def test_the_summary_points_out_ids_written_as_floats(load):
    result = load("source,target\n1,2.0\n2,3.0\n3,1.0\n")
    assert len(result.names) == 6
    assert "names like '2.0' stay text" in result.summary
    assert "stay text" not in load("source,target\n1,2.5\nv,2.0\n").summary
