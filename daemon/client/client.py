"""`Client`: one method for each thing that the daemon does."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from rankd.daemon.api.addresses import DEFAULT_ADDRESS
from rankd.daemon.api.limits import PIECE_BYTES
from rankd.daemon.api.results import (
    Explanation,
    PersonalizedRecord,
    RankRecord,
    Status,
    WatchEvent,
    WriteResult,
)
from rankd.daemon.api.tokens import check_token
from rankd.daemon.client import replies, requests
from rankd.daemon.client.requests import Edge, Name, Seeds, VertexWeights
from rankd.daemon.client.transport import Item, Stream, Transport, tls_credentials
from rankd.protos import rankd_pb2 as pb
from rankd.storage.disk.atomic import atomic_file

if TYPE_CHECKING:
    import pandas
    import pyarrow

    from rankd.core.base.arrays import EdgeTable, RankTable

FilePath = str | os.PathLike[str]
Progress = Callable[[int, int | None], None]  # Bytes moved so far, and their total if it is known.


class Client:
    """A connection to a daemon. It is safe to share between threads, and outlives a restart of the daemon.

    A name is text, or an integer that stands for its decimal text. Each write is atomic, and durable once it
    returns. Every method takes a `timeout` in seconds, and raises only `RankdError`, or `OSError` for a file.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        timeout: float | None = None,
        token: str | None = None,
        tls: bool = False,
        tls_ca: FilePath | None = None,
        tls_cert: FilePath | None = None,
        tls_key: FilePath | None = None,
    ) -> None:
        """Connects on the first call.

        `address` is HOST:PORT or unix:PATH; by default RANKD_ADDRESS, else 127.0.0.1:50051. `timeout` is the
        deadline of each call that gives none, a watch aside. `token` is by default RANKD_TOKEN. `tls` trusts
        the public authorities and `tls_ca` one of your own; `tls_cert` and `tls_key` are for mutual TLS.
        """
        if address is None:
            address = os.environ.get("RANKD_ADDRESS") or DEFAULT_ADDRESS
        if token is None:
            token = os.environ.get("RANKD_TOKEN")
        files = [None if path is None else Path(path) for path in (tls_ca, tls_cert, tls_key)]
        credentials = tls_credentials(*files) if tls or any(files) else None
        self._transport = Transport(address, timeout, token and check_token(token, "token"), credentials)
        self._stub = self._transport.stub

    @property
    def address(self) -> str:
        return self._transport.address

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
        return replies.write_result(self._transport.call(self._stub.AddEdges, request, timeout))

    def remove_edges(self, edges: Iterable[Edge], *, timeout: float | None = None) -> WriteResult:
        """Remove edges and keep their vertices. A missing edge is counted, and is no error."""
        request = pb.RemoveEdgesRequest(edges=requests.edges(edges, "edges"))
        return replies.write_result(self._transport.call(self._stub.RemoveEdges, request, timeout))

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
        return replies.write_result(self._transport.call(self._stub.Apply, request, timeout))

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

        return replies.write_result(self._transport.upload(self._stub.Import, pieces(), timeout))

    def recompute(
        self, damping: float | None = None, tolerance: float | None = None, *, timeout: float | None = None
    ) -> WriteResult:
        """Solve from scratch. A damping or a tolerance becomes the store's setting."""
        request = pb.RecomputeRequest(
            damping=requests.optional_number(damping, "damping"),
            tolerance=requests.optional_number(tolerance, "tolerance"),
        )
        return replies.write_result(self._transport.call(self._stub.Recompute, request, timeout))

    def query_rank(self, vertex: Name, *, timeout: float | None = None) -> RankRecord:
        """The vertex's rank, or `VertexNotFoundError`."""
        request = pb.QueryRankRequest(vertex=requests.name(vertex, "vertex"))
        reply = self._transport.call(self._stub.QueryRank, request, timeout)
        return replies.rank_record(reply.record, reply.revision)

    def query_ranks(self, vertices: Iterable[Name], *, timeout: float | None = None) -> dict[str, RankRecord]:
        """The records by name, from one revision and in the order asked. Unknown names are left out."""
        request = pb.QueryRanksRequest(vertices=requests.names(vertices, "vertices"))
        reply = self._transport.call(self._stub.QueryRanks, request, timeout)
        return {record.vertex: record for record in replies.rank_records(reply)}

    def top(self, k: int = 10, *, timeout: float | None = None) -> list[RankRecord]:
        """The best `k`, ties by name."""
        request = pb.TopRanksRequest(k=requests.whole_number(k, "k"))
        return replies.rank_records(self._transport.call(self._stub.TopRanks, request, timeout))

    def export(self, *, timeout: float | None = None) -> Stream[RankRecord]:
        """Every vertex's record, as of this call, however slowly the iterator is read."""
        return self._export(replies.exported_records, timeout)

    def export_tables(self, *, timeout: float | None = None) -> Stream[tuple[int, "RankTable"]]:
        """Internal: `export` as columns, each table with its revision. An empty graph gives an empty one."""
        from rankd.daemon.api.columns import unpack_ranks

        return self._export(lambda reply: [(reply.revision, unpack_ranks(reply.columns))], timeout)

    def to_arrow(self, *, timeout: float | None = None) -> "pyarrow.Table":
        """Every vertex's record, as a table."""
        from rankd.daemon.client.columnar import to_arrow

        with self.export_tables(timeout=timeout) as tables:
            return to_arrow(tables)

    def to_pandas(self, *, timeout: float | None = None) -> "pandas.DataFrame":
        """Every vertex's record, as a data frame."""
        return self.to_arrow(timeout=timeout).to_pandas()

    def status(self, *, timeout: float | None = None) -> Status:
        """The graph's revision, size, partition and settings."""
        return replies.status(self._transport.call(self._stub.Status, pb.StatusRequest(), timeout))

    def explain(self, vertex: Name, k: int = 10, *, timeout: float | None = None) -> Explanation:
        """The vertex's own weight, the `k` largest contributions of its in-edges, and the rest."""
        request = pb.ExplainRequest(vertex=requests.name(vertex, "vertex"), k=requests.whole_number(k, "k"))
        return replies.explanation(self._transport.call(self._stub.Explain, request, timeout))

    def personalized(
        self,
        seeds: Seeds,
        k: int = 10,
        *,
        vertices: Iterable[Name] | None = None,
        tolerance: float | None = None,
        timeout: float | None = None,
    ) -> list[PersonalizedRecord]:
        """The best `k`, or else the named `vertices`, as seen from `{seed: weight}` or a list of seeds."""
        request = pb.PersonalizedRankRequest(
            seeds=requests.seeds(seeds),
            k=requests.whole_number(k, "k"),
            vertices=None if vertices is None else requests.names(vertices, "vertices"),
            tolerance=requests.optional_number(tolerance, "tolerance"),
        )
        records = replies.personalized_records(
            self._transport.call(self._stub.PersonalizedRank, request, timeout)
        )
        return records if vertices is None or request.vertices else []

    def watch(
        self,
        vertices: Iterable[Name] = (),
        *,
        top: int = 0,
        threshold: float = 0.0,
        timeout: float | None = None,
    ) -> Stream[WatchEvent]:
        """The state of `vertices` or of the `top` ones: as of this call, then after each change.

        A change is a vertex that comes or goes, or a rank that moves by more than the relative `threshold`.
        """
        request = pb.WatchRequest(
            vertices=requests.names(vertices, "vertices"),
            top=requests.whole_number(top, "top"),
            threshold=requests.number(threshold, "threshold"),
        )
        timeout = math.inf if timeout is None else timeout
        return self._transport.download(
            self._stub.Watch, request, timeout, lambda r: [replies.watch_event(r)]
        )

    def snapshot(
        self, path: FilePath, *, progress: Progress | None = None, timeout: float | None = None
    ) -> int:
        """Save one revision to a private file, which appears only when whole. Returns the revision."""
        request, received = pb.SnapshotRequest(), 0
        with (
            atomic_file(path) as file,
            self._transport.download(self._stub.Snapshot, request, timeout, lambda r: [r.data]) as pieces,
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
                while data := file.read(PIECE_BYTES):
                    yield pb.RestoreRequest(data=data, only_if_empty=only_if_empty)
                    sent += len(data)
                    if progress:
                        progress(sent, total)
                yield pb.RestoreRequest(commit=True, only_if_empty=only_if_empty)

            return replies.write_result(self._transport.upload(self._stub.Restore, pieces(), timeout))

    def _export(
        self, items: Callable[[pb.ExportRanksResponse], Iterable[Item]], timeout: float | None
    ) -> Stream[Item]:
        return self._transport.download(
            self._stub.ExportRanks, pb.ExportRanksRequest(columns=True), timeout, items
        )
