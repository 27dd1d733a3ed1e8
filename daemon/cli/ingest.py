"""`rankd ingest`."""

from typing import Any

COMMANDS: dict[str, Any] = {}
