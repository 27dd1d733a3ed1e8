"""The calls that change a graph, and Snapshot."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from rankd.core.errors import InvalidInputError
from rankd.daemon.api.results import WriteResult
from rankd.daemon.engine.change import Change
from rankd.daemon.service.call import Call, optional
from rankd.daemon.service.uploads import EdgeUpload, until_commit
from rankd.protos import rankd_pb2 as pb


def add_edges(request: pb.AddEdgesRequest, call: Call) -> pb.AddEdgesResponse:
    call.limits.check_items(len(request.edges))
    change = Change(add_edges=_weighted(request.edges), edges_field="edges")
    return pb.AddEdgesResponse(**_outcome(call.engine.write(change)))


def remove_edges(request: pb.RemoveEdgesRequest, call: Call) -> pb.RemoveEdgesResponse:
    call.limits.check_items(len(request.edges))
    change = Change(remove_edges=_pairs(request.edges), edges_field="edges")
    return pb.RemoveEdgesResponse(**_outcome(call.engine.write(change)))


def apply(request: pb.ApplyRequest, call: Call) -> pb.ApplyResponse:
    edges = len(request.add_edges) + len(request.remove_edges)
    call.limits.check_items(edges + len(request.vertex_weights) + len(request.remove_vertices))
    change = Change(
        add_edges=_weighted(request.add_edges),
        remove_edges=_pairs(request.remove_edges),
        vertex_weights=((item.vertex, item.weight) for item in request.vertex_weights),
        remove_vertices=request.remove_vertices,
    )
    return pb.ApplyResponse(**_outcome(call.engine.write(change, optional(request, "if_revision"))))


def import_(pieces: Iterator[pb.ImportRequest], call: Call) -> pb.ImportResponse:
    with call.uploads.account() as charge:
        upload = EdgeUpload(call.limits, charge)
        for piece in until_commit(pieces):
            upload.add(piece)
        return pb.ImportResponse(**_outcome(call.engine.load(upload.take_table(), upload.replace)))


def recompute(request: pb.RecomputeRequest, call: Call) -> pb.RecomputeResponse:
    result = call.engine.recompute(optional(request, "damping"), optional(request, "tolerance"))
    return pb.RecomputeResponse(revision=result.revision, cost=_cost(result))


def snapshot(request: pb.SnapshotRequest, call: Call) -> Iterator[pb.SnapshotResponse]:
    revision, pieces = call.engine.snapshot()
    for data in pieces:
        yield pb.SnapshotResponse(revision=revision, data=data)


def restore(pieces: Iterator[pb.RestoreRequest], call: Call) -> pb.RestoreResponse:
    rest = until_commit(pieces)
    first = next(rest)
    with call.uploads.account() as charge:

        def data() -> Iterator[bytes]:
            for piece in chain([first], rest):
                if piece.only_if_empty and not first.only_if_empty:
                    raise InvalidInputError("only_if_empty: must be set on the first message")
                charge(piece.ByteSize())
                yield piece.data

        return pb.RestoreResponse(**_outcome(call.engine.restore(data(), first.only_if_empty)))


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
