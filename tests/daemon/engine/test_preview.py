from random import Random

import pytest

from rankd.core.errors import CancelledError, InvalidInputError
from rankd.core.live.updater import Updater
from rankd.daemon.engine import Engine
from rankd.daemon.engine.change import Change
from tests import oracle
from tests.daemon.engine.model import Model, exported, random_edges
from tests.daemon.engine.threads import held_in


def preview(engine, vertices=(), k=1000, cancelled=lambda: False, **change):
    return engine.preview(Change(**change), vertices, k, cancelled)[1]


def state(engine):
    """The revision, the records, and the bytes of a snapshot, which hold the live graph."""
    with engine.locked_graph() as graph:
        graph.live.verify()
        live_ranks = graph.live.ranks.tolist()
    return engine.revision, exported(engine), live_ranks, b"".join(engine.snapshot()[1])


@pytest.mark.parametrize("default_weight", [1.0, 0.0])
def test_a_preview_matches_the_oracle_and_leaves_no_trace(folder, default_weight):
    random, model = Random(1), Model(default_weight)
    with Engine.open(folder, {"default_weight": default_weight}) as engine:
        for _ in range(50):
            change, would_be, before = model.random_change(random, 35), model.copy(), state(engine)
            change["add_edges"] += random_edges(random, 60, random.choice([0, 0, 80]))
            would_be.apply(**change)
            exact = oracle.ranks(would_be.weights, would_be.edges)
            floor = 1e-15 * sum(would_be.weights.values())
            names = [*{*model.weights, *exact}, "nobody"]

            named = preview(engine, names, **change)
            assert [record.vertex for record in named] == names
            for record in named:
                assert record.before == getattr(before[1].get(record.vertex), "rank", None)
            after = {record.vertex: record.after for record in named if record.after is not None}
            assert after == pytest.approx(exact, rel=1e-6, abs=floor)
            moved = preview(engine, **change)
            assert {r.vertex: r.before for r in moved}.items() <= {r.vertex: r.before for r in named}.items()
            overlaid = {v: record.rank for v, record in before[1].items()} | {
                r.vertex: r.after for r in moved
            }
            after = {v: rank for v, rank in overlaid.items() if rank is not None}
            assert after == pytest.approx(exact, rel=1e-6, abs=floor)
            moves = [abs((r.after or 0) - (r.before or 0)) for r in moved]
            assert moves == pytest.approx(sorted(moves, reverse=True), rel=1e-7)
            assert len(preview(engine, k=2, **change)) == min(2, len(moved))

            assert state(engine) == before
            model.write(engine, **model.random_change(random))
        model.check(engine)


def test_a_cancelled_failed_or_refused_preview_leaves_no_trace(engine, model, monkeypatch):
    random = Random(2)
    model.write(engine, add_edges=random_edges(random, 30, 80))
    change = {"add_edges": random_edges(random, 60, 40), "remove_vertices": ["v1"]}
    before, settle = state(engine), Updater._settle

    def fail_at_the_end(updater, *arguments):
        settle(updater, *arguments)
        raise RuntimeError("after the ranks have moved")

    with pytest.raises(CancelledError):
        preview(engine, cancelled=lambda: True, **change)
    with pytest.raises(InvalidInputError, match=r"vertices\[0\]"):
        preview(engine, [""], **change)
    with monkeypatch.context() as patch:
        patch.setattr(Updater, "_settle", fail_at_the_end)
        with pytest.raises(RuntimeError):
            preview(engine, **change)
    assert state(engine) == before
    model.write(engine, **change)
    model.check(engine)


def test_no_other_reader_sees_a_preview(engine, monkeypatch):
    engine.write(Change([("a", "b", 1.0)]))
    before, change = exported(engine), {"add_edges": [("new", "b", 1.0)]}
    with held_in(monkeypatch, Updater, "_settle", lambda: preview(engine, ["b"], **change)) as answer:
        assert exported(engine) == before
        assert engine.query_many(["new"], True)[2] == ["new"]
    assert answer.result()[0].after == pytest.approx(2.7)
