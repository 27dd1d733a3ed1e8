"""Small graphs, and what was read as plain Python values."""

from typing import NamedTuple

from rankd.storage.formats.reader import ReadOptions, read_edges

INTEGERS = [("1", "2", 0.5), ("2", "30", 2.25), ("30", "1", 3.0), ("1", "0", 1.5), ("4", "4", 12.0)]
WORDS = [("ann", "bob", 0.5), ("bob", "zoë", 2.25), ("zoë", "ann", 3.0), ("ann", "di", 1.5), ("e", "e", 12.0)]
AWKWARD = [
    ("007", "7", 0.5),
    ("NA", "1e3", 2.25),
    ("1000", "1234567890123456789012345", 3.0),
    ("http://a.example/x#top", "null", 1.5),
    ("-1", "0x10", 12.0),
    ("%C3%81ed", "7.0", 4.0),
    ("o'neil", 'say"so', 5.0),
]


class Read(NamedTuple):
    edges: dict
    names: list
    vertex_weights: dict
    summary: str


def plain(table, summary=""):
    names = table.names.strings()
    assert len(set(names)) == len(names)
    weights = table.weights.tolist() or [1.0] * len(table.sources)
    rows = zip(table.sources.tolist(), table.targets.tolist(), weights, strict=True)
    weighted = zip(table.weighted_vertices.tolist(), table.vertex_weights.tolist(), strict=True)
    return Read(
        {(names[u], names[v]): w for u, v, w in rows}, names, {names[v]: w for v, w in weighted}, summary
    )


def read(*paths, **flags):
    return plain(*read_edges([str(path) for path in paths], ReadOptions(**flags)))


def pairs(text):
    """`"a b, b c 2"` as edges."""
    rows = [row.split() for row in text.split(",")]
    return {(row[0], row[1]): float(row[2]) if row[2:] else 1.0 for row in rows}
