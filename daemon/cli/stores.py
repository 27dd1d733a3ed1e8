"""The commands that save, replace and check a store."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from rankd.core.errors import CancelledError, InvalidInputError
from rankd.daemon.api.results import Status
from rankd.daemon.api.text import graph_size, one_line
from rankd.daemon.cli.options import Connection, client_command, connect, note, progress

SnapshotFile = Annotated[Path, typer.Argument(metavar="FILE", help="The snapshot.")]
OfflineOption = Annotated[
    Path | None, typer.Option("--data", metavar="DIR", help="Work on this store, which no daemon has open.")
]


@client_command
def snapshot(connection: Connection, file: SnapshotFile, data: OfflineOption = None) -> None:
    """Save the graph, its ranks and its settings to a file.

    Examples:
        rankd snapshot monday.rankd
        rankd snapshot monday.rankd --data graph
    """
    if str(file) == "-":
        raise InvalidInputError("a snapshot needs a file's name; for a pipe, give /dev/stdout")
    with progress("Saving") as report:
        if data is None:
            with connect(connection) as graph:
                revision = graph.snapshot(file, progress=report)
        else:
            from rankd.daemon.engine.offline import snapshot_store

            with _engine_notes():
                revision = snapshot_store(data, file)
    note(f"Saved revision {revision} to {file}.")


@client_command
def restore(
    connection: Connection,
    file: SnapshotFile,
    data: OfflineOption = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Replace a graph without asking.")] = False,
) -> None:
    """Replace the graph and its settings with a snapshot.

    Examples:
        rankd restore monday.rankd
        rankd restore monday.rankd --data graph --yes
    """
    file.stat()  # A mistyped path is better reported before the question than after it.

    def confirm(status: Status) -> bool:
        return yes or ask(f"Replace {graph_size(status.vertices, status.edges)} with {file}?")

    if data is None:
        revision = None
        with connect(connection) as graph:
            status = graph.status()
            if not status.vertices or confirm(status):
                unasked = not (yes or status.vertices)  # Then a write in the meantime must stop the restore.
                with progress("Restoring") as report:
                    revision = graph.restore(file, only_if_empty=unasked, progress=report).revision
    else:
        from rankd.daemon.engine.offline import restore_store

        with _engine_notes():
            revision = restore_store(data, file, confirm)
    if revision is None:
        raise CancelledError("the graph is not empty and was kept; --yes replaces it without asking")
    note(f"Restored {file} as revision {revision}.")


def ask(question: str) -> bool:
    print(f"{one_line(question)} [y/N] ", end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline()
    if not (answer.endswith("\n") and sys.stdin.isatty()):
        print(file=sys.stderr)
    return answer.strip().lower() in ("y", "yes")


def verify(
    data: Annotated[Path, typer.Option(metavar="DIR", help="The store, which no daemon has open.")],
) -> None:
    """Check a store's structure, partition and ranks, and name the first fault.

    Examples:
        rankd verify --data graph
    """
    with progress("Verifying"), _engine_notes():
        from rankd.daemon.engine.offline import verify_store

        status = verify_store(data)
    size = graph_size(status.vertices, status.edges)
    print(one_line(f"{data} is sound: revision {status.revision}, {size}."))


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextmanager
def _engine_notes() -> Iterator[None]:
    """Pass on what the engine would log in a daemon, such as that it must compile or recover first."""
    log, handler = logging.getLogger("rankd"), _Notes()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


COMMANDS = {"snapshot": snapshot, "restore": restore, "verify": verify}
