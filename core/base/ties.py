"""Internal: the tie rule, which every listing of ranks follows. Imports no Numba.

Ranks that are equal in exact arithmetic can differ in their last bits. So a listing is ordered by the rank
rounded to the nearest number of 26 significant bits, about 8 digits, and then by the bytes of the name.

A full solve is good to 1e-9, at most a 14th of the distance between two such numbers. Equal ranks are
therefore told apart only if they lie that close to a midpoint. The rounding is binary because a midpoint is
then an odd multiple of a tiny power of two, which ranks such as 1, 1.85 and 20/3 stay well clear of.
Decimal midpoints end in 5, as every power of the default damping does.
"""

import numpy as np

from rankd.core.base.arrays import Floats, Offsets

DROPPED_BITS = 27  # Of a float64's 53.
HALF_UNIT = 1 << (DROPPED_BITS - 1)


def tie_keys(ranks: Floats) -> Offsets:
    """An integer for each rank >= 0, which never falls as the rank grows. Ranks with one key are tied."""
    return (np.abs(ranks, dtype=np.float64).view(np.int64) + HALF_UNIT) >> DROPPED_BITS  # abs: for -0.0.
