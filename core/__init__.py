"""PageRank and the SCC/CAC partition on arrays.

`pagerank`, `partition`, its result `Components`, and the module `errors` are public. The rest is internal.
"""

from typing import TYPE_CHECKING, Any

from rankd.core import errors

if TYPE_CHECKING:
    from rankd.core.rank.matrix import Components, pagerank, partition

__all__ = ["Components", "errors", "pagerank", "partition"]


def __getattr__(name: str) -> Any:
    """Load Numba only when a solver is asked for: clients import this package too."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rankd.core.rank import matrix

    return getattr(matrix, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _networkx_backend_info() -> dict[str, Any]:
    """Every `import networkx` calls this, so it lives where it imports nothing."""
    return {
        "backend_name": "rankd",
        "project": "rankd",
        "package": "rankd",
        "short_summary": "Componentwise PageRank with a proven error bound.",
        "functions": {
            "pagerank": {"additional_docs": "Needs no `nstart`, and declines a `max_iter` under 100."}
        },
    }
