"""Small graphs with known answers, and helpers to build requests."""

import numpy as np

from rankd.core.base.arrays import EdgeTable, Names
from rankd.protos import rankd_pb2 as pb

# The figure in Engström and Silvestrov's paper.
FIGURE = [tuple(edge) for edge in ("AB", "AC", "BD", "DB", "CE", "CF", "BF", "EF", "GH", "HG", "BG")]
FIGURE_RANKS = {
    "G": 9.726367421,
    "H": 9.267412308,
    "F": 3.819473209,
    "B": 2.996706915,
    "D": 1.849066959,
    "E": 1.605625,
    "C": 1.425,
    "A": 1.0,
}


def edge_messages(edges):
    return [pb.Edge(**dict(zip(("source", "target", "weight"), edge, strict=False))) for edge in edges]


def ids(*values):
    return np.array(values, "<u4").tobytes()


def floats(*values):
    return np.array(values, "<f8").tobytes()


def path_table(vertices, width=1):
    """A path through the names 0, 1, ..., each padded with zeros to `width`."""
    names = Names.pack(str(v).zfill(width).encode() for v in range(vertices))
    order = np.arange(vertices, dtype=np.uint32)
    return EdgeTable(names, order[:-1], order[1:], np.empty(0), order[:0], np.empty(0))


def ranks_of(client):
    return {record.vertex: record.rank for record in client.export()}


def state_of(client):
    """All that a refused call must leave as it was."""
    return client.status().revision, ranks_of(client)
