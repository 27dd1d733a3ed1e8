import math
from queue import SimpleQueue

import pytest
from grpc import StatusCode

from rankd.daemon.api.limits import Limits
from rankd.daemon.service.uploads import EdgeUpload
from rankd.protos import rankd_pb2 as pb
from rankd.protos.rankd_pb2_grpc import RankServiceStub
from tests import oracle
from tests.daemon.daemons import LocalDaemon, eventually, open_channel, refusal
from tests.daemon.examples import edge_messages, floats, ids, ranks_of, state_of

COMMIT = pb.ImportRequest(commit=True)
A_AND_B = {"names": b"ab", "name_lengths": ids(1, 1)}


def plain(*edges, **fields):
    return pb.ImportRequest(edges=edge_messages(edges), **fields)


def packed(**fields):
    return pb.ImportRequest(columns=pb.EdgeColumns(**fields))


@pytest.fixture
def before(client):
    client.add_edges([("old", "older")])
    return state_of(client)


@pytest.mark.parametrize(
    "messages",
    [
        [
            plain(("a", "b"), ("b", "é")),
            plain(("a", "é", 9), vertices=["alone"]),
            plain(("é", "a"), ("a", "b", 3)),
            plain(("é", "b"), vertex_weights=[{"vertex": "b", "weight": 0}], commit=True),
        ],
        [
            packed(names="abé".encode(), name_lengths=ids(1, 1, 2), sources=ids(0, 1), targets=ids(1, 2)),
            packed(
                names=b"alonea", name_lengths=ids(5, 1), sources=ids(4), targets=ids(2), weights=floats(9)
            ),
            packed(sources=ids(2, 0), targets=ids(4, 1), weights=floats(1, 3)),
            packed(sources=ids(2), targets=ids(1), weighted_vertices=ids(1), vertex_weights=floats(0)),
            COMMIT,
        ],
    ],
    ids=["plain", "columns"],
)
def test_messages_with_and_without_weights_make_one_import(stub, client, before, messages):
    reply = stub.Import(iter(messages))
    edges = {("old", "older"): 1, ("a", "b"): 3, ("b", "é"): 1, ("a", "é"): 9, ("é", "a"): 1, ("é", "b"): 1}
    weights = dict.fromkeys(["old", "older", "a", "é", "alone"], 1) | {"b": 0}
    assert ranks_of(client) == pytest.approx(oracle.ranks(weights, edges), rel=1e-5)
    assert (reply.revision, reply.counts.edges_added) == (before[0] + 1, 5)


def test_replace_may_stand_on_any_message(stub, client, before):
    stub.Import(iter([plain(("a", "b"), replace=True), COMMIT]))
    assert ranks_of(client) == pytest.approx({"a": 1, "b": 1.85})
    stub.Import(iter([pb.ImportRequest(replace=True, commit=True)]))
    assert ranks_of(client) == {}


def test_an_upload_keeps_nothing_of_the_table_that_it_hands_over():
    upload = EdgeUpload(Limits(), lambda size: None)
    upload.add(plain(("a", "b")))
    assert upload.take_table().names.strings() == ["a", "b"]
    assert not any(len(column) for column in upload.take_table()[1:-1])


