import math
import stat
import threading

import numpy as np
import pytest

from rankd.daemon import client as public
from rankd.daemon.api.statuses import REFUSALS
from rankd.daemon.client import (
    CancelledError,
    Client,
    DamagedDataError,
    DeadlineExceededError,
    InvalidInputError,
    RevisionMismatchError,
    StorageError,
    UnavailableError,
    VertexNotFoundError,
)
from tests.daemon.daemons import dead_address, eventually
from tests.daemon.examples import FIGURE, FIGURE_RANKS, path_table, ranks_of, state_of


@pytest.mark.parametrize(
    ("edges", "field", "expected"),
    [
        ([("a", "b")], "rank", [1, 1.85]),
        ([("a", "b")], "normalized", [0.350877, 0.649123]),
        ([("a", "a")], "rank", [6.666667]),
        ([("a", "b"), ("b", "c"), ("c", "a"), ("b", "b")], "normalized", [0.26592, 0.480056, 0.254024]),
        ([("a", "b", 1), ("a", "c", 9)], "rank", [1, 1.085, 1.765]),
    ],
)
def test_small_graphs_give_their_known_ranks(client, edges, field, expected):
    client.add_edges(edges)
    found = [getattr(client.query_rank(vertex), field) for vertex in "abc"[: len(expected)]]
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_a_vertex_without_weight_or_inflow_has_exactly_no_rank(client):
    client.add_edges([("a", "b")])
    client.set_vertex_weights({"a": 0, "b": 1})
    assert ranks_of(client) == {"a": 0, "b": 1}


def test_every_read_gives_the_same_records(client):
    revision = client.add_edges(FIGURE).revision
    top = client.top(8)
    assert [record.vertex for record in top] == list(FIGURE_RANKS)
    assert {(record.kind, record.revision) for record in top} == {("scc", revision), ("cac", revision)}
    assert set(client.export()) == set(top) == {client.query_rank(vertex) for vertex in FIGURE_RANKS}
    assert list(client.query_ranks(["H", "nobody", "G"]).items()) == [("H", top[1]), ("G", top[0])]
    frame = client.to_pandas().set_index("vertex")
    assert frame["rank"].to_dict() == {record.vertex: record.rank for record in top}
    assert frame["kind"].to_dict() == {record.vertex: record.kind for record in top}


def test_an_empty_graph_gives_empty_results(client):
    assert client.top() == list(client.export()) == []
    assert client.query_ranks([]) == {}
    assert client.to_arrow().num_rows == 0


def test_writes_report_what_they_changed(client):
    revision = client.add_edges([("a", "b"), ("b", "c")]).revision
    result = client.apply(
        add_edges={("a", "b"): 2, ("b", "c"): 1}, remove_edges=[("c", "a")], if_revision=revision
    )
    assert (result.edges_reweighted, result.edges_unchanged, result.edges_missing) == (1, 1, 1)
    with pytest.raises(RevisionMismatchError):
        client.apply(remove_vertices=["a"], if_revision=revision)
    result = client.remove_vertices(["b", "nobody"])
    assert (result.vertices_removed, result.vertices_missing, result.edges_removed) == (1, 1, 2)
    assert client.recompute(damping=0.9).revision > result.revision
    assert client.status().damping == 0.9


def test_integers_are_names_and_never_indices(client):
    client.add_edges(
        [(0, 10**18), (np.int64(-7), np.uint64(2**64 - 1), np.float32(2)), ("007", np.str_("7"))]
    )
    client.add_edges(np.array([[7, 0]]))
    assert set(ranks_of(client)) == {"0", str(10**18), "-7", str(2**64 - 1), "007", "7"}
    assert client.query_rank(np.int32(7)) == client.query_rank("7")


def test_one_name_is_never_split_into_letters(client):
    client.add_edges([("ab", "a"), ("a", "b")])
    assert [record.vertex for record in client.personalized("ab", k=1)] == ["ab"]
    client.remove_vertices("ab")
    assert set(ranks_of(client)) == {"a", "b"}


