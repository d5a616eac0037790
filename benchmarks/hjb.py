"""What the order of the differences gains in each HJB model, and what the grid gains, on one core.

Each way of solving is refined until it is as accurate as our adaptive sparse grid of the second order. Accuracy is the
largest error in V at the reference points of ../shared/data/continuous_time.json. Name models to run only those;
`krusell_smith` is solved at full size.
"""

import argparse
import itertools
import json
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from common import CORES, header, row, timed  # isort: skip

import numpy as np
import uniform_hjb

from sparsegrid.models import BUILT_IN, KrusellSmith
from sparsegrid.solvers import SolveWarning

# For each model: our threshold, and the uniform grid's proportions, with the most points where V bends most.
CASES = {
    "ct_growth": (1e-2, (4, 1)),
    "aiyagari": (3e-3, (8, 1)),
    "capital_tax": (3e-3, (8, 1)),
    "optimal_stopping": (1e-3, (1,)),
    "life_cycle": (3e-2, (8, 1, 4)),
}

Solve = Callable[[], tuple[Any, int]]  # gives V as a function of the states, and the number of points


def ours(model: Any, **options: Any) -> tuple[Any, int]:
    solution = model.solve(verbose=False, **options)
    return lambda states: solution(states)[:, 0] if solution.converged else np.inf, solution.points


def peer(model: Any, counts: list[int], marching: bool) -> tuple[Any, int]:
    return uniform_hjb.solve(model, counts, marching), math.prod(counts)


def uniform_first_order(model: Any, shape: tuple[int, ...], marching: bool = False) -> Iterator[Solve]:
    for size in 4 * 2 ** (np.arange(60) / len(shape) / 1.5):
        yield partial(peer, model, [int(share * size) + 1 for share in shape], marching)


def uniform_second_order(model: Any, shape: tuple[int, ...]) -> Iterator[Solve]:
    """A threshold that nothing exceeds keeps the product grid uniform. One state's points double at a time."""
    levels = 2 + np.log2(shape).astype(int)
    for dim in itertools.cycle(range(len(shape))):
        yield partial(ours, model, criterion="product", refine=1e9, level=levels.tolist(), max_level=30, degree=2)
        levels[dim] += 1


def sparse_first_order(model: Any, refine: float) -> Iterator[Solve]:
    for step in range(20):
        yield partial(ours, model, refine=refine / 3**step, max_level=24, degree=1)


def measured(case: dict[str, Any], solves: Iterable[Solve], target: float, longest: float) -> tuple[float, int, float]:
    """The error, points and seconds of the first solve that meets the target, or takes too long."""
    for solve in solves:
        began = time.process_time()
        value, points = solve()
        seconds = time.process_time() - began
        error = float(np.abs(value(case["points"]) - np.array(case["values"]["value"])).max())
        if error <= target or seconds > longest:
            break
    return error, points, seconds


def compare(case: dict[str, Any], longest: float) -> None:
    name = case["model"]
    model, (refine, shape) = BUILT_IN[name](), CASES[name]
    best = partial(ours, model, refine=refine)
    best()  # compiles
    target, *cost = measured(case, [best], np.inf, longest)
    row(name, "adaptive sparse", 2, target, *cost)
    row(name, "uniform", 2, *measured(case, uniform_second_order(model, shape), target, longest))
    row(name, "adaptive sparse", 1, *measured(case, sparse_first_order(model, refine), target, longest))
    row(name, "uniform (the peer)", 1, *measured(case, uniform_first_order(model, shape), target, longest))
    if name == "life_cycle":
        row(
            name,
            "uniform, marching in age",
            1,
            *measured(case, uniform_first_order(model, shape, True), target, longest),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", SolveWarning)  # a grid that is too coarse shows in its error
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--longest", type=float, default=15, help="seconds of a solve after which no finer is tried")
    given = parser.parse_args()
    if unknown := set(given.models) - {*CASES, "krusell_smith"}:
        parser.error(f"unknown model {unknown.pop()!r}; choose from {', '.join(CASES)}, krusell_smith")
    chosen = given.models or [*CASES, "krusell_smith"]
    if set(chosen) & set(CASES):
        header("model", "grid", "order", "error", "points", "seconds")
        data = Path(__file__).resolve().parents[2] / "shared/data/continuous_time.json"
        for each in json.loads(data.read_text())["cases"]:
            if each["model"] in chosen:
                compare(each, given.longest)
    if "krusell_smith" in chosen:
        solved, taken = timed(lambda: KrusellSmith().solve(threads=CORES, verbose=False))
        header("krusell_smith: points", "r", "Den Haan error, %: largest", "mean", "seconds")
        row(solved.points, f"{solved.r:.5f}", solved.den_haan_max, solved.den_haan_mean, taken)
