"""What a header's words mean, and which columns hold the edges."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from rankd.core.errors import InvalidInputError
from rankd.storage.files.options import ReadOptions
from rankd.storage.files.streams import shown

SOURCE_WORDS = ("source", "src", "from", "origin")
TARGET_WORDS = ("target", "dst", "to", "destination", "dest", "tgt", "trg")
# These name columns too, but are as likely to name vertices.
_LOOSE_PAIRS = (
    ("source", "sink"),
    ("start", "end"),
    ("parent", "child"),
    ("follower", "followee"),
    ("follower", "followed"),
    ("follower", "following"),
    ("citing", "cited"),
    ("sender", "receiver"),
    ("sender", "recipient"),
    ("caller", "callee"),
    ("subject", "object"),
)
_NUMBERED = re.compile("(node|vertex|id|user|name|page|protein|gene|item|column|col)(id)?(1|a)(id)?")
_WEIGHT_WORDS = {
    "weight",
    "weights",
    "w",
    "wt",
    "wgt",
    "edgeweight",
    "linkweight",
    "vertexweight",
    "nodeweight",
}
_VERTEX_WORDS = ("vertex", "node", "id", "vertexid", "nodeid", "name")
_OTHER_WORDS = {"", "id", "index", "indexlevel0", "unnamed0", "edgeid", "key", "row", "type", "label"}
_OTHER_WORDS |= {"time", "timestamp", "date", "datetime", "ts", "year", "value", "count", "score", "rating"}


@dataclass(frozen=True)
class Columns:
    """Positions from 0. In a list of vertex weights, `source` and `target` are both the vertex."""

    source: int
    target: int
    weight: int | None = None
    direction: int | None = None  # Gephi's Type column.


def word(cell: str) -> str:
    return re.sub(r"[\W_]+", "", cell.casefold())


def is_weight(cell: str) -> bool:
    return word(re.sub(r":(float|double|int|long)$|\s*[(\[].*[)\]]$", "", cell)) in _WEIGHT_WORDS


def is_vertex(cell: str) -> bool:
    return word(cell) in _VERTEX_WORDS


def is_known(cell: str) -> bool:
    """Whether this heads a column that holds no end of an edge."""
    return is_weight(cell) or word(cell) in _OTHER_WORDS


def plain_pair(header: Sequence[str]) -> tuple[int, int] | None:
    """The columns headed just `source` and `target`, or the like."""
    words = [word(cell) for cell in header]
    source, target = _first(words, SOURCE_WORDS), _first(words, TARGET_WORDS)
    return None if source is None or target is None else (source, target)


def any_pair(header: Sequence[str]) -> tuple[int, int] | None:
    """Also `FromNodeId` with `ToNodeId`, `citing` with `cited`, `node1` with `node2`."""
    if pair := plain_pair(header):
        return pair
    words = [word(cell) for cell in header]
    pairs = [(source, target) for source in SOURCE_WORDS for target in TARGET_WORDS] + list(_LOOSE_PAIRS)
    for i, text in enumerate(words):
        partners = [target + text.removeprefix(source) for source, target in pairs if text.startswith(source)]
        partners += [text.removesuffix(source) + target for source, target in pairs if text.endswith(source)]
        if match := _NUMBERED.fullmatch(text):
            partners.append(text[: match.start(3)] + {"1": "2", "a": "b"}[match[3]] + text[match.end(3) :])
        if (j := _first(words, partners)) is not None:
            return i, j
    return None


def _first(words: list[str], wanted: Sequence[str]) -> int | None:
    return next((words.index(text) for text in wanted if text in words), None)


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

    pair = any_pair(header) or (_first(words, SOURCE_WORDS), _first(words, TARGET_WORDS))
    if source is None and pair[0] not in (target, weight):
        source = pair[0]
    if target is None and pair[1] not in (source, weight):
        target = pair[1]
    free = [j for j in default or range(len(header)) if j not in (source, target, weight)]
    if header:
        unknown = [j for j in free if not is_known(header[j])]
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
    direction = _first(words, ["type"]) if options.undirected is None else None
    return Columns(source, target, weight, None if direction in (source, target, weight) else direction)


def vertex_columns(header: Sequence[str]) -> Columns:
    """The columns of a list of vertex weights."""
    if not header:
        return Columns(0, 0, 1)
    weight = next((j for j, cell in enumerate(header) if is_weight(cell)), None)
    vertex = _first([word(cell) for cell in header], _VERTEX_WORDS)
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
