"""The calls that read a graph."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict

from rankd.core.base.arrays import RankTable
from rankd.daemon.api.columns import pack_ranks
from rankd.daemon.api.results import RankRecord
from rankd.daemon.service.call import Call, optional
from rankd.protos import rankd_pb2 as pb

DEFAULT_K = 10
DEFAULT_PERSONALIZED_TOLERANCE = 1e-6

_KINDS = {"scc": pb.COMPONENT_KIND_SCC, "cac": pb.COMPONENT_KIND_CAC}


def query_rank(request: pb.QueryRankRequest, call: Call) -> pb.QueryRankResponse:
    record = call.engine.query(request.vertex)
    return pb.QueryRankResponse(revision=record.revision, record=_record(record))


def query_ranks(request: pb.QueryRanksRequest, call: Call) -> pb.QueryRanksResponse:
    call.limits.check_items(len(request.vertices))
    revision, table, missing = call.engine.query_many(list(request.vertices))
    return pb.QueryRanksResponse(revision=revision, ranks=_records(table), missing=missing)


def top_ranks(request: pb.TopRanksRequest, call: Call) -> pb.TopRanksResponse:
    revision, table = call.engine.top(optional(request, "k", DEFAULT_K))
    return pb.TopRanksResponse(revision=revision, ranks=_records(table))


def export_ranks(request: pb.ExportRanksRequest, call: Call) -> Iterator[pb.ExportRanksResponse]:
    revision, tables = call.engine.export()
    empty = True
    for table in tables:
        empty = False
        if request.columns:
            yield pb.ExportRanksResponse(revision=revision, columns=pack_ranks(table))
        else:
            yield pb.ExportRanksResponse(revision=revision, ranks=_records(table))
    if empty:
        yield pb.ExportRanksResponse(revision=revision)


def status(request: pb.StatusRequest, call: Call) -> pb.StatusResponse:
    return pb.StatusResponse(**asdict(call.engine.status()))


def explain(request: pb.ExplainRequest, call: Call) -> pb.ExplainResponse:
    explanation = call.engine.explain(request.vertex, optional(request, "k", DEFAULT_K))
    return pb.ExplainResponse(**asdict(explanation))


def personalized_rank(request: pb.PersonalizedRankRequest, call: Call) -> pb.PersonalizedRankResponse:
    call.limits.check_items(len(request.seeds) + len(request.vertices))
    revision, error_bound, records = call.engine.personalized(
        [(seed.vertex, optional(seed, "weight", 1.0)) for seed in request.seeds],
        optional(request, "k", DEFAULT_K),
        list(request.vertices),
        optional(request, "tolerance", DEFAULT_PERSONALIZED_TOLERANCE),
        cancelled=call.cancelled,
    )
    ranks = [pb.PersonalizedRecord(vertex=r.vertex, rank=r.rank, normalized=r.normalized) for r in records]
    return pb.PersonalizedRankResponse(revision=revision, ranks=ranks, error_bound=error_bound)


def watch(request: pb.WatchRequest, call: Call) -> Iterator[pb.WatchResponse]:
    with closing(call.engine.watch(list(request.vertices), request.top, request.threshold)) as watcher:
        if not call.on_end(watcher.close):  # The caller has gone already.
            return
        for event in watcher:
            yield pb.WatchResponse(revision=event.revision, ranks=map(_record, event.ranks), gone=event.gone)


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
