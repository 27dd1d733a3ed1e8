"""Which columns hold the edges."""

from collections.abc import Sequence
from dataclasses import dataclass

from rankd.core.errors import InvalidInputError
from rankd.storage.formats.headings import (
    VERTEX_WORDS,
    Pair,
    all_pairs,
    first_of,
    is_known,
    is_weight,
    unpaired_ends,
    word,
)
from rankd.storage.formats.options import ReadOptions
from rankd.storage.formats.streams import shown


@dataclass(frozen=True)
class Columns:
    """Positions from 0. In a list of vertex weights, `source` and `target` are both the vertex."""

    source: int
    target: int
    weight: int | None = None
    direction: int | None = None  # Gephi's Type column.


def choose_columns(header: Sequence[str], options: ReadOptions, default: Sequence[int] = ()) -> Columns:
    """The columns that the flags name, else those that the header names, else the first that are free.

    `default` is the order of the columns in a file without a header.
    """
    source = _find(options.source, header, "--source")
    target = _find(options.target, header, "--target")
    weight = _find(options.weight, header, "--weight")
    words = [word(cell) for cell in header]
    if weight is None and not options.unweighted:
        headed = [j for j, cell in enumerate(header) if is_weight(cell) and j not in (source, target)]
        weight = max(headed, key=lambda j: len(words[j]) > 2, default=None) if len(header) > 2 else None

    pairs = list(all_pairs(header))
    details = {j for pair in pairs if pair.is_detail for j in (pair.source, pair.target)}
    if sum(j not in details and not is_known(cell) for j, cell in enumerate(header)) < 2:
        details = set()  # Nothing else could be the ends.
    pairs = [pair for pair in pairs if pair.source not in details]
    pair = _likeliest(pairs, header, {source, target} - {None}) or unpaired_ends(header)
    if source is None and pair[0] not in (target, weight):
        source = pair[0]
    if target is None and pair[1] not in (source, weight):
        target = pair[1]
    free = [j for j in default or range(len(header)) if j not in (source, target, weight)]
    if header:
        unknown = [j for j in free if not is_known(header[j]) and j not in details]
        if len(unknown) < (source, target).count(None):
            unknown = [j for j in free if words[j] and not is_weight(header[j])]
        free = sorted(free, key=lambda j: (j not in pair, j not in unknown))
    if header:
        free = [j for j in free if len(words[j]) < 3 or not is_weight(header[j])]
    if len(free) < (source, target).count(None):
        raise InvalidInputError(f"an edge needs a source and a target, but the columns are {_listed(header)}")
    source = free.pop(0) if source is None else source
    target = free.pop(0) if target is None else target
    if len({source, target, weight}) < 3:
        raise InvalidInputError("--source, --target and --weight must name different columns")
    direction = first_of(words, ["type"]) if options.undirected is None else None
    return Columns(source, target, weight, None if direction in (source, target, weight) else direction)


def _likeliest(pairs: list[Pair], header: Sequence[str], flagged: set[int | None]) -> tuple[int, int] | None:
    """Of the header's pairs, the one that holds the ends. Two that are as likely are refused."""
    pairs = [pair for pair in pairs if flagged & {pair.source, pair.target}] or pairs
    if not pairs or len(flagged) == 2:
        return None
    best = min(pairs, key=lambda pair: (pair.priority, bool(pair.stem)))
    for rival in pairs:
        alike = rival.words == best.words and (not best.stem or rival.subject == best.subject)
        if rival.priority == best.priority and not alike:
            one, other = (f"{shown(header[p.source])} -> {shown(header[p.target])}" for p in (best, rival))
            raise InvalidInputError(f"the edges may be {one} or {other}; choose with --source and --target")
    return best.source, best.target


def vertex_columns(header: Sequence[str]) -> Columns:
    """The columns of a list of vertex weights."""
    if not header:
        return Columns(0, 0, 1)
    weight = next((j for j, cell in enumerate(header) if is_weight(cell)), None)
    vertex = first_of([word(cell) for cell in header], VERTEX_WORDS)
    free = [j for j, cell in enumerate(header) if j not in (vertex, weight) and word(cell)]
    if len(free) < (vertex, weight).count(None) or (len(free) > (vertex, weight).count(None) > 0):
        raise InvalidInputError(
            f"vertex weights need the columns 'vertex' and 'weight', not {_listed(header)}"
        )
    vertex = free.pop(0) if vertex is None else vertex
    return Columns(vertex, vertex, free[0] if weight is None else weight)


def _find(column: str | None, header: Sequence[str], flag: str) -> int | None:
    if column is None:
        return None
    if column.isdecimal() and int(column) > 0:
        return int(column) - 1
    for same in (str, str.casefold):
        found = [j for j, cell in enumerate(header) if same(cell) == same(column)]
        if len(found) > 1:
            raise InvalidInputError(f"{flag}: {len(found)} columns are named {shown(column)}; give a number")
        if found:
            return found[0]
    known = f"the columns are {_listed(header)}" if header else "there is no header, so give a number from 1"
    raise InvalidInputError(f"{flag}: no column is named {shown(column)}; {known}")


def _listed(header: Sequence[str]) -> str:
    return ", ".join(map(shown, header[:12])) + (", ..." if len(header) > 12 else "")


def describe(columns: Columns, header: Sequence[str], width: int, options: ReadOptions) -> list[str]:
    """The summary's words on the columns that are used, and on those that are not."""

    def name(j: int) -> str:
        return shown(header[j]) if j < len(header) and header[j] else f"column {j + 1}"

    notes = []
    if columns.source == columns.target:
        notes.append(f"{name(columns.source)} as vertex")
    elif header or (columns.source, columns.target) != (0, 1):
        notes.append(f"{name(columns.source)} -> {name(columns.target)}")
    if columns.weight is not None:
        notes.append(f"weights from {name(columns.weight)}")
    if unused := [j for j in range(width) if j not in vars(columns).values()]:
        note = ", ".join(map(name, unused[:4])) + (f" and {len(unused) - 4} more" if len(unused) > 4 else "")
        after = [j for j in unused if j > max(columns.source, columns.target)]
        offer = after and columns.weight is None and not options.unweighted
        notes.append(f"{note} unused" + (f" (--weight {after[0] + 1} takes it as weights)" if offer else ""))
    return notes
