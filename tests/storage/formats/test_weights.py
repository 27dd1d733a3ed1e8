import pytest

from rankd.core.errors import InvalidInputError
from tests.storage.formats.samples import pairs

HEADER = "source\ttarget\tweight\n"


def test_a_third_column_without_a_header_is_unused_until_asked_for(load):
    result = load("1 2 1254192988\n2 3 5\n")
    assert result.edges == pairs("1 2, 2 3")
    assert "column 3 unused (--weight 3" in result.summary
    assert load("1 2 1254192988\n2 3 5\n", weight="3").edges == pairs("1 2 1254192988, 2 3 5")


def test_unweighted_ignores_even_bad_weights(load):
    assert load(HEADER + "a\tb\t-2\nb\tc\t0\n", unweighted=True).edges == pairs("a b, b c")


@pytest.mark.parametrize(
    "value", ["-2", "heavy", "inf", "1e101", "1e-101", "1e-400", "2 kg", "0x10", "1,234"]
)
def test_a_bad_weight_is_refused_with_file_line_and_value(load, value):
    with pytest.raises(InvalidInputError, match=f"edges, line 5: the weight '{value}' .*--"):
        load(f"{HEADER}a\tb\t1\n\n# note\nb\tc\t{value}\n")


def test_a_bad_weight_in_the_first_row_does_not_make_it_a_header(load):
    with pytest.raises(InvalidInputError, match="line 1: the weight 'heavy'"):
        load("a b heavy\nb c 1\n", weight="3")


@pytest.mark.parametrize("missing", ["n/a", "NaN", "nan", "#N/A", "None", "<NA>", "NULL", "\\N"])
def test_a_missing_weight_has_many_spellings(load, missing):
    assert load(f"{HEADER}a\tb\t2\nb\tc\t{missing}\n").edges == pairs("a b 2, b c")


def test_missing_and_zero_weights_are_counted(load):
    result = load(HEADER + "a\tb\t\nb\tc\nc\ta\tNA\nc\td\t0.0\na\tc\t2\n")
    assert result.edges == pairs("a b, b c, c a, a c 2")
    assert "d" in result.names
    assert "3 missing weights counted as 1; 1 zero weight added no edge" in result.summary


@pytest.mark.parametrize(
    ("values", "flags", "weights"),
    [
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1,234"], {"decimal": "comma"}, [1.234]),
        (["1,234"], {"decimal": "point"}, [1234]),
        (["1.234"], {"decimal": "comma"}, [1234]),
        (["1.234"], {}, [1.234]),
        (["1.234,5", "1,5E+03", "1 234,5"], {}, [1234.5, 1500, 1234.5]),
        (["1,234.5", "1,234,567", "+.5", "2."], {}, [1234.5, 1234567, 0.5, 2]),
    ],
)
def test_decimal_marks_and_thousands_are_told_apart(load, values, flags, weights):
    rows = "".join(f"a\t{i}\t{value}\n" for i, value in enumerate(values))
    assert list(load(HEADER + rows, **flags).edges.values()) == weights


def test_a_point_that_may_group_thousands_is_refused_among_decimal_commas(load):
    with pytest.raises(InvalidInputError, match=r"line 3: the weight '1.234' .*--decimal"):
        load("from;to;weight\na;b;0,5\nb;c;1.234\n")


def test_the_last_weight_of_a_repeated_row_wins_even_if_it_is_zero(load):
    rows = "a\tb\t5\nb\tc\t0\nc\td\t4\na\tb\t2\nb\tc\t3\nc\td\t0\n"
    assert load(HEADER + rows).edges == pairs("a b 2, b c 3")
    assert load(HEADER + rows, duplicates="sum").edges == pairs("a b 7, b c 3, c d 4")
    assert load("1 2\n2 1\n1 2\n", duplicates="sum").edges == pairs("1 2 2, 2 1")


def test_a_sum_beyond_the_range_is_refused(load):
    with pytest.raises(InvalidInputError, match="add up to more than"):
        load(HEADER + "a\tb\t1e100\n" * 2, duplicates="sum")


@pytest.mark.parametrize(("a", "b"), [("a", "b"), ("1", "2")])
def test_undirected_rows_go_both_ways_and_a_loop_only_once(load, a, b):
    content = f"{HEADER}{a}\t{b}\t1\n{b}\t{a}\t2\n{a}\t{a}\t5\n"
    assert load(content, undirected=True).edges == {(a, b): 2, (b, a): 2, (a, a): 5}
    assert load(content, undirected=True, duplicates="sum").edges == {(a, b): 3, (b, a): 3, (a, a): 5}


def test_gephi_says_of_each_row_whether_it_is_undirected(load):
    content = "Source,Target,Type,Id,Label,Weight\na,b,Undirected,0,,2.0\nb,c,Directed,1,,3.0\n"
    result = load(content)
    assert result.edges == pairs("a b 2, b a 2, b c 3")
    assert "1 row undirected" in result.summary
    assert load(content, undirected=False).edges == pairs("a b 2, b c 3")


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("% sym unweighted\n% 1 2 2\n1 2\n", "1 2, 2 1"),
        ("% asym unweighted\n1 2 1 1254192988\n", "1 2"),
        ("% asym posweighted\n1 2\t0.5 1254192988\n2 3  4\n", "1 2 0.5, 2 3 4"),
        ("% asym positive\n1 2 3\n", "1 2 3"),
    ],
)
def test_konect_declares_direction_and_weights(load, content, edges):
    assert load(content).edges == pairs(edges)


def test_a_bipartite_konect_file_is_refused_as_its_names_collide(load):
    with pytest.raises(InvalidInputError, match=r"bipartite.*--source 1 --target 2"):
        load("% bip unweighted\n1 1\n")


@pytest.mark.parametrize(
    "content",
    [
        "1 9\n007 0\n1 2.5\n",
        "Weight;Node\n9;1\n0;007\n2,5;1\n",
        "page,trust\n1,2.5\n007,0\n",
        "# id weight\n1\t2.5\n007\t0\n",
    ],
)
def test_vertex_weights_come_from_a_file_of_their_own_form(load, tmp_path, content):
    (tmp_path / "seeds").write_text(content)
    result = load("1 7\n", vertex_weights=str(tmp_path / "seeds"), undirected=True)
    assert result.vertex_weights == {"1": 2.5, "007": 0}
    assert sorted(result.names) == ["007", "1", "7"]


@pytest.mark.parametrize("row", ["b -1", "b much", "b"])
def test_a_bad_vertex_weight_is_refused_with_its_line(load, tmp_path, row):
    (tmp_path / "seeds").write_text(f"a 1\n{row}\n")
    with pytest.raises(InvalidInputError, match="seeds, line 2: "):
        load("a b\n", vertex_weights=str(tmp_path / "seeds"))


def test_an_empty_folder_of_vertex_weights_is_refused(load, tmp_path):
    (tmp_path / "none").mkdir()
    with pytest.raises(InvalidInputError, match=r"--vertex-weights: .* holds no files"):
        load("a b\n", vertex_weights=str(tmp_path / "none"))
