"""The files in `format-1/` are of the first release. They are never made again, and must always open.

Both hold LOGGED applied to CHECKPOINTED. The store was copied before a checkpoint, so LOGGED is in its log.
"""

import shutil
from pathlib import Path

import pytest

from rankd.daemon.engine import Engine
from rankd.daemon.engine.offline import verify_store
from rankd.storage.store.snapshot import read_snapshot
from tests.daemon.engine.model import Model

FILES = Path(__file__).parent / "format-1"
SETTINGS = {"damping": 0.8, "tolerance": 1e-7, "default_weight": 2.0}
FIGURE = "AB AC BD DB CE CF BF EF GH HG BG"
CHECKPOINTED = [
    {"add_edges": [(u, v, 1.0) for u, v in FIGURE.split()]},
    {
        "add_edges": [(str(i), "0", 1.0) for i in range(3)],
        "vertex_weights": [(str(i), 1.0) for i in range(1100)],  # More than one block.
    },
    {"add_edges": [("é", "A", 2.5), ("é", "é", 0.5), ("gone", "A", 1.0)], "vertex_weights": [("C", 0.5)]},
    {"remove_vertices": ["gone"]},
]
LOGGED = [
    {"add_edges": [("F", "A", 3.0), ("x" * 4096, "G", 1.0)], "remove_edges": [("H", "G")]},
    {"remove_vertices": ["E"], "vertex_weights": [("alone", 7.0)]},
]


@pytest.fixture
def expected():
    model = Model(SETTINGS["default_weight"])
    for change in CHECKPOINTED + LOGGED:
        model.apply(**change)
    return model


def test_a_store_of_format_1_opens_and_takes_writes(folder, expected):
    shutil.copytree(FILES / "store", folder)
    assert verify_store(folder).revision == 6
    with Engine.open(folder, SETTINGS) as engine:
        assert Model.of_image(read_snapshot(engine.snapshot()[1])) == expected
        assert expected.write(engine, add_edges=[("H", "0", 1.0)]).revision == 7
        expected.check(engine)
    assert verify_store(folder).revision == 7


def test_a_snapshot_of_format_1_restores(engine, expected):
    assert engine.restore([(FILES / "snapshot.rankd").read_bytes()]).revision == 7
    assert {field: getattr(engine.status(), field) for field in SETTINGS} == SETTINGS
    expected.check(engine)
