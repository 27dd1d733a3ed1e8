"""From typed columns, in a Parquet file or in memory, to edges."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from rankd.core.errors import InvalidInputError
from rankd.storage.files.buffers import owned_buffer, whole
from rankd.storage.files.columns import Columns, choose_columns, vertex_columns
from rankd.storage.files.options import ReadOptions
from rankd.storage.files.rows import IGNORE_WEIGHTS
from rankd.storage.files.streams import STDIN, Opened
from rankd.storage.files.values import (
    EdgeBlock,
    Notation,
    Tally,
    checked_names,
    checked_weights,
    edge_block,
    undirected_rows,
)

BATCH_ROWS = 1 << 20


def is_parquet(head: bytes) -> bool:
    return head[:4] == b"PAR1" and head[4:5] < b" " and head[4:5] not in b"\t\r\n"  # PAR1 is a gene, too.


def open_parquet(path: str, opened: Opened) -> Any:
    import pyarrow.parquet as pq

    # The index is at the end, so a pipe must be read whole.
    in_place = path != STDIN and opened.stream.seekable()
    return pq.ParquetFile(pa.OSFile(os.fsencode(path)) if in_place else owned_buffer(opened.stream.read()))


def table_columns(header: Sequence[str], options: ReadOptions, vertex_list: bool = False) -> Columns:
    columns = vertex_columns(header) if vertex_list else choose_columns(header, options)
    if (last := max(j for j in vars(columns).values() if j is not None)) >= len(header):
        raise InvalidInputError(f"there is no column {last + 1}, only {len(header)}")
    return columns


def parquet_edges(
    file: Any, columns: Columns, options: ReadOptions, tally: Tally, groups: range | None = None
) -> Iterator[EdgeBlock]:
    """The edges of these row groups, or of all."""
    header = file.schema_arrow.names
    used = {j: header[j] for j in vars(columns).values() if j is not None}
    if any(header.count(name) > 1 for name in used.values()):
        raise InvalidInputError("two columns have the same name")
    groups = range(file.num_row_groups) if groups is None else groups
    row = 1 + sum(file.metadata.row_group(group).num_rows for group in range(groups.start))
    advice = "" if columns.source == columns.target else IGNORE_WEIGHTS
    for group in groups:
        for batch in file.iter_batches(BATCH_ROWS, [group], list(used.values())):
            batch.validate(full=True)  # Parquet does not promise that its strings are UTF-8.
            yield column_edges(
                {j: batch[name] for j, name in used.items()}, columns, row, options, tally, advice
            )
            row += len(batch)


def column_edges(
    arrays: dict[int, Any],
    columns: Columns,
    first_row: int,
    options: ReadOptions,
    tally: Tally,
    advice: str = "",
) -> EdgeBlock:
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
    return edge_block(sources, targets, weights, mirrored, tally)
