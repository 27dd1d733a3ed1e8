"""`rankd ingest`: its flags, and where its events go. `ingestion` does the work."""

import os
from functools import partial
from typing import Annotated, Any, Literal

import typer

from rankd.core.errors import InvalidInputError
from rankd.daemon.cli.file_options import reads_files
from rankd.daemon.cli.options import Connection, FormatOption, client_command, connect
from rankd.storage.formats.options import ReadOptions

_FILES_HELP = "Edge lists, CSV, JSON Lines or whatever else `rankd import` reads; - for standard input."


@client_command
@partial(reads_files, without=("duplicates", "vertices", "vertex_weights"))
def ingest(
    connection: Connection,
    files: Annotated[list[str], typer.Argument(metavar="FILE", help=_FILES_HELP)],
    op: Annotated[
        Literal["add", "increment", "remove"],
        typer.Option("--op", help="What a row does, unless it has an op of its own."),
    ] = "add",
    producer: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Save the position under this name, and resume from there."),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep reading as the file grows or is rotated.")
    ] = False,
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="Count bad rows and go on, instead of stopping at the first.")
    ] = False,
    format: FormatOption = None,
    *,
    options: ReadOptions,
) -> None:
    """Send each row as an event, in order and as it arrives.

    Examples:
        rankd ingest likes.csv --op increment --producer likes
        rankd ingest replies.log --op increment --time 3 --producer replies --follow
        echo '{"op": "replace", "source": "ann", "targets": ["bob"], "version": 7}' | rankd ingest -
    """
    from rankd.daemon.cli.follow_state import FollowState
    from rankd.daemon.cli.ingestion import Ingestion, print_result

    if follow and (len(files) > 1 or os.path.isdir(files[0])):
        raise InvalidInputError("--follow takes one file")
    if producer == "":
        raise InvalidInputError("--producer: must not be empty")
    state = None
    if producer and len(files) == 1 and files[0] != "-" and os.path.isfile(files[0]):
        state = FollowState(
            connection.address, getattr(connection, "graph", None) or "default", producer, files[0]
        )
    with connect(connection) as graph, graph.ingest(producer=producer) as feed:
        result = Ingestion(feed, options, op, skip_bad, state).run(files, follow)
    print_result(result, format)


COMMANDS: dict[str, Any] = {"ingest": ingest}
