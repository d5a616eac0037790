"""The expectation kernel's multiply-adds a second, against the most that this core can do.

    python benchmarks/kernel.py [COUNTRIES ...]

Only the multiply-adds that the result needs are counted: one for each output and each term that is not zero at the
query, and once more for each further factor of a term that is to be differentiated. The times are the processor's.
"""

import ctypes
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common import header, row  # isort: skip

import numpy as np

import sparsegrid as sg
from sparsegrid.models import IRBC
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem

QUERIES = 640


def seconds(action: Callable[[], Any]) -> float:
    times = []
    for _ in range(5):
        began = time.process_time()
        action()
        times.append(time.process_time() - began)
    return min(times)


def peak() -> float:
    """Multiply-adds a second, with every operand in a register."""
    with tempfile.TemporaryDirectory() as folder:
        source, flags = Path(__file__).with_name("limits.c"), ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", f"{folder}/limits.so"], check=True)
        library = ctypes.CDLL(f"{folder}/limits.so")
    lanes, repeats = ctypes.c_int.in_dll(library, "widest").value, 10_000_000
    return 12 * lanes * repeats / seconds(lambda: library.widest_in_registers(repeats))


def products(countries: int, most: float) -> None:
    """The matrix product alone: a polynomial of degree 2, and its slopes."""
    grid, random = sg.LejaGrid([0] * 2 * countries, 1, level=3), np.random.default_rng(0)
    f, x = grid.fit(random.random((len(grid), countries + 1))), random.random((QUERIES, grid.dimensions))
    for name, action, terms in (("values", f, len(grid)), ("slopes", f.gradient, len(grid.sparse_degrees().dims))):
        each = seconds(lambda action=action: action(x)) / QUERIES
        rate = terms * (countries + 1) / each
        row(2 * countries, f"degree 2, {name}", len(grid), 1e6 * each, rate / 1e9, f"{rate / most:.0%}")


def expectations(countries: int, most: float) -> None:
    """All that a point of the paper's grid needs, with the model's own arithmetic at every node."""
    problem, n = EquilibriumProblem.traced(IRBC(countries=countries)), countries
    grid = sg.Grid(*problem.space.domain.box, level=3)
    x = problem.linear_guess(grid.points, np.zeros(len(grid), int))
    solver, rows = problem.point_solver([grid.fit(x)]), slice(len(grid) // 2, len(grid) // 2 + QUERIES)
    queries = grid.points[rows], np.zeros(len(x[rows]), np.int32), x[rows]
    order = solver.expectation.order(*queries)
    queries = tuple(part[order] for part in queries)
    terms = n * (n + 3) // 2 + 2 * n * (n + 2) + 2 * n * (n + 3) // 2  # the mean, the own shocks, the common one
    each = seconds(lambda: solver.expectation(*queries)) / len(x[rows])
    rate = terms * (n + 1) / each
    row(2 * n, "level 3, an expectation", len(grid), 1e6 * each, rate / 1e9, f"{rate / most:.0%}")


if __name__ == "__main__":
    most = peak()
    print(f"This core's peak is {most / 1e9:.1f} billion multiply-adds a second.")
    header("States", "Work", "Points", "µs a query", "Billions a second", "Of the peak")
    for countries in map(int, sys.argv[1:] or (10, 25, 50)):
        products(countries, most)
        expectations(countries, most)
