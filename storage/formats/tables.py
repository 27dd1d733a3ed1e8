"""From typed columns, in a Parquet file or in memory, to edges."""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from rankd.core.errors import InvalidInputError
from rankd.storage.formats.buffers import Array, from_numpy, from_strings, owned_buffer, whole
from rankd.storage.formats.columns import Columns, choose_columns, vertex_columns
from rankd.storage.formats.lookalikes import MATRIX_SAMPLE_ROWS, is_matrix
from rankd.storage.formats.options import ReadOptions
from rankd.storage.formats.outer_columns import UNNAMED_INDEX, counted_index, folder_columns, frame_order
from rankd.storage.formats.rows import IGNORE_WEIGHTS
from rankd.storage.formats.streams import STDIN, Opened
from rankd.storage.formats.values import (
    EdgeBatch,
    Notation,
    Tally,
    checked_names,
    checked_weights,
    edge_batch,
    undirected_rows,
)

BATCH_ROWS = 1 << 20


def is_parquet(head: bytes) -> bool:
    return head[:4] == b"PAR1" and head[4:5] < b" " and head[4:5] not in b"\t\r\n"  # PAR1 is a gene, too.


class Parquet:
    """A Parquet file, with the columns that its folders and its pandas index add."""

    def __init__(self, path: str, opened: Opened) -> None:
        import pyarrow.parquet as pq

        # The index is at the end, so a pipe must be read whole.
        in_place = path != STDIN and opened.stream.seekable()
        self.file = pq.ParquetFile(
            pa.OSFile(os.fsencode(path)) if in_place else owned_buffer(opened.stream.read())
        )
        schema = self.file.schema_arrow
        self._outer: dict[str, str | range] = {
            **{key: value for key, value in folder_columns(path).items() if key not in schema.names},
            **counted_index(schema, self.file.metadata.num_rows),
        }
        self.header = frame_order(schema, list(self._outer))

    def batches(self, names: list[str], groups: range, size: int) -> Iterator[tuple[int, list[Array]]]:
        """The number of each batch's first row, from 0, and its columns."""
        row = sum(self.file.metadata.row_group(group).num_rows for group in range(groups.start))
        stored = [name for name in names if name not in self._outer]
        for group in groups:
            for batch in self.file.iter_batches(size, [group], stored):
                batch.validate(full=True)  # Parquet does not promise that its strings are UTF-8.
                yield row, [self._column(name, batch, row) for name in names]
                row += len(batch)

    def _column(self, name: str, batch: Any, first_row: int) -> Array:
        if (outer := self._outer.get(name)) is None:
            return batch[name]
        if isinstance(outer, range):
            return from_numpy(outer.start + outer.step * np.arange(first_row, first_row + len(batch)))
        return from_strings([outer]).take(from_numpy(np.zeros(len(batch), np.int32)))

    def is_matrix(self) -> bool:
        names = [name for name in self.header if not name.startswith(UNNAMED_INDEX)]
        if len(names) - self.file.metadata.num_rows not in (0, 1) or len(set(names)) < len(names):
            return False
        first = next(self.batches(names, range(self.file.num_row_groups), MATRIX_SAMPLE_ROWS), None)
        return first is not None and columns_are_matrix(names, first[1])


def columns_are_matrix(header: Sequence[str], columns: Sequence[Iterable[Any]]) -> bool:
    starts = [map(str, islice(column, MATRIX_SAMPLE_ROWS)) for column in columns]
    return is_matrix(header, list(zip(*starts, strict=False)))


def table_columns(header: Sequence[str], options: ReadOptions, vertex_list: bool = False) -> Columns:
    columns = vertex_columns(header) if vertex_list else choose_columns(header, options)
    if (last := max(j for j in vars(columns).values() if j is not None)) >= len(header):
        raise InvalidInputError(f"there is no column {last + 1}, only {len(header)}")
    return columns


def parquet_edges(
    parquet: Parquet, columns: Columns, options: ReadOptions, tally: Tally, groups: range | None = None
) -> Iterator[EdgeBatch]:
    """The edges of these row groups, or of all."""
    header = parquet.header
    used = {j: header[j] for j in vars(columns).values() if j is not None}
    if any(header.count(name) > 1 for name in used.values()):
        raise InvalidInputError("two columns have the same name")
    groups = range(parquet.file.num_row_groups) if groups is None else groups
    advice = "" if columns.source == columns.target else IGNORE_WEIGHTS
    for row, arrays in parquet.batches(list(used.values()), groups, BATCH_ROWS):
        yield column_edges(dict(zip(used, arrays, strict=True)), columns, row + 1, options, tally, advice)


def column_edges(
    arrays: dict[int, Any],
    columns: Columns,
    first_row: int,
    options: ReadOptions,
    tally: Tally,
    advice: str = "",
) -> EdgeBatch:
    """`arrays` holds the `columns` by their positions."""
    arrays = {j: whole(array) for j, array in arrays.items()}
    rows = np.arange(first_row, first_row + len(arrays[columns.source]))
    sources = checked_names(
        arrays[columns.source], rows, "vertex" if columns.source == columns.target else "source"
    )
    targets = checked_names(arrays[columns.target], rows, "target")
    weights = None
    if columns.weight is not None:
        notation = Notation(options.decimal, options.decimal is not None)
        weights = checked_weights(arrays[columns.weight], rows, notation, tally, advice)
    mirrored = (
        bool(options.undirected) if columns.direction is None else undirected_rows(arrays[columns.direction])
    )
    return edge_batch(sources, targets, weights, mirrored, tally)