BAD_IMPORTS = [
    ([], "commit"),
    ([plain(("a", "b"), replace=True)], "commit"),
    ([plain(("a", "b"), commit=True), plain(("b", "c"))], "commit"),
    ([plain(("a", "b")), plain(("a", "")), COMMIT], "edges[1].target"),
    ([plain(("a", "b"), ("a", "c", math.nan)), COMMIT], "edges[1].weight"),
    ([plain(vertices=["n" * 4097]), COMMIT], "vertices[0]"),
    ([plain(vertex_weights=[{"vertex": "a", "weight": -1}]), COMMIT], "vertex_weights[0].weight"),
    ([plain(("a", "b")), packed(**A_AND_B), COMMIT], "not both"),
    ([packed(**A_AND_B), plain(("a", "b")), COMMIT], "not both"),
    ([packed(names=b"ab", name_lengths=ids(2**32 - 1, 3)), COMMIT], "name_lengths"),
    ([packed(names=b"ab", name_lengths=b"\2"), COMMIT], "name_lengths"),
    ([packed(**A_AND_B, sources=ids(0), targets=ids(2)), COMMIT], "targets"),
    ([packed(**A_AND_B, sources=ids(0, 1), targets=ids(1)), COMMIT], "targets"),
    ([packed(**A_AND_B, sources=ids(0, 1), targets=ids(1, 0), weights=floats(1)), COMMIT], "weights"),
    ([packed(**A_AND_B, sources=ids(0), targets=ids(1), weights=floats(math.inf)), COMMIT], "weight"),
    ([packed(**A_AND_B, weighted_vertices=ids(0)), COMMIT], "vertex_weights"),
    ([packed(**A_AND_B, weighted_vertices=ids(7), vertex_weights=floats(1)), COMMIT], "weighted_vertices"),
    ([plain(("a", "b"), times=floats(1, 2)), COMMIT], "times"),
    ([plain(("a", "b"), times=floats(1)), plain(("b", "c")), COMMIT], "times"),
    ([plain(("a", "b")), plain(("b", "c"), times=floats(1)), COMMIT], "times"),
    ([packed(names=b"a", name_lengths=ids(1, 0)), COMMIT], "name"),
    ([packed(names="é".encode(), name_lengths=ids(1, 1)), COMMIT], "UTF-8"),
]


def test_a_bad_import_is_refused_with_its_cause_and_changes_nothing(stub, client, before):
    for messages, cause in BAD_IMPORTS:
        code, message = refusal(stub.Import, iter(messages))
        assert (code, cause in message) == (StatusCode.INVALID_ARGUMENT, True), (cause, message)
        assert state_of(client) == before


@pytest.fixture
def snapshot(stub, client):
    client.add_edges([("a", "b")])
    return b"".join(message.data for message in stub.Snapshot(pb.SnapshotRequest()))


def test_a_refused_restore_changes_nothing(stub, client, snapshot, before):
    whole, last = pb.RestoreRequest(data=snapshot), pb.RestoreRequest(commit=True)
    for messages, code in [
        ([], StatusCode.INVALID_ARGUMENT),
        ([whole], StatusCode.INVALID_ARGUMENT),
        ([whole, last, last], StatusCode.INVALID_ARGUMENT),
        ([whole, pb.RestoreRequest(only_if_empty=True, commit=True)], StatusCode.INVALID_ARGUMENT),
        ([pb.RestoreRequest(only_if_empty=True), whole, last], StatusCode.ABORTED),
        ([pb.RestoreRequest(data=snapshot[:-1]), last], StatusCode.DATA_LOSS),
        ([pb.RestoreRequest(data=b"source,target\n" * 20), last], StatusCode.DATA_LOSS),
        ([last], StatusCode.DATA_LOSS),
    ]:
        assert refusal(stub.Restore, iter(messages))[0] == code
        assert state_of(client) == before


@pytest.mark.parametrize("rpc", ["Import", "Restore"])
def test_a_cancelled_upload_changes_nothing(daemon, stub, client, snapshot, before, rpc):
    messages = SimpleQueue()
    messages.put(plain(("x", "y"), replace=True) if rpc == "Import" else pb.RestoreRequest(data=snapshot))
    eventually(lambda: daemon.server.open_streams == 0)
    call = getattr(stub, rpc).future(iter(messages.get, None))
    eventually(lambda: daemon.server.open_streams == 1 and messages.empty())
    call.cancel()
    messages.put(None)
    eventually(lambda: daemon.server.open_streams == 0)
    assert state_of(client) == before


def test_an_upload_that_stalls_gives_its_memory_back(tmp_path):
    limits, messages = Limits(max_upload_bytes=6000, max_upload_idle_seconds=1), SimpleQueue()
    large = packed(names=b"n" * 4000, name_lengths=ids(4000))
    messages.put(large)
    with LocalDaemon(tmp_path, limits=limits) as daemon, open_channel(daemon.address) as channel:
        stub = RankServiceStub(channel)
        code, message = refusal(stub.Import, iter(messages.get, None))
        messages.put(None)
        assert (code, message.partition(":")[0]) == (StatusCode.RESOURCE_EXHAUSTED, "max_upload_idle_seconds")
        assert stub.Import(iter([large, COMMIT])).counts.vertices_added == 1
