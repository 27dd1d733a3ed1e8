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
    DeadlineExceededError,
    InvalidInputError,
    LimitExceededError,
    PermissionDeniedError,
    RankdError,
    RevisionMismatchError,
    StorageError,
    UnauthenticatedError,
    UnavailableError,
    VertexNotFoundError,
)
from rankd.daemon.api.results import (
    Contribution,
    Explanation,
    PersonalizedRecord,
    RankRecord,
    Status,
    WatchEvent,
    WriteResult,
)
from rankd.daemon.client.client import Client
from rankd.daemon.client.transport import Stream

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
