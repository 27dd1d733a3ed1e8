"""The Python client. It imports no Numba, and NumPy and PyArrow only for the calls that need them.

    with Client("127.0.0.1:50051") as graph:
        graph.add_edges([("a", "b"), ("b", "c", 2.5)])
        print(graph.query_rank("c").rank)

The names exported here are public. The modules of this package are internal.
"""

from rankd.core.errors import (
    CancelledError,
    ConvergenceError,
    DamagedDataError,
    InvalidInputError,
    LimitExceededError,
    RankdError,
    RevisionMismatchError,
    StorageError,
    UnavailableError,
    VertexNotFoundError,
)
from rankd.daemon.client.client import Client
from rankd.daemon.client.transport import Stream
from rankd.daemon.results import (
    Contribution,
    Explanation,
    PersonalizedRecord,
    RankRecord,
    Status,
    WatchEvent,
    WriteResult,
)
from rankd.daemon.statuses import DeadlineExceededError, PermissionDeniedError, UnauthenticatedError

__all__ = [
    "CancelledError",
    "Client",
    "Contribution",
    "ConvergenceError",
    "DamagedDataError",
    "DeadlineExceededError",
    "Explanation",
    "InvalidInputError",
    "LimitExceededError",
    "PermissionDeniedError",
    "PersonalizedRecord",
    "RankRecord",
    "RankdError",
    "RevisionMismatchError",
    "Status",
    "StorageError",
    "Stream",
    "UnauthenticatedError",
    "UnavailableError",
    "VertexNotFoundError",
    "WatchEvent",
    "WriteResult",
]
