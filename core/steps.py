"""Internal: edits by name, packed end to end. A write travels and is logged in this form. Imports no Numba."""

import struct

# A step is its weight, its kind (as in `live/edits.py`) and the lengths of its two names; then the names.
# A step on one vertex has an empty target.
STEP_HEAD = struct.Struct("<dBHH")


def pack_step(kind: int, source: bytes, target: bytes, weight: float) -> bytes:
    return STEP_HEAD.pack(weight, kind, len(source), len(target)) + source + target
