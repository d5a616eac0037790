"""Two ranks against one, in the IRBC model. Run it on a machine that has nothing else to do.

Two processes slow each other even if they never meet. So the speed-up of two ranks is set against that of two
independent solves in the same run. With --serial it only measures, in CPU time, the share that two ranks would repeat.
"""

import argparse
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from common import header, row, timed  # isort: skip

from sparsegrid.models import IRBC
from sparsegrid.solvers.parallel.team import Team

CASES: dict[str, tuple[str, IRBC, dict[str, Any]]] = {
    "grid": ("12 countries, irreversible, level 4", IRBC(12, irreversible=True), {"level": 4}),
    "smooth": ("150 countries, accuracy=1e-5", IRBC(150), {"accuracy": 1e-5}),
    "kinked": ("25 countries, irreversible", IRBC(25, irreversible=True), {}),
}


def warm_up() -> None:
    """Start MPI, and load the libraries."""
    IRBC(1).solve(accuracy=1e-3, verbose=False)


def one_solve(name: str) -> None:
    """Prints its seconds. The model has been compiled by an earlier one."""
    _, model, options = CASES[name]
    warm_up()
    solution, seconds = timed(lambda: model.solve(verbose=False, **options))
    if solution.rank == 0:
        print(seconds)


def seconds_of(name: str, ranks: int, copies: int = 1) -> float:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [*([mpiexec, "-n", str(ranks)] if ranks > 1 else []), sys.executable, __file__, "--solve", name]
    started = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(copies)]
    return sum(float(copy.communicate()[0]) for copy in started) / copies


def serial_share(name: str) -> tuple[float, float]:
    """The seconds of a solve on one rank, and the share of them outside the sweeps. That is an upper bound on what
    ranks repeat, since they also share the fitting and the acceleration.
    """
    _, model, options = CASES[name]
    originals, inside = {method: getattr(Team, method) for method in ("sweep_share", "in_batches", "led")}, [0.0]

    def clocked(method: Any) -> Any:
        def call(*given: Any, **more: Any) -> Any:
            began, result = time.process_time(), method(*given, **more)
            inside[0] += time.process_time() - began
            return result

        return call

    def led(team: Team, task: Any, action: Any) -> Any:
        return originals["led"](team, clocked(task), action)

    warm_up()
    for method, original in originals.items():
        setattr(Team, method, led if method == "led" else clocked(original))
    began = time.process_time()
    model.solve(verbose=False, **options)
    total = time.process_time() - began
    for method, original in originals.items():
        setattr(Team, method, original)
    return total, 1 - inside[0] / total


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=2, help="of each run; the shortest counts")
    parser.add_argument("--serial", action="store_true")
    parser.add_argument("--solve", choices=CASES, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.solve:
        one_solve(given.solve)
    elif given.serial:
        header("solve", "CPU seconds", "outside the sweeps")
        for name in given.only:
            total, share = serial_share(name)
            row(CASES[name][0], total, f"{share:.1%}")
    else:
        header("solve", "one rank, s", "two ranks, s", "speed-up", "that of independent solves", "share of it")
        for name in given.only:
            seconds_of(name, 2)  # compiles the model
            runs = [(seconds_of(name, 1), seconds_of(name, 2), seconds_of(name, 1, 2)) for _ in range(given.repeats)]
            one, two, independent = map(min, zip(*runs, strict=True))
            row(CASES[name][0], one, two, one / two, 2 * one / independent, f"{independent / 2 / two:.0%}")
