"""What the benchmarks share. Import it first: it holds the peers' libraries to one thread."""

import os
import time
from collections.abc import Callable, Iterable
from typing import Any

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
CORES = len(os.sched_getaffinity(0))


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return action(), time.perf_counter() - began


def best_time(action: Callable[[], Any], budget: float = 0.4) -> float:
    """The shortest of as many runs as fit in `budget` seconds."""
    times = [timed(action)[1]]
    while sum(times) < budget:
        times.append(timed(action)[1])
    return min(times)


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(_cell, cells)) + " |", flush=True)


def errors(pair: Iterable[float]) -> str:
    return " / ".join(f"{value:.2f}" for value in pair)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) and not isinstance(value, bool) else str(value)
