"""How long the daemon takes to be ready again, after a clean stop and after a crash."""

import shutil
import time
from pathlib import Path
from statistics import median

from benchmarks import graphs
from benchmarks.daemons import loaded, scratch_folder
from benchmarks.harness import Report, in_turn
from rankd.core import pagerank
from tests.daemon.daemons import DaemonProcess

GRAPH = "web-Google-scc"
CHANGES = 3300  # Just short of a checkpoint on this graph, so that the log is about as long as it gets.
ROUNDS = 5


def run(report: Report) -> None:
    adjacency = graphs.matrix(GRAPH)
    pagerank(adjacency)
    solve = in_turn({"solve": lambda: pagerank(adjacency)})["solve"]

    with scratch_folder() as scratch:
        empty, clean, crashed = scratch / "empty", scratch / "clean", scratch / "crashed"
        with loaded(GRAPH, CHANGES) as graph:
            for edit in graph.edits:
                graph.connection.write(edit)
            graph.daemon.kill()
            shutil.copytree(graph.folder, crashed)
            shutil.copytree(graph.folder, clean)
        with DaemonProcess(clean) as daemon, daemon.client() as client:
            replayed = daemon.wait_for(r"replaying the changes from revision (\d+) to (\d+)")
            top = client.top(1000)
            assert daemon.stop() == 0
        with DaemonProcess(clean) as daemon, daemon.client() as client:
            assert "replaying" not in daemon.log
            assert [(r.vertex, r.rank) for r in client.top(1000)] == [(r.vertex, r.rank) for r in top]

        times = [[seconds_to_start(folder) for folder in (empty, clean, crashed)] for _ in range(ROUNDS)]
    base, after_stop, after_crash = map(median, zip(*times, strict=True))
    writes = int(replayed[2]) - int(replayed[1]) + 1
    report.table(
        f"Seconds until ready on {graph.label}, where a full solve takes {solve:.3g} s",
        ["store", "start", "above an empty store's", "target"],
        [
            ["empty", base, 0.0, ""],
            ["after a clean stop", after_stop, after_stop - base, 2.0],
            [f"after a crash, {writes:,} writes in the log", after_crash, after_crash - base, 2 + 2 * solve],
        ],
    )


def seconds_to_start(folder: Path) -> float:
    """The daemon is then killed, so that the store stays as it was."""
    start = time.perf_counter()
    with DaemonProcess(folder) as daemon, daemon.client() as client:
        client.status()
        return time.perf_counter() - start
