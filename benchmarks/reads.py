"""Reads over gRPC: idle, during writes and a recompute, right after a write, and beside many watchers."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import cycle
from multiprocessing.synchronize import Event
from statistics import median

import numpy as np

from benchmarks.daemons import Connection, Edit, Loaded, loaded, milliseconds, undone
from benchmarks.harness import Report
from rankd.protos import rankd_pb2 as pb

CHANGES = 500
QUERIES = 4000
WATCHERS = 200
ROUNDS = 3

Background = Callable[[str, list[Edit], Event, Event], None]


def run(report: Report) -> None:
    with loaded("cnr-2000", CHANGES) as graph:
        query_latency(report, graph)
        beside_watchers(report, graph)
        tops = [top_after_write(graph)]
    with loaded("cnr-2000", CHANGES, copies=10) as graph:
        tops.append(top_after_write(graph))
    report.table(
        "Right after a write, medians in ms (target: a ratio of at most 3)",
        ["graph", "TopRanks(10)", "QueryRank", "ratio"],
        tops,
    )


def query_latency(report: Report, graph: Loaded) -> None:
    connection, names = graph.connection, graph.names(QUERIES)
    times = [(milliseconds(connection.query, name), milliseconds(connection.health)) for name in names]
    query, health = map(median, zip(*times, strict=True))
    report.table(
        "QueryRank, medians in ms (target: a ratio of at most 1.5)",
        ["graph", "QueryRank", "health check", "ratio"],
        [[graph.label, query, health, query / health]],
    )

    def percentiles() -> list[float]:
        return np.percentile([milliseconds(connection.query, name) for name in names], [50, 99]).tolist()

    idle = percentiles()
    rows = [["idle", *idle, 1.0]]
    for label, background in (("during writes", _keep_writing), ("during Recompute", _keep_recomputing)):
        with in_another_process(background, graph):
            busy = percentiles()
        rows.append([label, *busy, busy[1] / idle[1]])
    report.table(
        f"QueryRank on {graph.label}, in ms (target: p99 at most 10 times the idle p99)",
        ["daemon", "median", "p99", "p99 against idle"],
        rows,
    )


def beside_watchers(report: Report, graph: Loaded) -> None:
    connection, names = graph.connection, graph.names(CHANGES)

    def measure() -> list[tuple[float, float]]:
        """Leaves the graph as it was, so that both sides make the same changes."""
        return [
            (milliseconds(connection.write, edit), milliseconds(connection.query, name))
            for edit, name in zip(graph.edits + undone(graph.edits), cycle(names))
        ]

    alone, watched = [], []
    for _ in range(ROUNDS):
        alone += measure()
        with in_another_process(_keep_watching, graph):
            watched += measure()
    medians = zip(np.median(alone, axis=0).tolist(), np.median(watched, axis=0).tolist(), strict=True)
    report.table(
        f"{WATCHERS} idle watchers and a stalled one on {graph.label}, medians in ms (target: at most 1.3)",
        ["call", "no watcher", "with them", "ratio"],
        [[call, a, b, b / a] for call, (a, b) in zip(("write", "QueryRank"), medians, strict=True)],
    )


def top_after_write(graph: Loaded) -> list[object]:
    connection, tops, queries = graph.connection, [], []
    for i, (edit, name) in enumerate(zip(graph.edits + undone(graph.edits), cycle(graph.names(CHANGES)))):
        connection.write(edit)
        if i // 2 % 2:
            tops.append(milliseconds(connection.top))
        else:
            queries.append(milliseconds(connection.query, name))
    return [graph.label, median(tops), median(queries), median(tops) / median(queries)]


@contextmanager
def in_another_process(background: Background, graph: Loaded) -> Iterator[None]:
    """So that the measuring client does not share its GIL with the load."""
    context = multiprocessing.get_context("spawn")
    ready, stop = context.Event(), context.Event()
    process = context.Process(
        target=background, args=(graph.daemon.address, graph.edits, ready, stop), daemon=True
    )
    process.start()
    assert ready.wait(120)
    try:
        yield
    finally:
        stop.set()
        process.join()
    assert process.exitcode == 0


def _keep_writing(address: str, edits: list[Edit], ready: Event, stop: Event) -> None:
    connection = Connection(address)
    ready.set()
    while not stop.is_set():
        for edit in edits + undone(edits):
            connection.write(edit)


def _keep_recomputing(address: str, _: list[Edit], ready: Event, stop: Event) -> None:
    connection = Connection(address)
    ready.set()
    while not stop.is_set():
        connection.stub.Recompute(pb.RecomputeRequest())


def _keep_watching(address: str, edits: list[Edit], ready: Event, stop: Event) -> None:
    """The idle ones wait on five vertices each, or on the top ten, for a move that does not come. The stalled
    one asks for every move of the edited vertices, and reads none."""
    stub = Connection(address).stub
    requests = [
        pb.WatchRequest(top=10, threshold=10)
        if i % 10 == 0
        else pb.WatchRequest(vertices=[str(5 * i + j) for j in range(5)], threshold=10)
        for i in range(WATCHERS)
    ]
    requests.append(pb.WatchRequest(vertices=[target for _, _, target in edits]))
    streams = [stub.Watch(request) for request in requests]
    for stream in streams:
        next(stream)
    time.sleep(0.2)
    ready.set()
    stop.wait()
    for stream in streams:
        stream.cancel()
