"""Edits by name, packed end to end, as a write is queued and logged. Imports no Numba."""

import struct
from collections.abc import Iterator

# A step is its weight, its kind (as in `live/edits.py`) and the lengths of its two names; then the names.
# A step on one vertex has an empty target.
STEP_HEAD = struct.Struct("<dBHH")


def pack_step(kind: int, source: bytes, target: bytes, weight: float) -> bytes:
    return STEP_HEAD.pack(weight, kind, len(source), len(target)) + source + target


def unpack_steps(packed: bytes) -> Iterator[tuple[int, bytes, bytes, float]]:
    """The arguments of each `pack_step`."""
    position = 0
    while position < len(packed):
        weight, kind, source_bytes, target_bytes = STEP_HEAD.unpack_from(packed, position)
        source = position + STEP_HEAD.size
        target = source + source_bytes
        position = target + target_bytes
        yield kind, packed[source:target], packed[target:position], weight
