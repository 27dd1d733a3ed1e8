"""What the benchmarks of the daemon share: real daemon processes with a graph in them, and the workload."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import grpc
import numpy as np
import psutil
from grpc_health.v1 import health_pb2, health_pb2_grpc

from benchmarks import graphs
from benchmarks.harness import RESULTS
from rankd.core.base.arrays import EdgeTable, Names
from rankd.daemon.client import Client
from rankd.protos import rankd_pb2 as pb
from rankd.protos.rankd_pb2_grpc import RankServiceStub
from tests.daemon.daemons import DaemonProcess

Edit = tuple[bool, str, str]  # Whether to add the edge or remove it, its source and its target.

TIDY_SECONDS = 1.5  # The daemon gives memory back within this of its last heavy work.


class Connection:
    """Calls through the generated stub, so that the health check and the RPCs pay for the same client."""

    def __init__(self, address: str) -> None:
        self.channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
        self.stub = RankServiceStub(self.channel)
        self._health = health_pb2_grpc.HealthStub(self.channel)
        self.health()

    def health(self) -> None:
        self._health.Check(health_pb2.HealthCheckRequest())

    def query(self, vertex: str) -> None:
        self.stub.QueryRank(pb.QueryRankRequest(vertex=vertex))

    def top(self) -> None:
        self.stub.TopRanks(pb.TopRanksRequest(k=10))

    def write(self, edit: Edit) -> None:
        add, source, target = edit
        edges = [pb.Edge(source=source, target=target)]
        if add:
            self.stub.AddEdges(pb.AddEdgesRequest(edges=edges))
        else:
            self.stub.RemoveEdges(pb.RemoveEdgesRequest(edges=edges))


@dataclass
class Loaded:
    """A daemon that holds a graph, less the edges that `edits` add back."""

    label: str
    folder: Path
    daemon: DaemonProcess
    client: Client
    connection: Connection
    edits: list[Edit]
    vertices: int
    name_bytes: int
    empty_memory: int

    def names(self, count: int) -> list[str]:
        return list(map(str, np.random.default_rng(2).integers(self.vertices, size=count)))


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Beside the results, since the system's temporary folder may be in memory, where a sync is free."""
    with tempfile.TemporaryDirectory(dir=RESULTS) as folder:
        yield Path(folder)


@contextmanager
def loaded(name: str, changes: int, copies: int = 1) -> Iterator[Loaded]:
    """With several copies the edits are those of one copy, each moved to a copy chosen at random."""
    adjacency, random = graphs.matrix(name), np.random.default_rng(1)
    pairs, n = graphs.to_pairs(adjacency), adjacency.shape[0]
    chosen = random.choice(len(pairs), changes, replace=False) + len(pairs) * random.integers(
        copies, size=changes
    )
    pairs = np.concatenate([pairs + i * n for i in range(copies)])
    edits = [(i % 2 == 0, str(u), str(v)) for i, (u, v) in enumerate(pairs[chosen].tolist())]
    sources, targets = np.delete(pairs, chosen[::2], axis=0).T.copy()
    names = Names.pack(b"%d" % v for v in range(n * copies))
    label = graphs.label(name) + (f", {copies} copies" if copies > 1 else "")

    with scratch_folder() as folder, DaemonProcess(folder) as daemon, daemon.client() as client:
        connection = Connection(daemon.address)
        empty = memory(daemon)
        client.import_table(EdgeTable(names, sources, targets, np.empty(0), sources[:0], np.empty(0)))
        with connection.channel:
            yield Loaded(label, folder, daemon, client, connection, edits, names.size, len(names.text), empty)


def memory(daemon: DaemonProcess) -> int:
    """Resident bytes."""
    time.sleep(TIDY_SECONDS)
    return psutil.Process(daemon.process.pid).memory_info().rss


def undone(edits: list[Edit]) -> list[Edit]:
    return [(not add, source, target) for add, source, target in edits]


def milliseconds(action: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    action(*arguments)
    return 1000 * (time.perf_counter() - start)
