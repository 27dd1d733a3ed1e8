"""The name of each id, and the order of a ranking: by score, and ties by name.

Names compare as UTF-8 bytes, which is the order of their code points.
"""

from typing import NamedTuple

import numpy as np

from rankd.core.base.arrays import Bytes, Floats, Ids, Names, Offsets
from rankd.core.base.jit import inlined, kernel, subroutine

LENGTH_BITS = 13  # Room for MAX_NAME_BYTES.
LENGTH_MASK = (1 << LENGTH_BITS) - 1


class NamesById(NamedTuple):
    """`spans[v]` is `start << LENGTH_BITS | length` of the name of `v` in `text`. An unused id has length 0.

    Text is only ever appended, so a copy of `spans` alone keeps the names as they were.
    """

    text: Bytes
    spans: Offsets

    def names(self, ids: Ids) -> Names:
        spans = self.spans[ids]
        offsets = np.zeros(len(ids) + 1, np.int64)
        (spans & LENGTH_MASK).cumsum(out=offsets[1:])
        text = np.empty(offsets[-1], np.uint8)
        _gather(self.text, spans, text)
        return Names(text, offsets)

    def best(self, ids: Ids, scores: Floats, k: int) -> Offsets:
        """The positions in `ids` of the `k` with the highest `scores`, best first."""
        positions = np.arange(min(k, len(ids)), dtype=np.int64)
        if len(positions):
            _select_best(self.text, self.spans, ids, scores, positions)
        return positions

    def count_before(self, ids: Ids, v: int) -> int:
        """How many of `ids` have a name before that of `v`."""
        return _count_before(self.text, self.spans, ids, v)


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
def _count_before(text: Bytes, spans: Offsets, ids: Ids, v: int) -> int:
    count = 0
    for i in range(len(ids)):
        if compare(text, spans[ids[i]], text, spans[v]) < 0:
            count += 1
    return count


@inlined
def _beats(text: Bytes, spans: Offsets, ids: Ids, scores: Floats, i: int, j: int) -> bool:
    if scores[i] != scores[j]:
        return bool(scores[i] > scores[j])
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
    """Needs `heap` to hold 0 to k - 1, k > 0. Leaves the best k positions in it, in order. O(n log k)."""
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
