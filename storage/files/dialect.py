"""What kind of text file this is, judged once from its first lines. Every guess is told in `notes`."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from rankd.core.errors import InvalidInputError
from rankd.storage.files.buffers import from_strings
from rankd.storage.files.cells import MARKS, Syntax, comment_line, split
from rankd.storage.files.columns import (
    Columns,
    any_pair,
    choose_columns,
    describe,
    plain_pair,
    vertex_columns,
)
from rankd.storage.files.header import Row, Top, find_top, is_integer, is_number, usual_width
from rankd.storage.files.options import BLANKS, SEPARATORS, ReadOptions
from rankd.storage.files.streams import Block, RowError, shown
from rankd.storage.files.values import Notation, guess_decimal

SAMPLE_BYTES = 1 << 20  # The guesses rest on this much of a file, and within it on so many lines.
_SAMPLE_LINES = 300

_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+(\w+)[\s,;]*$")
_FOREIGN = {
    "JSON": r"""[\[{]\s*$|\[\s*[\[{]|\{\s*"[^"]*"\s*:""",
    "XML or HTML": r"<(\?xml|!doctype|html|graphml|gexf)",
    "Pajek": r"\*(vertices|network)\s",
    "GML": r'graph\s*\[?$|creator "',
    "Graphviz": r"(strict\s+)?(di)?graph\b[^,;]*\{",
    "DIMACS": r"p (sp|edge|max|col) \d+ \d+$",
    "a Git LFS pointer": r"version https://git-lfs",
}
_ARROWS = {"->", "-->", "=>", "\u2192"}
_ATTRIBUTES = re.compile(r"""\s\{(['"].*)?\}\s*$""")
_JOINED = re.compile(r"\t|[,;](?! )")  # In a name, a sign that the line was split at the wrong mark.


@dataclass(frozen=True)
class Dialect:
    """All that is needed to read any block of one file."""

    syntax: Syntax
    columns: Columns
    width: int | None  # A row with more cells is refused. None: any number.
    skip: int = 0  # The lines above the first row.
    header: tuple[str, ...] = ()
    integers: bool = False  # The sample's names are all integers.
    marked_names: str = ""  # Those of `MARKS` that names start with.
    undirected: bool = False
    notation: Notation = Notation()  # noqa: RUF009
    vertices: int | None = None  # Matrix Market: the names are 1 to this, and the file has `rows` rows.
    rows: int | None = None
    notes: tuple[str, ...] = ()


def detect(head: bytes, options: ReadOptions, vertex_list: bool = False) -> Dialect:
    """`head` is the start of the file, in whole lines."""
    skipped = options.skip or 0
    lines = _sample_lines(head, skipped, options)
    notes = [f"{skipped} lines skipped"] if skipped else []
    separator = options.separator_mark
    if lines and (declared := re.fullmatch(r'"?sep=([\t -~])"?', lines[0], re.IGNORECASE)):
        separator, lines[0] = separator or declared[1], ""
    blank = next((i for i, line in enumerate(lines) if line.strip()), len(lines))
    konect = _KONECT.match(lines[blank]) if blank < len(lines) else None
    if separator is None:
        _refuse_foreign(lines)

    syntax, rows = _choose_syntax(lines, skipped + 1, separator, options)
    comment = re.compile(comment_line(syntax).decode())
    comments = {skipped + 1 + i: line for i, line in enumerate(lines) if comment.match(line + "\n")}
    top = find_top(rows, comments, syntax, options, vertex_list)
    body = [row for row in top.body if not row.marked] or top.body
    columns = vertex_columns(top.header) if vertex_list else _edge_columns(top, body, options)

    undirected = bool(options.undirected)
    if konect:
        columns, undirected = _apply_konect(konect, columns, body, options)
    if syntax.attributes and columns.weight is None and not options.unweighted:
        columns = replace(columns, weight=2)
    width = _width(top, body, columns, options, loose=bool(konect) or syntax.attributes)
    if syntax.separator == "\t" and width == 2 and not vertex_list:
        syntax = replace(syntax, collapse=True)

    names = [_cell(row, j) for row in body for j in (columns.source, columns.target)]
    integers = bool(names) and all(map(is_integer, names))
    notation = Notation(options.decimal, given=True)
    if options.decimal is None:
        weights = [] if columns.weight is None else [_cell(row, columns.weight) for row in body]
        notation = Notation(guess_decimal(from_strings(weights), syntax.separator == ";"))

    notes[:0] = ["KONECT"] if konect else [_separated(syntax.separator)]
    notes += top.notes
    if not top.header and body and not integers and not vertex_list:
        notes.append(f"no header (the first edge is {shown(names[0])} -> {shown(names[1])})")
    elif not top.header:
        notes.append("no header")
    directions = (
        {_cell(row, columns.direction).lower() for row in body} if columns.direction is not None else ()
    )
    told = (
        columns
        if {"directed", "undirected", "mutual"} & set(directions)
        else replace(columns, direction=None)
    )
    notes += describe(told, top.header, max((len(row.cells) for row in body), default=0), options)
    if notation.decimal == "comma":
        notes.append("decimal commas")
    return Dialect(
        syntax,
        columns,
        None if options.numbers_both_ends else width,
        skip=max(top.skip, skipped + blank),
        header=tuple(top.header),
        integers=integers,
        marked_names=_marked_names(top.body, columns, width),
        undirected=undirected,
        notation=notation,
        notes=tuple(notes),
    )


def _sample_lines(head: bytes, skip: int, options: ReadOptions) -> list[str]:
    """The first lines, however many comments there are among them."""
    comment = re.compile(comment_line(Syntax(BLANKS, comments=options.comment_marks)) + rb"|\s*$")
    lines, rows, start = [], 0, 0
    while rows < _SAMPLE_LINES + skip and (end := head.find(b"\n", start) + 1):
        lines.append(head[start : end - 1].decode())
        rows += len(lines) <= skip or not comment.match(head[start:end])
        start = end
    return lines[skip:]


def _refuse_foreign(lines: list[str]) -> None:
    first = next(
        (line.strip() for line in lines if line.strip() and not re.match(r"[#%]|//|c( |$)", line)), ""
    )
    for name, pattern in _FOREIGN.items():
        if re.match(pattern, first, re.IGNORECASE):
            raise InvalidInputError(
                f"looks like {name}, not a list of edges; convert it, or give --separator to read it as one"
            )


def _choose_syntax(
    lines: list[str], first_line: int, separator: str | None, options: ReadOptions
) -> tuple[Syntax, list[Row]]:
    block = Block("".join(line + "\n" for line in lines).encode(), first_line)

    def rows_by(syntax: Syntax) -> list[Row]:
        cells = split(block, syntax, more=len(lines) >= _SAMPLE_LINES)
        return list(map(Row, cells.rows(), cells.lines.tolist(), cells.marked.tolist()))

    base = Syntax(BLANKS, options.quotes, options.comment_marks)
    data = [line for line in lines if line.strip() and line.lstrip()[0] not in MARKS]
    if separator in (None, BLANKS) and data and all(map(_ATTRIBUTES.search, data)):
        return replace(base, attributes=True), rows_by(replace(base, attributes=True))
    present = [mark for mark in SEPARATORS.values() if mark == BLANKS or mark.encode() in block.text]
    splits = {
        mark: rows_by(replace(base, separator=mark)) for mark in ([separator] if separator else present)
    }
    syntax = replace(base, separator=separator or _best_separator(splits))
    rows = splits[syntax.separator]
    if syntax.separator == "\t" and _aligned_by_tabs([row for row in rows if not row.marked]):
        return replace(syntax, collapse=True), rows_by(replace(syntax, collapse=True))
    return syntax, rows


def _best_separator(splits: dict[str, list[Row]]) -> str:
    """The mark that splits the most lines cleanly. Of equals, the one that is least likely inside a name."""
    by_blanks = [row.cells for row in splits[BLANKS] if not row.marked]
    if by_blanks and all(len(cells) > 1 and all(map(is_integer, cells[:2])) for cells in by_blanks):
        tabbed = [list(filter(None, row.cells)) for row in splits.get("\t", []) if not row.marked]
        if all(is_number(cell) for cells in by_blanks for cell in cells[2:]):
            return "\t" if tabbed == by_blanks else BLANKS
    best = max(splits, key=lambda mark: _score(mark, splits[mark]))
    if best == BLANKS and (by_tabs := [row.cells for row in splits.get("\t", []) if not row.marked]):
        # Words above rows that all have tabs are a title, unless they are names from those rows.
        title = next((i for i, cells in enumerate(by_tabs) if len(cells) > 1), len(by_tabs))
        names = {cell for cells in by_tabs[title:] for cell in cells}
        tabbed_rest = len(by_tabs) > title + 1 and all(len(cells) > 1 for cells in by_tabs[title:])
        if tabbed_rest and not any(names.intersection(cells) for cells in by_blanks[:title]):
            return "\t"
    return best


def _score(mark: str, rows: list[Row]) -> float:
    score, width = 0.0, usual_width(rows)
    for i, row in enumerate([row for row in rows if not row.marked] or rows):
        if len(cells := row.cells) < 2:
            continue
        names = cells[:2] + ([cell for cell in cells[2:] if not is_number(cell)] if mark == BLANKS else [])
        cut_decimal = mark == "," and cells[1].isdecimal() and re.fullmatch(r"\S+ +\S+ +-?\d+", cells[0])
        score += 0.5 if cut_decimal or any(map(_JOINED.search, names)) else 1
        if i < 5 and len(cells) == width and any_pair(cells):
            score += 1.5
    return score


def _aligned_by_tabs(rows: list[Row]) -> bool:
    """Whether runs of tabs line the columns up, rather than stand for empty cells."""
    filled = {len(list(filter(None, row.cells))) for row in rows}
    return len(filled) == 1 and min(filled) > 1 and any("" in row.cells[:2] for row in rows)


def _edge_columns(top: Top, body: list[Row], options: ReadOptions) -> Columns:
    if top.header:
        return choose_columns(top.header, options)
    order = list(range(max([2, *(len(row.cells) for row in body)])))
    while len(order) > 2 and not any(_cell(row, order[0]) for row in body):  # A sheet's empty margin.
        del order[0]
    if len(order) > 2 and all(_cell(row, order[1]) in _ARROWS for row in body):
        del order[1]
    matrix = len(body) == len(order) > 2 and all(len(row.cells) == len(body) for row in body)
    if (
        matrix
        and options.source is None
        and all(re.fullmatch(r"[01](\.0*)?", c) for r in body for c in r.cells)
    ):
        raise InvalidInputError(
            "looks like an adjacency matrix; if it lists edges, give --source 1 --target 2"
        )
    return choose_columns((), options, order)


def _apply_konect(
    declared: re.Match[str], columns: Columns, body: list[Row], options: ReadOptions
) -> tuple[Columns, bool]:
    structure, weights = declared.groups()
    if structure == "bip" and not options.numbers_both_ends:
        raise InvalidInputError(
            "is a bipartite KONECT graph, whose two sides each count from 1, so different vertices would share "
            "a name; --source 1 --target 2 reads it all the same"
        )
    # In a "positive" file a third column, if there is one, counts parallel edges.
    weighted = weights != "unweighted" and (weights != "positive" or any(len(row.cells) > 2 for row in body))
    if weighted and columns.weight is None and not options.unweighted:
        columns = replace(columns, weight=2)
    return columns, structure != "asym" if options.undirected is None else options.undirected


def _width(top: Top, body: list[Row], columns: Columns, options: ReadOptions, loose: bool) -> int:
    """The most cells that a row may have. More are a sign of an unquoted name, or of an adjacency list."""
    needed = max(j for j in vars(columns).values() if j is not None) + 1
    widest = max((len(row.cells) for row in body), default=0)
    for flag, j in (("--source", columns.source), ("--target", columns.target), ("--weight", columns.weight)):
        asked = getattr(options, flag[2:]) is not None and j is not None
        if asked and body and j >= max(widest + (flag == "--weight"), len(top.header)):
            raise RowError(body[0].line, f"{flag}: there is no column {j + 1}")
    if top.header:
        return max(needed, len(top.header))
    if loose:
        return max(needed, 4)
    counts = Counter(len(row.cells) for row in body)
    # An empty cell or a number in the extra places cannot be the rest of a name.
    extras = [cell for row in body for cell in row.cells[max(min(counts), 2) :]]
    timed = all(re.match(r"$|[-+.]?\d|NA$", cell) for cell in extras)
    listed = widest > max(needed, 3) and len(counts) > 2 and all(map(is_integer, extras))
    if not timed or listed or (widest > max(needed, 3) and min(counts) < 3):
        widest = min(count for count in counts if count > 1) if max(counts) > 1 else 2
    return max(needed, widest, 3 if options.unweighted else 2)


def _marked_names(rows: list[Row], columns: Columns, width: int) -> str:
    """The marks that start names here: in a column other than the first, or in every row."""
    shaped = [
        row for row in rows if 1 < len(row.cells) <= width and not plain_pair(row.cells[:2] * row.marked)
    ]
    inner = {_cell(row, j)[:1] for row in shaped for j in (columns.source, columns.target) if j > 0}
    if shaped and all(row.marked for row in shaped):
        inner |= {row.cells[0][0] for row in shaped}
    return "".join(mark for mark in MARKS if mark in inner)


def _cell(row: Row, j: int) -> str:
    return row.cells[j] if j < len(row.cells) else ""


def _separated(mark: str) -> str:
    return next((name for name, known in SEPARATORS.items() if known == mark), repr(mark)) + "-separated"
