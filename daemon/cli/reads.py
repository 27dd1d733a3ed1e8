"""The commands that read ranks."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Annotated, Any

import typer

from rankd.core.errors import InvalidInputError, VertexNotFoundError
from rankd.daemon.api.results import PersonalizedRecord, RankRecord
from rankd.daemon.cli.explain import explain
from rankd.daemon.cli.options import Connection, FormatOption, OutputOption, client_command, connect, progress
from rankd.daemon.cli.printing import print_records, print_status
from rankd.daemon.cli.watch import watch

_MISSING_SHOWN = 5


@client_command
def query(
    connection: Connection,
    vertices: Annotated[list[str], typer.Argument(metavar="V", help="The vertices.")],
    format: FormatOption = None,
    output: OutputOption = None,
) -> None:
    """Print the ranks of some vertices.

    An unknown vertex makes it fail, after it has printed the others.

    Examples:
        rankd query alice bob
        rankd query alice --format json
    """
    with connect(connection) as graph:
        found = graph.query_ranks(vertices)
    if found:
        print_records(RankRecord, [found[vertex] for vertex in vertices if vertex in found], format, output)
    if missing := [vertex for vertex in vertices if vertex not in found]:
        more = f" and {len(missing) - _MISSING_SHOWN:,} more" if len(missing) > _MISSING_SHOWN else ""
        raise VertexNotFoundError(
            f"no vertex is named {', '.join(map(repr, missing[:_MISSING_SHOWN]))}{more}"
        )


@client_command
def top(
    connection: Connection,
    k: Annotated[int, typer.Argument(metavar="K", help="How many.")] = 10,
    seeds: Annotated[
        list[str] | None,
        typer.Option("--from", metavar="SEED...", help="Rank as seen from these vertices. Put K before it."),
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(metavar="T", help="With --from: the summed error.", show_default="1e-6")
    ] = None,
    format: FormatOption = None,
    output: OutputOption = None,
) -> None:
    """Print the best K vertices, overall or as seen from some seeds.

    Examples:
        rankd top
        rankd top 100 --output best.csv
        rankd top 5 --from alice bob
    """
    if tolerance is not None and not seeds:
        raise InvalidInputError("--tolerance is for --from; `rankd recompute` sets the store's")
    with connect(connection) as graph:
        if not seeds:
            print_records(RankRecord, graph.top(k), format, output)
            return
        with progress("Ranking"):
            records = graph.personalized(seeds, k, tolerance=tolerance)
    print_records(PersonalizedRecord, records, format, output)


class TopCommand(typer.core.TyperCommand):
    """Lets `--from` take every word up to the next option, where Typer gives an option one word."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelled: list[str] = []
        for word in args:
            if spelled[-2:-1] == ["--from"] and not word.startswith("-"):
                spelled.append("--from")
            spelled += word.split("=", 1) if word.startswith("--from=") else [word]
        return super().parse_args(ctx, spelled)


@client_command
def export(connection: Connection, format: FormatOption = None, output: OutputOption = None) -> None:
    """Print every vertex's rank, all from one revision.

    Examples:
        rankd export > ranks.tsv
        rankd export --output ranks.parquet
    """
    from rankd.storage.formats.output import RANK_COLUMNS, Format, rank_columns, write_rows

    # A bar would get in the way of rows that go to the same terminal.
    bar = progress("Exporting") if output and str(output) != "-" else nullcontext(lambda done, total: None)
    with connect(connection) as graph, bar as report, graph.export_tables() as tables:

        def batches() -> Iterator[Any]:
            done, total = 0, graph.status().vertices
            for _, table in tables:
                yield rank_columns(table)
                done += table.names.size
                report(done, total)

        write_rows(RANK_COLUMNS, batches(), Format(format) if format else None, output)


@client_command
def status(connection: Connection, format: FormatOption = None) -> None:
    """Print the graph's revision, size, partition and settings.

    Examples:
        rankd status
        rankd status --address unix:graph.sock --format json
    """
    with connect(connection) as graph:
        print_status(graph.status(), format)


top.parser = TopCommand  # type: ignore[attr-defined]
COMMANDS = {
    "query": query,
    "top": top,
    "export": export,
    "explain": explain,
    "watch": watch,
    "status": status,
}
