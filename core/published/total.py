"""A running sum of ranks that neither drifts nor cancels.

Each rank is added to a fixed-point number that spans all of float64, in limbs of 32 bits. Carries stay in the
limbs, which have room for those of MAX_VERTICES ranks. So the limbs depend only on which ranks are in the
sum, and not on what came and went before: the total is the same, bit for bit, after a restart.
"""

import numpy as np

from rankd.core.base.arrays import Offsets
from rankd.core.base.jit import inlined, subroutine

_LIMBS = 66
_LIMB_MASK = (1 << 32) - 1
_MANTISSA_MASK = (1 << 52) - 1
_LIMB_VALUES = np.ldexp(1.0, 32 * np.arange(_LIMBS) - 1074)


def empty_total() -> Offsets:
    return np.zeros(_LIMBS, np.int64)


@inlined
def add_to_total(limbs: Offsets, rank: float, sign: int) -> None:
    """Adds a finite `rank` >= 0 if `sign` is 1, and takes out one that was added if it is -1."""
    bits = np.float64(rank).view(np.int64)
    place, mantissa = bits >> 52 & 0x7FF, bits & _MANTISSA_MASK
    if place:
        place -= 1
        mantissa += _MANTISSA_MASK + 1
    limb, shift = place >> 5, place & 31
    upper = mantissa >> (32 - shift)
    limbs[limb] += sign * (mantissa << shift & _LIMB_MASK)
    limbs[limb + 1] += sign * (upper & _LIMB_MASK)
    limbs[limb + 2] += sign * (upper >> 32)


@subroutine
def total_value(limbs: Offsets) -> float:
    """The sum, within a few units in the last place."""
    total = 0.0
    for limb in range(_LIMBS):
        if limbs[limb]:
            total += limbs[limb] * _LIMB_VALUES[limb]
    return total
