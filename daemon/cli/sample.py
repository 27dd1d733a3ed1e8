"""The graph behind `rankd serve --sample`: the links of a small, made-up web site."""

import os
import shlex
import shutil
import sys

from rankd.daemon.api.addresses import DEFAULT_ADDRESS, Address
from rankd.daemon.engine import Engine
from rankd.daemon.engine.change import Change
from rankd.storage.formats.output import RANK_COLUMNS, Format, rank_columns, write_rows

# Two SCCs (the main pages, the forum), with CACs above them (what links in) and below (the dead ends).
_LINKS = {
    "newsletter": "blog launch-post",
    "launch-post": "home install",
    "home": "docs blog download forum",
    "blog": "home release-notes",
    "release-notes": "download changelog",
    "docs": "home install tutorial reference",
    "tutorial": "docs install reference",
    "reference": "docs",
    "install": "download tutorial",
    "download": "license changelog",
    "changelog": "license",
    "forum": "faq",
    "faq": "forum license",
}
_SUGGESTIONS = (
    "add newsletter tutorial",
    "query tutorial",
    "explain license --depth 2",
    "top 5 --from blog",
    "watch --top 5",
)


def show_sample(engine: Engine, address: Address) -> None:
    """Load the sample unless the store has a graph, then print the top ranks and some commands to try."""
    if not engine.status().vertices:
        links = [(page, target, 1.0) for page, targets in _LINKS.items() for target in targets.split()]
        engine.write(Change(add_edges=links))
    print("\nThe top ranks:\n")
    write_rows(RANK_COLUMNS, [rank_columns(engine.top(5)[1])], Format.table)
    print("\nTry these in another terminal, from this folder:\n")
    where = "" if str(address) == DEFAULT_ADDRESS else f" --address {shlex.quote(str(address))}"
    for suggestion in _SUGGESTIONS:
        print(f"    {_executable()} {suggestion}{where}")
    print("\nCtrl-C stops the daemon. Your changes will be there when it starts again.\n", flush=True)


def _executable() -> str:
    """How to run this very rankd in a shell that may not have this one's PATH."""
    script = sys.argv[0]
    if shutil.which(os.path.abspath(script)):
        return shlex.quote(script if os.sep in script else os.path.abspath(script))
    return f"{shlex.quote(sys.executable)} -m rankd.daemon.cli"
