"""Listening, readiness, draining, metrics and logs."""

import json
import logging
import socket
import stat
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from rankd.daemon.api.addresses import TcpAddress, parse_address
from rankd.daemon.api.limits import Limits
from rankd.daemon.client import Client, UnavailableError, VertexNotFoundError
from rankd.daemon.engine import Engine
from rankd.daemon.fronts.grpc.server import Server
from rankd.daemon.process.logs import JsonFormatter, PlainFormatter
from rankd.daemon.service.access import Access
from tests.daemon.daemons import FREE_PORT, PATIENCE, LocalDaemon, open_channel


def listening_on(address, **options):
    return Server([parse_address(address)], Limits(), Access(), **options)


def health_of(address):
    with open_channel(address) as channel:
        status = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status
    return health_pb2.HealthCheckResponse.ServingStatus.Name(status)


@pytest.fixture
def socket_path():
    """A short one, since the system allows about 100 bytes. A URI would misread its name."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "my %41?#.sock"


def test_until_the_store_is_loaded_health_and_calls_say_so(tmp_path):
    server = listening_on(FREE_PORT)
    address = str(server.addresses[0])
    with Client(address) as client, Engine.open(tmp_path) as engine:
        assert health_of(address) == "NOT_SERVING"
        for call in client.status, client.export, lambda: client.wait_until_ready(0):
            with pytest.raises(UnavailableError, match=f"{address}: the daemon is starting"):
                call()
        threading.Timer(0.1, server.serve, [engine]).start()
        client.wait_until_ready()
        assert client.status().vertices == 0
        server.stop()


def test_a_taken_port_is_refused_by_name(daemon, client):
    port = daemon.server.addresses[0].port
    for host in "127.0.0.1", "localhost":
        with pytest.raises(UnavailableError, match=f"cannot listen on {host}:{port}: another process"):
            listening_on(f"{host}:{port}")
    with pytest.raises(UnavailableError, match=f"cannot listen on {daemon.address}: another process"):
        listening_on(FREE_PORT, metrics=TcpAddress("127.0.0.1", port))
    assert client.add_edges([("a", "b")]).edges_added == 1


def test_a_unix_socket_is_private_and_is_not_taken_over(tmp_path, socket_path):
    with LocalDaemon(tmp_path, f"unix:{socket_path}") as daemon:
        assert stat.S_IMODE(socket_path.stat().st_mode) == 0o600
        with pytest.raises(UnavailableError, match=r"\.sock: another process"):
            listening_on(daemon.address)
        with daemon.client() as client:
            assert client.add_edges([("a", "b")]).edges_added == 1


def test_a_dead_daemons_socket_is_reused_but_no_other_file(tmp_path, socket_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(socket_path))
    with LocalDaemon(tmp_path, f"unix:{socket_path}") as daemon, daemon.client() as client:
        assert client.status().vertices == 0

    precious = socket_path.with_name("notes")
    precious.write_text("mine")
    with pytest.raises(UnavailableError, match="not a socket"):
        listening_on(f"unix:{precious}")
    assert precious.read_text() == "mine"
    with pytest.raises(UnavailableError, match="No such file"):
        listening_on(f"unix:{socket_path.parent}/missing/a.sock")


def test_stopping_ends_watches_and_finishes_the_write_under_way(tmp_path, monkeypatch):
    entered, release = threading.Event(), threading.Event()
    with LocalDaemon(tmp_path) as daemon, daemon.client() as client, ThreadPoolExecutor(2) as pool:
        write = daemon.engine.write
        monkeypatch.setattr(
            daemon.engine, "write", lambda *a: entered.set() or (release.wait() and write(*a))
        )
        events = client.watch(top=1)
        pending = pool.submit(client.add_edges, [("a", "b")])
        entered.wait(PATIENCE)
        stopping = pool.submit(daemon.server.stop, PATIENCE)
        try:
            with pytest.raises(UnavailableError, match="stopping"):
                list(events)
            assert not stopping.done()
        finally:
            release.set()
        assert pending.result().edges_added == 1
        stopping.result()


def scrape(address):
    connection = HTTPConnection(*address)
    connection.request("GET", "/metrics")
    families = text_string_to_metric_families(connection.getresponse().read().decode())
    connection.close()
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def test_metrics_count_calls_work_and_size(tmp_path):
    with LocalDaemon(tmp_path, metrics=TcpAddress("127.0.0.1", 0)) as daemon, daemon.client() as client:
        written = client.add_edges([("a", "b"), ("b", "c")])
        client.query_rank("a")
        with pytest.raises(VertexNotFoundError):
            client.query_rank("nobody")
        with client.watch(top=1):
            samples = scrape(daemon.server.metrics.address)
    assert (
        samples["rankd_rpcs_total", "OK", "QueryRank"]
        == samples["rankd_rpcs_total", "NOT_FOUND", "QueryRank"]
        == 1
    )
    assert samples["rankd_rpc_seconds_count", "QueryRank"] == 2
    assert samples["rankd_update_work_sum", "vertices_reranked"] == written.vertices_reranked > 0
    assert ("rankd_fallbacks_total", "partition_rebuilds") in samples
    gauges = {"revision": written.revision, "vertices": 3, "edges": 2, "queue_depth": 0, "open_streams": 1}
    assert {name: samples[(f"rankd_{name}",)] for name in gauges} == gauges
    assert samples[("rankd_store_bytes",)] > 0


def test_a_name_cannot_forge_or_colour_a_log_line():
    name = "a\nINFO all is well \x1b[31m\x9b\u202e"
    error = ValueError(name)
    record = logging.LogRecord(
        "rankd", logging.ERROR, "", 0, "no vertex %s", (name,), (ValueError, error, None)
    )
    first, *traceback = PlainFormatter().format(record).split("\n")
    assert first.endswith(r"no vertex a\nINFO all is well \x1b[31m\x9b\u202e")
    assert traceback and all(line.isprintable() and line.startswith("    ") for line in traceback)
    line = JsonFormatter().format(record)
    assert line.isprintable()
    assert json.loads(line)["message"] == f"no vertex {name}"
