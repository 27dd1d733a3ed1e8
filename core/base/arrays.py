"""Internal: the array types that cross module boundaries. Imports no Numba."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Ids = NDArray[np.uint32]
Offsets = NDArray[np.int64]
Floats = NDArray[np.float64]
Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Records = NDArray[Any]  # A structured array; the dtype's definition says what each field means.

NONE = 0xFFFFFFFF  # The id of no vertex and of no component.


class Csr(NamedTuple):
    """A graph by source: the out-edges of `u` are `offsets[u]:offsets[u + 1]`.

    The arrays are contiguous. Each row's targets ascend without repeats and may include the row itself.
    `weights` parallels `targets`, or is empty when every edge weighs 1.
    """

    offsets: Offsets
    targets: Ids
    weights: Floats

    @property
    def vertices(self) -> int:
        return len(self.offsets) - 1


class Names(NamedTuple):
    """UTF-8 names end to end, as in an Arrow `large_string`: name `i` is `offsets[i]:offsets[i + 1]`."""

    text: Bytes
    offsets: Offsets

    @classmethod
    def pack(cls, encoded: Iterable[bytes]) -> Self:
        names = list(encoded)
        offsets = np.zeros(len(names) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, names), np.int64, len(names)), out=offsets[1:])
        return cls(np.frombuffer(bytearray().join(names), np.uint8), offsets)

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    def name(self, i: int) -> str:
        return self.text[self.offsets[i] : self.offsets[i + 1]].tobytes().decode()

    def strings(self) -> list[str]:
        text, bounds = self.text.tobytes(), self.offsets.tolist()
        return [text[bounds[i] : bounds[i + 1]].decode() for i in range(self.size)]


class EdgeTable(NamedTuple):
    """Edges in bulk, between positions in `names`. Every name is a vertex, with or without edges.

    `weights` parallels the edges, or is empty when every edge weighs 1. Of a repeated edge the last weight
    wins. `vertex_weights` parallels `weighted_vertices`; the other vertices keep the weight that they have.

    If `times` is not empty it parallels the edges, in Unix seconds, and each row is an event that takes
    effect in order. With `summed`, the weights of a repeated edge then add up, each as of its own time.
    """

    names: Names
    sources: Ids
    targets: Ids
    weights: Floats
    weighted_vertices: Ids
    vertex_weights: Floats
    times: Floats = np.empty(0)
    summed: bool = False


class RankTable(NamedTuple):
    """Rank records as parallel columns. `cyclic` is true in an SCC and false in a CAC."""

    names: Names
    rank: Floats
    normalized: Floats
    error_bound: Floats
    level: Ids
    component: Ids
    cyclic: Flags
    component_size: Ids
