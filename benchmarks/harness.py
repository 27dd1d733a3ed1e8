"""Timing in turn, and the report that every benchmark writes to."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
PLOTS = ROOT / "docs" / "img"
RESULTS = ROOT / "benchmarks" / "results"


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
    """Median seconds of each contender. They take turns, so a drift in the machine's speed hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, action in contenders.items():
            time.sleep(0.02)  # OpenMP's threads spin for a while after a peer returns.
            times[name].append(timed(action))
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def worst_error(ranks: np.ndarray, exact: np.ndarray) -> float:
    """The largest relative error of any vertex."""
    return float(np.max(np.abs(ranks - exact) / exact))
