"""`python -m benchmarks [TOPIC...]` runs the named modules of this folder, or all that have a `run`."""

import importlib
import pkgutil
import sys
from pathlib import Path

from benchmarks.harness import Report


def main() -> None:
    modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    for topic in sys.argv[1:] or [name for name in modules if name != "__main__"]:
        module = importlib.import_module(f"benchmarks.{topic}")
        if hasattr(module, "run"):
            print(f"## {topic}\n", flush=True)
            module.run(Report(topic))


if __name__ == "__main__":
    main()
