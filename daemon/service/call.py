"""What a handler knows of the call that it serves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from rankd.daemon.api.limits import Limits

if TYPE_CHECKING:
    from rankd.daemon.engine import Engine
    from rankd.daemon.service.catalogue import Catalogue
    from rankd.daemon.service.uploads import UploadMemory


class Caller(Protocol):
    """The other end of a call, as a front knows it."""

    def cancelled(self) -> bool:
        """Whether the caller has gone, or the deadline has passed."""

    @property
    def on_end(self) -> Callable[[Callable[[], None]], bool]:
        """Registers a function to run when the call ends. Returns False if it has ended already."""


class Call:
    __slots__ = ("cancelled", "catalogue", "engine", "limits", "on_end", "uploads")

    engine: "Engine"  # Of the graph that the request names. Not set in the calls on the catalogue itself.

    def __init__(
        self, caller: Caller, catalogue: "Catalogue", limits: Limits, uploads: "UploadMemory"
    ) -> None:
        self.cancelled, self.on_end = caller.cancelled, caller.on_end
        self.catalogue, self.limits, self.uploads = catalogue, limits, uploads


def optional(message: Any, field: str, default: float | None = None) -> Any:
    return getattr(message, field) if message.HasField(field) else default
