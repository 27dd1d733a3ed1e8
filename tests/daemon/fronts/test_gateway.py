"""What the fronts share: the limit on calls in flight, and threads that no graph can use up."""

import threading

import grpc
import pytest

from rankd.core.errors import CancelledError
from rankd.daemon.api.limits import Limits
from rankd.daemon.client import LimitExceededError
from rankd.protos import rankd_pb2 as pb
from rankd.protos.rankd_pb2_grpc import RankServiceStub
from tests.daemon.daemons import PATIENCE, LocalDaemon, eventually, open_channel
from tests.daemon.http_stub import fetch


@pytest.fixture
def block(monkeypatch):
    """`block(engine, method)` makes calls of that method wait for `block.release`, and lists them."""
    release = threading.Event()

    def block_method(engine, method):
        def wait(*arguments, **options):
            waiting.append(arguments)
            release.wait(PATIENCE)
            raise CancelledError("released")

        waiting = []
        monkeypatch.setattr(engine, method, wait)
        return waiting

    block_method.release = release.set
    yield block_method
    release.set()


def test_past_max_pending_calls_both_fronts_refuse_by_name_until_there_is_room(tmp_path, block):
    with (
        LocalDaemon(tmp_path, limits=Limits(max_pending_calls=3), http=True) as daemon,
        daemon.client() as client,
        open_channel(daemon.address) as channel,
    ):
        waiting = block(daemon.engine, "explain")
        calls = [RankServiceStub(channel).Explain.future(pb.ExplainRequest(vertex="a")) for _ in range(3)]
        eventually(lambda: len(waiting) == 3)
        with pytest.raises(LimitExceededError, match="max_pending_calls"):
            client.status()
        refused = fetch(daemon.url, "/v1/graphs")
        assert (refused.status, "max_pending_calls" in refused.json["message"]) == (429, True)
        assert fetch(daemon.url, "/healthz").status == 200
        block.release()
        assert {call.code() for call in calls} == {grpc.StatusCode.CANCELLED}
        assert client.status().vertices == 0


def test_a_crowd_that_waits_for_one_graph_holds_up_no_call_on_another(daemon, stub, client, block):
    client.create_graph("other")
    reads, solves = block(daemon.engine, "explain"), block(daemon.engine, "personalized")
    seeded = pb.PersonalizedRankRequest(seeds=[pb.Seed(vertex="a")])
    crowd = [stub.Explain.future(pb.ExplainRequest(vertex="a")) for _ in range(300)]
    crowd += [stub.PersonalizedRank.future(seeded) for _ in range(10)]
    try:
        eventually(lambda: (len(reads), len(solves), daemon.server.gateway.pending.count) == (300, 4, 310))
        with daemon.client(graph="other") as other:
            other.add_edges([("a", "b")])
            assert other.explain("b").in_edges == 1
            assert [record.vertex for record in other.personalized(["a"])] == ["a", "b"]
        assert len(solves) == 4 and not any(call.done() for call in crowd)
    finally:
        block.release()
    assert {call.code() for call in crowd} == {grpc.StatusCode.CANCELLED}
    assert len(solves) == 10
