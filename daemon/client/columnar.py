"""Internal: arrays, tables and graphs in memory to an `EdgeTable`, and ranks to Arrow."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from rankd.core.base.arrays import EdgeTable, RankTable
from rankd.core.errors import InvalidInputError
from rankd.daemon.client.containers import (
    graph_columns,
    is_edge_view,
    is_instance,
    matrix_columns,
    named_columns,
    refuse_dense_matrix,
    refuse_doubtful_index,
    vertex_name,
    viewed_graph,
)
from rankd.storage.formats.buffers import whole
from rankd.storage.formats.columns import Columns
from rankd.storage.formats.numbering import TableBuilder
from rankd.storage.formats.options import Duplicates, ReadOptions
from rankd.storage.formats.output import RANK_COLUMNS, arrow_table, rank_columns
from rankd.storage.formats.streams import RowError
from rankd.storage.formats.tables import BATCH_ROWS, column_edges, table_columns
from rankd.storage.formats.values import Notation, checked_names, checked_weights


def to_edge_table(
    edges: Any,
    *,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | bool | None = True,
    undirected: bool | None = None,
    duplicates: Literal["last", "sum"] | None = None,
    vertex_weights: Any = None,
) -> EdgeTable:
    """The edges under the file reader's rules.

    A column is a name, or a position from 0. `weight` is a column, or a graph's edge attribute; True takes
    the usual one if it is there, and False or None takes none. `duplicates` is "last", but for a multigraph
    or a matrix, whose parallel edges add up. `vertex_weights` is a mapping or a pandas Series.
    """
    if not (
        vertex_weights is None
        or isinstance(vertex_weights, Mapping)
        or is_instance(vertex_weights, "pandas", "Series")
    ):
        raise InvalidInputError("vertex_weights: must be a mapping or a pandas Series")
    vertices: Any = ()
    if is_edge_view(edges):
        edges = viewed_graph(edges)
    if is_instance(edges, "networkx", "Graph"):
        undirected = not edges.is_directed() if undirected is None else undirected
        duplicates = duplicates or ("sum" if edges.is_multigraph() else "last")
        vertices, columns = graph_columns(edges, weight)
        weight = bool(weight)
    elif is_instance(edges, "scipy.sparse", "sparray") or is_instance(edges, "scipy.sparse", "spmatrix"):
        duplicates = duplicates or "sum"
        vertices, columns = matrix_columns(edges)
    else:
        if source is None and target is None:
            refuse_dense_matrix(edges)
        columns = named_columns(edges, named=None not in (source, target), unnamed_weight=weight is True)

    header = [name for name, _ in columns]
    options = ReadOptions(
        source=_column(source, header, "source"),
        target=_column(target, header, "target"),
        weight=None if isinstance(weight, bool) else _column(weight, header, "weight"),
        unweighted=weight is None or weight is False,
        undirected=undirected,
        duplicates=duplicates or Duplicates.last,  # type: ignore[arg-type]
    )
    try:
        chosen = table_columns(header, options)
    except InvalidInputError as error:  # The reader names its flags.
        raise InvalidInputError(re.sub(r"--(source|target|weight)\b", r"\1=", str(error))) from None
    if source is None:
        refuse_doubtful_index(edges, header, chosen)
    builder = TableBuilder()
    _add_edges(builder, [values for _, values in columns], chosen, options)
    if len(vertices):
        _add_vertices(builder, vertices, None, "vertices")
    if isinstance(vertex_weights, Mapping):
        if vertex_weights:
            _add_vertices(builder, list(vertex_weights), list(vertex_weights.values()), "vertex_weights")
    elif vertex_weights is not None and len(vertex_weights):
        _add_vertices(builder, vertex_weights.index, vertex_weights, "vertex_weights")
    return builder.finish(options.duplicates)


def to_arrow(tables: Iterable[tuple[int, RankTable]]) -> Any:
    """One `pyarrow.Table`, with the revision in its metadata."""
    revision, parts = 0, []
    for revision, table in tables:  # noqa: B007 - All have the same revision.
        parts.append(arrow_table(RANK_COLUMNS, rank_columns(table)))
    joined = pa.concat_tables(parts or [arrow_table(RANK_COLUMNS, None)])
    return joined.replace_schema_metadata({"revision": str(revision)})


def _column(given: str | int | None, header: list[str], argument: str) -> str | None:
    """The column as the reader numbers it, from 1."""
    if given is None:
        return None
    if isinstance(given, str) and header.count(given) == 1:
        return str(header.index(given) + 1)
    if isinstance(given, int | np.integer):
        if str(given) in header and (labelled := header.index(str(given))) != given:
            raise InvalidInputError(
                f"{argument}: {given} may be a position, or the label of the column at position {labelled}; "
                f"give a label as text, such as {argument}='{given}'"
            )
        if 0 <= given < len(header):
            return str(int(given) + 1)
    raise InvalidInputError(f"{argument}: {given!r} is not one of the columns {header}")


def _add_edges(builder: TableBuilder, values: list[Any], columns: Columns, options: ReadOptions) -> None:
    arrays = {j: _names(values[j], "edges") for j in (columns.source, columns.target)}
    if columns.weight is not None:
        arrays[columns.weight] = _weights(values[columns.weight], "edges")
    if columns.direction is not None:
        try:
            arrays[columns.direction] = _array(values[columns.direction])
        except (pa.ArrowException, TypeError):  # Not Gephi's column, then.
            columns = replace(columns, direction=None)
    if len(sizes := {len(array) for array in arrays.values()}) > 1:
        raise InvalidInputError(f"edges: the columns differ in length: {sorted(sizes)}")
    try:
        for first in range(0, sizes.pop(), BATCH_ROWS):
            batch = {j: array.slice(first, BATCH_ROWS) for j, array in arrays.items()}
            builder.add_edges(column_edges(batch, columns, first, options, Counter()))
    except RowError as error:
        raise InvalidInputError(f"edges[{error.line}]: {error.fault}") from None


def _add_vertices(builder: TableBuilder, names: Any, weights: Any, field: str) -> None:
    rows = np.arange(len(names))
    try:
        if weights is not None:
            weights = checked_weights(whole(_weights(weights, field)), rows, Notation(), Counter())
        builder.add_vertices(checked_names(whole(_names(names, field)), rows, "vertex"), weights)
    except RowError as error:
        raise InvalidInputError(f"{field}[{error.line}]: {error.fault}") from None


def _array(values: Any) -> Any:
    """Convert a column to Arrow. NaN becomes null in a pandas column, and stays NaN elsewhere."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if isinstance(values, str | bytes):
        raise TypeError("text is not a column")
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    return pa.array(values)


def _names(values: Any, field: str) -> Any:
    try:
        array = _array(values)
        # Arrow would make floats of a list such as [1, 2.5], and integers of True and False.
        if not (
            pa.types.is_boolean(array.type) or (isinstance(values, list) and pa.types.is_floating(array.type))
        ):
            return array
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass  # Text among integers, or integers too large for a column.
    _check_column(values, field)
    return pa.array(
        [None if v is None else vertex_name(v, f"{field}[{i}]") for i, v in enumerate(values)],
        pa.large_string(),
    )


def _weights(values: Any, field: str) -> Any:
    try:
        return _array(values)
    except (pa.ArrowException, OverflowError, TypeError):
        _check_column(values, field)
        # As text, each value is judged by itself and refused with its row.
        texts = [None if v is None else repr(float(v)) if isinstance(v, Fraction) else str(v) for v in values]
        return pa.array(texts, pa.large_string())


def _check_column(values: Any, field: str) -> None:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InvalidInputError(f"{field}: a column is an array or a list, not {type(values).__name__}")
