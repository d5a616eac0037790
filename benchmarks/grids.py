"""The grid library beside Tasmanian, on the same grids and one thread. Ratios are Tasmanian's cost over ours."""

import ctypes
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

from common import best_time, header, row, timed  # isort: skip

import numpy as np
import Tasmanian
from grid_cases import first_fit_time, function, grid_of

import sparsegrid as sg

# Dimensions, level, outputs, and the threshold of refinement from level 3 up to that level.
ROWS = [
    *(
        (d, level, m, None)
        for d, level, m in [(2, 10, 1), (4, 7, 5), (8, 5, 9), (20, 4, 11), (50, 3, 26), (100, 3, 1), (100, 3, 101)]
    ),
    (2, 16, 1, 1e-2),
    (4, 10, 5, 1e-1),
    (10, 6, 11, 3e-1),
    (50, 4, 26, 3e-1),
]
RANDOM = np.random.default_rng(0)


def theirs(d: int, level: int, outputs: int, order: int = 1, rule: str = "localp") -> Any:
    grid = Tasmanian.makeLocalPolynomialGrid(d, outputs, level - 1, order, rule)
    grid.setDomainTransform(np.tile([0.0, 1.0], (d, 1)))
    return grid


def their_fit(d: int, level: int, outputs: int, refine: float | None) -> Any:
    grid = theirs(d, level if refine is None else 3, outputs)
    grid.loadNeededValues(function(outputs)(grid.getNeededPoints()))
    for _ in range(0 if refine is None else level - 3):
        scale = np.tile(np.abs(grid.getLoadedValues()).max(axis=0), (grid.getNumLoaded(), 1))  # makes it absolute
        grid.setSurplusRefinement(refine, -1, "classic", [], scale)
        if grid.getNumNeeded():
            grid.loadNeededValues(function(outputs)(grid.getNeededPoints()))
    return grid


def our_fit(d: int, level: int, outputs: int, refine: float | None) -> Any:
    if refine is None:
        return sg.Grid(np.zeros(d), 1, level).fit(function(outputs))
    with warnings.catch_warnings(action="ignore"):
        return sg.approximate(function(outputs), np.zeros(d), 1, refine=refine, max_level=level)


def their_best(grid: Any, action: Any) -> float:
    times = []
    for setting in filter(grid.isAccelerationAvailable, ("none", "cpu-blas")):
        grid.enableAcceleration(setting)
        times.append(best_time(action, 0.2))
    return min(times)


def megabytes(code: str) -> float:
    """By how much the code raises a fresh process's peak memory."""
    peak = "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024"
    script = f"from grids import *; our_fit(2, 3, 1, None)([0, 0]); before = {peak}; {code}; print({peak} - before)"
    return max(float(subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent)), 0.1)


def compare(d: int, level: int, outputs: int, refine: float | None) -> float:
    """Gives the ratio for a batch of queries."""
    case = (d, level, outputs, refine)
    f, (peer, peer_whole) = our_fit(*case), timed(lambda: their_fit(*case))
    whole, misfit = best_time(lambda: our_fit(*case)), 0.0
    if refine is not None:
        f = grid_of(peer.getLoadedPoints()).fit(peer.getLoadedValues())
        misfit = np.abs(peer.evaluateBatch(peer.getLoadedPoints()) - peer.getLoadedValues()).max()
    x = RANDOM.random((int(np.clip(3e7 / len(f.grid) / np.sqrt(outputs), 512, 20_000)), d))
    build = (
        best_time(lambda: theirs(d, level, outputs)) / best_time(lambda: sg.Grid(np.zeros(d), 1, level))
        if refine is None
        else ""
    )
    fit, peer_values = first_fit_time(f.grid, f.values), peer.getLoadedValues()
    peer_fit = their_best(peer, lambda: peer.loadNeededValues(peer_values))
    batch, peer_batch = best_time(lambda: f(x)), their_best(peer, lambda: peer.evaluateBatch(x))
    one = their_best(peer, lambda: [peer.evaluate(q) for q in x[:20]]) / best_time(lambda: [f(q) for q in x[:20]], 0.1)
    many = np.tile(x, (int(0.05 / batch) + 1, 1))
    single = best_time(lambda: f(many))
    with sg.use_threads(2):
        threads = single / best_time(lambda: f(many))
    memory = megabytes(f"their_fit{case}.evaluateBatch(np.ones((9, {d})))") / megabytes(
        f"our_fit{case}(np.ones((9, {d})))"
    )
    row(
        f"{d}, {level}, {outputs}" + (", adaptive" if refine else ""),
        len(f.grid),
        f"{np.abs(f(x) - peer.evaluateBatch(x)).max():.0e}"
        + (f" (it misses its own values by {misfit:.2f})" if misfit > 1e-9 else ""),
        1e6 * batch / len(x),
        peer_batch / batch,
        one,
        peer_fit / fit,
        build,
        peer_whole / whole if refine else "",
        memory,
        threads,
    )
    return peer_batch / batch


