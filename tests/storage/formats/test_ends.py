"""Which columns are the ends of an edge, and which files are no edges, where nothing names them."""

import random

import pytest

from rankd.core.errors import InvalidInputError
from tests.storage.formats.samples import pairs, read

EDGES = [(1, 2), (1, 3), (2, 3), (3, 1), (4, 3)]
LABELS = ["like", "like", "reply", "like", "reply"]


def table(row, header="", names=str):
    cells = [
        {"u": names(u), "v": names(v), "i": i, "label": label, "unix": 1_700_000_000 + 7 * i}
        for i, ((u, v), label) in enumerate(zip(EDGES, LABELS, strict=True), 1)
    ]
    return header + "".join(row.format(**values) + "\n" for values in cells)


@pytest.mark.parametrize("names", [str, "n{}".format])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{unix} {u} {v}"),
        ("", "{unix}000,{u},{v},{label}"),
        ("", "2024-03-0{i} 09:15:00 {u} {v}"),
        ("", "{u};0{i}/03/2024;{v}"),
        ("", "{u} {label} {v}"),
        ("", "{label}\t{u}\t{v}"),
        ("", "{u} 0.{i} {v}"),
        ("", "{u} {v} {i} 0.5 {unix} {label} true false"),
        ("when,payer,payee\n", "2024-03-0{i},{u},{v}"),
        ("from,to,payer,payee\n", "2024-03-0{i},2024-04-0{i},{u},{v}"),
        ("one,relation,other\n", "{u},r{i},{v}"),
        ("user_id,friend_id\n", "{u},{v}"),
        ("source,target,weight\n-,-,kg\n", "{u},{v},1"),
        ("source,target\n[id],(id)\n", "{u},{v}"),
    ],
)
def test_times_weights_labels_and_units_are_passed_over(load, header, row, names):
    assert load(table(row, header, names)).edges == {(names(u), names(v)): 1 for u, v in EDGES}


@pytest.mark.parametrize(
    ("row", "source", "target"),
    [
        ("e{i},n{u},n{v}", 2, 3),
        ("e{i},{u},{v}", 2, 3),
        ("{i},n{u},n{v}", 2, 3),
        ("{u},N{u},{v},N{v}", 1, 3),
        ("{u} {v} n{u} n{v}", 1, 2),
        ("1{i},{u},{v},7,9", 2, 3),
        ("Ann{u} Berg{u} Ann{v} Berg{v}", 1, 3),
    ],
)
def test_other_columns_that_could_be_the_ends_need_flags(load, row, source, target):
    with pytest.raises(InvalidInputError, match=r"may be column .* or column .*--source and --target"):
        load(table(row))
    assert len(load(table(row), source=str(source), target=str(target)).edges) == len(EDGES)


@pytest.mark.parametrize("order", [None, 0, 1])
@pytest.mark.parametrize(
    "row", ["{} {} {count}", "{} 10{} {rating} 1{count:09}", "u{} {} {rating}", "{} t{} {rating}"]
)
def test_weights_among_the_same_numbers_as_the_ids_raise_no_doubt(load, row, order):
    seeded = random.Random(1)
    edges = [(seeded.randint(1, 9), seeded.randint(1, 9)) for _ in range(200)]
    edges = edges if order is None else sorted(edges, key=lambda edge: edge[order])
    lines = [row.format(*edge, count=seeded.randint(1, 99), rating=seeded.randint(1, 5)) for edge in edges]
    assert load("\n".join(lines)).edges == {tuple(line.split()[:2]): 1 for line in lines}


def test_row_numbers_before_two_columns_of_ids_are_refused(load):
    with pytest.raises(InvalidInputError, match="column 2 -> column 3"):
        load("".join(f"{i} {500 + i % 7} {500 + i % 5}\n" for i in range(30)))


@pytest.mark.parametrize(
    ("content", "message", "flags", "edges"),
    [
        (
            "day,user\n2024-01-01,a\n",
            "holds times.*--source 1 --target 2",
            {"source": "1", "target": "2"},
            "2024-01-01 a",
        ),
        ("id,name\na,Ada\nb,Bo\n", "list of vertices", {"source": "1", "target": "2"}, "a Ada, b Bo"),
        ("h r t\n" + "a in b\nb in c\n" * 2, "--header or --no-header", {"header": True}, "a b, b c"),
        (
            "to,from,weight\nid,id,kg\n1,2,3\n2,3,4\n",
            "--skip 2 --source 2 --target 1 --weight 3",
            {"skip": 2, "source": "2", "target": "1", "weight": "3"},
            "2 1 3, 3 2 4",
        ),
        (
            "4 5\n1 2\n1 3\n2 3\n3 1\n4 3\n",
            "counts the vertices.*--skip",
            {"skip": 1},
            "1 2, 1 3, 2 3, 3 1, 4 3",
        ),
        ("3 3\n2 3\n1 3\n1 2\n", "METIS", {"source": "1", "target": "2"}, "3 3, 2 3, 1 3, 1 2"),
        (
            "% bip unweighted\n1 1\n",
            "--source-prefix",
            {"source_prefix": "l", "target_prefix": "r"},
            "l1 r1, r1 l1",
        ),
        (
            ":END_ID(B),:START_ID(A)\n1,2\n",
            "--source-prefix A: --target-prefix B:",
            {"source_prefix": "A:"},
            "A:2 1",
        ),
    ],
)
def test_a_refusal_names_flags_that_work(load, content, message, flags, edges):
    with pytest.raises(InvalidInputError, match=message):
        load(content)
    assert load(content, **flags).edges == pairs(edges)


