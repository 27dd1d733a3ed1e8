"""The daemon's graphs, by name."""

from typing import TYPE_CHECKING

from rankd.core.errors import GraphNotFoundError

if TYPE_CHECKING:
    from rankd.daemon.engine import Engine

DEFAULT_GRAPH = "default"


class Catalogue:
    def __init__(self, default: "Engine") -> None:
        self._default = default

    def get(self, name: str) -> "Engine":
        """The engine of a graph. An empty name means the default one."""
        if name not in ("", DEFAULT_GRAPH):
            raise GraphNotFoundError(f"graph: the daemon has no graph named {name[:80]!r}")
        return self._default

    def end_watches(self) -> None:
        self._default.end_watches()
