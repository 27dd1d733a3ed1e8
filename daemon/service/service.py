"""`RankService`: turns each request into a call of the engine, and its answer into a reply."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import asdict
from itertools import chain
from typing import Any

from grpc import ServicerContext as Context

from rankd.core.base.arrays import RankTable
from rankd.core.errors import InvalidInputError
from rankd.daemon.api.columns import pack_ranks
from rankd.daemon.api.limits import Limits
from rankd.daemon.api.results import RankRecord, WriteResult
from rankd.daemon.engine import Engine
from rankd.daemon.engine.change import Change
from rankd.daemon.service.uploads import EdgeUpload, UploadBudget, until_commit
from rankd.protos import rankd_pb2 as pb

DEFAULT_K = 10
DEFAULT_PERSONALIZED_TOLERANCE = 1e-6

_KINDS = {"scc": pb.COMPONENT_KIND_SCC, "cac": pb.COMPONENT_KIND_CAC}


class Service:
    """One method for each RPC, under its name. `Dispatcher` does all that the methods have in common."""

    def __init__(self, engine: Engine, limits: Limits) -> None:
        self._engine = engine
        self._limits = limits
        self._uploads = UploadBudget(limits.max_upload_bytes)

    def AddEdges(self, request: pb.AddEdgesRequest, context: Context) -> pb.AddEdgesResponse:
        self._limits.check_items(len(request.edges))
        change = Change(add_edges=_weighted(request.edges), edges_field="edges")
        return pb.AddEdgesResponse(**_outcome(self._engine.write(change)))

    def RemoveEdges(self, request: pb.RemoveEdgesRequest, context: Context) -> pb.RemoveEdgesResponse:
        self._limits.check_items(len(request.edges))
        change = Change(remove_edges=_pairs(request.edges), edges_field="edges")
        return pb.RemoveEdgesResponse(**_outcome(self._engine.write(change)))

    def Apply(self, request: pb.ApplyRequest, context: Context) -> pb.ApplyResponse:
        edges = len(request.add_edges) + len(request.remove_edges)
        self._limits.check_items(edges + len(request.vertex_weights) + len(request.remove_vertices))
        change = Change(
            add_edges=_weighted(request.add_edges),
            remove_edges=_pairs(request.remove_edges),
            vertex_weights=((item.vertex, item.weight) for item in request.vertex_weights),
            remove_vertices=request.remove_vertices,
        )
        return pb.ApplyResponse(**_outcome(self._engine.write(change, _optional(request, "if_revision"))))

    def Import(self, pieces: Iterator[pb.ImportRequest], context: Context) -> pb.ImportResponse:
        with self._uploads.account() as charge:
            upload = EdgeUpload(self._limits, charge)
            for piece in until_commit(pieces):
                upload.add(piece)
            return pb.ImportResponse(**_outcome(self._engine.load(upload.take_table(), upload.replace)))

    def Recompute(self, request: pb.RecomputeRequest, context: Context) -> pb.RecomputeResponse:
        result = self._engine.recompute(_optional(request, "damping"), _optional(request, "tolerance"))
        return pb.RecomputeResponse(revision=result.revision, cost=_cost(result))

    def QueryRank(self, request: pb.QueryRankRequest, context: Context) -> pb.QueryRankResponse:
        record = self._engine.query(request.vertex)
        return pb.QueryRankResponse(revision=record.revision, record=_record(record))

    def QueryRanks(self, request: pb.QueryRanksRequest, context: Context) -> pb.QueryRanksResponse:
        self._limits.check_items(len(request.vertices))
        revision, table, missing = self._engine.query_many(list(request.vertices))
        return pb.QueryRanksResponse(revision=revision, ranks=_records(table), missing=missing)

    def TopRanks(self, request: pb.TopRanksRequest, context: Context) -> pb.TopRanksResponse:
        revision, table = self._engine.top(_optional(request, "k", DEFAULT_K))
        return pb.TopRanksResponse(revision=revision, ranks=_records(table))

    def ExportRanks(
        self, request: pb.ExportRanksRequest, context: Context
    ) -> Iterator[pb.ExportRanksResponse]:
        revision, tables = self._engine.export()
        empty = True
        for table in tables:
            empty = False
            if request.columns:
                yield pb.ExportRanksResponse(revision=revision, columns=pack_ranks(table))
            else:
                yield pb.ExportRanksResponse(revision=revision, ranks=_records(table))
        if empty:
            yield pb.ExportRanksResponse(revision=revision)

    def Status(self, request: pb.StatusRequest, context: Context) -> pb.StatusResponse:
        return pb.StatusResponse(**asdict(self._engine.status()))

    def Explain(self, request: pb.ExplainRequest, context: Context) -> pb.ExplainResponse:
        explanation = self._engine.explain(request.vertex, _optional(request, "k", DEFAULT_K))
        return pb.ExplainResponse(**asdict(explanation))

    def PersonalizedRank(
        self, request: pb.PersonalizedRankRequest, context: Context
    ) -> pb.PersonalizedRankResponse:
        self._limits.check_items(len(request.seeds) + len(request.vertices))
        revision, error_bound, records = self._engine.personalized(
            [(seed.vertex, _optional(seed, "weight", 1.0)) for seed in request.seeds],
            _optional(request, "k", DEFAULT_K),
            list(request.vertices),
            _optional(request, "tolerance", DEFAULT_PERSONALIZED_TOLERANCE),
            cancelled=lambda: not context.is_active(),
        )
        ranks = [
            pb.PersonalizedRecord(vertex=r.vertex, rank=r.rank, normalized=r.normalized) for r in records
        ]
        return pb.PersonalizedRankResponse(revision=revision, ranks=ranks, error_bound=error_bound)

    def Watch(self, request: pb.WatchRequest, context: Context) -> Iterator[pb.WatchResponse]:
        with closing(self._engine.watch(list(request.vertices), request.top, request.threshold)) as watcher:
            if not context.add_callback(watcher.close):  # The caller has gone already.
                return
            for event in watcher:
                yield pb.WatchResponse(
                    revision=event.revision, ranks=map(_record, event.ranks), gone=event.gone
                )

    def Snapshot(self, request: pb.SnapshotRequest, context: Context) -> Iterator[pb.SnapshotResponse]:
        revision, pieces = self._engine.snapshot()
        for data in pieces:
            yield pb.SnapshotResponse(revision=revision, data=data)

    def Restore(self, pieces: Iterator[pb.RestoreRequest], context: Context) -> pb.RestoreResponse:
        rest = until_commit(pieces)
        first = next(rest)
        with self._uploads.account() as charge:

            def data() -> Iterator[bytes]:
                for piece in chain([first], rest):
                    if piece.only_if_empty and not first.only_if_empty:
                        raise InvalidInputError("only_if_empty: must be set on the first message")
                    charge(piece.ByteSize())
                    yield piece.data

            return pb.RestoreResponse(**_outcome(self._engine.restore(data(), first.only_if_empty)))


def _optional(message: Any, field: str, default: float | None = None) -> Any:
    return getattr(message, field) if message.HasField(field) else default


def _pairs(edges: Iterable[pb.Edge]) -> Iterator[tuple[str, str]]:
    return ((edge.source, edge.target) for edge in edges)


def _weighted(edges: Iterable[pb.Edge]) -> Iterator[tuple[str, str, float]]:
    return ((edge.source, edge.target, edge.weight if edge.HasField("weight") else 1.0) for edge in edges)


def _outcome(result: WriteResult) -> dict[str, Any]:
    counts = pb.Counts(
        edges_added=result.edges_added,
        edges_removed=result.edges_removed,
        edges_reweighted=result.edges_reweighted,
        edges_unchanged=result.edges_unchanged,
        edges_missing=result.edges_missing,
        vertices_added=result.vertices_added,
        vertices_removed=result.vertices_removed,
        vertices_reweighted=result.vertices_reweighted,
        vertices_missing=result.vertices_missing,
    )
    return {"revision": result.revision, "counts": counts, "cost": _cost(result)}


def _cost(result: WriteResult) -> pb.Cost:
    return pb.Cost(
        components_visited=result.components_visited,
        vertices_reranked=result.vertices_reranked,
        edges_scanned=result.edges_scanned,
    )


def _record(record: RankRecord) -> pb.RankRecord:
    return pb.RankRecord(
        vertex=record.vertex,
        rank=record.rank,
        normalized=record.normalized,
        error_bound=record.error_bound,
        level=record.level,
        component=record.component,
        kind=_KINDS[record.kind],
        component_size=record.component_size,
    )


def _records(table: RankTable) -> Iterator[pb.RankRecord]:
    rows = zip(table.names.strings(), *(column.tolist() for column in table[1:]), strict=True)
    for vertex, rank, normalized, error_bound, level, component, cyclic, component_size in rows:
        yield pb.RankRecord(
            vertex=vertex,
            rank=rank,
            normalized=normalized,
            error_bound=error_bound,
            level=level,
            component=component,
            kind=pb.COMPONENT_KIND_SCC if cyclic else pb.COMPONENT_KIND_CAC,
            component_size=component_size,
        )
