"""Timing in turn, and the report that every benchmark writes to."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import psutil

ROOT = Path(__file__).parents[1]
PLOTS = ROOT / "docs" / "img"
RESULTS = ROOT / "benchmarks" / "results"
OPENMP_SPIN_SECONDS = 0.02  # A peer's threads keep the cores busy this long after it returns.

_CALM = 0.02  # The share of the cores' time that a virtual machine's host may take during a round.


class Report:
    """Markdown tables, printed as they are made and kept in `benchmarks/results/<topic>.md`."""

    def __init__(self, topic: str) -> None:
        RESULTS.mkdir(exist_ok=True)
        self._path = RESULTS / f"{topic}.md"
        self._path.write_text("")

    def note(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        with self._path.open("a") as file:
            file.write(text + "\n\n")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.note(f"### {title}\n\n" + "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def timed(action: Callable[[], object]) -> float:
    """Seconds that one call takes."""
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def in_turn(contenders: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Median seconds of each contender. They take turns, so a drift in the machine's speed hits all alike.

    A round in which the host took the cores away is run again, up to as many times as there are rounds.
    """
    runs: list[tuple[float, list[float]]] = []
    while len(runs) < 2 * rounds and sum(stolen <= _CALM for stolen, _ in runs) < rounds:
        before, start, seconds = _stolen_seconds(), time.perf_counter(), []
        for action in contenders.values():
            time.sleep(OPENMP_SPIN_SECONDS)
            seconds.append(timed(action))
        runs.append(((_stolen_seconds() - before) / (time.perf_counter() - start), seconds))
    calmest = [seconds for _, seconds in sorted(runs, key=lambda run: run[0])[:rounds]]
    return dict(zip(contenders, map(statistics.median, zip(*calmest, strict=True)), strict=True))


def _stolen_seconds() -> float:
    return getattr(psutil.cpu_times(), "steal", 0.0) / psutil.cpu_count()


def worst_error(ranks: np.ndarray, exact: np.ndarray) -> float:
    """The largest relative error of any vertex."""
    return float(np.max(np.abs(ranks - exact) / exact))
