"""The commands that change the graph."""

from typing import Annotated

import typer

from rankd.daemon.cli.options import Connection, FormatOption, client_command, connect, progress
from rankd.daemon.cli.printing import print_write

Source = Annotated[str, typer.Argument(metavar="U", help="The edge's source.")]
Target = Annotated[str, typer.Argument(metavar="V", help="The edge's target.")]


@client_command
def add(
    connection: Connection,
    source: Source,
    target: Target,
    weight: Annotated[float, typer.Argument(metavar="WEIGHT", help="The edge's weight.")] = 1.0,
    format: FormatOption = None,
) -> None:
    """Add an edge, or set its weight.

    Examples:
        rankd add alice bob
        rankd add alice carol 2.5
        rankd add -- -1 -2
    """
    with connect(connection) as graph:
        print_write(graph.add_edges([(source, target, weight)]), format)


@client_command
def remove(connection: Connection, source: Source, target: Target, format: FormatOption = None) -> None:
    """Remove an edge, and keep its vertices.

    Examples:
        rankd remove alice bob
    """
    with connect(connection) as graph:
        print_write(graph.remove_edges([(source, target)]), format)


@client_command
def set_weight(
    connection: Connection,
    vertex: Annotated[str, typer.Argument(metavar="V", help="The vertex, which is added if it is new.")],
    weight: Annotated[float, typer.Argument(metavar="WEIGHT", help="The rank that it has of its own.")],
    format: FormatOption = None,
) -> None:
    """Set a vertex's weight.

    Examples:
        rankd set-weight alice 10
        rankd set-weight spammer 0
    """
    with connect(connection) as graph:
        print_write(graph.set_vertex_weights({vertex: weight}), format)


@client_command
def remove_vertex(
    connection: Connection,
    vertices: Annotated[list[str], typer.Argument(metavar="V", help="The vertices.")],
    format: FormatOption = None,
) -> None:
    """Remove vertices with all their edges.

    Examples:
        rankd remove-vertex alice bob
    """
    with connect(connection) as graph:
        print_write(graph.remove_vertices(vertices), format)


@client_command
def recompute(
    connection: Connection,
    damping: Annotated[float | None, typer.Option(metavar="C", help="The store's new damping.")] = None,
    tolerance: Annotated[float | None, typer.Option(metavar="T", help="The store's new tolerance.")] = None,
    format: FormatOption = None,
) -> None:
    """Solve from scratch, with new settings if given.

    Examples:
        rankd recompute
        rankd recompute --damping 0.9 --tolerance 1e-4
    """
    with connect(connection) as graph, progress("Solving"):
        result = graph.recompute(damping, tolerance)
    print_write(result, format)


COMMANDS = {
    "add": add,
    "remove": remove,
    "set-weight": set_weight,
    "remove-vertex": remove_vertex,
    "recompute": recompute,
}
