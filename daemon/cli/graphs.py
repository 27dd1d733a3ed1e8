"""`rankd graphs`."""

from typing import Any

COMMANDS: dict[str, Any] = {}
