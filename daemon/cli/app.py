"""The `rankd` command and its subcommands."""

from collections.abc import Callable
from typing import Annotated

import typer

from rankd.daemon.cli import explain, files, reads, serve, stores, watch, writes

app = typer.Typer(add_completion=False, rich_markup_mode="rich", pretty_exceptions_enable=False)

_PANELS: dict[str, dict[str, Callable[..., None]]] = {
    "Run": {"serve": serve.serve, "rank": files.rank_command, "inspect": files.inspect_command},
    "Change the graph": {
        "import": files.import_command,
        "add": writes.add,
        "remove": writes.remove,
        "set-weight": writes.set_weight,
        "remove-vertex": writes.remove_vertex,
        "recompute": writes.recompute,
    },
    "Read": {
        "query": reads.query,
        "top": reads.top,
        "export": reads.export,
        "explain": explain.explain,
        "watch": watch.watch,
        "status": reads.status,
    },
    "Keep safe": {"snapshot": stores.snapshot, "restore": stores.restore, "verify": stores.verify},
}
for _panel, _commands in _PANELS.items():
    for _name, _command in _commands.items():
        app.command(_name, cls=reads.TopCommand if _name == "top" else None, rich_help_panel=_panel)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"rankd {version('rankd')}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["--help", "-h"]})
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Keep PageRank up to date on a changing graph.

    Examples:
        rankd rank edges.txt --top 10     # once, with no daemon
        rankd serve --data graph          # then, in another terminal:
        rankd import edges.txt
        rankd add alice bob
        rankd top 10
    """
