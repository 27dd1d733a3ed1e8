"""`Client`: one method for each thing that the daemon does."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from rankd.daemon.api.addresses import DEFAULT_ADDRESS, split_addresses
from rankd.daemon.api.limits import CHUNK_BYTES
from rankd.daemon.api.results import (
    WriteResult,
)
from rankd.daemon.api.tokens import check_token
from rankd.daemon.client import replies, requests
from rankd.daemon.client.channel import Channel, tls_credentials
from rankd.daemon.client.graphs import Graphs
from rankd.daemon.client.reads import Reads
from rankd.daemon.client.requests import Edge, Name, VertexWeights
from rankd.daemon.client.transport import DEFAULT_GRAPH, Transport
from rankd.protos import rankd_pb2 as pb
from rankd.storage.disk.atomic import atomic_file

if TYPE_CHECKING:
    from rankd.core.base.arrays import EdgeTable

FilePath = str | os.PathLike[str]
Progress = Callable[[int, int | None], None]  # Bytes moved so far, and their total if it is known.


class Client(Reads, Graphs):
    """A connection to a daemon. It is safe to share between threads, and outlives a restart of the daemon.

    A name is text, or an integer that stands for its decimal text. Each write is atomic, and durable once it
    returns. Every method takes a `timeout` in seconds, and raises only `RankdError`, or `OSError` for a file.
    """

    def __init__(
        self,
        address: str | Sequence[str] | None = None,
        *,
        graph: str | None = None,
        timeout: float | None = None,
        token: str | None = None,
        tls: bool = False,
        tls_ca: FilePath | None = None,
        tls_cert: FilePath | None = None,
        tls_key: FilePath | None = None,
    ) -> None:
        """Connects on the first call.

        `address` is HOST:PORT or unix:PATH; by default RANKD_ADDRESS, else 127.0.0.1:50051. Several, in a
        list or with commas between them, are replicas: reads are spread over them, and move on from one that
        is lost. `graph` is the graph of every call; by default RANKD_GRAPH, else `default`. `timeout` is the
        deadline of each call that gives none, a watch aside. `token` is by default RANKD_TOKEN. `tls` trusts
        the public authorities and `tls_ca` one of your own; `tls_cert` and `tls_key` are for mutual TLS.
        """
        if address is None:
            address = os.environ.get("RANKD_ADDRESS") or DEFAULT_ADDRESS
        if graph is None:
            graph = os.environ.get("RANKD_GRAPH") or DEFAULT_GRAPH
        if token is None:
            token = os.environ.get("RANKD_TOKEN")
        files = [None if path is None else Path(path) for path in (tls_ca, tls_cert, tls_key)]
        credentials = tls_credentials(*files) if tls or any(files) else None
        token = token and check_token(token, "token")
        channels = [Channel(each, token, credentials) for each in split_addresses(address)]
        self._transport = Transport(channels, requests.graph_name(graph), timeout)

    @property
    def address(self) -> str:
        return self._transport.address

    @property
    def graph(self) -> str:
        return self._transport.graph

    def close(self) -> None:
        """Cancel the calls under way and drop the connection."""
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def wait_until_ready(self, timeout: float = 120.0) -> None:
        """Return once the daemon serves, or raise the last `UnavailableError`."""
        self._transport.wait_until_ready(timeout)

    def add_edges(self, edges: Iterable[Edge], *, timeout: float | None = None) -> WriteResult:
        """Add `(source, target)` or `(source, target, weight)` edges. For millions of them, use `load`."""
        request = pb.AddEdgesRequest(edges=requests.edges(edges, "edges"))
        return replies.write_result(self._transport.call("AddEdges", request, timeout))

    def remove_edges(self, edges: Iterable[Edge], *, timeout: float | None = None) -> WriteResult:
        """Remove edges and keep their vertices. A missing edge is counted, and is no error."""
        request = pb.RemoveEdgesRequest(edges=requests.edges(edges, "edges"))
        return replies.write_result(self._transport.call("RemoveEdges", request, timeout))

    def set_vertex_weights(self, weights: VertexWeights, *, timeout: float | None = None) -> WriteResult:
        """Set `{vertex: weight}`, adding the vertices that are new."""
        return self.apply(vertex_weights=weights, timeout=timeout)

    def remove_vertices(self, vertices: Iterable[Name], *, timeout: float | None = None) -> WriteResult:
        """Remove vertices with all their edges."""
        return self.apply(remove_vertices=vertices, timeout=timeout)

    def apply(
        self,
        *,
        remove_edges: Iterable[Edge] = (),
        remove_vertices: Iterable[Name] = (),
        add_edges: Iterable[Edge] = (),
        vertex_weights: VertexWeights = (),
        if_revision: int | None = None,
        timeout: float | None = None,
    ) -> WriteResult:
        """Make all these changes as one, in this order, and only if the graph is at `if_revision`."""
        weights = requests.weighted_names(vertex_weights, "vertex_weights")
        request = pb.ApplyRequest(
            remove_edges=requests.edges(remove_edges, "remove_edges"),
            remove_vertices=requests.names(remove_vertices, "remove_vertices"),
            add_edges=requests.edges(add_edges, "add_edges"),
            vertex_weights=[pb.VertexWeight(vertex=vertex, weight=weight) for vertex, weight in weights],
            if_revision=None
            if if_revision is None
            else requests.whole_number(if_revision, "if_revision", 64),
        )
        return replies.write_result(self._transport.call("Apply", request, timeout))

    def load(
        self,
        edges: Any,
        replace: bool = False,
        *,
        progress: Progress | None = None,
        timeout: float | None = None,
        **options: Any,
    ) -> WriteResult:
        """Import a NumPy array, a pandas or Arrow table or a NetworkX graph of any size, as one change."""
        from rankd.daemon.client.columnar import to_edge_table

        return self.import_table(to_edge_table(edges, **options), replace, progress, timeout=timeout)

    def import_table(
        self,
        table: "EdgeTable",
        replace: bool = False,
        progress: Progress | None = None,
        *,
        timeout: float | None = None,
    ) -> WriteResult:
        """Internal: `load`, for edges that are already columns."""
        from rankd.daemon.api.columns import pack_edges, packed_size

        def pieces() -> Iterator[pb.ImportRequest]:
            sent, total = 0, packed_size(table)
            for columns in pack_edges(table):
                yield pb.ImportRequest(columns=columns)
                if progress:
                    sent += columns.ByteSize()
                    progress(min(sent, total), total)
            yield pb.ImportRequest(replace=replace, commit=True)

        return replies.write_result(self._transport.upload("Import", pieces(), timeout))

    def recompute(
        self, damping: float | None = None, tolerance: float | None = None, *, timeout: float | None = None
    ) -> WriteResult:
        """Solve from scratch. A damping or a tolerance becomes the store's setting."""
        request = pb.RecomputeRequest(
            damping=requests.optional_number(damping, "damping"),
            tolerance=requests.optional_number(tolerance, "tolerance"),
        )
        return replies.write_result(self._transport.call("Recompute", request, timeout))

    def snapshot(
        self, path: FilePath, *, progress: Progress | None = None, timeout: float | None = None
    ) -> int:
        """Save one revision to a private file, which appears only when whole. Returns the revision."""
        request, received = pb.SnapshotRequest(), 0
        with (
            atomic_file(path) as file,
            self._transport.download("Snapshot", request, timeout, lambda r: [r.data]) as pieces,
        ):
            for data in pieces:
                received += file.write(data)
                if progress:
                    progress(received, None)
        return pieces.revision

    def restore(
        self,
        path: FilePath,
        *,
        only_if_empty: bool = False,
        progress: Progress | None = None,
        timeout: float | None = None,
    ) -> WriteResult:
        """Replace the graph and its settings with a snapshot. A damaged one changes nothing."""
        with open(path, "rb") as file:

            def pieces() -> Iterator[pb.RestoreRequest]:
                sent, total = 0, os.fstat(file.fileno()).st_size or None
                while data := file.read(CHUNK_BYTES):
                    yield pb.RestoreRequest(data=data, only_if_empty=only_if_empty)
                    sent += len(data)
                    if progress:
                        progress(sent, total)
                yield pb.RestoreRequest(commit=True, only_if_empty=only_if_empty)

            return replies.write_result(self._transport.upload("Restore", pieces(), timeout))
