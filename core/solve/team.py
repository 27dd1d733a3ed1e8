"""How threads share the tasks of one large SCC without leaving their kernels.

A leader posts numbered tickets on a board, an int64 array. It and any helpers claim them in order. No result
depends on who claims what, and a helper that comes late or never is not waited for.
"""

import numpy as np

from rankd.core.base.arrays import Offsets
from rankd.core.base.intrinsics import atomic_add, atomic_load, atomic_replace, yield_core
from rankd.core.base.jit import inlined

# Places on the board, a cache line apart. From SWEPT on, each block counts the times it has been swept.
POSTED, CLAIMED, FINISHED, DISMISSED, ROOM_TAKEN, SWEPT = range(0, 48, 8)
NO_TICKET = -1

# Some microseconds: a running partner has mostly answered by then, and one that has not may need the core.
_SPINS_BEFORE_YIELD = 20_000


def new_board(blocks: int) -> Offsets:
    return np.zeros(SWEPT + blocks, np.int64)


@inlined
def claim(board: Offsets) -> int:
    """The next ticket, or NO_TICKET if all that are posted are taken."""
    while True:
        ticket: int = atomic_load(board, CLAIMED)
        if ticket >= atomic_load(board, POSTED):
            return NO_TICKET
        if atomic_replace(board, CLAIMED, ticket, ticket + 1):
            return ticket


@inlined
def await_tickets(board: Offsets) -> bool:
    """Wait until there are tickets to claim (True) or the helpers are dismissed (False)."""
    spins = 0
    while atomic_load(board, CLAIMED) >= atomic_load(board, POSTED):
        if atomic_load(board, DISMISSED):
            return False
        spins += 1
        if spins > _SPINS_BEFORE_YIELD:
            yield_core()
    return True


@inlined
def await_count(board: Offsets, place: int, count: int) -> None:
    """Wait for a count to be reached. A thread that fails dismisses the team, which ends the wait too."""
    spins = 0
    while atomic_load(board, place) < count and not atomic_load(board, DISMISSED):
        spins += 1
        if spins > _SPINS_BEFORE_YIELD:
            yield_core()


@inlined
def count_one(board: Offsets, place: int) -> None:
    atomic_add(board, place, 1)
