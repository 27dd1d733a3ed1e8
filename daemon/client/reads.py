"""The methods of `Client` that read a graph."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from rankd.daemon.api.results import (
    Explanation,
    PersonalizedRecord,
    RankRecord,
    Status,
    WatchEvent,
)
from rankd.daemon.client import replies, requests
from rankd.daemon.client.requests import Name, Seeds
from rankd.daemon.client.transport import Calls, Item, Stream
from rankd.protos import rankd_pb2 as pb

if TYPE_CHECKING:
    import pandas
    import pyarrow

    from rankd.core.base.arrays import RankTable


class Reads(Calls):
    def query_rank(self, vertex: Name, *, timeout: float | None = None) -> RankRecord:
        """The vertex's rank, or `VertexNotFoundError`."""
        request = pb.QueryRankRequest(vertex=requests.name(vertex, "vertex"))
        reply = self._transport.call("QueryRank", request, timeout)
        return replies.rank_record(reply.record, reply.revision)

    def query_ranks(self, vertices: Iterable[Name], *, timeout: float | None = None) -> dict[str, RankRecord]:
        """The records by name, from one revision and in the order asked. Unknown names are left out."""
        request = pb.QueryRanksRequest(vertices=requests.names(vertices, "vertices"))
        reply = self._transport.call("QueryRanks", request, timeout)
        return {record.vertex: record for record in replies.rank_records(reply)}

    def top(self, k: int = 10, *, timeout: float | None = None) -> list[RankRecord]:
        """The best `k`, ties by name."""
        request = pb.TopRanksRequest(k=requests.whole_number(k, "k"))
        return replies.rank_records(self._transport.call("TopRanks", request, timeout))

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
        return replies.status(self._transport.call("Status", pb.StatusRequest(), timeout))

    def explain(self, vertex: Name, k: int = 10, *, timeout: float | None = None) -> Explanation:
        """The vertex's own weight, the `k` largest contributions of its in-edges, and the rest."""
        request = pb.ExplainRequest(vertex=requests.name(vertex, "vertex"), k=requests.whole_number(k, "k"))
        return replies.explanation(self._transport.call("Explain", request, timeout))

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
        records = replies.personalized_records(self._transport.call("PersonalizedRank", request, timeout))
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
        return self._transport.download("Watch", request, timeout, lambda r: [replies.watch_event(r)])

    def _export(
        self, items: Callable[[pb.ExportRanksResponse], Iterable[Item]], timeout: float | None
    ) -> Stream[Item]:
        return self._transport.download("ExportRanks", pb.ExportRanksRequest(columns=True), timeout, items)
