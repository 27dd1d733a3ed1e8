from contextlib import closing

import numpy as np
import pytest

from rankd.core.base.arrays import Csr, Names
from rankd.core.base.rules import Settings
from rankd.core.errors import InvalidInputError, StorageError
from rankd.storage.store import failpoints, store
from rankd.storage.store.blocks import BLOCK, Contents, Head
from rankd.storage.store.snapshot import PIECE_BYTES, read_snapshot, write_snapshot
from rankd.storage.store.store import Record, Store


def contents_of(slots, degree, revision=0):
    """Arbitrary arrays, which storage does not judge. Only the second block of edges has weights."""
    random = np.random.default_rng(slots)
    targets = random.integers(1 << 32, size=(slots, degree), dtype=np.uint32)
    weights = np.ones((slots, degree))
    weights[BLOCK : 2 * BLOCK] = 2.5

    def rows(first, last):
        return Csr(
            np.arange(last - first + 1) * degree, targets[first:last].ravel(), weights[first:last].ravel()
        )

    return Contents(
        head=Head(revision, slots, slots // 2, Settings(0.5, 1e-3, 0.0, True)),
        names=lambda first, last: Names.pack(b"%d" % v * (v % 3) for v in range(first, last)),
        rows=rows,
        weights=random.random(slots),
        ranks=random.random(slots),
        component=random.integers(99, size=slots, dtype=np.uint32),
        level=random.integers(99, size=slots // 2, dtype=np.uint32),
        cyclic=random.random(slots // 2) < 0.5,
    )


def assert_holds(image, contents):
    slots = contents.head.slots
    rows = contents.rows(0, slots)
    rows = rows if slots > BLOCK else rows._replace(weights=np.empty(0))
    assert image.head == contents.head
    np.testing.assert_equal(tuple(image[1:]), (contents.names(0, slots), rows, *contents[3:]))


@pytest.mark.parametrize("slots", [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK + 5])
def test_what_is_written_is_read_back(tmp_path, monkeypatch, slots):
    monkeypatch.setattr(store, "_BULK_BYTES", 100_000)
    contents = contents_of(slots, degree=100)
    with closing(Store(tmp_path)) as opened:
        opened.replace(contents, "create")
        assert_holds(opened.read()[0], contents)
    pieces = list(write_snapshot(contents))
    assert max(map(len, pieces)) <= PIECE_BYTES
    assert_holds(read_snapshot(pieces), contents)


def test_records_of_any_size_follow_the_checkpoint_until_the_next(tmp_path):
    records = [Record(8, 8, b""), Record(9, 11, b"x" * 4060), Record(12, 12, b"y" * 100_000)]
    with closing(Store(tmp_path)) as opened:
        opened.replace(contents_of(2000, degree=30, revision=7), "create")
        for record in records:
            opened.append(record)
        assert opened.read()[1] == records
        opened.withdraw(11)
        opened.append(Record(12, 13, b"z"))
        assert opened.read()[1] == [*records[:2], Record(12, 13, b"z")]

        smaller = contents_of(2000, degree=1, revision=13)
        opened.checkpoint(smaller, smaller.head.block_keys())
        image, log = opened.read()
        assert_holds(image, smaller)
        assert (log, opened.log_cost) == ([], 0)


def test_the_file_stops_growing_when_blocks_keep_changing_size(tmp_path):
    random, sizes = np.random.default_rng(1), []
    with closing(Store(tmp_path)) as opened:
        opened.replace(contents_of(2000, degree=40), "create")
        for degree in (40, 40, 40, *random.integers(1, 40, size=40)):
            contents = contents_of(2000, degree)
            opened.checkpoint(contents, contents.head.block_keys())
            sizes.append(opened.size)
    assert sizes[-1] <= 1.1 * sizes[2]


@pytest.mark.parametrize("commits", [0, 1])
def test_a_data_file_that_went_missing_is_not_made_anew(tmp_path, commits):
    with closing(Store(tmp_path)) as opened:
        opened.replace(contents_of(1, degree=1), "create")
        for _ in range(commits):
            opened.append(Record(1, 1, b""))
        (tmp_path / "data.mdb").unlink()
        with pytest.raises(StorageError, match="removed or replaced"):
            opened.append(Record(2, 2, b""))
        assert not opened.exists


@pytest.mark.parametrize("plan", ["commit.before", "commit.never=kill", "commit.before=raise@0"])
def test_a_mistyped_failure_point_is_refused(plan):
    with pytest.raises(InvalidInputError, match="RANKD_FAILPOINTS"):
        failpoints.arm(plan)
