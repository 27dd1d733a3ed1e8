"""Tasks that read rows and sort them into parcels, one for each shard.

A shard owns a range of names: in numeric order if all are integers, else in the order of their bytes. That
keeps the pages of a site, or ids handed out by a crawl, together, so that few edges cross.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rankd.core.base.arrays import Floats
from rankd.storage.formats.buffers import from_numpy, to_numpy
from rankd.storage.formats.edge_file import Piece, Report, read_piece
from rankd.storage.formats.options import ReadOptions
from rankd.storage.formats.reader import read_vertex_weights
from rankd.storage.formats.values import EdgeBlock, NameColumn, as_text

_SAMPLED_NAMES = 512  # From each block. It bounds how unevenly the ranges share the rows.


class Share(NamedTuple):
    """A task's part of the input: of the blocks of `piece`, every `stripes`-th, from number `stripe` on."""

    position: int  # Of the piece, among those of all the files.
    piece: Piece
    stripe: int = 0
    stripes: int = 1


class Rows(NamedTuple):
    """Edges, or with no `targets` vertices. `order` sorts blocks as they stood in the files."""

    order: tuple[int, int]
    sources: NameColumn
    targets: NameColumn | None
    weights: Floats | None


class Survey(NamedTuple):
    """What the driver learns of a task's rows: for each block its size and some of its sources."""

    reports: list[Report]
    integers: bool
    samples: list[tuple[int, NameColumn]]


class Batch(NamedTuple):
    blocks: list[Rows]
    survey: Survey


def read_share(share: Share, options: ReadOptions) -> Batch:
    report = Report(share.piece.path)
    blocks = [
        _rows((share.position, i), block)
        for i, block in enumerate(read_piece(share.piece, options, report))
        if i % share.stripes == share.stripe and len(block.sources)
    ]
    return _batch(blocks, [report])


def read_vertices(options: ReadOptions, declared: int) -> Batch:
    """The vertices 1 to `declared`, and those that have weights."""
    reports: list[Report] = []
    blocks = [Rows((0, 0), np.arange(1, declared + 1, dtype=np.uint32), None, None)] if declared else []
    for i, block in enumerate(read_vertex_weights(options, reports)):
        blocks.append(Rows((1, i), block.sources, None, block.weights))
    return _batch(blocks, reports)


def _rows(order: tuple[int, int], block: EdgeBlock) -> Rows:
    return Rows(order, _compact(block.sources), _compact(block.targets), block.weights)


def _batch(blocks: list[Rows], reports: list[Report]) -> Batch:
    samples = []
    for rows in blocks:
        chosen = np.random.default_rng(rows.order).integers(len(rows.sources), size=_SAMPLED_NAMES)
        samples.append((len(rows.sources), take(rows.sources, chosen)))
    return Batch(
        blocks, Survey(reports, all(isinstance(rows.sources, np.ndarray) for rows in blocks), samples)
    )


def survey(batch: Batch) -> Survey:
    return batch.survey


def choose_bounds(surveys: Sequence[Survey], shards: int) -> NameColumn:
    """The first name of each shard but the first, such that each gets about as many rows."""
    samples = [sample for found in surveys for sample in found.samples]
    if all(found.integers for found in surveys):
        names = np.concatenate([names for _, names in samples]).astype(np.int64)
        order = np.argsort(names)
    else:
        names = pa.concat_arrays([as_text(names) for _, names in samples])
        order = to_numpy(pc.sort_indices(names))
    rows = np.cumsum(np.repeat([size for size, _ in samples], _SAMPLED_NAMES)[order])
    return take(names, order[np.searchsorted(rows, rows[-1] * np.arange(1, shards) / shards)])


def owners(names: NameColumn, bounds: NameColumn) -> NDArray[Any]:
    """The shard of each name, in a type narrow enough for NumPy to sort by counting."""
    narrow = np.min_scalar_type(len(bounds))
    if isinstance(bounds, np.ndarray):
        return np.searchsorted(bounds, names, side="right").astype(narrow)
    if isinstance(names, pa.DictionaryArray):
        return owners(names.dictionary, bounds).take(to_numpy(names.indices))
    names, shard = as_text(names), np.zeros(len(names), np.int64)
    for bit in reversed(range(len(bounds).bit_length())):  # A binary search for all names at once.
        further = np.minimum(shard + (1 << bit), len(bounds))
        reached = to_numpy(pc.greater_equal(names, bounds.take(from_numpy(further - 1))))
        shard[reached] = further[reached]
    return shard.astype(narrow)


def by_owner(names: NameColumn, bounds: NameColumn) -> list[NDArray[Any]]:
    """For each shard, the positions of its names, in order."""
    shard = owners(names, bounds)
    ends = np.cumsum(np.bincount(shard, minlength=len(bounds) + 1))
    return np.split(np.argsort(shard, kind="stable"), ends[:-1])


def route(batch: Batch, bounds: NameColumn) -> list[list[Rows]]:
    """For each shard, the rows whose source it owns."""
    parcels: list[list[Rows]] = [[] for _ in range(len(bounds) + 1)]
    for rows in batch.blocks:
        for parcel, chosen in zip(parcels, by_owner(rows.sources, bounds), strict=True):
            if len(chosen) == len(rows.sources):
                parcel.append(rows)
            elif len(chosen):
                targets = None if rows.targets is None else _compact(take(rows.targets, chosen))
                weights = None if rows.weights is None else rows.weights[chosen]
                parcel.append(Rows(rows.order, _compact(take(rows.sources, chosen)), targets, weights))
    return parcels


def take(names: NameColumn, positions: NDArray[Any]) -> NameColumn:
    return names[positions] if isinstance(names, np.ndarray) else as_text(names.take(from_numpy(positions)))


def _compact(names: NameColumn) -> NameColumn:
    """Text waits, and travels, with each name once."""
    return names if isinstance(names, np.ndarray) else pc.dictionary_encode(names)


def pick(parts: Sequence[Any], i: int) -> Any:
    """A task of its own, so that only this part leaves the worker."""
    return parts[i]
