"""The errors that rankd raises on purpose. Each message is one line that names the cause."""


class RankdError(Exception):
    """Base of every error that rankd raises on purpose."""


class InvalidInputError(RankdError, ValueError):
    """A name, weight, setting, matrix or file breaks the graph's rules. Nothing was changed."""


class ConvergenceError(RankdError, ArithmeticError):
    """A solve could not reach its tolerance."""


class NotRankedError(RankdError):
    """A change is stored, but its solve failed. Reads see the last ranked revision until that is mended."""


class GraphNotFoundError(RankdError, LookupError):
    """The daemon has no graph of that name."""


class GraphExistsError(RankdError):
    """The daemon already has a graph of that name."""


class ProducerReplacedError(RankdError):
    """A later producer of the same name has taken over. Nothing more from this one is stored."""


class ReplicaError(RankdError):
    """The graph follows a stream, and takes no direct write. Nothing was changed."""


class UnsupportedError(RankdError):
    """The daemon is too old for this call or one of its arguments. Nothing was changed."""


class VertexNotFoundError(RankdError, LookupError):
    """The graph has no vertex of that name."""


class RevisionMismatchError(RankdError):
    """`if_revision` is not the current revision. Nothing was changed."""


class LimitExceededError(RankdError):
    """A call is over one of the daemon's limits. Nothing was changed."""


class StorageError(RankdError):
    """The store cannot be opened or written."""


class DamagedDataError(StorageError):
    """A store or snapshot is truncated, altered, foreign or of a newer format."""


class UnavailableError(RankdError):
    """The daemon cannot be reached, or is starting or stopping."""


class CancelledError(RankdError):
    """The call was cancelled before it finished."""


class DeadlineExceededError(RankdError, TimeoutError):
    """The call's deadline passed. A write has been applied whole or not at all."""


class UnauthenticatedError(RankdError):
    """The daemon wants a token, and got none or a wrong one."""


class PermissionDeniedError(RankdError):
    """The token is read-only, and the call is a write."""
