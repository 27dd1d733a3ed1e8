"""From the chunks of a text file to its edges, with every row held to the dialect that its start showed."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from rankd.core.base.arrays import Flags
from rankd.storage.formats.buffers import Array, among, first_bytes, matches, to_numpy
from rankd.storage.formats.cells import Cells, split, split_integers
from rankd.storage.formats.dialect import URL_ENCODED, Dialect
from rankd.storage.formats.header import is_number
from rankd.storage.formats.headings import SOURCE_WORDS, TARGET_WORDS, plain_pair
from rankd.storage.formats.options import BLANKS, ReadOptions
from rankd.storage.formats.streams import Chunk, RowError, shown
from rankd.storage.formats.values import (
    EdgeBatch,
    NameColumn,
    Tally,
    checked_names,
    checked_weights,
    edge_batch,
    only_digits,
    refuse_first,
    undirected_rows,
)

IGNORE_WEIGHTS = "; --unweighted ignores the weights"
STRAY_EXAMPLE = "stray: "  # In a tally, this and the text of a row that is not of integers like the others.


def text_edges(
    chunks: Iterable[Chunk], dialect: Dialect, options: ReadOptions, tally: Tally
) -> Iterator[EdgeBatch]:
    unfinished, width = None, dialect.integer_width
    for chunk in _below(chunks, dialect.skip):
        if unfinished:
            chunk = Chunk(unfinished.text + chunk.text, unfinished.line)
        elif width and (columns := split_integers(chunk.text, dialect.syntax.separator, width)):
            sources, targets = columns[dialect.columns.source], columns[dialect.columns.target]
            if dialect.vertices is None or all(
                c.min() > 0 and c.max() <= dialect.vertices for c in columns[:2]
            ):
                yield edge_batch(sources, targets, None, dialect.undirected, tally)
                continue
        cells = split(chunk, dialect.syntax, more=True)
        unfinished = cells.unfinished
        yield from _edges(_respaced(cells, chunk, dialect), dialect, options, tally)
    if unfinished:
        yield from _edges(split(unfinished, dialect.syntax), dialect, options, tally)


def _below(chunks: Iterable[Chunk], skip: int) -> Iterator[Chunk]:
    for chunk in chunks:
        if chunk.line > skip:
            yield chunk
        elif rest := chunk.text.split(b"\n", skip - chunk.line + 1)[-1]:
            yield Chunk(rest, skip + 1)


def _respaced(cells: Cells, chunk: Chunk, dialect: Dialect) -> Cells:
    """In a tab-separated file of integers, split a line of numbers at its spaces too."""
    if dialect.syntax.separator == "\t" and dialect.integers and b" " in chunk.text:
        spaced = matches(cells.values, r"\s")
        if spaced.any() and not cells.spanning and b'"' not in chunk.text:
            by_blanks = split(chunk, replace(dialect.syntax, separator=BLANKS))
            numeric = matches(by_blanks.values, r"^[-+.\deE]*$").all()
            if numeric and np.all(by_blanks.counts == dialect.width):
                return by_blanks
    return cells


def _edges(cells: Cells, dialect: Dialect, options: ReadOptions, tally: Tally) -> Iterator[EdgeBatch]:
    columns = dialect.columns
    tally.update(comments=cells.comments, spanning=cells.spanning)
    if cells.marked.any():
        comments = _marked_comments(cells, dialect)
        tally["comments"] += int(comments.sum())
        cells = cells.keep(~comments)
    if not len(cells):
        return
    _check_shape(cells, dialect)
    if dialect.arrows:
        j, marks = dialect.arrows
        fault = f"{{}} is unlike the first arrow; --source {j} --target {j + 2} reads all from left to right"
        refuse_first(~among(cells.column(j), list(marks)), cells.lines, fault, cells.column(j))
    vertex_list = columns.source == columns.target
    sources, targets = _names(cells, dialect)
    if not (isinstance(sources, np.ndarray) and isinstance(targets, np.ndarray)):
        if (headers := _repeated_headers(cells, dialect, options)).any():
            tally["headers"] += int(headers.sum())
            if not len(cells := cells.keep(~headers)):
                return
            sources, targets = _names(cells, dialect)
        for names in (sources, targets):
            if not isinstance(names, np.ndarray):
                _check_text(names, cells, dialect, options)
        if dialect.mostly_integers:
            _count_strays((sources, targets), cells, dialect, tally)
    if dialect.vertices is not None:
        sources, targets = (_indices(names, cells, dialect.vertices) for names in (sources, targets))

    weights = None
    if columns.weight is not None:
        advice = "" if vertex_list else IGNORE_WEIGHTS
        weights = checked_weights(cells.column(columns.weight), cells.lines, dialect.notation, tally, advice)
    mirrored = (
        dialect.undirected if columns.direction is None else undirected_rows(cells.column(columns.direction))
    )
    yield edge_batch(sources, targets, weights, mirrored, tally)


def _names(cells: Cells, dialect: Dialect) -> tuple[NameColumn, NameColumn]:
    source, target = dialect.columns.source, dialect.columns.target
    sources = checked_names(cells.column(source), cells.lines, "vertex" if source == target else "source")
    return sources, sources if source == target else checked_names(
        cells.column(target), cells.lines, "target"
    )


def _marked_comments(cells: Cells, dialect: Dialect) -> Flags:
    """Of the rows that start like `#this`, those that are comments. One that could be either is refused."""
    first, columns = cells.column(0), dialect.columns
    shaped = cells.marked & (cells.counts > max(columns.source, columns.target, 1))
    named = np.isin(first_bytes(first), list(dialect.marked_names.encode()))
    if not dialect.integers:
        named |= matches(first, URL_ENCODED)
    if dialect.width is not None:
        # Prose splits at its blanks into any number of cells; a row of names that is too wide is a fault.
        shaped &= (cells.counts <= dialect.width) | (named & (dialect.syntax.separator != BLANKS))
    unclear = shaped & ~named
    if dialect.integers and unclear.any():  # `#1 2` and `#nodes 5` are comments, but `#tag,5` may be an edge.
        unclear &= dialect.syntax.separator != BLANKS
        unclear &= ~matches(first, r"^[#%]+\d*$|\s") & matches(cells.column(1), r"^\d+$")
    fault = "starts with {}, which may be a comment or a name; give --comments '#%' or --comments none"
    refuse_first(unclear, cells.lines, fault, first)
    comments: Flags = cells.marked & ~(shaped & named)
    return comments


def _check_shape(cells: Cells, dialect: Dialect) -> None:
    fault = "a quote opens and does not close; --no-quotes reads quotes as part of the names"
    refuse_first(cells.stray, cells.lines, fault)
    columns = dialect.columns
    vertex_list = columns.source == columns.target
    needed = max(columns.source, columns.target, 0 if dialect.header else 1) + 1
    faulty = cells.counts < needed
    if dialect.width is not None:
        faulty |= cells.counts > dialect.width
    if not faulty.any():
        return
    i = int(np.argmax(faulty))
    row = cells.row(i)
    text = shown(dialect.syntax.separator.join(row))
    if len(row) < needed:
        lacking = "a vertex and a weight" if vertex_list else "a source and a target"
        advice = "" if vertex_list or dialect.vertices else "; see --separator, and --skip for a title"
        raise RowError(cells.lines[i], f"{text} does not hold {lacking}{advice}")
    advice = "" if dialect.vertices is not None else _advice_on_width(row, cells, dialect)
    raise RowError(cells.lines[i], f"{text} has {len(row)} columns, not {dialect.width}{advice}")


def _advice_on_width(row: list[str], cells: Cells, dialect: Dialect) -> str:
    columns, advice = dialect.columns, "; quote a name that holds the separator"
    if dialect.syntax.attributes:
        return f"{advice}, or write the file with another delimiter"
    if columns.source == columns.target:
        return advice
    third = "--weight 3, " if len(row) == 3 and is_number(row[2]) else ""
    ends = f"--source {columns.source + 1} --target {columns.target + 1}"
    if dialect.header and np.all(cells.counts == len(dialect.header) + 1):
        shifted = f"--source {columns.source + 2} --target {columns.target + 2}"
        shifted += "" if columns.weight is None else f" --weight {columns.weight + 2}"
        unheaded = f"if the last has no heading, {third}{ends}"
        return f"{advice}. If the first column holds row names, give {shifted}; {unheaded}"
    return f"{advice}, or give {third}--separator, --skip or {ends}"


def _count_strays(ends: Iterable[NameColumn], cells: Cells, dialect: Dialect, tally: Tally) -> None:
    """Count rows of text among integers for the summary, since they may be a footer or a late header."""
    strays = np.zeros(len(cells), bool)
    for names in ends:
        if not (isinstance(names, np.ndarray) or only_digits(names)):
            strays |= ~matches(names, r"^-?\d+$")
    if strays.any():
        tally["strays"] += int(strays.sum())
        tally[STRAY_EXAMPLE + dialect.syntax.separator.join(cells.row(int(np.argmax(strays))))] += 1


def _repeated_headers(cells: Cells, dialect: Dialect, options: ReadOptions) -> Flags:
    """Find copies of the header, as in joined files. Refuse another header: its columns may differ."""
    repeated = np.zeros(len(cells), bool)
    if options.header is False:
        return repeated
    header, columns = [cell.lower() for cell in dialect.header], dialect.columns
    own = [cell for j, cell in enumerate(dialect.header) if j in (columns.source, columns.target)]
    words = [*SOURCE_WORDS, *TARGET_WORDS, *(cell.encode().lower().decode() for cell in own)]
    suspects = among(cells.column(columns.source), words)
    if suspects.any():
        suspects &= among(cells.column(columns.target), words)
    for i in np.flatnonzero(suspects).tolist():
        row = [cell.lower() for cell in cells.row(i)]
        if row == header:
            repeated[i] = True
        elif (plain_pair(row) or sorted(row) == sorted(header)) and not any(map(is_number, row)):
            raise RowError(
                cells.lines[i],
                f"{shown(dialect.syntax.separator.join(row))} looks like a header among the edges; give "
                "joined files one by one, --skip for a title above it, or --no-header if it is an edge",
            )
    return repeated


def _check_text(names: Array, cells: Cells, dialect: Dialect, options: ReadOptions) -> None:
    if cells.spanning:
        separator = dialect.syntax.separator
        swallowed = matches(names, "\n") & matches(names, rf"\x{ord(separator):02x}")
        fault = (
            "the quoted name {} seems to swallow other rows; --no-quotes reads quotes as part of the names"
        )
        refuse_first(swallowed, cells.lines, fault, names)
    if dialect.integers and options.separator is None and not only_digits(names):
        joined = matches(names, r"^\d*[\s,;|][\s,;|\d.]*$")
        fault = "{} mixes separators; if it is one name, give --separator"
        refuse_first(joined, cells.lines, fault, names)


def _indices(names: NameColumn, cells: Cells, vertices: int) -> NameColumn:
    """Convert a matrix's row or column numbers to names, so that `01` is `1`, and check their range."""
    if not isinstance(names, np.ndarray):
        refuse_first(~matches(names, r"^\d{1,18}$"), cells.lines, "{} is not a row or column number", names)
        names = to_numpy(names.cast(pa.int64()))
    if (outside := (names < 1) | (names > vertices)).any():
        i = int(np.argmax(outside))
        raise RowError(cells.lines[i], f"the index {names[i]} is not from 1 to {vertices}")
    return names
