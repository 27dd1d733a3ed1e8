"""Internal: how each error travels as a gRPC status. `rankd.proto` states the same table."""

from typing import NamedTuple

from grpc import StatusCode

from rankd.core import errors

REASON_TRAILER = "rankd-error"


class DeadlineExceededError(errors.RankdError, TimeoutError):
    """The call's deadline passed. A write has been applied whole or not at all."""


class UnauthenticatedError(errors.RankdError):
    """The daemon wants a token, and got none or a wrong one."""


class PermissionDeniedError(errors.RankdError):
    """The token is read-only, and the call is a write."""


class Refusal(NamedTuple):
    code: StatusCode
    reason: str


INTERNAL = Refusal(StatusCode.INTERNAL, "internal")

REFUSALS: dict[type[errors.RankdError], Refusal] = {
    errors.InvalidInputError: Refusal(StatusCode.INVALID_ARGUMENT, "invalid-input"),
    errors.VertexNotFoundError: Refusal(StatusCode.NOT_FOUND, "vertex-not-found"),
    errors.RevisionMismatchError: Refusal(StatusCode.ABORTED, "revision-mismatch"),
    errors.LimitExceededError: Refusal(StatusCode.RESOURCE_EXHAUSTED, "limit-exceeded"),
    errors.StorageError: Refusal(StatusCode.RESOURCE_EXHAUSTED, "storage"),
    errors.DamagedDataError: Refusal(StatusCode.DATA_LOSS, "damaged-data"),
    errors.ConvergenceError: Refusal(StatusCode.FAILED_PRECONDITION, "convergence"),
    errors.UnavailableError: Refusal(StatusCode.UNAVAILABLE, "unavailable"),
    errors.CancelledError: Refusal(StatusCode.CANCELLED, "cancelled"),
    DeadlineExceededError: Refusal(StatusCode.DEADLINE_EXCEEDED, "deadline-exceeded"),
    UnauthenticatedError: Refusal(StatusCode.UNAUTHENTICATED, "unauthenticated"),
    PermissionDeniedError: Refusal(StatusCode.PERMISSION_DENIED, "permission-denied"),
}


def refusal_for(error: Exception) -> Refusal:
    return next((REFUSALS[kind] for kind in type(error).__mro__ if kind in REFUSALS), INTERNAL)
