"""Messages into the result types."""

import struct
from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import accumulate, pairwise, repeat
from typing import Any, Literal

from rankd.daemon.api.results import (
    Contribution,
    Explanation,
    PersonalizedRecord,
    RankRecord,
    Status,
    WatchEvent,
    WriteResult,
)
from rankd.protos import rankd_pb2 as pb


def rank_record(record: pb.RankRecord, revision: int) -> RankRecord:
    return RankRecord(
        record.vertex,
        record.rank,
        record.normalized,
        record.error_bound,
        record.level,
        record.component,
        _kind(record.kind),
        record.component_size,
        revision,
    )


def rank_records(reply: pb.QueryRanksResponse | pb.TopRanksResponse | pb.WatchResponse) -> list[RankRecord]:
    return [rank_record(record, reply.revision) for record in reply.ranks]


def exported_records(reply: pb.ExportRanksResponse) -> Iterator[RankRecord]:
    """From columns, which spare the daemon a message for each record, and without NumPy."""
    columns = reply.columns
    text, rows = columns.names, len(columns.kind)
    bounds = pairwise(accumulate(struct.unpack(f"<{rows}I", columns.name_lengths), initial=0))
    return map(
        RankRecord,
        (text[start:end].decode() for start, end in bounds),
        struct.unpack(f"<{rows}d", columns.rank),
        struct.unpack(f"<{rows}d", columns.normalized),
        struct.unpack(f"<{rows}d", columns.error_bound),
        struct.unpack(f"<{rows}I", columns.level),
        struct.unpack(f"<{rows}I", columns.component),
        map(_kind, columns.kind),
        struct.unpack(f"<{rows}I", columns.component_size),
        repeat(reply.revision),
    )


def write_result(reply: Any) -> WriteResult:
    parts = [reply.cost, reply.counts] if hasattr(reply, "counts") else [reply.cost]
    values = {field.name: value for part in parts for field, value in part.ListFields()}
    return WriteResult(reply.revision, **values, ranked=reply.HasField("cost"))


def status(reply: pb.StatusResponse) -> Status:
    values = _shared_fields(Status, reply)
    # The first release sends neither, and ranks every write before it takes the next.
    values["durable_revision"] = max(reply.durable_revision, reply.revision)
    values["clock"] = reply.clock or "wall"
    return Status(**values)


def explanation(reply: pb.ExplainResponse) -> Explanation:
    sources = tuple(Contribution(s.vertex, s.contribution, s.rank, s.share) for s in reply.sources)
    return replace(Explanation(**_shared_fields(Explanation, reply)), sources=sources)


def personalized_records(reply: pb.PersonalizedRankResponse) -> list[PersonalizedRecord]:
    return [
        PersonalizedRecord(record.vertex, record.rank, record.normalized, reply.error_bound, reply.revision)
        for record in reply.ranks
    ]


def watch_event(reply: pb.WatchResponse) -> WatchEvent:
    return WatchEvent(reply.revision, tuple(rank_records(reply)), tuple(reply.gone))


def _kind(kind: int) -> Literal["scc", "cac"]:
    return "scc" if kind == pb.COMPONENT_KIND_SCC else "cac"


def _shared_fields(result_type: Any, reply: Any) -> dict[str, Any]:
    """The reply's value for each field of the type, and None for an optional one that is absent."""
    return {
        field.name: getattr(reply, field.name)
        if field.default is not None or reply.HasField(field.name)
        else None
        for field in fields(result_type)
    }
