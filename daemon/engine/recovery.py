"""From the store or a snapshot to a graph in memory."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace

from rankd.core.base.rules import Settings
from rankd.core.errors import ConvergenceError, DamagedDataError, InvalidInputError
from rankd.daemon.engine.graph import NamedGraph, Unranked
from rankd.storage.store.blocks import Image
from rankd.storage.store.snapshot import read_snapshot
from rankd.storage.store.store import Record, Store

log = logging.getLogger("rankd")


def requested_settings(requested: Mapping[str, float | bool]) -> Settings:
    return replace(Settings(), **requested)  # type: ignore[arg-type]


def open_graph(store: Store, requested: Mapping[str, float | bool], threads: int | None) -> NamedGraph:
    """The store's graph. A new store takes the `requested` settings, and an old one must agree with them."""
    if store.is_lost:
        raise DamagedDataError(
            f"the store in {store.folder} has lost its data file: restore a snapshot into it with "
            "`rankd restore FILE --data DIR`, or remove the folder to start afresh"
        )
    if not store.exists:
        graph = NamedGraph.solve(Unranked.empty(), requested_settings(requested), threads)
        store.replace(graph.contents(), "create")
        return graph
    image, records = store.read()
    _check_settings(store, image.head.settings, requested)
    if records:
        log.info("replaying the changes from revision %d to %d", records[0].first, records[-1].last)
    try:
        return _replayed(store, image, records, threads)
    except ConvergenceError:
        if not records:
            raise
    # A write is committed before it is solved. If the process died in a solve that was bound to fail, the
    # last record was never acknowledged, and would fail every start.
    graph = _replayed(store, store.read()[0], [], threads)
    for record in records[:-1]:  # One by one, as they were first solved.
        graph.replay(record.steps, record.last)
    try:
        graph.replay(records[-1].steps, records[-1].last)
    except ConvergenceError as error:
        log.warning("dropping the unfinished write of revision %d: %s", records[-1].first, error)
        store.withdraw(records[-1].first - 1)
        return load_graph(store, threads)
    return graph


def load_graph(store: Store, threads: int | None) -> NamedGraph:
    """Changes nothing in the store."""
    return _replayed(store, *store.read(), threads)


def graph_of_snapshot(pieces: Iterable[bytes], threads: int | None) -> NamedGraph:
    image = read_snapshot(pieces)
    try:
        graph = NamedGraph.resume(image, threads)
        graph.live.verify()  # Unlike the store's, a snapshot's checksums do not say that rankd wrote it.
    except DamagedDataError as error:
        raise DamagedDataError(f"the snapshot is damaged: {error}") from None
    return graph


def _replayed(store: Store, image: Image, records: list[Record], threads: int | None) -> NamedGraph:
    with store.blamed_for_damage():
        graph = NamedGraph.resume(image, threads)
        if records:
            graph.replay(b"".join(record.steps for record in records), records[-1].last)
    return graph


def _check_settings(store: Store, stored: Settings, requested: Mapping[str, float | bool]) -> None:
    for field, value in requested.items():
        if value == getattr(stored, field):
            continue
        flag = "--" + field.replace("_", "-")
        if field in ("damping", "tolerance"):
            remedy = f"start without {flag}, then run `rankd recompute {flag} {value}`"
        else:
            remedy = f"it is fixed for a store, so start without {flag}, or import the graph into a new store"
        raise InvalidInputError(
            f"{field}: the store in {store.folder} has {getattr(stored, field)}, not {value}; {remedy}"
        )
