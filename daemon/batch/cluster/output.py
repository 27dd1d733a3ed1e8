"""The ranks of a cluster's solve: as Parquet files that the workers write, or through the driver."""

import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rankd.core.base.arrays import Floats, Names, Offsets
from rankd.core.errors import InvalidInputError
from rankd.daemon.batch.cluster.connection import Cluster
from rankd.daemon.batch.cluster.loading import ShardedGraph
from rankd.daemon.batch.cluster.rounds import Solved
from rankd.daemon.batch.cluster.routing import take
from rankd.daemon.batch.cluster.shards import OwnedVertices, Ranks
from rankd.daemon.batch.local.ranking import BATCH_ROWS, ResidualSize, error_bounds
from rankd.storage.formats.buffers import from_names, to_names
from rankd.storage.formats.order import best_first, contenders, take_names
from rankd.storage.formats.output import Batch, Format, write_rows
from rankd.storage.formats.values import as_text

COLUMNS = ("vertex", "rank", "normalized", "error_bound")


class Totals(NamedTuple):
    """What turns a rank into a record."""

    rank: float
    residual_size: ResidualSize
    damping: float


def names_a_folder(path: Path | None, format: Format | None) -> bool:
    """Whether `--output` asks for partitioned Parquet: it is a folder, or a new name without a suffix."""
    if path is None or str(path) == "-" or format not in (None, Format.parquet):
        return False
    if path.is_dir() and any(path.iterdir()):
        raise InvalidInputError(f"{path}: the folder is not empty")
    return path.is_dir() or not (path.suffix or path.exists())


def write_folder(
    cluster: Cluster, graph: ShardedGraph, solved: Solved, damping: float, top: int | None, path: Path
) -> None:
    """One file for each shard, best first. The folder appears only once it is whole."""
    final = path.resolve()
    partial = final.with_name(f".{final.name[:48]}.{secrets.token_hex(4)}.partial")
    partial.mkdir()
    try:
        if top is not None:
            write_file(cluster, graph, solved, damping, top, Format.parquet, partial / _part_name(0))
        else:
            totals, parts = (
                Totals(solved.total_rank, solved.residual_size, damping),
                enumerate(zip(graph.vertex_sets, solved.ranks, strict=True)),
            )
            cluster.results(
                [cluster.submit(_write_part, *part, totals, partial / _part_name(s)) for s, part in parts]
            )
            if not all((partial / _part_name(s)).exists() for s in range(len(graph.vertex_sets))):
                raise InvalidInputError(f"{path}: is not the same folder on the workers as it is here")
        os.replace(partial, final)
    except BaseException:
        shutil.rmtree(partial, ignore_errors=True)
        raise


def write_file(
    cluster: Cluster,
    graph: ShardedGraph,
    solved: Solved,
    damping: float,
    top: int | None,
    format: Format | None,
    path: Path | None,
) -> None:
    parts = zip(graph.vertex_sets, solved.ranks, strict=True)
    best = cluster.results([cluster.submit(_best, *part, top) for part in parts])
    names = to_names(pa.concat_arrays([from_names(names) for names, _ in best]))
    ranks = np.concatenate([ranks for _, ranks in best])
    totals = Totals(solved.total_rank, solved.residual_size, damping)
    write_rows(COLUMNS, _batches(names, ranks, best_first(names, ranks, top), totals), format, path)


def _part_name(shard: int) -> str:
    return f"part-{shard:05}.parquet"


def _best(owned: OwnedVertices, ranks: Ranks, top: int | None) -> tuple[Names, Floats]:
    chosen = contenders(ranks.own, top)
    names, values = to_names(as_text(take(owned.names, chosen))), ranks.own[chosen]
    if top is None:
        return names, values
    order = best_first(names, values, top)
    return take_names(names, order), values[order]


def _write_part(owned: OwnedVertices, ranks: Ranks, totals: Totals, path: Path) -> None:
    names, values = _best(owned, ranks, None)
    write_rows(COLUMNS, _batches(names, values, best_first(names, values), totals), Format.parquet, path)


def _batches(names: Names, ranks: Floats, order: Offsets, totals: Totals) -> Iterator[Batch]:
    for first in range(0, len(order), BATCH_ROWS):
        batch = order[first : first + BATCH_ROWS]
        rank = ranks[batch]
        bounds = error_bounds(rank, totals.residual_size, totals.damping)
        yield dict(
            zip(COLUMNS, (take_names(names, batch), rank, rank / (totals.rank or 1.0), bounds), strict=True)
        )
