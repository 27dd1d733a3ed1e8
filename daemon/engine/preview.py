"""Preview: the ranks that a change would give. It runs between two writes, and leaves no trace."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import numpy as np

from rankd.core.base.arrays import NONE, Floats, Ids, Records
from rankd.core.published.view import View
from rankd.daemon.api.results import PreviewRecord
from rankd.daemon.engine.filters import pack_names
from rankd.daemon.engine.graph import NamedGraph


def preview(
    drafted: AbstractContextManager[tuple[NamedGraph, Records]],
    vertices: Sequence[str],
    k: int,
    cancelled: Callable[[], bool],
) -> tuple[int, list[PreviewRecord]]:
    """`drafted` locks the graph and gives the edits. Inside it the name table has the new vertices too."""
    wanted = pack_names(vertices, "vertices") if vertices else None
    with drafted as (graph, edits):
        revision, view = graph.revision, graph.view
        changed, after = graph.live.preview(edits, cancelled)
        with view.lock:
            if wanted is None:
                before, names_by_id = _ranks(view, changed), graph.names.names_by_id
                rows = np.flatnonzero((before != after) & ~(np.isnan(before) & np.isnan(after)))
                moves = np.abs(np.fmax(after[rows], 0) - np.fmax(before[rows], 0))
                rows = rows[names_by_id.best(changed[rows], moves, k)]
                vertices, before, after = (
                    names_by_id.names(changed[rows]).strings(),
                    before[rows],
                    after[rows],
                )
            else:
                ids = graph.names.find_all(wanted)
                before = _ranks(view, ids)
                after = _overlaid(ids, before, changed, after)
    rows_out = zip(vertices, _optional(before), _optional(after), strict=True)
    return revision, [PreviewRecord(*row, revision) for row in rows_out]


def _ranks(view: View, ids: Ids) -> Floats:
    """NaN for an id that is no vertex."""
    rank, component = view.ranking.columns[:2]
    if not view.slots:
        return np.full(len(ids), np.nan)
    exists = (ids < view.slots) & (component.take(ids, mode="clip") != NONE)
    return np.where(exists, rank.take(ids, mode="clip"), np.nan)


def _overlaid(ids: Ids, ranks: Floats, changed: Ids, changed_ranks: Floats) -> Floats:
    """The `ranks` of `ids`, but for those among the `changed`."""
    if not len(changed):
        return ranks
    order = np.argsort(changed)
    rows = order[np.searchsorted(changed, ids, sorter=order).clip(max=len(order) - 1)]
    return np.where(changed[rows] == ids, changed_ranks[rows], ranks)


def _optional(ranks: Floats) -> list[float | None]:
    return [None if rank != rank else rank for rank in ranks.tolist()]
