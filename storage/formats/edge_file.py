"""One file of any format, read whole or in pieces that different processes can take."""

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
    Block,
    Opened,
    RowError,
    Text,
    label,
    marked_encoding,
    open_bytes,
)
from rankd.storage.formats.tables import Parquet, is_parquet, parquet_edges, table_columns
from rankd.storage.formats.values import EdgeBlock, Tally


@dataclass
class Report:
    """What reading a file, or a piece of it, has found so far."""

    path: str
    notes: list[str] = field(default_factory=list)
    tally: Tally = field(default_factory=Counter)
    encoding: str | None = None  # None while all is ASCII.
    vertices: int = 0  # The file declares the vertices 1 to this, with or without edges.
    rows: int | None = None  # The file declares so many rows.

    def absorb(self, piece: "Report") -> None:
        """Add the report on a later piece of the same file."""
        if self.encoding and piece.encoding and self.encoding != piece.encoding:
            mixed = f"mixes {self.encoding} and {piece.encoding}"
            raise InvalidInputError(f"{label(self.path)}: {mixed}; name the encoding with --encoding")
        self.encoding = self.encoding or piece.encoding
        self.tally.update(piece.tally)

    def check_complete(self) -> None:
        if self.rows is not None and self.rows != self.tally["rows"]:
            counts = f"declares {self.rows:,} entries but holds {self.tally['rows']:,}"
            raise InvalidInputError(f"{label(self.path)}: {counts}")


class Piece(NamedTuple):
    """A part of a file: bytes that are whole lines, or Parquet row groups. With no `span`, all of it."""

    path: str
    span: range | None = None
    dialect: Dialect | None = None
    encoding: str | None = None


def read_piece(
    piece: Piece, options: ReadOptions, report: Report, vertex_list: bool = False
) -> Iterator[EdgeBlock]:
    """The piece's edges in order. `report` is complete once they have all been taken."""
    with _opened(piece) as opened:
        if opened.compression:
            report.notes.append(opened.compression)
        if is_parquet(opened.head):
            parquet = Parquet(piece.path, opened)
            if not vertex_list and options.source is None and options.target is None and parquet.is_matrix():
                raise not_edges("an adjacency matrix")
            header = parquet.header
            columns = table_columns(header, options, vertex_list)
            report.notes += ["Parquet", *describe(columns, header, len(header), options)]
            yield from parquet_edges(parquet, columns, options, report.tally, piece.span)
            return
        if piece.span is None or piece.dialect is None:
            text = Text(opened.stream, _encoding(opened, options))
            dialect, _, blocks = _sniff(text, options, vertex_list)
        else:
            opened.stream.seek(piece.span.start)
            text = Text(opened.stream, piece.encoding, len(piece.span))
            dialect, blocks = (
                replace(piece.dialect, skip=0) if piece.span.start else piece.dialect,
                iter(text),
            )
        if not vertex_list and dialect.vertices is None:
            refuse_lost_columns(piece.path, dialect, options)
        report.notes += dialect.notes
        report.vertices, report.rows = dialect.vertices or 0, dialect.rows
        if dialect.vertices is not None and dialect.rows is None:
            yield dense_edges(blocks, dialect, report.tally)
        else:
            yield from text_edges(blocks, dialect, options, report.tally)
        report.encoding = text.encoding


def plan_pieces(path: str, options: ReadOptions, piece_bytes: int) -> list[Piece]:
    """Cut a file into pieces of about this size, where its format lets a reader start in the middle."""
    with _opened(Piece(path)) as opened:
        size = os.path.getsize(path)
        if opened.compression or size <= piece_bytes:
            return [Piece(path)]
        if is_parquet(opened.head):
            groups = Parquet(path, opened).file.num_row_groups
            step = max(1, groups * piece_bytes // size)
            return [Piece(path, range(i, min(i + step, groups))) for i in range(0, groups or 1, step)]
        encoding = _encoding(opened, options)
        if encoding is not None and not codecs.lookup(encoding).name.startswith(("utf-8", "cp12", "iso8859")):
            return [Piece(path)]
        dialect, head, _ = _sniff(Text(opened.stream, encoding), options, vertex_list=False)
        dense = dialect.vertices is not None and dialect.rows is None
        # Where cells are quoted, a line may start inside one.
        if dense or (dialect.syntax.quotes and b'"' in head.split(b"\n", dialect.skip)[-1]):
            return [Piece(path)]
        opened.stream.seek(0)
        for _line in range(dialect.skip):
            opened.stream.readline()
        first = max(piece_bytes, opened.stream.tell())
        cuts = {0, size, *(_next_line(opened.stream, at) for at in range(first, size, piece_bytes))}
        return [Piece(path, range(start, end), dialect, encoding) for start, end in pairwise(sorted(cuts))]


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


def _sniff(text: Text, options: ReadOptions, vertex_list: bool) -> tuple[Dialect, bytes, Iterator[Block]]:
    """The dialect, the sample that showed it, and all of the blocks."""
    blocks, taken = iter(text), []
    size = 0
    for block in blocks:
        taken.append(block)
        size += len(block.text)
        if size >= SAMPLE_BYTES and block.line + block.text.count(b"\n", 0, SAMPLE_BYTES) > (
            options.skip or 0
        ):
            break
    head = b"".join(block.text for block in taken)
    if is_matrix_market(head) and not vertex_list:
        dialect = matrix_dialect(head, options)
    else:
        dialect = detect(head, options, vertex_list)
    return dialect, head, chain(taken, blocks)


@contextmanager
def _opened(piece: Piece) -> Iterator[Opened]:
    """Open the file, and put its name on every error in reading it."""
    name, parquet = label(piece.path), False
    try:
        with open_bytes(piece.path) as opened:
            parquet = is_parquet(opened.head)
            yield opened
    except RowError as error:
        place = f"row {error.line}" if parquet else f"line {error.line + _lines_before(piece)}"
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


def _lines_before(piece: Piece) -> int:
    """Only an error needs a piece's first line number, so it is counted then."""
    if piece.span is None:
        return 0
    with open(piece.path, "rb") as stream:
        return sum(block.text.count(b"\n") for block in Text(stream, "latin-1", piece.span.start))
