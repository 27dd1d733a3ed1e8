"""Which blocks of consecutive ids have changed."""

import numpy as np

from rankd.core.base.arrays import NONE, Flags, Ids
from rankd.core.base.jit import brief_kernel


class BlockMarks:
    def __init__(self, block: int) -> None:
        self._block = block
        self._marked = np.zeros(0, bool)

    def mark(self, ids: Ids, slots: int) -> None:
        """Each of `ids` is NONE or below `slots`."""
        if not len(ids):
            return
        if slots > len(self._marked) * self._block:
            self._marked = np.append(self._marked, np.zeros(slots // self._block + 1, bool))
        _mark(self._marked, ids, self._block)

    def numbers(self) -> list[int]:
        return list(np.flatnonzero(self._marked).tolist())

    def clear(self) -> None:
        self._marked[:] = False


@brief_kernel
def _mark(marked: Flags, ids: Ids, block: int) -> None:
    """Needs an entry of `marked` for the block of every id. Linear in the ids."""
    for i in range(len(ids)):
        if ids[i] != NONE:
            marked[np.uint32(ids[i]) // np.uint32(block)] = True
