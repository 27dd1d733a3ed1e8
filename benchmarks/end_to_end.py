"""The real graphs through a real daemon, from their files, with every answer checked and every step timed."""

import subprocess
import time
from collections.abc import Callable

import numpy as np

from benchmarks import graphs
from benchmarks.daemons import scratch_folder
from benchmarks.harness import Report, timed, worst_error
from rankd.daemon.client import Client
from tests import oracle
from tests.daemon.daemons import RANKD, DaemonProcess, environment

FILES = (
    "web-Google-scc.txt.gz",
    "cnr-2000.txt.gz",
    "soc-Epinions1.txt.gz",
    "cit-HepPh.txt.gz",
    "sx-mathoverflow.txt.gz",
    "soc-sign-bitcoinotc.csv.gz",
    "wikispeedia-links.tsv",
)
CHANGES = 500
TOLERANCE = 1e-6


def run(report: Report) -> None:
    if not (graphs.SHARED / "graphs").is_dir():
        report.note("Skipped: RANKD_SHARED names no folder with the real graphs.")
        return
    with scratch_folder() as folder, DaemonProcess(folder) as daemon, daemon.client() as client:
        rows = [imported(daemon, client, file) for file in FILES]
    header = ["file", "vertices", "edges", "SCCs", "CACs", "levels", "largest component"]
    report.table(
        "`rankd import`, whole process. Each row agrees with the graphs' published answers",
        [*header, "top vertex", "its rank", "sum of ranks", "seconds"],
        rows,
    )
    report.table(
        "A life of cnr-2000. After each step every rank is compared with a power series",
        ["step", "seconds", "worst relative error", "revision"],
        life_cycle(),
    )


def import_file(daemon: DaemonProcess, file: str) -> None:
    command = [
        *RANKD,
        "import",
        str(graphs.SHARED / "graphs" / file),
        "--replace",
        "--address",
        daemon.address,
    ]
    subprocess.run(command, check=True, capture_output=True, env=environment())


def imported(daemon: DaemonProcess, client: Client, file: str) -> list[object]:
    seconds = timed(lambda: import_file(daemon, file))
    status, (top,) = client.status(), client.top(1)
    counts = [
        status.vertices,
        status.edges,
        status.sccs,
        status.cacs,
        status.levels,
        status.largest_component,
    ]

    lines = (graphs.SHARED / "README.md").read_text().splitlines()
    row = next(line for line in lines if line.startswith(f"| {file} |"))
    *expected_counts, vertex, rank, total = row.replace("|", " ").replace(",", "").split()[1:]
    assert counts == list(map(int, expected_counts)), (file, counts)
    assert top.vertex == vertex.strip("`"), (file, top)
    np.testing.assert_allclose([top.rank, status.total_rank], [float(rank), float(total)], rtol=1e-8)
    return [file, *counts, top.vertex, f"{top.rank:.6f}", f"{status.total_rank:.4f}", seconds]


def life_cycle() -> list[list[object]]:
    """The file names its vertices 0 to n - 1, so a name is a position in the exact ranks."""
    pairs, random, rows = graphs.edges("cnr-2000"), np.random.default_rng(1), []
    n = int(pairs.max()) + 1
    added = random.integers(n, size=(CHANGES, 2))
    removed = random.choice(len(pairs), CHANGES, replace=False)

    def exact_ranks(edges: np.ndarray, damping: float = 0.85) -> np.ndarray:
        return oracle.series_ranks(graphs.to_matrix(edges, n), np.ones(n), damping)

    def check(step: str, seconds: float, client: Client, exact: np.ndarray) -> np.ndarray:
        table, ranks = client.to_pandas(), np.zeros(n)
        ranks[table["vertex"].astype(int)] = table["rank"]
        error, revision = worst_error(ranks, exact), client.status().revision
        assert error <= TOLERANCE, (step, error)
        assert not rows or revision >= rows[-1][-1]
        rows.append([step, seconds, error, revision])
        return ranks

    def one_by_one(write: Callable[[list[list[int]]], object], edges: np.ndarray) -> float:
        return timed(lambda: [write([edge]) for edge in edges.tolist()])

    with scratch_folder() as scratch:
        snapshot = scratch / "cnr.rankd"
        with DaemonProcess(scratch / "first") as daemon, daemon.client() as client:
            check("import", timed(lambda: import_file(daemon, "cnr-2000.txt.gz")), client, exact_ranks(pairs))
            seconds = one_by_one(client.remove_edges, pairs[removed])
            pairs = np.delete(pairs, removed, axis=0)
            check(f"remove {CHANGES} edges, one a call", seconds, client, exact_ranks(pairs))
            seconds, pairs = one_by_one(client.add_edges, added), np.concatenate((pairs, added))
            exact = exact_ranks(pairs)
            check(f"add {CHANGES} random edges, one a call", seconds, client, exact)

            start = time.perf_counter()
            records = [client.query_rank(v) for v in added[:, 1].tolist()]
            check(f"query {CHANGES} vertices", time.perf_counter() - start, client, exact)
            assert all(
                abs(record.rank - exact[int(record.vertex)]) <= record.error_bound for record in records
            )

            exact = exact_ranks(pairs, 0.9)
            check("recompute at damping 0.9", timed(lambda: client.recompute(damping=0.9)), client, exact)
            saved = check("snapshot", timed(lambda: client.snapshot(snapshot)), client, exact)

        with DaemonProcess(scratch / "second") as daemon, daemon.client() as client:
            restored = check(
                "restore into an empty store", timed(lambda: client.restore(snapshot)), client, exact
            )
            assert daemon.stop() == 0
        start = time.perf_counter()
        with DaemonProcess(scratch / "second") as daemon, daemon.client() as client:
            restarted = check("restart", time.perf_counter() - start, client, exact)
    assert np.array_equal(saved, restored) and np.array_equal(saved, restarted)
    return rows
