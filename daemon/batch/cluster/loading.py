"""The driver's part in going from files to shards that stay on the workers."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from rankd.core.base.rules import Settings
from rankd.core.errors import InvalidInputError
from rankd.daemon.batch.cluster import parcels, shards
from rankd.daemon.batch.cluster.connection import Cluster, Future
from rankd.daemon.batch.cluster.parcels import Share, Survey
from rankd.daemon.batch.cluster.shards import Census
from rankd.storage.formats.edge_file import Report, plan_pieces
from rankd.storage.formats.options import ReadOptions
from rankd.storage.formats.reader import declared_vertices, summarize
from rankd.storage.formats.streams import STDIN, expand

# A task reads this much of a file, at least and at most: worth a task's overhead, and little beside a shard.
MIN_PIECE_BYTES, MAX_PIECE_BYTES = 4 << 20, 256 << 20
_PIECES_PER_THREAD = 2
# Building a shard takes several times the memory of keeping it, so a worker builds its share in parts.
MAX_SHARD_ROWS = 200_000_000


class ShardedGraph(NamedTuple):
    """The futures of each shard's `Shard` and `Roster`, and its census."""

    shards: list[Future]
    rosters: list[Future]
    censuses: list[Census]
    summary: str


def load(
    cluster: Cluster,
    paths: Sequence[str],
    options: ReadOptions,
    settings: Settings,
    threads: int | None = None,
) -> ShardedGraph:
    """Every worker must see the files at the paths that they have here."""
    if STDIN in (*paths, options.vertex_weights):
        raise InvalidInputError("--scheduler: workers cannot read standard input; name a file")
    if options.vertex_weights:
        options = replace(options, vertex_weights=os.path.abspath(options.vertex_weights))
    files = [os.path.abspath(path) for path in expand(paths)]
    shares = _plan(cluster, files, options)
    batches = [
        cluster.submit(parcels.read_share, share, options, home=i) for i, share in enumerate(chain(*shares))
    ]
    # One at a time, so that of several bad rows the first is reported.
    surveys = [future.result() for future in [cluster.submit(parcels.survey, batch) for batch in batches]]
    reports = _file_reports(shares, surveys)

    listed = cluster.submit(parcels.read_vertices, options, declared_vertices(reports, paths))
    surveys.append(cluster.submit(parcels.survey, listed).result())
    rows = sum(size for found in surveys for size, _ in found.samples)
    count = len(cluster.workers) * math.ceil(rows / len(cluster.workers) / MAX_SHARD_ROWS)
    bounds = parcels.choose_bounds(surveys, count)

    routed = [cluster.submit(parcels.route, batch, bounds) for batch in (listed, *batches)]
    listed_parcels, *edge_parcels = (
        [cluster.submit(parcels.pick, r, s) for s in range(count)] for r in routed
    )
    drafts = [
        cluster.submit(shards.draft_shard, bounds, options.duplicates, *(p[s] for p in edge_parcels), home=s)
        for s in range(count)
    ]
    threads = threads or (cluster.threads if count == len(cluster.workers) else 1)
    rosters, built = [], []
    for s in range(count):
        mentions = [cluster.submit(shards.mentioned, draft, s) for draft in drafts]
        rosters.append(
            cluster.submit(shards.enrol, s, settings.default_weight, listed_parcels[s], *mentions, home=s)
        )
        built.append(cluster.submit(shards.build_shard, s, drafts[s], rosters[s], settings, threads, home=s))
    # Dask frees each of these once it has been used.
    del batches, listed, routed, listed_parcels, edge_parcels, drafts, mentions

    censuses = cluster.results(
        [cluster.submit(shards.census, *pair) for pair in zip(built, rosters, strict=True)]
    )
    summary = summarize(reports, surveys[-1].reports, sum(census.vertices for census in censuses), options)
    return ShardedGraph(built, rosters, censuses, summary)


def _plan(cluster: Cluster, files: list[str], options: ReadOptions) -> list[list[Share]]:
    """For each file, the shares in which it is read."""
    for path in files:
        if os.path.exists(path) and not os.path.isfile(path):
            raise InvalidInputError(f"{path}: workers cannot read a pipe or a device; name a file")
    sizes = [os.path.getsize(path) for path in files]
    workers = len(cluster.workers)
    piece_bytes = sum(sizes) // (workers * cluster.threads * _PIECES_PER_THREAD)
    piece_bytes = min(max(piece_bytes, MIN_PIECE_BYTES), MAX_PIECE_BYTES)
    plan, position = [], 0
    for path, size in zip(files, sizes, strict=True):
        pieces = plan_pieces(path, options, piece_bytes)
        # A file that cannot be entered in the middle is read by several workers, and each keeps a part.
        stripes = max(1, math.ceil(workers * size / max(sum(sizes), 1) / len(pieces) - 0.5))
        plan.append(
            [Share(position + i, piece, j, stripes) for i, piece in enumerate(pieces) for j in range(stripes)]
        )
        position += len(pieces)
    return plan


def _file_reports(plan: list[list[Share]], surveys: list[Survey]) -> list[Report]:
    found, reports = iter(surveys), []
    for shares in plan:
        # Each stripe has seen all of its piece.
        first, *later = (s.reports[0] for share, s in zip(shares, found, strict=False) if share.stripe == 0)
        for report in later:
            first.absorb(report)
        first.check_complete()
        reports.append(first)
    return reports
