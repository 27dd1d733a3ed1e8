import pytest

from rankd.core.errors import InvalidInputError
from tests.storage.formats.samples import pairs


@pytest.mark.parametrize(
    "content",
    [
        "SRC,DST,W\na,b,2\nb,c,3\n",
        "Weight;To;From\n2;b;a\n3;c;b\n",
        "target weight source\nb 2 a\nc 3 b\n",
        "id,time,Source,Label,Target,weight\n0,9,a,x y,b,2\n1,9,b,,c,3\n",
        "to_city,from_city,weight\nb,a,2\nc,b,3\n",
        "Node 1,Node 2,Edge Weight\na,b,2\nb,c,3\n",
        ":END_ID,:START_ID,weight:float\nb,a,2\nc,b,3\n",
        "person,friend,weight\na,b,2\nb,c,3\n",
        "weight,person,friend\n2,a,b\n3,b,c\n",
        ",source,target,weight\n0,a,b,2\n1,b,c,3\n",
        "#,source,target,weight\n1,a,b,2\n2,b,c,3\n",
        '"from" "to" "weight"\n"1" "a" "b" 2\n"2" "b" "c" 3\n',
        "#\tsource\ttarget\tweight\n1\ta\tb\t2\n2\tb\tc\t3\n",
        "# source target weight\na b 2 1254192988\nb c 3 1254192989\n",
        '"from","to","weight"\n"9","a","b",2\n"4","b","c",3\n',
        " source target weight\n0 a b 2\n1 b c 3\n",
        "# target source weight\n#\nb a 2\nc b 3\n",
        "# source target weight\n# generated 2024\na b 2\nb c 3\n",
        "source,target,weight\n------,------,------\na,b,2\nb,c,3\n",
        "payer  payee  weight\n-----  -----  ------\na      b      2\nb      c      3\n",
        "| source | target | weight |\n|:--|---|--:|\n| a | b | 2 |\n| b | c | 3 |\n",
        " source | target | weight\n--------+--------+-------\n a | b | 2\n b | c | 3\n",
        "trip_id,start_time,end_time,from_station_id,to_station_id,weight\n1,8,9,a,b,2\n2,8,9,b,c,3\n",
        "started_at,ended_at,payer,payee,weight\n8,9,a,b,2\n8,9,b,c,3\n",
        "start,end,sender,receiver,weight\n8,9,a,b,2\n8,9,b,c,3\n",
        "from_id,from_name,to_id,to_name,weight\na,A,b,B,2\nb,B,c,C,3\n",
        "to_id,from_node,weight\nb,a,2\nc,b,3\n",
        "source,origin,destination,weight\nweb,a,b,2\napp,b,c,3\n",
        "from,to,source,target,weight\n8,9,a,b,2\n8,9,b,c,3\n",
        "from,to,Weight (kg)\na,b,2\nb,c,3\n",
        "# Crawl of May\n# target source weight\nb a 2\nc b 3\n",
        "#source\ttarget\tweight\na\tb\t2\nb\tc\t3\n",
        "Edges from source to target\nsource target weight\na b 2\nb c 3\n",
        "My graph\nExported,2024-01-01\nsource,target,weight\na,b,2\nb,c,3\n",
        "source,target,weight\na,b,2\nSource,Target,Weight\nb,c,3\n",
    ],
)
def test_a_header_is_recognized_and_reported(load, content):
    result = load(content)
    assert result.edges == pairs("a b 2, b c 3")
    assert "header on line" in result.summary or "header in the comment" in result.summary


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("left,right\n1,2\n2,3\n", "1 2, 2 3"),
        ("Our big link table\nleft right\n1 2\n2 3\n", "1 2, 2 3"),
        ("user,film\nann,1\nbob,2\n", "ann 1, bob 2"),
        ("who,whom,when\nann,bob,1999\n", "ann bob"),
        ("node1,node2\nann,bob\n", "ann bob"),
        ('"from" "to"\n"1" 5 6\n"2" 6 7\n', "5 6, 6 7"),
        ("payer payee\n----- -----\nann bob\n", "ann bob"),
        ("to_year,from_year\n2,1\n", "1 2"),
        ("cited,citing\nann,bob\n", "bob ann"),
        (",0,1\n0,a,b\n1,b,c\n", "a b, b c"),
    ],
)
def test_a_header_of_other_words_is_known_by_the_rows_below(load, content, edges):
    result = load(content)
    assert result.edges == pairs(edges)
    assert "header on line" in result.summary