def shared_bases() -> None:
    header("basis", "largest difference from Tasmanian, by degree")
    x = RANDOM.random((500, 3))
    for basis, rule in (("boundary", "localp"), ("interior", "localp-zero"), ("smolyak", "clenshaw-curtis")):
        differences = []
        for degree in (1,) if basis == "smolyak" else (1, 2, 3):
            if basis == "smolyak":
                grid, peer = sg.SmolyakGrid([0, 0, 0], 1, 6), Tasmanian.makeGlobalGrid(3, 2, 5, "level", rule)
                peer.setDomainTransform(np.tile([0.0, 1.0], (3, 1)))
            else:
                grid, peer = sg.Grid([0, 0, 0], 1, 6, basis, degree), theirs(3, 6, 2, degree, rule)
            peer.loadNeededValues(function(2)(peer.getNeededPoints()))
            differences.append(f"{np.abs(grid.fit(function(2))(x) - peer.evaluateBatch(x)).max():.0e}")
        row(basis, ", ".join(differences))


def papers_example() -> None:
    header("1 / (abs(0.5 - x⁴ - y⁴) + 0.1)", "points", "root mean square error", "median")
    x, case = RANDOM.random((400_000, 2)), (2, 16, 1, 1e-2)
    f, peer = our_fit(*case), their_fit(*case)
    for name, points, found in (
        ("sparsegrid", len(f.grid), f(x)),
        ("Tasmanian", peer.getNumLoaded(), peer.evaluateBatch(x)),
    ):
        error = np.abs(found - function(1)(x))
        row(name, points, float(np.sqrt((error**2).mean())), float(np.median(error)))


def large_grids() -> None:
    header("d at level 4, one output", "points", "seconds to build and fit", "MB to build, fit and evaluate")
    for d in (46, 100):
        grid = sg.Grid(np.zeros(d), 1, 4)
        values = RANDOM.random(len(grid))
        seconds = best_time(lambda d=d, values=values: sg.Grid(np.zeros(d), 1, 4).fit(values), 1.0)
        row(
            d,
            len(grid),
            seconds,
            megabytes(f"sg.Grid(np.zeros({d}), 1, 4).fit(lambda x: x[:, 0])(np.ones((200, {d})))"),
        )
    header("`approximate`, up to", "seconds")
    for points in (50_000, 500_000):
        with warnings.catch_warnings(action="ignore"):
            row(points, timed(lambda n=points: sg.approximate(function(1), [0, 0], 1, 3, 1e-6, 26, max_points=n))[1])


def machine_limits() -> None:
    """Each multiply-add of the kernel reads one surplus, so loads bound it before arithmetic does."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("limits.c")
        subprocess.run(
            ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", f"{folder}/limits.so"], check=True
        )
        library = ctypes.CDLL(f"{folder}/limits.so")
    header("10⁹ multiply-adds a second", "")
    row("the processor, in registers", 1e-9 * 48 * 10**7 / best_time(lambda: library.in_registers(10**7)))
    for name, size in (("the first-level cache", 2400), ("the second-level cache", 24_000), ("memory", 48 * 10**6)):
        data, repeats = np.ones(size + 8), 48 * 10**6 // size
        start = ctypes.c_void_p((data.ctypes.data + 63) // 64 * 64)
        row(f"reading {name}", 1e-9 * size * repeats / best_time(lambda a=(start, size, repeats): library.reading(*a)))
    for d, outputs in ((100, 101), (50, 26), (100, 1)):
        f, x = our_fit(d, 3, outputs, None), RANDOM.random((2048, d))
        subspaces = 1 + 2 * d + d * (d - 1) // 2
        row(
            f"the kernel, d = {d}, {outputs} output(s)",
            1e-9 * len(x) * subspaces * outputs / best_time(lambda f=f, x=x: f(x)),
        )


if __name__ == "__main__":
    print(
        "Tasmanian", Tasmanian.__version__, "with BLAS" if theirs(1, 1, 1).isAccelerationAvailable("cpu-blas") else ""
    )
    header(
        "d, level, outputs",
        "points",
        "difference",
        "µs a query",
        "batch",
        "one query",
        "fit",
        "build",
        "refine",
        "memory",
        "two threads",
    )
    ratios = {each: compare(*each) for each in ROWS}
    several = [ratio for (_, _, outputs, _), ratio in ratios.items() if outputs > 1]
    print(
        f"\nWith several outputs, as in a solve, a batch is typically {np.median(several):.0f} times as fast "
        f"(the median; from {min(several):.0f} to {max(several):.0f})."
    )
    for table in (shared_bases, papers_example, large_grids, machine_limits):
        table()
