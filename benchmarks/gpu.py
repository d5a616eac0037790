"""Check a GPU's results against the CPU's, and measure the speed-up.

    python benchmarks/gpu.py [COUNTRIES ...]

With --without-device, the kernels run on the tests' stand-in for a GPU and their time is left out. That gives the share
of a solve's work that stays on the CPU, and so a bound on the speed-up from any GPU.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from common import CORES, header, row  # isort: skip

import numpy as np

import sparsegrid as sg
from sparsegrid.gpu.device import gpu
from sparsegrid.models import IRBC
from sparsegrid.solvers import SolveWarning
from sparsegrid.solvers.equilibrium.method import TimeIteration
from sparsegrid.solvers.parallel import team

AGREEMENT = 1e-6  # both solves stop at a change of 1e-9, but may stop an iteration apart


def check_interpolants() -> float:
    random, worst = np.random.default_rng(0), 0.0
    box = [0] * 6, [1] * 6
    for grid in (sg.Grid(*box, 4), sg.Grid(*box, 3, "modified", 3), sg.SmolyakGrid(*box, 3), sg.LejaGrid(*box, 5)):
        f, x = grid.fit(random.normal(size=(len(grid), 40))), random.uniform(-0.1, 1.1, (200, 6))
        worst = max(worst, np.abs(f(x, device="gpu") - f(x)).max() / np.abs(f(x)).max())
    return worst


def timed_solve(countries: int, device: str, on_host: bool, **options: Any) -> tuple[Any, float]:
    """The solution, and the mean time of an iteration but the first, which compiles."""
    driver, step, times = gpu().driver, TimeIteration.step, []

    def stamped(self: TimeIteration, iterate: Any) -> Any:
        times.append(time.process_time() - driver.kernel_seconds if on_host else time.perf_counter())
        return step(self, iterate)

    TimeIteration.step = stamped  # type: ignore[method-assign]
    try:
        threads = 1 if on_host else CORES
        solution = IRBC(countries=countries).solve(level=3, device=device, threads=threads, verbose=False, **options)
    finally:
        TimeIteration.step = step  # type: ignore[method-assign]
    return solution, (times[-1] - times[1]) / (len(times) - 2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("countries", type=int, nargs="*", default=[20])
    parser.add_argument("--without-device", action="store_true", dest="on_host")
    parser.add_argument("--iterations", type=int, help="stop each solve after so many")
    asked = parser.parse_args()
    if asked.iterations:
        warnings.simplefilter("ignore", SolveWarning)
    if asked.on_host:
        sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support/fake_cuda"))
        team._LONGEST_PIECE = float("inf")  # a sweep is cut into pieces by the clock, which here counts the stand-in
    try:
        print(f"On {gpu().name}, interpolants differ from the CPU's by {(worst := check_interpolants()):.1g}.")
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    right = worst < 1e-12
    options = {"tol": 1e-9, **({"max_iterations": asked.iterations} if asked.iterations else {})}
    gain = "Stays on the CPU" if asked.on_host else f"Speed-up over {CORES} cores"
    header("Countries", "Points", "Difference", "ms an iteration, CPU", "With the GPU", gain)
    for countries in asked.countries:
        (ours, slow), (theirs, fast) = (timed_solve(countries, on, asked.on_host, **options) for on in ("cpu", "gpu"))
        difference = np.abs(ours.policy[0].values - theirs.policy[0].values).max()
        right &= difference < AGREEMENT and ours.converged == theirs.converged
        gained = f"{fast / slow:.1%}" if asked.on_host else slow / fast
        row(countries, ours.points, difference, 1e3 * slow, 1e3 * fast, gained)
    print("\nThe results agree." if right else "\nTHE RESULTS DIFFER: do not use this device, and please report it.")
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