BAD_VALUES = [
    (lambda c: c.add_edges(("ab", "cd")), r"edges\[0\]: expected"),
    (lambda c: c.add_edges([("a", "b"), ("a",)]), r"edges\[1\]: expected"),
    (lambda c: c.add_edges([{"a", "b"}]), r"edges\[0\]: expected"),
    (lambda c: c.add_edges(None), "edges: expected"),
    (lambda c: c.add_edges([("a", 1.0)]), r"edges\[0\].target"),
    (lambda c: c.add_edges([(True, "b")]), r"edges\[0\].source"),
    (lambda c: c.add_edges([("\ud800", "b")]), r"edges\[0\].source"),
    (lambda c: c.add_edges([("a", "b", "2")]), r"edges\[0\].weight"),
    (lambda c: c.add_edges([("a", "b", 10**400)]), r"edges\[0\].weight"),
    (lambda c: c.add_edges([("a", "b"), ("a", "c", math.nan)]), r"edges\[1\].weight"),
    (lambda c: c.set_vertex_weights({"a": None}), r"vertex_weights\[0\].weight"),
    (lambda c: c.remove_vertices([b"a"]), r"remove_vertices\[0\]"),
    (lambda c: c.query_rank(None), "vertex"),
    (lambda c: c.personalized(np.array([0, 0, 0, 1])), "vector of weights"),
    (lambda c: c.personalized(np.array([0.5, 0.25])), "vector of weights"),
    (lambda c: c.personalized([0, 1, 0]), "vector of weights"),
    (lambda c: c.personalized([("a", 1, 2)]), r"seeds\[0\]"),
    (lambda c: c.top(-1), "k"),
    (lambda c: c.top(2.5), "k"),
    (lambda c: c.top(np.array(1.5)), "k"),
    (lambda c: c.query_ranks(np.array(1.5)), "vertices"),
    (lambda c: c.add_edges(np.array(1)), "edges"),
    (lambda c: Client(8080), "HOST:PORT"),
    (lambda c: c.apply(if_revision=-1), "if_revision"),
    (lambda c: c.recompute(damping=1), "damping"),
    (lambda c: c.watch(), "top"),
    (lambda c: c.status(timeout=math.nan), "timeout"),
    (lambda c: Client("8080"), "HOST:PORT"),
    (lambda c: Client(c.address, token="two words"), "token"),
]


def test_a_bad_value_is_named_and_changes_nothing(client):
    before = state_of(client)
    for call, place in BAD_VALUES:
        with pytest.raises(InvalidInputError, match=place):
            call(client)
    assert state_of(client) == before


def test_each_error_arrives_as_its_own_public_type(daemon, client, monkeypatch):
    for kind in REFUSALS:

        def fail(kind=kind):
            raise kind("the cause")

        monkeypatch.setattr(daemon.engine, "status", fail)
        with pytest.raises(kind, match="the cause") as caught:
            client.status()
        assert type(caught.value) is getattr(public, kind.__name__)


def test_explain_and_personalized_come_as_result_types(client):
    revision = client.add_edges(FIGURE).revision
    why = client.explain("F", k=1)
    assert (why.vertex, why.sources[0].vertex, why.position, why.revision) == ("F", "E", 3, revision)
    assert why.weight + why.sources[0].contribution + why.rest == pytest.approx(why.rank, rel=2e-6)
    e, a = client.personalized({"C": 2.0}, vertices=["E", "A"])
    assert (e.rank, a.rank, e.revision) == (pytest.approx(0.85, rel=1e-5), 0, revision)
    assert client.personalized(["C"], vertices=[]) == []
    with pytest.raises(VertexNotFoundError, match="nobody"):
        client.explain("nobody")


def test_seeds_may_be_names_pairs_or_a_mapping(client):
    client.add_edges([(0, 1), (2, 1)])
    assert client.personalized([(0, 3), 2]) == client.personalized({"0": 3, "2": 1})
    assert client.personalized(np.array([0, 2])) == client.personalized(["0", "2"])


