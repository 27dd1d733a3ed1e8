"""Listening, readiness, draining and logs."""

import asyncio
import json
import logging
import socket
import stat
import tempfile
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from rankd.daemon.api.addresses import TcpAddress, parse_address
from rankd.daemon.api.limits import Limits
from rankd.daemon.client import Client, UnavailableError
from rankd.daemon.process.daemon import Daemon
from rankd.daemon.process.logs import JsonFormatter, PlainFormatter
from rankd.daemon.service.access import Access
from rankd.protos import rankd_pb2 as pb
from rankd.protos.rankd_pb2_grpc import RankServiceStub
from tests.daemon.daemons import FREE_PORT, PATIENCE, LocalDaemon, open_channel


def listening_on(address, **options):
    return Daemon([parse_address(address)], Limits(), Access(), **options)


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
    with Client(address) as client, server.open_catalogue(tmp_path, {}) as catalogue:
        assert health_of(address) == "NOT_SERVING"
        for call in client.status, client.export, lambda: client.wait_until_ready(0):
            with pytest.raises(UnavailableError, match=f"{address}: the daemon is starting"):
                call()
        threading.Timer(0.1, server.serve, [catalogue]).start()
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
            daemon.engine, "write", lambda *a, **k: entered.set() or (release.wait() and write(*a, **k))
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


def test_a_health_watch_is_told_of_a_stop_and_does_not_hold_it_up(daemon, channel):
    updates = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest(), timeout=30)
    assert next(updates).status == health_pb2.HealthCheckResponse.SERVING
    daemon.server.stop(drain_seconds=PATIENCE)
    # Had the stop waited for it, the watch would have ended in an error, at its deadline.
    assert {update.status for update in updates} == {health_pb2.HealthCheckResponse.NOT_SERVING}


def test_thousands_of_calls_at_once_are_all_served(daemon, client):
    client.add_edges([("a", "b")])

    async def ask_all():
        async with grpc.aio.insecure_channel(daemon.address, [("grpc.enable_http_proxy", 0)]) as channel:
            query, request = RankServiceStub(channel).QueryRank, pb.QueryRankRequest(vertex="b")
            return await asyncio.gather(*(query(request) for _ in range(2500)), return_exceptions=True)

    assert Counter(type(reply) for reply in asyncio.run(ask_all())) == {pb.QueryRankResponse: 2500}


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
