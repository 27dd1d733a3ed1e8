"""Internal: how each error travels as a gRPC status. `rankd.proto` states the same table."""

from typing import NamedTuple

from grpc import StatusCode

from rankd.core import errors

REASON_TRAILER = "rankd-error"


class Refusal(NamedTuple):
    code: StatusCode
    reason: str


INTERNAL = Refusal(StatusCode.INTERNAL, "internal")

REFUSALS: dict[type[errors.RankdError], Refusal] = {
    errors.InvalidInputError: Refusal(StatusCode.INVALID_ARGUMENT, "invalid-input"),
    errors.VertexNotFoundError: Refusal(StatusCode.NOT_FOUND, "vertex-not-found"),
    errors.GraphNotFoundError: Refusal(StatusCode.NOT_FOUND, "graph-not-found"),
    errors.GraphExistsError: Refusal(StatusCode.ALREADY_EXISTS, "graph-exists"),
    errors.RevisionMismatchError: Refusal(StatusCode.ABORTED, "revision-mismatch"),
    errors.ProducerReplacedError: Refusal(StatusCode.ABORTED, "producer-replaced"),
    errors.LimitExceededError: Refusal(StatusCode.RESOURCE_EXHAUSTED, "limit-exceeded"),
    errors.StorageError: Refusal(StatusCode.RESOURCE_EXHAUSTED, "storage"),
    errors.DamagedDataError: Refusal(StatusCode.DATA_LOSS, "damaged-data"),
    errors.ConvergenceError: Refusal(StatusCode.FAILED_PRECONDITION, "convergence"),
    errors.NotRankedError: Refusal(StatusCode.FAILED_PRECONDITION, "not-ranked"),
    errors.ReplicaError: Refusal(StatusCode.FAILED_PRECONDITION, "replica"),
    errors.UnsupportedError: Refusal(StatusCode.UNIMPLEMENTED, "unsupported"),
    errors.UnavailableError: Refusal(StatusCode.UNAVAILABLE, "unavailable"),
    errors.CancelledError: Refusal(StatusCode.CANCELLED, "cancelled"),
    errors.DeadlineExceededError: Refusal(StatusCode.DEADLINE_EXCEEDED, "deadline-exceeded"),
    errors.UnauthenticatedError: Refusal(StatusCode.UNAUTHENTICATED, "unauthenticated"),
    errors.PermissionDeniedError: Refusal(StatusCode.PERMISSION_DENIED, "permission-denied"),
}


def refusal_for(error: Exception) -> Refusal:
    return next((REFUSALS[kind] for kind in type(error).__mro__ if kind in REFUSALS), INTERNAL)
