"""Ten million events: the bound, the partition, and memory and store size in step with the graph."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from benchmarks import graphs
from benchmarks.daemons import memory, scratch_folder
from benchmarks.harness import Report, worst_error
from rankd.core import partition
from rankd.daemon.client import Client
from tests import oracle
from tests.daemon.daemons import DaemonProcess

ROUNDS, ROUND_EVENTS = 10, 1_000_000
WINDOW_EVENTS = 1_000_000
IMPORTS = 5  # Resident memory varies from one to the next by some 10 bytes an edge.
HEADER = ["million events", "vertices", "edges", "memory above an empty daemon's, MB", "store, MB"]


def run(report: Report) -> None:
    with scratch_folder() as folder:
        increments(report, folder / "increments")
        new_names(report, folder / "names")
    history_memory(report)


def soak(
    daemon: DaemonProcess, client: Client, events: Callable[[int], pa.Table], **columns: str
) -> list[list[object]]:
    empty, rows = memory(daemon), []
    with client.ingest(producer="soak") as feed:
        for done in range(1, ROUNDS + 1):
            feed.send(events(done - 1), op="increment", **columns)
            if done % 2 == 0:
                feed.flush(wait="ranked")
                above, status = memory(daemon) - empty, client.status()
                rows.append([done, status.vertices, status.edges, above / 1e6, status.store_bytes / 1e6])
    return rows


def increments(report: Report, folder: Path) -> None:
    """Each event adds 1 or -1 to a random edge of a social graph, so edges keep coming and going."""
    pairs, random = graphs.to_pairs(graphs.matrix("soc-Epinions1")), np.random.default_rng(1)
    weights, size = [0] * len(pairs), int(pairs.max()) + 1

    def events(_: int) -> pa.Table:
        chosen, deltas = random.integers(len(pairs), size=ROUND_EVENTS), random.choice([1, -1], ROUND_EVENTS)
        for edge, delta in zip(chosen.tolist(), deltas.tolist(), strict=True):
            weights[edge] = max(weights[edge] + delta, 0)
        return pa.table({"source": pairs[chosen, 0], "target": pairs[chosen, 1], "weight": deltas})

    with DaemonProcess(folder) as daemon, daemon.client() as client:
        report.table(
            f"Increments of 1 and -1 on the edges of {graphs.label('soc-Epinions1')}",
            HEADER,
            soak(daemon, client, events),
        )
        served, edges = client.to_pandas(), client.status().edges
    matrix = sp.csr_array((np.array(weights, float), pairs.T.astype(np.int64)), (size, size))
    matrix.eliminate_zeros()
    ids, exact, found = (
        served["vertex"].astype(int).to_numpy(),
        oracle.series_ranks(matrix, np.ones(size)),
        partition(matrix),
    )
    matches = len({*zip(served["component"], found.component[ids], strict=True)})
    same = matches == served["component"].nunique() == len({*found.component[ids]}) and edges == matrix.nnz
    same &= bool((served["level"] == found.level[ids]).all())
    error = worst_error(served["rank"].to_numpy(), exact[ids])
    report.note(f"Worst error {error:.2e}. The partition is {'exact' if same else 'WRONG'}.")


def window_events(done: int) -> pa.Table:
    """One event a second, from a new name to one of the last 50,000. Every fourth event has a new name."""
    numbers = done * ROUND_EVENTS + np.arange(ROUND_EVENTS)
    targets = numbers // 4 - np.random.default_rng(done).integers(1, 50_000, ROUND_EVENTS)
    return pa.table({"source": 10**8 + numbers // 4, "target": 10**8 + targets, "time": 1.6e9 + numbers})


def new_names(report: Report, folder: Path) -> None:
    with (
        DaemonProcess(folder, "--ttl", f"{WINDOW_EVENTS}s", "--clock", "event") as daemon,
        daemon.client() as client,
    ):
        started = time.perf_counter()
        rows = soak(daemon, client, window_events, time="time")
    report.table(f"Ever-new names under a ttl that holds {WINDOW_EVENTS:,} events", HEADER, rows)
    report.note(f"That took {time.perf_counter() - started:.0f} s, with the pauses to measure.")


def history_memory(report: Report) -> None:
    pairs = graphs.to_pairs(graphs.matrix("cnr-2000"))
    deltas = np.random.default_rng(1).integers(1, 4, len(pairs))
    events = pa.table(
        {
            "source": pairs[:, 0],
            "target": pairs[:, 1],
            "weight": deltas,
            "time": 1.6e9 + np.arange(len(pairs)),
        }
    )

    def bytes_an_edge(flags: tuple[str, ...]) -> float:
        with (
            scratch_folder() as folder,
            DaemonProcess(folder, *flags, "--clock", "event") as daemon,
            daemon.client() as client,
        ):
            empty = memory(daemon)
            client.load(events, time="time")
            return (memory(daemon) - empty) / len(pairs)

    settings = (), ("--half-life", "7d"), ("--ttl", "90d"), ("--half-life", "7d", "--ttl", "90d")
    sizes = np.array([[bytes_an_edge(flags) for _ in range(IMPORTS)] for flags in settings])
    medians = np.median(sizes, axis=1)
    report.table(
        f"Bytes an edge on {graphs.label('cnr-2000')} with weights (target: at most 24 more)",
        ["settings", "least", "most", "median", "more than with neither"],
        [
            [" ".join(flags) or "neither", row.min(), row.max(), median, median - medians[0]]
            for flags, row, median in zip(settings, sizes, medians, strict=True)
        ],
    )
