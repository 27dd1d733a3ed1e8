"""Arrays between Arrow and NumPy, by their buffers.

PyArrow's own `array`, `scalar` and `to_numpy` import pandas wherever it is installed, which takes longer than
reading a graph of a million edges. So does a Python value given to a compute function.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rankd.core.arrays import Names

Array = Any  # A pyarrow.Array. PyArrow ships no types.


def from_numpy(values: NDArray[Any]) -> Array:
    """Numbers, without a copy, or flags."""
    data = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(data)])


def to_numpy(array: Array) -> NDArray[Any]:
    """Numbers, as a view that may be read-only, or flags. A null's value is arbitrary."""
    kind, end = array.type, array.offset + len(array)
    if pa.types.is_boolean(kind):
        bits = np.frombuffer(array.buffers()[1] or b"", np.uint8)
        return np.unpackbits(bits, count=end, bitorder="little")[array.offset :].view(bool)
    letter = "f" if pa.types.is_floating(kind) else "u" if pa.types.is_unsigned_integer(kind) else "i"
    dtype = f"{letter}{kind.byte_width}"
    return np.frombuffer(array.buffers()[1], dtype, end)[array.offset :] if len(array) else np.empty(0, dtype)


def from_names(names: Names) -> Array:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(names.offsets)), pa.py_buffer(names.text)]
    return pa.Array.from_buffers(pa.large_string(), names.size, buffers)


def to_names(array: Array) -> Names:
    """A copy of a `string` or `large_string` array that has no nulls."""
    offsets = text_offsets(array)
    text = np.frombuffer(array.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
    return Names(text.copy(), offsets.astype(np.int64) - offsets[0])


def text_offsets(array: Array) -> NDArray[Any]:
    if not len(array):
        return np.zeros(1, np.int64)
    dtype = np.int64 if pa.types.is_large_string(array.type) else np.int32
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array) + 1)[array.offset :]


def from_strings(strings: list[str]) -> Array:
    return from_names(Names.pack(map(str.encode, strings)))


def whole(column: Any) -> Array:
    """A chunked array as one array."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 1:
        return column.chunk(0)
    return pa.concat_arrays(column.chunks) if column.num_chunks else pa.nulls(0, column.type)