def test_a_watch_starts_at_the_call_and_ends_when_closed(daemon, client):
    first = client.add_edges([("a", "b")]).revision
    events = client.watch(["b"], threshold=0.01)
    second = client.add_edges([("c", "b")]).revision
    seen = [next(events), next(events)]
    assert [(e.revision, e.ranks[0].rank) for e in seen] == [
        (first, pytest.approx(1.85)),
        (second, pytest.approx(2.7)),
    ]
    threading.Timer(0.05, events.close).start()
    assert list(events) == []

    client.watch(top=1)  # Dropped without a word, which must free the daemon's stream too.
    eventually(lambda: daemon.server.open_streams == 0)


def test_closing_the_client_cancels_its_streams_and_later_calls(client):
    events = client.watch(top=1)
    client.close()
    for call in lambda: list(events), client.status:
        with pytest.raises(CancelledError, match="closed"):
            call()


def test_data_of_any_size_moves_in_both_directions(client, tmp_path):
    vertices, reports = 100_000, []
    table = path_table(vertices, width=60)._replace(weights=np.full(vertices - 1, 2.0))
    result = client.import_table(table, progress=lambda *report: reports.append(report))
    assert (result.edges_added, result.revision) == (vertices - 1, 1)
    assert reports[-1][0] == reports[-1][1] > 4 << 20
    assert len(client.top(vertices)) == vertices

    records = client.export()
    revision = client.snapshot(tmp_path / "big")
    client.add_edges([("n" * 4000, i) for i in range(1100)])
    assert [record.revision for record in records] == [revision] * vertices
    client.restore(tmp_path / "big")
    assert (tmp_path / "big").stat().st_size > 4 << 20
    assert client.to_arrow().num_rows == vertices


def test_load_takes_columns_and_can_replace(client):
    client.load(np.array([[1, 2], [2, 3]]))
    client.load(np.array([[4, 5]]), replace=True)
    assert ranks_of(client) == pytest.approx({"4": 1, "5": 1.85})


def test_an_upload_that_fails_on_this_side_changes_nothing(client):
    def fail(done, total):
        raise ZeroDivisionError

    before = state_of(client)
    with pytest.raises(ZeroDivisionError):
        client.import_table(path_table(10), replace=True, progress=fail)
    assert state_of(client) == before


def test_a_snapshot_is_private_and_appears_only_when_whole(daemon, client, tmp_path, monkeypatch):
    path, revision = tmp_path / "saved", client.add_edges(FIGURE).revision
    assert client.snapshot(path) == revision
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    whole = path.read_bytes()

    def breaking():
        yield b"the first chunk"
        raise StorageError("the disk failed")

    monkeypatch.setattr(daemon.engine, "snapshot", lambda: (revision, breaking()))
    with pytest.raises(StorageError):
        client.snapshot(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (whole, [path])

    before = state_of(client)
    with pytest.raises(RevisionMismatchError):
        client.restore(path, only_if_empty=True)
    path.write_bytes(whole[:-3])
    with pytest.raises(DamagedDataError):
        client.restore(path)
    assert state_of(client) == before


def test_a_deadline_ends_a_call_but_the_default_one_spares_a_watch(daemon, client, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(daemon.engine, "recompute", lambda *_: release.wait())
    with daemon.client(timeout=0.05) as hurried, hurried.watch(["a"]) as events:
        for call in hurried.recompute, lambda: client.recompute(timeout=0.05):
            with pytest.raises(DeadlineExceededError, match=daemon.address):
                call()
        monkeypatch.undo()
        release.set()
        client.add_edges([("a", "b")])
        assert [len(next(events).ranks) for _ in range(2)] == [0, 1]


def test_no_daemon_is_one_line_with_the_address(tmp_path, monkeypatch):
    with dead_address() as address:
        monkeypatch.setenv("RANKD_ADDRESS", address)
        for call in (
            Client.top,
            Client.export,
            lambda c: c.snapshot(tmp_path / "a"),
            lambda c: c.load([(1, 2)]),
        ):
            with Client() as client, pytest.raises(UnavailableError) as caught:
                call(client)
            assert str(caught.value) == f"cannot reach a daemon at {address}: nothing is listening there"
    assert not list(tmp_path.iterdir())
