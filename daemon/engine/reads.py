"""Reads of the published view. None of them waits for a solve."""

from collections.abc import Iterator, Sequence

import numpy as np

from rankd.core.base.arrays import NONE, Ids, Names, RankTable
from rankd.core.base.rules import encode_name
from rankd.core.errors import InvalidInputError, VertexNotFoundError
from rankd.core.names.text import LENGTH_MASK
from rankd.core.published.view import Ranking, View
from rankd.daemon.api.results import RankRecord

_EXPORT_TEXT_BYTES = 1 << 20
_SHOWN_CHARACTERS = 200  # Of a name in an error, which travels in a gRPC trailer.


def pack_names(names: Sequence[str], field: str, part: str = "") -> Names:
    encoded = []
    try:
        for name in names:
            encoded.append(encode_name(name, part))
    except InvalidInputError as error:
        raise InvalidInputError(f"{field}[{len(encoded)}]{error}") from None
    return Names.pack(encoded)


def not_found(name: str, field: str) -> VertexNotFoundError:
    shown = repr(name[:_SHOWN_CHARACTERS]) + ("..." if len(name) > _SHOWN_CHARACTERS else "")
    return VertexNotFoundError(f"{field}: the graph has no vertex named {shown}")


def query(view: View, name: str) -> RankRecord:
    encoded = encode_name(name, "vertex")
    with view.lock:
        v = view.find(encoded)
        if v == NONE:
            raise not_found(name, "vertex")
        revision, _, columns, total, relative_error, absolute_error = view.ranking
        rank, component = columns.rank.item(v), columns.component.item(v)
        level, size, cyclic = (
            columns.level.item(component),
            columns.size.item(component),
            columns.cyclic.item(component),
        )
    normalized, error_bound = rank / (total or 1.0), rank * relative_error + absolute_error
    return RankRecord(
        name, rank, normalized, error_bound, level, component, "scc" if cyclic else "cac", size, revision
    )


def query_many(view: View, names: Names) -> tuple[int, RankTable, Ids]:
    """The revision, the vertices found, and the id of each name or NONE."""
    with view.lock:
        ids = view.find_all(names)
        return view.ranking.revision, view.ranking.table(ids[ids != NONE]), ids


def top(view: View, k: int) -> tuple[int, RankTable]:
    with view.lock:
        best = view.leading(k)
        if best is not None:
            return view.ranking.revision, view.ranking.table(best)
        ranking = view.frozen()
    return ranking.revision, ranking.table(ranking.best(ranking.vertices(), k))


def export(view: View, rows: int) -> tuple[int, Iterator[RankTable]]:
    if rows < 1:
        raise InvalidInputError(f"rows: must be at least 1, not {rows}")
    with view.lock:
        ranking = view.frozen()
    return ranking.revision, _tables(ranking, rows)


def _tables(ranking: Ranking, rows: int) -> Iterator[RankTable]:
    pending = ranking.vertices()
    while len(pending):
        text_ends = np.cumsum(ranking.names_by_id.spans[pending[:rows]] & LENGTH_MASK)
        count = int(np.searchsorted(text_ends, _EXPORT_TEXT_BYTES, side="right"))
        yield ranking.table(pending[:count])
        pending = pending[count:]


def records(revision: int, table: RankTable) -> tuple[RankRecord, ...]:
    kinds = ["scc" if cyclic else "cac" for cyclic in table.cyclic.tolist()]
    numbers = (table.rank, table.normalized, table.error_bound, table.level, table.component)
    columns = (
        table.names.strings(),
        *(column.tolist() for column in numbers),
        kinds,
        table.component_size.tolist(),
    )
    return tuple(map(RankRecord, *columns, [revision] * len(kinds)))
