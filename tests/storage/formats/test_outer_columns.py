"""Columns in a pandas index, or in the names of folders."""

import pandas as pd
import pytest

from rankd.core.errors import InvalidInputError
from tests.storage.formats.samples import pairs, read

FRAME = pd.DataFrame({"source": ["a/1", "b", "c"], "target": ["b", "c", "007"], "weight": [1.5, 2, 2]})
EDGES = pairs("a/1 b 1.5, b c 2, c 007 2")
PAYMENTS = FRAME.rename(columns={"source": "payer", "target": "payee"})


@pytest.mark.parametrize(
    ("frame", "edges"),
    [
        (PAYMENTS.set_index("payer"), EDGES),
        (PAYMENTS.groupby(["payer", "payee"]).sum(), EDGES),
        (PAYMENTS.set_axis([7, 3, 4]), EDGES),
        (PAYMENTS.rename_axis("id"), EDGES),
        (pd.DataFrame({"payee": [1, 1, 9]}, pd.RangeIndex(2, 8, 2, name="payer")), pairs("2 1, 4 1, 6 9")),
    ],
)
def test_a_named_index_comes_first(load, frame, edges):
    assert load(frame.to_parquet(row_group_size=2)).edges == edges


@pytest.mark.parametrize("frame", [FRAME, PAYMENTS])
@pytest.mark.parametrize("keys", [[0], [1], [2], [1, 0], [2, 0]])
def test_the_folders_of_a_partitioned_table_are_columns(tmp_path, frame, keys):
    frame.to_parquet(tmp_path, partition_cols=list(frame.columns[keys]))
    assert read(tmp_path).edges == EDGES


def test_a_folder_may_hold_the_direction_or_a_missing_weight(tmp_path):
    frame = FRAME.assign(Type=["Directed", "Undirected", "Directed"], weight=[None, 2, 3])
    frame.to_parquet(tmp_path, partition_cols=["Type", "weight"])
    assert read(tmp_path).edges == pairs("a/1 b, b c 2, c b 2, c 007 3")


def test_both_ends_may_be_folders_with_no_weight_read(tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=["source", "target"])
    assert read(tmp_path, unweighted=True).edges == dict.fromkeys(EDGES, 1)


@pytest.mark.parametrize(
    ("folder", "flags"),
    [
        ("weight=2", {"unweighted": True}),
        ("source=web", {"source": "1", "target": "2"}),
        ("Type=Undirected", {"undirected": False}),
    ],
)
def test_text_in_a_folder_that_holds_part_of_the_edge_is_refused(tmp_path, folder, flags):
    (tmp_path / folder / "day=1").mkdir(parents=True)
    (tmp_path / folder / "day=1" / "part").write_text("a b\n")
    with pytest.raises(InvalidInputError, match=f"its folder holds the column.*--{next(iter(flags))}"):
        read(tmp_path)
    assert read(tmp_path, **flags).edges == pairs("a b")