@pytest.mark.parametrize(
    "edges",
    [
        "u v, v w",
        "a b",
        "node1 node2, node2 node3",
        "node1 node2, node3 node4",
        "source a, a sink",
        "start end, end x",
        "from_a to_a, from_b to_b",
        "NA 1e3, 007 7",
        "ann 1, bob 2",
        "a b, c 1",
        "http://a/ http://b/, 1 2",
        "person friend, ann bob",
    ],
)
def test_a_first_edge_stays_an_edge_and_the_summary_shows_it(load, edges):
    result = load(edges.replace(", ", "\n"))
    assert result.edges == pairs(edges)
    assert "no header (the first edge is {!r} -> {!r})".format(*next(iter(pairs(edges)))) in result.summary


@pytest.mark.parametrize("comment", ["# from to", "#\tfrom\tto", "# edges from to", "# to and from"])
@pytest.mark.parametrize("mark", " \t")
def test_a_comment_that_names_fewer_columns_does_not_shift_them(load, comment, mark):
    assert load(comment + "\n1 2 77\n2 3 78\n".replace(" ", mark)).edges == pairs("1 2, 2 3")


def test_a_skipped_title_is_quoted_in_the_summary(load):
    assert "title 'My graph' skipped" in load("My graph\nsource,target\na,b\n").summary
    assert load("My graph\na\tb\nb\tc\n").edges == pairs("a b, b c")


@pytest.mark.parametrize(
    ("flags", "edges"),
    [
        ({"header": True}, "a b"),
        ({"header": False}, "payer payee, a b"),
        ({"source": "payee", "target": "PAYER", "weight": "sum"}, "b a 5"),
        ({"source": "payee"}, "b a"),
        ({"source": "2", "target": "1", "weight": "3"}, "b a 5"),
    ],
)
def test_flags_settle_header_and_columns(load, flags, edges):
    assert load("payer,payee,sum\na,b,5\n", **flags).edges == pairs(edges)


def test_no_header_makes_even_the_usual_words_an_edge(load):
    assert load("source target\nfrom to\n", header=False).edges == pairs("source target, from to")


def test_an_unknown_column_is_refused_with_the_known_ones(load):
    with pytest.raises(InvalidInputError, match=r"--weight: no column is named 'cost'.*'src', 'dst', 'sum'"):
        load("src,dst,sum\na,b,5\n", weight="cost")


@pytest.mark.parametrize(
    "content",
    ["source,target\na,b\ntarget,source\nc,b\n", "1,2\n2,3\nsrc,dst\n3,4\n", "x,y\nup,on\nfrom,to\nc,d\n"],
)
def test_another_header_among_the_edges_is_refused(load, content):
    with pytest.raises(InvalidInputError, match=r"line 3: .* looks like a header.*--no-header"):
        load(content)


@pytest.mark.parametrize("header", ["source_id,target_id,from,to", "src_port,dst_port,src_ip,dst_ip"])
def test_two_equally_likely_pairs_are_refused_until_a_flag_chooses(load, header):
    with pytest.raises(InvalidInputError, match=r"may be .* or .*--source and --target"):
        load(f"{header}\n1,2,3,4\n")
    assert load(f"{header}\n1,2,3,4\n", source="3").edges == pairs("3 4")


def test_rows_wider_than_the_header_are_refused_with_the_flags_for_row_names(load):
    content = "from to weight\n1 5 6 2\n2 6 7 3\n"
    with pytest.raises(InvalidInputError, match="row names, give --source 2 --target 3 --weight 4"):
        load(content)
    assert load(content, source="2", target="3", weight="4").edges == pairs("5 6 2, 6 7 3")
