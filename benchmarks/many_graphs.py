"""What many idle graphs cost, and how much a busy graph slows another."""

import multiprocessing
import statistics
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks import graphs
from benchmarks.daemons import memory, milliseconds, scratch_folder
from benchmarks.harness import Report
from rankd.daemon.client import Client
from rankd.protos import rankd_pb2 as pb
from rankd.protos.rankd_pb2_grpc import RankServiceStub
from tests.daemon.daemons import DaemonProcess, eventually, open_channel

BUSY_GRAPH = "soc-Epinions1"
SMALL_VERTICES, SMALL_EDGES = 100, 500
IDLE_SECONDS = 3.0
STREAM_ROWS = 20_000  # In one batch.
PAUSE_SECONDS = 0.002  # Between calls, so that they sample the whole run and not only its calm moments.


def run(report: Report, count: int = 200, starts: int = 3, seconds: float = 5.0) -> None:
    _idle_graphs(report, count, starts)
    _beside_a_stream(report, seconds)


def _small_graph(seed: int) -> list[tuple[int, int]]:
    return np.random.default_rng(seed).integers(SMALL_VERTICES, size=(SMALL_EDGES, 2)).tolist()


def _idle_graphs(report: Report, count: int, starts: int) -> None:
    with scratch_folder() as folder:
        with DaemonProcess(folder / "many") as daemon, daemon.client() as client:
            for i in range(count):
                client.create_graph(f"g{i}")
                with daemon.client(graph=f"g{i}") as graph:
                    graph.add_edges(_small_graph(i))
            daemon.stop()
        rounds = [
            [_start(folder / name, at_rest=i == 0) for name in ("empty", "many")] for i in range(starts)
        ]
    empty, many = ([statistics.median(r[side][0] for r in rounds), *rounds[0][side][1:]] for side in (0, 1))
    report.table(
        f"{count} idle graphs of {SMALL_VERTICES} vertices and up to {SMALL_EDGES} edges",
        ["", "empty daemon", "with the graphs", "result", "target"],
        [
            ["seconds until all are loaded", empty[0], many[0], f"{many[0] / empty[0]:.2f} times", "3 times"],
            ["resident MB", empty[1], many[1], f"{(many[1] - empty[1]) / count:.2f} MB each", "2 MB each"],
            ["CPU ms a second, at rest", empty[2], many[2], f"{many[2] - empty[2]:+.1f}", "no more"],
            ["threads", empty[3], many[3], f"{many[3] - empty[3]:+}", ""],
        ],
    )


def _start(folder: Path, at_rest: bool) -> list[float]:
    """Seconds until every graph is loaded; with `at_rest` also the MB, CPU use and threads after that."""
    start = time.perf_counter()
    with DaemonProcess(folder) as daemon, daemon.client() as client:
        assert not any(graph.error for graph in client.list_graphs())
        figures = [time.perf_counter() - start]
        if at_rest:
            process, megabytes = psutil.Process(daemon.process.pid), memory(daemon) / 1e6
            before = sum(process.cpu_times()[:2])
            time.sleep(IDLE_SECONDS)
            busy = 1000 * (sum(process.cpu_times()[:2]) - before) / IDLE_SECONDS
            figures += [megabytes, busy, process.num_threads()]
    return figures


def _stream(address: str, pairs: np.ndarray) -> None:
    """Increments on the busy graph, as fast as the daemon takes them, until the process is ended."""
    import pyarrow as pa

    rows = pairs[np.random.default_rng(1).integers(len(pairs), size=(20, STREAM_ROWS))].astype(np.int64)
    tables = [pa.table({"source": batch[:, 0], "target": batch[:, 1]}) for batch in rows]
    with Client(address, graph="busy") as busy, busy.ingest() as feed:
        while True:
            for table in tables:
                feed.send(table, op="increment", source="source", target="target")


def _latencies(stub: RankServiceStub, seconds: float) -> tuple[list[float], list[float]]:
    reads, writes, random = [], [], np.random.default_rng(2)
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        source, target = map(str, random.integers(SMALL_VERTICES, size=2))
        edge = pb.Edge(source=source, target=target, weight=1 + random.random())
        writes.append(milliseconds(stub.AddEdges, pb.AddEdgesRequest(edges=[edge])))
        time.sleep(PAUSE_SECONDS)
        reads.append(milliseconds(stub.QueryRank, pb.QueryRankRequest(vertex=source)))
        time.sleep(PAUSE_SECONDS)
    return reads, writes


def _beside_a_stream(report: Report, seconds: float) -> None:
    pairs = graphs.edges(BUSY_GRAPH)
    with (
        scratch_folder() as folder,
        DaemonProcess(folder) as daemon,
        daemon.client() as quiet,
        daemon.client(graph="busy") as busy,
        open_channel(daemon.address) as channel,
    ):
        quiet.add_edges(_small_graph(0))
        quiet.create_graph("busy")
        busy.load(pairs)
        stub = RankServiceStub(channel)
        idle = _latencies(stub, seconds)
        # In a process of its own, so that it does not share this one's interpreter with the timed calls.
        producer = multiprocessing.get_context("spawn").Process(target=_stream, args=(daemon.address, pairs))
        producer.start()
        try:
            before = eventually(lambda: busy.status().events or not producer.is_alive())
            loaded = _latencies(stub, seconds)
            rate = (busy.status().events - before) / seconds
            assert producer.is_alive()
        finally:
            producer.kill()
            producer.join()
    rows = []
    for label, *samples in zip(("QueryRank", "AddEdges of one edge"), idle, loaded, strict=True):
        (idle_median, idle_p99), (median, p99) = (np.percentile(s, [50, 99]).tolist() for s in samples)
        rows.append([label, idle_median, median, idle_p99, p99, p99 / idle_p99])
    report.table(
        f"Calls on a small graph, while {graphs.label(BUSY_GRAPH)} takes {rate:,.0f} increments a second",
        [
            "call",
            "idle median ms",
            "median ms",
            "idle p99 ms",
            "p99 ms",
            "p99 over idle (target: at most 10)",
        ],
        rows,
    )
