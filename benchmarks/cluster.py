"""The solve on a local Dask cluster against one machine's, on ten joined copies of cnr-2000."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Workers import this module to run `_held_mib`, so the heavy imports wait inside the functions.

WORKER_COUNTS = (2, 4)
# The paper joins its copies by 20 edges. With many more, every shard depends on every other.
JOINING_EDGES = (20, 100_000)
ESTIMATED_EDGES = 10**10


def run(report) -> None:
    from benchmarks import graphs
    from benchmarks.reading import installed_environment, write_pairs

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environment = installed_environment(folder)
        (folder / "tiny").write_text("a b\nb a\n")
        for workers in (0, 2):  # Fills the caches.
            _process(folder / "tiny", folder / f"tiny-{workers}", workers, environment)
        for joins in JOINING_EDGES:
            graph = graphs.copies(graphs.matrix("cnr-2000"), 10, joins)
            write_pairs(graphs.to_pairs(graph), path := folder / "edges.tsv")
            runs = {n: _process(path, folder / f"{joins}-{n}", n, environment) for n in (0, *WORKER_COUNTS)}
            for workers in WORKER_COUNTS:
                runs[workers]["difference"] = _difference(
                    folder / f"{joins}-{workers}", folder / f"{joins}-0"
                )
            title = f"Ten copies of {graphs.label('cnr-2000')} joined by {joins:,} random edges"
            _tabulate(report, f"{title}: {graph.shape[0]:,} vertices, {graph.nnz:,} edges", runs, graph.nnz)


def _tabulate(report, title: str, runs: dict[int, dict], edges: int) -> None:
    alone, clusters = runs[0], [runs[workers] for workers in WORKER_COUNTS]

    def row(name, value, one_machine=""):
        return [name, one_machine, *map(value, clusters)]

    def each(values):
        return ", ".join(f"{value:,.0f}" for value in values)

    rows = [
        row("s from file to result, whole process", lambda r: r["seconds"], alone["seconds"]),
        row("times one machine's", lambda r: r["seconds"] / alone["seconds"]),
        *(row(f"s {phase}", lambda r, phase=phase: r["phases"][phase]) for phase in clusters[0]["phases"]),
        row("edges that cross", lambda r: r["crossing"]),
        row("rounds", lambda r: r["rounds"]),
        row("bytes exchanged per round", lambda r: r["round_bytes"]),
        row("MiB of edges held, each worker", lambda r: each(r["edge_mib"])),
        row("MiB of all task results held, each worker", lambda r: each(r["held_mib"])),
        row("peak MiB, each worker", lambda r: each(r["worker_peaks"])),
        row("peak MiB, driver with scheduler", lambda r: r["peak"], alone["peak"]),
        row("largest relative difference from one machine", lambda r: f"{r['difference']:.1e}"),
    ]
    report.table(title, ["", "one machine", *(f"{n} workers" for n in WORKER_COUNTS)], rows)

    last, scale = clusters[-1], ESTIMATED_EDGES / edges
    working = sum(last["worker_peaks"]) - sum(last["worker_idle"])
    core_seconds = (last["phases"]["loading"] + last["phases"]["in rounds"]) * len(os.sched_getaffinity(0))
    report.note(
        f"From {WORKER_COUNTS[0]} workers to {WORKER_COUNTS[-1]}, the most edge bytes on a worker fall to "
        f"{max(last['edge_mib']) / max(clusters[0]['edge_mib']):.2f} of what they were. "
        f"Scaled by {scale:.0f} to {ESTIMATED_EDGES:,} edges (an estimate): workers hold "
        f"{sum(last['held_mib']) * scale / 1024:,.0f} GiB and peak at {working * scale / 1024:,.0f} GiB; "
        f"{last['round_bytes'] * scale / 2**30:.2f} GiB a round; "
        f"{core_seconds * scale / 3600:.1f} core-hours. "
        f"One machine would peak at {alone['peak'] * scale / 1024:,.0f} GiB."
    )


def _difference(ours: Path, theirs: Path) -> float:
    import pyarrow.parquet as pq

    ranks, reference = (pq.read_table(path).sort_by("vertex") for path in (ours, theirs))
    if not ranks["vertex"].equals(reference["vertex"]):
        raise RuntimeError("the cluster's vertices are not one machine's")
    return float(abs(ranks["rank"].to_numpy() / reference["rank"].to_numpy() - 1).max())


def _process(path: Path, output: Path, workers: int, environment: dict[str, str]) -> dict:
    arguments = [sys.executable, "-c", "from benchmarks.cluster import _measure; _measure()", path, output]
    start = time.perf_counter()
    done = subprocess.run([*arguments, str(workers)], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout) | {"seconds": time.perf_counter() - start}


def _measure() -> None:
    """Do what `rankd rank` does, on so many local workers or with 0 on none, and print the figures."""
    path, output, workers = sys.argv[1:]
    if int(workers):
        figures = _on_cluster(path, Path(output), int(workers))
    else:
        from rankd.daemon.cli import run as rankd

        if rankd(["rank", path, "--output", output, "--format", "parquet"]):
            sys.exit(1)
        figures = {}
    print(json.dumps(figures | {"peak": _memory_mib("VmHWM")}))


def _on_cluster(path: str, output: Path, workers: int) -> dict:
    marks = [time.perf_counter()]
    from rankd.core.base.rules import FULL_SOLVE_TOLERANCE, Settings
    from rankd.daemon.batch.cluster.connection import connect
    from rankd.daemon.batch.cluster.loading import load
    from rankd.daemon.batch.cluster.output import write_folder
    from rankd.daemon.batch.cluster.rounds import iterate
    from rankd.daemon.batch.local.ranking import load_kernels
    from rankd.storage.formats.options import ReadOptions

    settings = Settings(tolerance=FULL_SOLVE_TOLERANCE)
    load_kernels()
    with connect("local", workers) as cluster:

        def on_workers(function, *arguments):
            return list(cluster.client.run(function, *arguments).values())

        idle = on_workers(_memory_mib, "VmRSS")
        marks.append(time.perf_counter())
        graph = load(cluster, [path], ReadOptions(), settings)
        marks.append(time.perf_counter())
        solved = iterate(cluster, graph, settings, lambda done: None)
        marks.append(time.perf_counter())
        write_folder(cluster, graph, solved, None, output)
        marks.append(time.perf_counter())
        edge_mib, held_mib = zip(*on_workers(_held_mib), strict=True)
        phases = ("starting", "loading", "in rounds", "writing")
        return {
            "phases": {phase: marks[i + 1] - marks[i] for i, phase in enumerate(phases)},
            "crossing": sum(stats.crossing_edges for stats in graph.shard_stats),
            "rounds": solved.rounds,
            "round_bytes": solved.round_bytes,
            "edge_mib": edge_mib,
            "held_mib": held_mib,
            "worker_idle": idle,
            "worker_peaks": on_workers(_memory_mib, "VmHWM"),
        }


def _held_mib(dask_worker) -> tuple[float, float]:
    """The edges in every shard on this worker, copies included, and all of its results."""
    from dask.sizeof import sizeof

    from rankd.daemon.batch.cluster.shards import Shard

    results = list(dask_worker.data.values())
    graphs = [result.prepared.inward for result in results if isinstance(result, Shard)]
    return sum(g.targets.nbytes + g.weights.nbytes for g in graphs) / 2**20, sum(map(sizeof, results)) / 2**20


def _memory_mib(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return int(next(line for line in lines if line.startswith(field)).split()[1]) / 1024
