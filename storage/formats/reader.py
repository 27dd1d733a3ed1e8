"""The one reader behind `rankd import`, `rankd rank` and `rankd inspect`. Imports no Numba.

A text file passes through `streams` (bytes to lines), `cells` (lines to cells), `rows` and `values` (cells to
edges) and `numbering` (names to ids), a chunk at a time. `dialect` infers the layout from the first lines,
with `separator`, `header`, `columns` and `lookalikes`.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rankd.core.base.arrays import EdgeTable
from rankd.core.errors import InvalidInputError
from rankd.storage.formats.edge_file import FilePart, Report, read_part
from rankd.storage.formats.numbering import TableBuilder
from rankd.storage.formats.options import Duplicates, ReadOptions
from rankd.storage.formats.rows import STRAY_EXAMPLE
from rankd.storage.formats.streams import STDIN, UTF8, expand, label, shown
from rankd.storage.formats.values import EdgeBatch, Tally

__all__ = ["ReadOptions", "ReadResult", "read_edges"]

_NAMED_FILES = 3  # Of files that were read alike, the summary names this many.


class ReadResult(NamedTuple):
    table: EdgeTable
    summary: str  # One line: what was read, and how.


def read_edges(
    paths: Sequence[str], options: ReadOptions | None = None, progress: Callable[[int], None] | None = None
) -> ReadResult:
    """Read files, folders of files, or "-" for standard input, in order. `progress` hears the rows so far."""
    options = options or ReadOptions()
    if options.vertex_weights == STDIN and STDIN in paths:
        raise InvalidInputError("standard input can be read only once")
    builder, reports, rows = TableBuilder(), [], 0
    for path in expand(paths):
        reports.append(report := Report(path))
        for batch in read_part(FilePart(path), options, report):
            builder.add_edges(batch)
            if progress:
                progress(rows + report.tally["rows"])
        report.check_complete()
        rows += report.tally["rows"]
    if declared := declared_vertices(reports, paths):
        builder.add_vertices(np.arange(1, declared + 1, dtype=np.uint32))
    vertex_reports: list[Report] = []
    for batch in read_vertex_weights(options, vertex_reports):
        builder.add_vertices(batch.sources, batch.weights)
    table = builder.finish(options.duplicates)
    return ReadResult(table, summarize(reports, vertex_reports, table.names.size, options))


def declared_vertices(reports: Sequence[Report], paths: Sequence[str]) -> int:
    """How many vertices, named from 1, exist with or without edges. Refuses files that hold nothing."""
    declared = max((report.vertices for report in reports), default=0)
    if not declared and not any(report.tally["rows"] for report in reports):
        how = f" (read as: {', '.join(_notes(reports[0]))})" if len(reports) == 1 else ""
        raise InvalidInputError(f"{', '.join(label(str(path)) for path in paths)}: holds no edges{how}")
    return declared


def read_vertex_weights(options: ReadOptions, reports: list[Report]) -> Iterator[EdgeBatch]:
    """Batches whose `sources` are the vertices. The flags on the edges' columns do not apply here."""
    shared = ReadOptions(
        encoding=options.encoding, comments=options.comments, quotes=options.quotes, decimal=options.decimal
    )
    if not options.vertex_weights:
        return
    if not (paths := expand([options.vertex_weights])):
        raise InvalidInputError(f"--vertex-weights: {options.vertex_weights} holds no files")
    for path in paths:
        reports.append(report := Report(path))
        yield from read_part(FilePart(path), shared, report, vertex_list=True)


def summarize(
    reports: Sequence[Report], vertex_reports: Sequence[Report], vertices: int, options: ReadOptions
) -> str:
    tally: Tally = sum((report.tally for report in reports), Counter())
    size = f"{_count(tally['rows'], 'row')} on {_count(vertices, 'vertex', 'vertices')}"
    parts = [f"Read {size} from {_how(reports)}"]
    if tally["undirected"]:
        some = "" if tally["undirected"] == tally["rows"] else f"{_count(tally['undirected'], 'row')} "
        parts.append(f"{some}undirected")
    if tally["missing"]:
        parts.append(f"{_count(tally['missing'], 'missing weight')} counted as 1")
    if tally["zero"]:
        parts.append(f"{_count(tally['zero'], 'zero weight')} added no edge")
    if options.duplicates == Duplicates.sum:
        parts.append("repeated rows summed")
    if vertex_reports:
        listed: Tally = sum((report.tally for report in vertex_reports), Counter())
        missing = f", {listed['missing']:,} of them missing and counted as 1" if listed["missing"] else ""
        parts.append(f"{_count(listed['rows'], 'vertex weight')} from {_how(vertex_reports)}{missing}")
    return "; ".join(parts)


def _how(reports: Sequence[Report]) -> str:
    alike: dict[str, list[Report]] = {}
    for report in reports:
        # Each file has a first edge of its own, which is no difference in how it was read.
        key = ", ".join(note.partition(" (the first edge")[0] for note in report.notes)
        alike.setdefault(f"{key} {report.encoding}", []).append(report)
    groups = []
    for first, *others in alike.values():
        names = ", ".join(label(report.path) for report in [first, *others][:_NAMED_FILES])
        more = f" and {len(others) + 1 - _NAMED_FILES} more" if len(others) >= _NAMED_FILES else ""
        tally = sum((report.tally for report in others), first.tally)
        groups.append(f"{names}{more} ({', '.join(_notes(Report('', first.notes, tally, first.encoding)))})")
    return ", ".join(groups)


def _notes(report: Report) -> list[str]:
    notes = [report.encoding] if report.encoding not in (None, UTF8) else []
    notes += report.notes
    if report.tally["comments"]:
        notes.append(f"{_count(report.tally['comments'], 'comment')} among the rows")
    if report.tally["headers"]:
        notes.append(f"{_count(report.tally['headers'], 'repeated header')} skipped")
    if report.tally["spanning"]:
        notes.append(f"{_count(report.tally['spanning'], 'quoted cell')} with line breaks")
    if strays := report.tally["strays"]:
        first = next(key.removeprefix(STRAY_EXAMPLE) for key in report.tally if key.startswith(STRAY_EXAMPLE))
        notes.append(f"{_count(strays, 'row')} with text among integer names, such as {shown(first)}")
    return [str(note) for note in notes]


def _count(number: int, singular: str, plural: str | None = None) -> str:
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"
