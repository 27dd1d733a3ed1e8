"""The name of each id, and the order of a ranking: by the tie rule of `core/base/ties.py`.

Names compare as UTF-8 bytes, which is the order of their code points.
"""

from typing import NamedTuple, Self

import numpy as np

from rankd.core.base.arrays import Bytes, Flags, Floats, Ids, Names, Offsets
from rankd.core.base.jit import inlined, kernel, subroutine
from rankd.core.base.ties import DROPPED_BITS, HALF_UNIT

LENGTH_BITS = 13  # Room for MAX_NAME_BYTES.
LENGTH_MASK = (1 << LENGTH_BITS) - 1


class NamesById(NamedTuple):
    """`spans[v]` is `start << LENGTH_BITS | length` of the name of `v` in `text`. An unused id has length 0.

    Text is only ever appended, so a copy of `spans` alone keeps the names as they were.
    """

    text: Bytes
    spans: Offsets

    @classmethod
    def of(cls, names: Names) -> Self:
        """Name `i` gets id `i`."""
        return cls(names.text, names.offsets[:-1] << LENGTH_BITS | np.diff(names.offsets))

    def names(self, ids: Ids) -> Names:
        spans = self.spans[ids]
        offsets = np.zeros(len(ids) + 1, np.int64)
        (spans & LENGTH_MASK).cumsum(out=offsets[1:])
        text = np.empty(offsets[-1], np.uint8)
        _gather(self.text, spans, text)
        return Names(text, offsets)

    def best(self, ids: Ids, scores: Floats, k: int) -> Offsets:
        """The indices in `ids` of the `k` with the highest `scores`, which are >= 0. The best comes first."""
        indices = np.arange(min(k, len(ids)), dtype=np.int64)
        if len(indices):
            _select_best(self.text, self.spans, ids, scores, indices)
        return indices

    def start_with(self, ids: Ids, prefix: bytes) -> Flags:
        return np.equal(self._compare_starts(ids, prefix, len(prefix)), 0)

    def follow(self, ids: Ids, name: bytes) -> Flags:
        """Whether each name comes after `name`."""
        return self._compare_starts(ids, name, LENGTH_MASK) > 0

    def equal(self, other: "NamesById", ids: Ids) -> Flags:
        """Whether each id has the same name in `other`."""
        same = np.empty(len(ids), bool)
        _find_equal(*self, *other, ids, same)
        return same

    def _compare_starts(self, ids: Ids, name: bytes, length: int) -> Offsets:
        signs = np.empty(len(ids), np.int64)
        _compare_starts(self.text, self.spans, ids, as_text(name), length, signs)
        return signs


def as_text(name: bytes) -> Bytes:
    """A writable copy, since Numba compiles a kernel again for a read-only array. Its span is its length."""
    return np.frombuffer(bytearray(name), np.uint8)


@subroutine
def compare(text: Bytes, span: int, other_text: Bytes, other_span: int) -> int:
    """Negative, zero or positive as the first name comes before, equals or follows the other."""
    start, other_start = span >> LENGTH_BITS, other_span >> LENGTH_BITS
    length, other_length = span & LENGTH_MASK, other_span & LENGTH_MASK
    i = 0
    while i < length and i < other_length:
        if text[start + i] != other_text[other_start + i]:
            return -1 if text[start + i] < other_text[other_start + i] else 1
        i += 1
    return length - other_length


@inlined
def shortened(span: int, length: int) -> int:
    """The span of the first `length` bytes of a name, or of all if it has fewer."""
    return span - max((span & LENGTH_MASK) - length, 0)


@inlined
def tie_key(rank: float) -> int:
    """`tie_keys` for kernels."""
    return (np.float64(abs(rank)).view(np.int64) + HALF_UNIT) >> DROPPED_BITS  # type: ignore[return-value]


@kernel
def _gather(text: Bytes, spans: Offsets, out: Bytes) -> None:
    """Copies the names end to end into `out`, which must have room. Linear in their bytes."""
    end = 0
    for i in range(len(spans)):
        start = spans[i] >> LENGTH_BITS
        for j in range(spans[i] & LENGTH_MASK):
            out[end] = text[start + j]
            end += 1


@kernel
def _compare_starts(text: Bytes, spans: Offsets, ids: Ids, name: Bytes, length: int, signs: Offsets) -> None:
    """Fills `signs` with how the first `length` bytes of each name compare with `name`. One pass."""
    for i in range(len(ids)):
        signs[i] = compare(text, shortened(spans[ids[i]], length), name, len(name))


@kernel
def _find_equal(
    text: Bytes, spans: Offsets, other_text: Bytes, other_spans: Offsets, ids: Ids, same: Flags
) -> None:
    """Fills `same` for `ids`, which must be in both tables. Linear in the bytes of their names."""
    for i in range(len(ids)):
        same[i] = compare(text, spans[ids[i]], other_text, other_spans[ids[i]]) == 0


@inlined
def _beats(text: Bytes, spans: Offsets, ids: Ids, scores: Floats, i: int, j: int) -> bool:
    key, other_key = tie_key(scores[i]), tie_key(scores[j])
    if key != other_key:
        return key > other_key
    return compare(text, spans[ids[i]], text, spans[ids[j]]) < 0


@subroutine
def _sift(text: Bytes, spans: Offsets, ids: Ids, scores: Floats, heap: Offsets, at: int, size: int) -> None:
    """Sinks `heap[at]` until no child is worse, so that the root is the worst."""
    item = heap[at]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and _beats(text, spans, ids, scores, heap[child], heap[child + 1]):
            child += 1
        if not _beats(text, spans, ids, scores, item, heap[child]):
            break
        heap[at] = heap[child]
        at = child
    heap[at] = item


@kernel
def _select_best(text: Bytes, spans: Offsets, ids: Ids, scores: Floats, heap: Offsets) -> None:
    """Needs `heap` to hold 0 to k - 1, k > 0. Leaves the best k indices in it, in order. O(n log k)."""
    k = len(heap)
    root = k - k  # A literal 0 would compile `_sift` a second time.
    for at in range(k // 2 - 1, -1, -1):
        _sift(text, spans, ids, scores, heap, at, k)
    for i in range(k, len(ids)):
        if _beats(text, spans, ids, scores, i, heap[0]):
            heap[0] = i
            _sift(text, spans, ids, scores, heap, root, k)
    for size in range(k - 1, 0, -1):
        heap[0], heap[size] = heap[size], heap[0]
        _sift(text, spans, ids, scores, heap, root, size)
