"""Internal: a batch of events as columns, to and from the `EventColumns` message of `rankd.proto`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rankd.core.base.arrays import Bytes, Floats, Ids, Names, Offsets
from rankd.core.errors import InvalidInputError
from rankd.daemon.api.columns import FLOAT64, UINT32, names_from_lengths
from rankd.protos import rankd_pb2 as pb

# Each operation's name in an `Event`, and its number in `EventColumns.ops`.
OPS = {"add": 0, "remove": 1, "set_vertex_weight": 2, "remove_vertex": 3, "increment": 4, "replace": 5}
NO_VERSION = -1

_DTYPES: dict[str, np.dtype[Any]] = {
    "ops": np.dtype("u1"),
    "sources": UINT32,
    "targets": UINT32,
    "weights": FLOAT64,
    "times": FLOAT64,
    "listed_targets": UINT32,
    "listed_weights": FLOAT64,
    "versions": np.dtype("<i8"),
}


class EventColumns(NamedTuple):
    """The fields mean what those of the message do. `sources` and `targets` are positions in `names`."""

    names: Names
    ops: Bytes
    sources: Ids
    targets: Ids
    weights: Floats = np.empty(0)
    times: Floats = np.empty(0)
    listed_targets: Ids = np.empty(0, np.uint32)
    listed_weights: Floats = np.empty(0)
    versions: Offsets = np.empty(0, np.int64)

    @property
    def size(self) -> int:
        return len(self.sources)


def pack_events(columns: EventColumns) -> pb.EventColumns:
    text, offsets = columns.names
    return pb.EventColumns(
        names=text[offsets[0] : offsets[-1]].tobytes(),
        name_lengths=np.diff(offsets).astype(UINT32).tobytes(),
        **{field: np.asarray(getattr(columns, field), dtype).tobytes() for field, dtype in _DTYPES.items()},
    )


def unpack_events(message: pb.EventColumns) -> EventColumns:
    """Checks only that each column has a whole number of entries."""
    read_column(message, "name_lengths", UINT32)
    names = names_from_lengths(message.names, message.name_lengths)
    return EventColumns(
        names, **{field: read_column(message, field, dtype) for field, dtype in _DTYPES.items()}
    )


def read_column(message: Any, field: str, dtype: np.dtype[Any], expected: int | None = None) -> NDArray[Any]:
    data = getattr(message, field)
    count, rest = divmod(len(data), dtype.itemsize)
    if rest:
        raise InvalidInputError(f"columns.{field}: {len(data)} bytes are no whole number of {dtype.name}")
    if expected not in (None, count):
        raise InvalidInputError(f"columns.{field}: expected {expected} entries, not {count}")
    return np.frombuffer(data, dtype)
