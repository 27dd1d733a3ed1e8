"""Work on a store that no daemon has open."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from rankd.daemon.api.results import Status
from rankd.daemon.engine.recovery import graph_of_snapshot, load_graph
from rankd.daemon.engine.warmup import warm_up
from rankd.storage.disk.atomic import atomic_file
from rankd.storage.store.snapshot import PIECE_BYTES, write_snapshot
from rankd.storage.store.store import Store


def verify_store(folder: Path) -> Status:
    """Checks pages, checksums, structure, partition and residual. DamagedDataError names the first fault."""
    with closing(Store(Path(folder), create=False)) as store:
        warm_up()
        graph = load_graph(store, None)
        with store.blamed_for_damage():
            graph.live.verify()
        return graph.status(store.size)


def snapshot_store(folder: Path, path: Path) -> int:
    """Returns the revision that the snapshot holds."""
    with closing(Store(Path(folder), create=False)) as store, atomic_file(path) as file:
        warm_up()
        graph = load_graph(store, None)
        file.writelines(write_snapshot(graph.contents()))
        return graph.revision


def restore_store(folder: Path, path: Path, confirm: Callable[[Status], bool]) -> int | None:
    """Returns the new revision, or None if the store has vertices and `confirm` declines to replace them."""
    with open(path, "rb") as file:
        warm_up()
        graph = graph_of_snapshot(iter(partial(file.read, PIECE_BYTES), b""), None)
    with closing(Store(Path(folder))) as store:
        revision = graph.revision
        if store.exists:
            status = load_graph(store, None).status(store.size)
            if status.vertices and not confirm(status):
                return None
            revision = max(revision, status.revision)
        graph.renumber(revision + 1)
        store.replace(graph.contents(), "restore")
        return graph.revision
