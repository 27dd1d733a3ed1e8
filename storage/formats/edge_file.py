"""One file of any format, read whole or in parts that different processes can take."""

import codecs
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from rankd.core.errors import InvalidInputError
from rankd.storage.formats.columns import describe
from rankd.storage.formats.dialect import SAMPLE_BYTES, Dialect, detect
from rankd.storage.formats.lookalikes import not_edges
from rankd.storage.formats.matrix_market import dense_edges, is_matrix_market, matrix_dialect
from rankd.storage.formats.options import ReadOptions
from rankd.storage.formats.outer_columns import refuse_lost_columns
from rankd.storage.formats.rows import text_edges
from rankd.storage.formats.streams import (
    Chunk,
    Opened,
    RowError,
    Text,
    label,
    marked_encoding,
    open_bytes,
)
from rankd.storage.formats.tables import Parquet, is_parquet, parquet_edges, table_columns
from rankd.storage.formats.values import EdgeBatch, Tally


@dataclass
class Report:
    """What reading a file, or a part of it, has found so far."""

    path: str
    notes: list[str] = field(default_factory=list)
    tally: Tally = field(default_factory=Counter)
    encoding: str | None = None  # None while all is ASCII.
    vertices: int = 0  # The file declares the vertices 1 to this, with or without edges.
    rows: int | None = None  # The file declares so many rows.

    def absorb(self, part: "Report") -> None:
        """Add the report on a later part of the same file."""
        if self.encoding and part.encoding and self.encoding != part.encoding:
            mixed = f"mixes {self.encoding} and {part.encoding}"
            raise InvalidInputError(f"{label(self.path)}: {mixed}; name the encoding with --encoding")
        self.encoding = self.encoding or part.encoding
        self.tally.update(part.tally)

    def check_complete(self) -> None:
        if self.rows is not None and self.rows != self.tally["rows"]:
            counts = f"declares {self.rows:,} entries but holds {self.tally['rows']:,}"
            raise InvalidInputError(f"{label(self.path)}: {counts}")


class FilePart(NamedTuple):
    """A part of a file: bytes that are whole lines, or Parquet row groups. With no `span`, all of it."""

    path: str
    span: range | None = None
    dialect: Dialect | None = None
    encoding: str | None = None


def read_part(
    part: FilePart, options: ReadOptions, report: Report, vertex_list: bool = False
) -> Iterator[EdgeBatch]:
    """The part's edges in order. `report` is complete once they have all been taken."""
    with _opened(part) as opened:
        if opened.compression:
            report.notes.append(opened.compression)
        if is_parquet(opened.head):
            parquet = Parquet(part.path, opened)
            if not vertex_list and options.source is None and options.target is None and parquet.is_matrix():
                raise not_edges("an adjacency matrix")
            header = parquet.header
            columns = table_columns(header, options, vertex_list)
            report.notes += ["Parquet", *describe(columns, header, len(header), options)]
            yield from parquet_edges(parquet, columns, options, report.tally, part.span)
            return
        if part.span is None or part.dialect is None:
            text = Text(opened.stream, _encoding(opened, options))
            dialect, _, chunks = _sniff(text, options, vertex_list)
        else:
            opened.stream.seek(part.span.start)
            text = Text(opened.stream, part.encoding, len(part.span))
            dialect, chunks = (
                replace(part.dialect, skip=0) if part.span.start else part.dialect,
                iter(text),
            )
        if not vertex_list and dialect.vertices is None:
            refuse_lost_columns(part.path, dialect, options)
        report.notes += dialect.notes
        report.vertices, report.rows = dialect.vertices or 0, dialect.rows
        if dialect.vertices is not None and dialect.rows is None:
            yield dense_edges(chunks, dialect, report.tally)
        else:
            yield from text_edges(chunks, dialect, options, report.tally)
        report.encoding = text.encoding


