"""Internal: arrays, tables and graphs in memory to an `EdgeTable`, and ranks to Arrow."""

import operator
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from rankd.core.arrays import EdgeTable, RankTable
from rankd.core.errors import InvalidInputError
from rankd.core.rules import encode_name
from rankd.storage.files.buffers import whole
from rankd.storage.files.columns import Columns, any_pair
from rankd.storage.files.numbering import TableBuilder
from rankd.storage.files.options import Duplicates, ReadOptions
from rankd.storage.files.output import RANK_COLUMNS, arrow_table, rank_columns
from rankd.storage.files.streams import RowError
from rankd.storage.files.tables import BATCH_ROWS, column_edges, table_columns
from rankd.storage.files.values import Notation, checked_names, checked_weights

_KINDS = (
    "a NumPy array, a pandas or Arrow table, a dict of columns, a list of rows, a SciPy matrix or a graph"
)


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
    vertices: Any = ()
    if _is(edges, "networkx", "Graph"):
        undirected = not edges.is_directed() if undirected is None else undirected
        duplicates = duplicates or ("sum" if edges.is_multigraph() else "last")
        vertices, columns = _graph_columns(edges, "weight" if weight is True else weight)
        weight = bool(weight)
    elif _is(edges, "scipy.sparse", "sparray") or _is(edges, "scipy.sparse", "spmatrix"):
        duplicates = duplicates or "sum"
        vertices, columns = _matrix_columns(edges)
    else:
        columns = _named_columns(edges, named=None not in (source, target), unnamed_weight=weight is True)

    header = [name for name, _ in columns]
    options = ReadOptions(
        source=_column(source, header, "source"),
        target=_column(target, header, "target"),
        weight=None if isinstance(weight, bool) else _column(weight, header, "weight"),
        unweighted=weight is None or weight is False,
        undirected=undirected,
        duplicates=duplicates or Duplicates.last,  # type: ignore[arg-type]
    )
    builder = TableBuilder()
    _add_edges(builder, [values for _, values in columns], table_columns(header, options), options)
    if len(vertices):
        _add_vertices(builder, vertices, None, "vertices")
    if vertex_weights is not None and len(vertex_weights):
        if _is(vertex_weights, "pandas", "Series"):
            _add_vertices(builder, vertex_weights.index, vertex_weights, "vertex_weights")
        elif isinstance(vertex_weights, Mapping):
            _add_vertices(builder, list(vertex_weights), list(vertex_weights.values()), "vertex_weights")
        else:
            raise InvalidInputError("vertex_weights: must be a mapping or a pandas Series")
    return builder.finish(options.duplicates)


def to_arrow(tables: Iterable[tuple[int, RankTable]]) -> Any:
    """One `pyarrow.Table`, with the revision in its metadata."""
    revision, parts = 0, []
    for revision, table in tables:  # noqa: B007 - All have the same revision.
        parts.append(arrow_table(RANK_COLUMNS, rank_columns(table)))
    joined = pa.concat_tables(parts or [arrow_table(RANK_COLUMNS, None)])
    return joined.replace_schema_metadata({"revision": str(revision)})


def _is(value: Any, module: str, kind: str) -> bool:
    """An instance of a library's class cannot exist unless the library has been imported."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


def _named_columns(edges: Any, named: bool, unnamed_weight: bool) -> list[tuple[str, Any]]:
    if _is(edges, "pandas", "DataFrame"):
        if list(edges.columns) != list(range(edges.shape[1])):
            return [(str(name), values) for name, values in edges.items()]
        return _positional([values for _, values in edges.items()], unnamed_weight)
    if isinstance(edges, Mapping):
        # A dict of vertices and their neighbours would pass for columns.
        if not (named or any_pair([str(name) for name in edges])):
            raise InvalidInputError(
                "edges: a dict needs the keys 'source' and 'target', or source= and target="
            )
        return [(str(name), values) for name, values in edges.items()]
    if isinstance(edges, np.ndarray) and edges.dtype.names:
        return [(name, edges[name]) for name in edges.dtype.names]
    if isinstance(edges, np.ndarray):
        if edges.ndim != 2 or edges.shape[1] not in (2, 3):
            raise InvalidInputError(
                f"edges: an array has one row of 2 or 3 cells for each edge, not {edges.shape}"
            )
        return _positional(list((edges.A if isinstance(edges, np.matrix) else edges).T), unnamed_weight)
    if hasattr(edges, "__arrow_c_stream__") or isinstance(edges, pa.RecordBatch):
        try:
            table = pa.table(edges)
        except (pa.ArrowException, TypeError) as error:
            raise InvalidInputError(f"edges: is not a table: {error}") from None
        return list(zip(table.column_names, table.columns, strict=True))
    if isinstance(edges, Iterable) and not isinstance(edges, str | bytes):
        rows = list(edges)
        for i, row in enumerate(rows):
            if not isinstance(row, tuple | list) or len(row) not in (2, 3):
                raise InvalidInputError(f"edges[{i}]: a row is (source, target) or (source, target, weight)")
        width = max(map(len, rows), default=2)
        columns = [[row[j] if j < len(row) else None for row in rows] for j in range(width)]
        return _positional(columns, unnamed_weight)
    raise InvalidInputError(f"edges: must be {_KINDS}, not {type(edges).__name__}")


def _positional(columns: Sequence[Any], unnamed_weight: bool) -> list[tuple[str, Any]]:
    """Columns without names mean what the items of `add_edges` do."""
    if len(columns) > 3 and unnamed_weight:
        raise InvalidInputError(
            f"edges: has {len(columns)} unnamed columns; say which is the weight, or None"
        )
    names = ["source", "target", "weight"]
    return [(names[j] if j < 3 else str(j), values) for j, values in enumerate(columns)]


def _graph_columns(graph: Any, attribute: Any) -> tuple[Any, list[tuple[str, Any]]]:
    nodes = list(graph)
    names = [_name(node, "a node") for node in nodes]
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise InvalidInputError(f"edges: two nodes of the graph would both be named {twice!r}")
    by_node = dict(zip(nodes, names, strict=True))
    rows = list(graph.edges(data=attribute, default=1) if attribute else graph.edges())
    columns = [[by_node[row[j]] for row in rows] for j in (0, 1)]
    return names, _positional([*columns, [row[2] for row in rows]] if attribute else columns, True)


def _matrix_columns(matrix: Any) -> tuple[Any, list[tuple[str, Any]]]:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InvalidInputError(f"edges: a graph's matrix is square, not {matrix.shape}")
    entries = matrix.tocoo()
    stored = entries.data != 0
    columns = [entries.row[stored], entries.col[stored], entries.data[stored]]
    return np.arange(matrix.shape[0]), _positional(columns, True)


def _column(given: str | int | None, header: list[str], argument: str) -> str | None:
    """The column as the reader numbers it, from 1."""
    if given is None:
        return None
    if isinstance(given, str) and header.count(given) == 1:
        return str(header.index(given) + 1)
    if isinstance(given, int) and 0 <= given < len(header):
        return str(given + 1)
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
    """NaN is a missing value where pandas holds it, and a bad number elsewhere."""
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
        [None if v is None else _name(v, f"{field}[{i}]") for i, v in enumerate(values)], pa.large_string()
    )


def _name(value: Any, field: str) -> str:
    if isinstance(value, str):
        encode_name(value, field)
        return value
    if isinstance(value, bool | np.bool_) or not hasattr(value, "__index__"):
        raise InvalidInputError(f"{field}: a name is text or an integer, not {value!r:.60}")
    return str(operator.index(value))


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
