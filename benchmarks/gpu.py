"""Check a GPU's results against the CPU's, and measure the speed-up of whole solves of the IRBC model.

    python benchmarks/gpu.py [CASE ...]

A case is level3, smooth or kinked, and a number of countries, as in smooth-75. With --without-device, the kernels run
on the tests' stand-in for a GPU, and their time is left out. That gives the share of one core's work that stays on the
CPU, and so a bound on the speed-up from any GPU. The stand-in is slow: it takes ten to thirty times the core's time.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from common import CORES, header, row, timed  # isort: skip

import numpy as np

import sparsegrid as sg
from sparsegrid.gpu import device
from sparsegrid.models import IRBC
from sparsegrid.solvers.parallel import team
from sparsegrid.solvers.tracing.gpu.program import kernels

# The model's parameters, the solve's options, and how far two solves may differ.
CASES: dict[str, tuple[dict[str, Any], dict[str, Any], float]] = {
    "level3": ({}, {"level": 3}, 1e-4),  # a solve that stops at a change of 1e-6 may be off by that over 1 - beta
    "smooth": ({}, {"accuracy": 1e-5}, 1e-5),
    "kinked": ({"irreversible": True}, {"accuracy": 1.5e-4}, 3e-4),
}


def check_interpolants() -> float:
    random, worst = np.random.default_rng(0), 0.0
    box = [0] * 6, [1] * 6
    for grid in (sg.Grid(*box, 4), sg.Grid(*box, 3, "modified", 3), sg.SmolyakGrid(*box, 3), sg.LejaGrid(*box, 5)):
        f, x = grid.fit(random.normal(size=(len(grid), 40))), random.uniform(-0.1, 1.1, (200, 6))
        worst = max(worst, np.abs(f(x, device="gpu") - f(x)).max() / np.abs(f(x)).max())
    return worst


def use_stand_in() -> Callable[[], float]:
    """Gives the processor's clock, which stops while the stand-in works."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support/fake_cuda"))
    os.environ.setdefault("FAKE_NVCC_FLAGS", "-O3")
    from pycuda import driver

    driver.is_thorough, driver.memory = False, 2 << 30
    clock = SimpleNamespace(perf_counter=lambda: time.process_time() - driver.kernel_seconds)
    vars(team)["time"] = clock  # by which a sweep is cut into pieces
    return clock.perf_counter


def timed_solve(model: IRBC, clock: Callable[[], float], **options: Any) -> tuple[Any, float]:
    began = clock()
    return model.solve(verbose=False, **options), clock() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["level3-20", "smooth-40"])
    parser.add_argument("--without-device", action="store_true", dest="on_host")
    asked = parser.parse_args()
    clock, threads = (use_stand_in(), 1) if asked.on_host else (time.perf_counter, CORES)
    try:
        gpu, starting = timed(device.gpu)
        with gpu.current():
            starting += timed(kernels)[1]
        print(f"{gpu.name} started in {starting:.1f} s, with any compiling.")
        print(f"Its interpolants differ from the CPU's by {(worst := check_interpolants()):.1g}.")
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    tight = [IRBC(countries=4).solve(level=3, tol=1e-9, device=where, verbose=False) for where in ("gpu", "cpu")]
    gap = np.abs(tight[0].policy[0].values - tight[1].policy[0].values).max()
    print(f"A solve to a change of 1e-9 differs by {gap:.1g}.")
    right = worst < 1e-12 and gap < 1e-6
    IRBC(countries=12).solve(verbose=False)  # so that neither side pays for imports
    gain = "Stays on the CPU" if asked.on_host else f"Speed-up over {CORES} cores"
    header("Case", "Points", "Difference", "Seconds, CPU", "With the GPU", gain)
    for case in asked.cases:
        kind, _, countries = case.partition("-")
        parameters, options, agreement = CASES[kind]
        model = IRBC(countries=int(countries), **parameters)
        (theirs, fast), (ours, slow) = (  # the first also traces the model
            timed_solve(model, clock, device=where, threads=threads, **options) for where in ("gpu", "cpu")
        )
        states = np.random.default_rng(0).uniform(-0.02, 0.02, (100, 2 * model.countries)) + np.repeat(
            [1, 0], model.countries
        )
        difference = np.abs(ours(states) - theirs(states)).mean(axis=0).max()
        right &= difference < agreement and ours.converged == theirs.converged
        row(case, ours.points, difference, slow, fast, f"{fast / slow:.1%}" if asked.on_host else slow / fast)
    print("\nThe results agree." if right else "\nTHE RESULTS DIFFER: do not use this device, and please report it.")
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
