"""Durable writes over gRPC, and the daemon's memory."""

import multiprocessing
import time
from itertools import count
from multiprocessing.synchronize import Barrier
from statistics import mean, median

import lmdb

from benchmarks import graphs
from benchmarks.daemons import Connection, Edit, Loaded, loaded, memory, milliseconds, scratch_folder, undone
from benchmarks.harness import Report

CHANGES = 1000
WRITERS = 16
THROUGHPUT_CHANGES = 4000
ROUNDS = 5


def run(report: Report) -> None:
    latencies, memories = [], []
    for name in *graphs.WEB, "soc-Epinions1":
        with loaded(name, CHANGES) as graph:
            after_import = memory(graph.daemon)
            latencies.append(write_latency(graph))
            memories.append(memory_row(graph, after_import))
    report.table(
        "A durable single-edge write, medians in ms (target: a ratio of at most 3)",
        ["graph", "write", "empty gRPC call", "bare LMDB commit", "ratio", "mean write"],
        latencies,
    )

    with loaded("cnr-2000", CHANGES) as one, loaded("cnr-2000", CHANGES, copies=10) as ten:
        after_import = memory(ten.daemon)
        times = [
            (milliseconds(one.connection.write, small), milliseconds(ten.connection.write, large))
            for small, large in zip(one.edits, ten.edits, strict=True)
        ]
        small, large = map(mean, zip(*times, strict=True))
        memories.append(memory_row(ten, after_import))
    report.table(
        "The mean durable write on ten copies, in ms (target: a ratio of at most 1.5)",
        ["graph", "one copy", "ten copies", "ratio"],
        [[one.label, small, large, large / small]],
    )
    report.table(
        "Memory above an empty daemon's, in MB (target: 30 B an edge + 200 B a vertex + the names)",
        ["graph", "empty daemon", "after the import", "after the writes", "target", "share of the target"],
        memories,
    )

    with loaded("cnr-2000", THROUGHPUT_CHANGES) as graph:
        rates = [
            (throughput(graph, graph.edits, 1), throughput(graph, undone(graph.edits), WRITERS))
            for _ in range(ROUNDS)
        ]
    alone, together = map(median, zip(*rates, strict=True))
    report.table(
        "Writes a second, each writer a process on the same machine (target: a ratio of at least 2)",
        ["graph", "1 writer", f"{WRITERS} writers", "ratio"],
        [[graph.label, alone, together, together / alone]],
    )


def write_latency(graph: Loaded) -> list[object]:
    connection, keys = graph.connection, count()
    with scratch_folder() as folder, lmdb.open(str(folder), lib_version=0) as environment:

        def commit() -> None:
            with environment.begin(write=True) as txn:
                txn.put(next(keys).to_bytes(8), bytes(32))

        times = [
            (milliseconds(connection.write, edit), milliseconds(connection.health), milliseconds(commit))
            for edit in graph.edits
        ]
    write, call, bare = map(median, zip(*times, strict=True))
    return [graph.label, write, call, bare, write / (call + bare), mean(row[0] for row in times)]


def memory_row(graph: Loaded, after_import: int) -> list[object]:
    target = 30 * graph.client.status().edges + 200 * graph.vertices + graph.name_bytes
    above = [after_import - graph.empty_memory, memory(graph.daemon) - graph.empty_memory]
    return [graph.label, *(size / 1e6 for size in (graph.empty_memory, *above, target)), max(above) / target]


def throughput(graph: Loaded, edits: list[Edit], writers: int) -> float:
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(writers + 1)
    processes = [
        context.Process(target=_write, args=(graph.daemon.address, edits[i::writers], barrier), daemon=True)
        for i in range(writers)
    ]
    before = graph.client.status().revision
    for process in processes:
        process.start()
    barrier.wait(120)
    start = time.perf_counter()
    barrier.wait(120)
    seconds = time.perf_counter() - start
    for process in processes:
        process.join()
    assert graph.client.status().revision == before + len(edits)
    return len(edits) / seconds


def _write(address: str, edits: list[Edit], barrier: Barrier) -> None:
    connection = Connection(address)
    barrier.wait()
    for edit in edits:
        connection.write(edit)
    barrier.wait()
