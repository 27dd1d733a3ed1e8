"""Each limit refuses by name, and the daemon and its graph are then as they were."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue

import pytest
from grpc import StatusCode

from rankd.daemon.api.limits import CHUNK_BYTES, Limits
from rankd.daemon.client import InvalidInputError, LimitExceededError
from rankd.protos import rankd_pb2 as pb
from rankd.protos.rankd_pb2_grpc import RankServiceStub
from tests.daemon.daemons import PATIENCE, LocalDaemon, eventually, open_channel, refusal
from tests.daemon.examples import edge_messages, path_table, state_of


@contextmanager
def limited(folder, on_batch=None, **limits):
    daemon = LocalDaemon(folder / "store", limits=Limits(**limits), on_batch=on_batch)
    with daemon, daemon.client() as client:
        client.add_edges([("a", "b")])
        yield daemon, client


@pytest.mark.parametrize(
    ("limit", "value", "call"),
    [
        ("max_message_bytes", 2 * CHUNK_BYTES, lambda c: c.add_edges([("n" * 4000, i) for i in range(600)])),
        ("max_edges_per_call", 3, lambda c: c.add_edges([(i, "a") for i in range(4)])),
        ("max_edges_per_call", 3, lambda c: c.apply(remove_vertices=["a", "b"], add_edges=[(1, 2), (2, 3)])),
        ("max_edges_per_call", 3, lambda c: c.query_ranks(range(4))),
        ("max_edges_per_call", 3, lambda c: c.personalized(["a", "b"], vertices=["a", "b"])),
        ("max_k", 3, lambda c: c.top(4)),
        ("max_k", 3, lambda c: c.watch(top=4)),
        ("max_vertices", 5, lambda c: c.add_edges([(1, 2), (3, 4)])),
        ("max_vertices", 5, lambda c: c.import_table(path_table(6), replace=True)),
        ("max_edges", 5, lambda c: c.import_table(path_table(7), replace=True)),
        ("max_upload_bytes", 1000, lambda c: c.import_table(path_table(100))),
    ],
)
def test_a_call_over_a_limit_is_refused_by_its_name(tmp_path, limit, value, call):
    with limited(tmp_path, **{limit: value}) as (_, client):
        before = state_of(client)
        with pytest.raises(LimitExceededError, match=limit):
            call(client)
        assert state_of(client) == before
        assert client.import_table(path_table(3)).edges_added == 2


@pytest.mark.parametrize("limit", ["max_vertices", "max_edges", "max_upload_bytes"])
def test_an_import_is_refused_while_it_still_arrives(tmp_path, limit):
    pieces = SimpleQueue()
    pieces.put(pb.ImportRequest(edges=edge_messages((str(i), "hub") for i in range(101))))
    with limited(tmp_path, **{limit: 100}) as (daemon, _), open_channel(daemon.address) as channel:
        code, message = refusal(RankServiceStub(channel).Import, iter(pieces.get, None), timeout=PATIENCE)
        pieces.put(None)
    assert (code, limit in message) == (StatusCode.RESOURCE_EXHAUSTED, True)


def test_a_restore_counts_against_the_upload_limit(tmp_path):
    with limited(tmp_path, max_upload_bytes=50) as (_, client):
        before = state_of(client)
        client.snapshot(tmp_path / "saved")
        with pytest.raises(LimitExceededError, match="max_upload_bytes"):
            client.restore(tmp_path / "saved")
        assert state_of(client) == before


def test_uploads_give_their_memory_back(tmp_path):
    with limited(tmp_path, max_upload_bytes=1000) as (_, client):
        for _ in range(3):
            client.import_table(path_table(50), replace=True)
        assert client.status().vertices == 50


def test_a_full_house_of_streams_starves_no_query_and_no_write(tmp_path):
    streams = 300  # More than any other pool has threads.
    with (
        limited(tmp_path, max_open_streams=streams, max_queued_writes=1) as (daemon, client),
        ExitStack() as stack,
    ):
        watches = [stack.enter_context(client.watch(["b"])) for _ in range(streams)]
        for call in lambda: client.watch(["b"]), client.export, lambda: client.import_table(path_table(2)):
            with pytest.raises(LimitExceededError, match="max_open_streams"):
                call()
        revision = client.add_edges([("c", "b")]).revision
        assert client.query_rank("b").revision == revision
        assert [next(watches[-1]).revision for _ in range(2)] == [revision - 1, revision]

        watches[0].close()
        eventually(lambda: daemon.server.open_streams < streams)
        assert len(list(client.export())) == 3


def test_a_full_queue_refuses_at_once_while_reads_go_on(tmp_path):
    running = threading.Event()
    running.set()
    with (
        limited(tmp_path, lambda work: running.wait(PATIENCE), max_queued_writes=2) as (_, client),
        ThreadPoolExecutor(8) as pool,
    ):
        running.clear()
        writes = [pool.submit(client.add_edges, [(i, "a")]) for i in range(8)]
        eventually(lambda: any(write.done() and write.exception() for write in writes))
        assert client.query_rank("b").rank >= 1.85
        running.set()
        refused = [write.exception() for write in writes if write.exception()]
        assert all(isinstance(e, LimitExceededError) and "max_queued_writes" in str(e) for e in refused)
        assert client.status().edges == 1 + len(writes) - len(refused)


def test_named_vertices_of_a_personalized_rank_need_no_k(tmp_path):
    with limited(tmp_path, max_k=3) as (_, client):
        client.add_edges([("a", "b")])
        assert [record.vertex for record in client.personalized("a", vertices=["b"])] == ["b"]


@pytest.mark.parametrize("limits", [{"max_k": 0}, {"max_message_bytes": 1000}, {"max_vertices": 2**32}])
def test_a_limit_that_cannot_work_is_refused(limits):
    with pytest.raises(InvalidInputError, match=next(iter(limits))):
        Limits(**limits)
