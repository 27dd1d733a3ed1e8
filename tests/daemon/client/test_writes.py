from datetime import UTC, datetime

import networkx as nx
import numpy as np
import pytest

from rankd.daemon.client import InvalidInputError, RevisionMismatchError
from tests.daemon.daemons import LocalDaemon
from tests.daemon.events import weights_of
from tests.daemon.examples import path_table, ranks_of, state_of

WRITES = [
    lambda client, **options: client.add_edges([("a", "b")], **options),
    lambda client, **options: client.remove_edges([("a", "b")], **options),
    lambda client, **options: client.set_vertex_weights({"a": 2}, **options),
    lambda client, **options: client.remove_vertices(["a"], **options),
    lambda client, **options: client.apply(add_edges=[("a", "b")], **options),
    lambda client, **options: client.increment_edges([("a", "b")], **options),
    lambda client, **options: client.replace_edges("a", ["c"], **options),
    lambda client, **options: client.send_events([{"source": "a", "target": "d"}], **options),
]


def test_every_small_write_takes_a_wait_and_a_time(tmp_path):
    with LocalDaemon(tmp_path, ttl=1e6, clock="event") as daemon, daemon.client() as client:
        for hour, write in enumerate(WRITES):
            stored = write(client, wait="durable", time=datetime(1970, 1, 1, hour, tzinfo=UTC))
            assert (stored.ranked, client.status(min_revision=stored.revision).time) == (False, hour * 3600)
            ranked = write(client, time=hour * 3600 + 0.5)
            assert (ranked.ranked, client.status().time) == (True, hour * 3600 + 0.5)
            for options in {"wait": "synced"}, {"time": "now"}:
                with pytest.raises(InvalidInputError, match=next(iter(options))):
                    write(client, **options)


def test_increments_replaces_and_events_change_the_weights(client):
    client.increment_edges([("a", "b"), ("a", "c", 2), ("a", "b", 0.5), ("a", "c", -2)])
    assert weights_of(client) == {("a", "b"): 1.5}
    client.replace_edges("a", ["c", ("d", 2.5)], version=17)
    assert client.replace_edges("a", {"b": 1}, version=17).replaces_ignored == 1
    assert weights_of(client) == {("a", "c"): 1, ("a", "d"): 2.5}
    events = [
        {"op": "remove_vertex", "vertex": "d"},
        {"op": "replace", "source": 1, "targets": "ab"},
        {"op": "increment", "source": "a", "target": "c", "weight": 3},
        {"op": "remove", "source": 1, "target": "ab"},
        {"op": "set_vertex_weight", "source": "a", "weight": 0},
    ]
    with pytest.raises(RevisionMismatchError):
        client.send_events(events, if_revision=0)
    client.send_events(events)
    assert (weights_of(client), ranks_of(client)["a"]) == ({("a", "c"): 4}, 0)


def test_a_bad_event_is_named_by_its_place_and_changes_nothing(client):
    before, good = state_of(client), {"source": "a", "target": "b"}
    for call, place in [
        (lambda: client.increment_edges([("a", "b"), ("a", "c", np.inf)]), r"edges\[1\].delta"),
        (lambda: client.increment_edges([("a", "")]), r"edges\[0\].target"),
        (lambda: client.replace_edges("a", [("b", 1, 2)]), r"targets\[0\]"),
        (lambda: client.send_events([good, good | {"op": "bump"}]), r"events\[1\].op"),
        (lambda: client.send_events([good | {"delta": 2}]), r"events\[0\].delta"),
        (lambda: client.send_events([{"op": "replace", "source": "a"}]), r"events\[0\].targets"),
        (lambda: client.send_events([("a", "b")]), r"events\[0\]"),
        (lambda: client.ingest(""), "producer"),
    ]:
        with pytest.raises(InvalidInputError, match=place):
            call()
    assert state_of(client) == before


def test_networkx_edges_come_with_their_weights(client):
    graph = nx.DiGraph([("a", "b", {"weight": 3, "color": "red"}), ("a", "c")])
    for edges in graph.edges(data=True), graph.edges:
        client.remove_vertices("a")
        client.add_edges(edges)
        assert weights_of(client) == {("a", "b"): 3, ("a", "c"): 1}


def test_an_import_carries_its_times_across_chunks(tmp_path):
    edges = 70_000
    table = path_table(edges + 1)._replace(times=np.arange(edges, dtype=float))
    with LocalDaemon(tmp_path, ttl=10_000.0, clock="event") as daemon, daemon.client() as client:
        client.import_table(table)
        assert set(weights_of(client)) == {(str(v), str(v + 1)) for v in range(60_000, edges)}
        twice = np.zeros(2, np.uint32)
        table = path_table(2)._replace(sources=twice, targets=twice + 1, times=np.full(2, 1e5), summed=True)
        client.import_table(table)
        assert weights_of(client) == {("0", "1"): 2}
