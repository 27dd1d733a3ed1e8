"""The graph's rules for whole arrays that come from outside. Imports no Numba."""

import codecs

import numpy as np

from rankd.core.base import rules
from rankd.core.base.arrays import Floats, Ids, Names
from rankd.core.errors import InvalidInputError

_DECODE_BYTES = 1 << 22  # At a time, so that checking makes no copy of the whole text.


def check_names(names: Names, field: str, shortest: int = 1) -> None:
    text, offsets = names
    if len(offsets) == 0 or offsets[0] != 0 or offsets[-1] != len(text):
        raise InvalidInputError(f"{field}: the offsets do not run from 0 to the text's {len(text)} bytes")
    lengths = np.diff(offsets)
    wrong = (lengths < shortest) | (lengths > rules.MAX_NAME_BYTES)
    if wrong.any():
        i = wrong.argmax()
        raise InvalidInputError(
            f"{field}[{i}]: a name has 1 to {rules.MAX_NAME_BYTES} bytes, not {lengths[i]}"
        )
    if len(text) and text.max() >= 0x80 and (position := _first_invalid_byte(names)) is not None:
        i = np.searchsorted(offsets, position, side="right") - 1
        raise InvalidInputError(f"{field}[{i}]: the name is not valid UTF-8")


def _first_invalid_byte(names: Names) -> int | None:
    """Every name is UTF-8 if the whole text is, and no name starts inside a character."""
    text, position = names.text, 0
    starts = names.offsets[names.offsets < len(text)]
    inside = text[starts] & 0xC0 == 0x80
    if inside.any():
        return int(starts[inside.argmax()])
    while position < len(text):
        stop = position + _DECODE_BYTES
        try:
            position += codecs.utf_8_decode(text[position:stop].data, "strict", stop >= len(text))[1]
        except UnicodeDecodeError as error:
            return position + error.start
    return None


def check_ids(ids: Ids, count: int, field: str) -> None:
    if len(ids) and ids.max() >= count:
        i = (ids >= count).argmax()
        raise InvalidInputError(f"{field}[{i}]: {ids[i]} is not a position among the {count} names")


def first_bad_weight(weights: Floats, allow_zero: bool = False) -> int | None:
    """The position of the first weight that is out of range, if any. Only a vertex may weigh 0."""
    if not len(weights) or (weights.min() >= rules.MIN_WEIGHT and weights.max() <= rules.MAX_WEIGHT):
        return None
    valid = (weights >= rules.MIN_WEIGHT) & (weights <= rules.MAX_WEIGHT)
    if allow_zero:
        valid |= weights == 0
    return None if valid.all() else int(valid.argmin())


def check_edge_weights(weights: Floats, field: str) -> None:
    if (i := first_bad_weight(weights)) is not None:
        rules.check_edge_weight(float(weights[i]), f"{field}[{i}]")


def check_vertex_weights(weights: Floats, field: str) -> None:
    if (i := first_bad_weight(weights, allow_zero=True)) is not None:
        rules.check_vertex_weight(float(weights[i]), f"{field}[{i}]")