def test_a_long_metis_file_is_known_by_its_start(load):
    ring = "".join(f"{(v - 2) % 900 + 1} {v % 900 + 1}\n" for v in range(1, 901))
    with pytest.raises(InvalidInputError, match="METIS"):
        load("900 900\n" + ring)


@pytest.mark.parametrize(
    ("row", "offer"), [("{u} {v} {label}", None), ("{u} {v} -{i}", None), ("{u} {v} {label} {unix} {i}", 5)]
)
def test_only_a_column_of_weights_is_offered_as_weights(load, row, offer):
    summary = load(table(row)).summary
    assert f"--weight {offer} " in summary if offer else "--weight" not in summary


@pytest.mark.parametrize(
    ("header", "noted"),
    [
        ("userId,movieId", True),
        ("Person.id,Tag.id", True),
        ("Member1Id,Member2Id", False),
        ("citing,cited", False),
    ],
)
def test_the_summary_says_where_headings_suggest_two_kinds_of_vertex(load, header, noted):
    assert ("--source-prefix" in load(f"{header}\n1,2\n2,1\n").summary) == noted
    assert "--source-prefix" not in load(f"{header}\n1,2\n2,1\n", source_prefix="u").summary


@pytest.mark.parametrize(
    ("first", "second", "agree"),
    [
        ("source,target\n1,2\n", "3,4\n", True),
        ("source,target\n1,2\n", "citing,cited,year\n3,4,1999\n", True),
        ("1 2\n", "# empty\n", True),
        ("source,target,weight\n1,2,5\n", "3,4,5\n", False),
        ("source,target\n1,2\n", "paper,year\n3,1999\n4,2001\n", False),
        ("1,2\n", "1,Ada\n2,Bo\n", False),
        ("1 2\n", '{"user": 1, "age": 30, "kg": 70}\n', False),
    ],
)
def test_the_files_of_a_folder_must_agree_in_their_columns(tmp_path, first, second, agree):
    (tmp_path / "a").write_text(first)
    (tmp_path / "b").write_text(second)
    if agree:
        assert read(tmp_path).edges == read(tmp_path / "a", tmp_path / "b").edges
    else:
        with pytest.raises(InvalidInputError, match="must agree in their columns"):
            read(tmp_path)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("New York\nLee, Ann\n# note\n007\n", ["New York", "Lee, Ann", "007"]),
        ("label,id\nAda,1\nBo,9\n", ["1", "9"]),
        ("paper\n1\n9\n", ["1", "9"]),
        ("1 Ada Berg\n9 Bo\n", ["1", "9"]),
        ("name,shopId:ID(Shop)\nAda,9\n", ["9"]),
        ('{"id": 9, "age": 30}\n', ["9"]),
    ],
)
def test_listed_vertices_are_added_even_from_the_folder_of_the_edges(tmp_path, content, names):
    (tmp_path / "edges").write_text("1 2\n")
    (tmp_path / "nodes").write_text(content)
    result = read(tmp_path, vertices=str(tmp_path / "nodes"))
    assert (result.edges, set(result.names), result.vertex_weights) == (pairs("1 2"), {"1", "2", *names}, {})


def test_where_keeps_rows_that_match_every_column_and_one_of_its_values(load):
    content = "kind,source,target,weight,ok\nx,a,b,2,TRUE\ny,b,c,3,true\nz,c,,-1\nx,c,a,1,false\n"
    result = load(content, where=("kind=x", "5=true", "KIND=y"))
    assert (result.edges, result.names) == (pairs("a b 2, b c 3"), ["a", "b", "c"])
    assert "2 rows left out by --where" in result.summary
    assert load("1 2 7\n2 3 8\n", where=("3=8",)).edges == pairs("2 3")
    with pytest.raises(InvalidInputError, match="no edges that match --where"):
        load(content, where=("kind=w",))


@pytest.mark.parametrize(
    ("names", "noted"),
    [
        ("é,e\u0301", True),
        ("a b,a\u00a0b", True),
        ("a\u2009b,a\u202fb", True),
        ("ab,a\u200bb", True),
        ("é,e", False),
    ],
)
def test_the_summary_points_out_names_that_only_look_alike(load, names, noted):
    result = load(f"source,target\n{names}\n")
    assert (len(result.names), "normal form" in result.summary) == (2, noted)