def plan_parts(path: str, options: ReadOptions, part_bytes: int) -> list[FilePart]:
    """Cut a file into parts of about this size, where its format lets a reader start in the middle."""
    with _opened(FilePart(path)) as opened:
        size = os.path.getsize(path)
        if opened.compression or size <= part_bytes:
            return [FilePart(path)]
        if is_parquet(opened.head):
            groups = Parquet(path, opened).file.num_row_groups
            per_part = max(1, groups * part_bytes // size)
            return [
                FilePart(path, range(i, min(i + per_part, groups))) for i in range(0, groups or 1, per_part)
            ]
        encoding = _encoding(opened, options)
        if encoding is not None and not codecs.lookup(encoding).name.startswith(("utf-8", "cp12", "iso8859")):
            return [FilePart(path)]
        dialect, head, _ = _sniff(Text(opened.stream, encoding), options, vertex_list=False)
        dense = dialect.vertices is not None and dialect.rows is None
        # Where cells are quoted, a line may start inside one.
        if dense or (dialect.syntax.quotes and b'"' in head.split(b"\n", dialect.skip)[-1]):
            return [FilePart(path)]
        opened.stream.seek(0)
        for _line in range(dialect.skip):
            opened.stream.readline()
        first = max(part_bytes, opened.stream.tell())
        cuts = {0, size, *(_next_line(opened.stream, at) for at in range(first, size, part_bytes))}
        return [FilePart(path, range(start, end), dialect, encoding) for start, end in pairwise(sorted(cuts))]


def _next_line(stream: BinaryIO, position: int) -> int:
    stream.seek(position)
    while (part := stream.readline(1 << 16)) and not part.endswith(b"\n"):
        pass
    return stream.tell()


def _encoding(opened: Opened, options: ReadOptions) -> str | None:
    marked = marked_encoding(opened.head)
    if options.encoding is None:
        return marked
    # Plain "utf-16" leaves the byte order to the file.
    return (
        marked
        if marked and marked.lower().startswith(codecs.lookup(options.encoding).name)
        else options.encoding
    )


def _sniff(text: Text, options: ReadOptions, vertex_list: bool) -> tuple[Dialect, bytes, Iterator[Chunk]]:
    """Infer the dialect. Returns it, the sampled text, and the file's chunks from the start."""
    chunks, taken = iter(text), []
    size = 0
    for chunk in chunks:
        taken.append(chunk)
        size += len(chunk.text)
        if size >= SAMPLE_BYTES and chunk.line + chunk.text.count(b"\n", 0, SAMPLE_BYTES) > (
            options.skip or 0
        ):
            break
    head = b"".join(chunk.text for chunk in taken)
    if is_matrix_market(head) and not vertex_list:
        dialect = matrix_dialect(head, options)
    else:
        dialect = detect(head, options, vertex_list)
    return dialect, head, chain(taken, chunks)


@contextmanager
def _opened(part: FilePart) -> Iterator[Opened]:
    """Open the file, and put its name on every error in reading it."""
    name, parquet = label(part.path), False
    try:
        with open_bytes(part.path) as opened:
            parquet = is_parquet(opened.head)
            yield opened
    except RowError as error:
        place = f"row {error.line}" if parquet else f"line {error.line + _lines_before(part)}"
        raise InvalidInputError(f"{name}, {place}: {error.fault}") from None
    except InvalidInputError as error:
        raise InvalidInputError(f"{name}: {error}") from None
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InvalidInputError(
            f"{name}: cannot be read{' as Parquet' if parquet else ''}: {cause}"
        ) from None


def _lines_before(part: FilePart) -> int:
    """Count the lines above a part. That reads the file, so it is done only to report an error."""
    if part.span is None:
        return 0
    with open(part.path, "rb") as stream:
        return sum(chunk.text.count(b"\n") for chunk in Text(stream, "latin-1", part.span.start))


Piece, plan_pieces, read_piece = FilePart, plan_parts, read_part  # As `daemon.batch` imports them.
