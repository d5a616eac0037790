"""The irreversible IRBC model at d = 16: two ranks against one, what a run sends, and a projection to many nodes.

The projection is for the paper's grid of 353,729 points. Its inputs are measured here, on that grid: the time of a
point, and that of the work which every rank repeats. Its network is an assumption.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from common import best_time, header, row, timed  # isort: skip

import numpy as np

import sparsegrid as sg
from sparsegrid.models import IRBC
from sparsegrid.solvers.equilibrium.method import TimeIteration
from sparsegrid.solvers.equilibrium.points import PointSolver
from sparsegrid.solvers.iteration.iterate import Iterate, Points
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.parallel.mpi_team import MPITeam, chunk_ends
from sparsegrid.solvers.parallel.team import Team

MODEL = IRBC(8, irreversible=True)
CORES, BANDWIDTH, LATENCY = 8, 10e9, 2e-6  # of a compute node, and of the network: bytes a second, and seconds
REQUEST = 10e-6  # seconds that the master takes to answer one


def one_run() -> None:
    seconds, points, sizes = [], [], []
    solve, gather = PointSolver.solve, MPITeam._gather

    def timed_solve(self: Any, states: Any, *given: Any, **more: Any) -> Any:
        result, taken = timed(lambda: solve(self, states, *given, **more))
        seconds.append(taken), points.append(len(states))
        return result

    MODEL.solve(level=2, verbose=False)  # starts MPI, and loads the libraries
    PointSolver.solve = timed_solve
    MPITeam._gather = lambda *given: (whole := gather(*given), sizes.append(whole.nbytes))[0]
    solution, total = timed(lambda: MODEL.solve(level=4, verbose=False))
    if solution.rank == 0:
        each = 1e6 * np.quantile(np.divide(seconds, points), [0.05, 0.5, 0.95])
        print(json.dumps([total, solution.iterations, 1 - sum(seconds) / total, each.tolist(), max(sizes, default=0)]))


class OneOfMany(Team):
    """The master of a large team, with the others' results made up, so that only its repeated work takes time."""

    def __init__(self, size: int, result: Any) -> None:
        super().__init__()
        self.size, self._result = size, result

    def sweep(self, count: int, width: int, work: Any, kind: object = None) -> Any:
        ends, results = chunk_ends(count, self.size), np.empty((count, width))
        results[np.argsort(np.repeat(np.arange(len(ends) - 1) % self.size, np.diff(ends)), kind="stable")] = (
            self._result
        )
        return results

    def join(self, count: int, part: Any) -> Any:
        return np.ones((count, part.shape[1]))


def projection() -> None:
    coarse, grid = MODEL.solve(level=3, verbose=False), sg.Grid(*np.repeat([[0.8, -0.16], [1.2, 0.16]], 8, axis=1), 6)
    values, rows = coarse(grid.points), np.random.default_rng(0).choice(len(grid), 400)
    solver = coarse.problem.point_solver((grid.fit(values),))
    solved = solver.solve(grid.points[rows], np.zeros(len(rows), dtype=int), values[rows])[0]
    point = best_time(
        lambda: solver.solve(grid.points[rows], np.zeros(len(rows), dtype=int), solved * (1 + 1e-4), error=1e-7)
    ) / len(rows)
    method = TimeIteration(
        MODEL, Options(level=6), OneOfMany(2048, np.column_stack([values + 1e-3, np.ones(len(grid))]))
    )
    iterate = Iterate(Points([grid]), values)
    repeated = best_time(lambda: method.advance(iterate, method.step(iterate)), 3.0)
    print(
        f"\nOn {len(grid):,} points: {1e6 * point:,.0f} µs a point, and {repeated:.2f} s of repeated work an iteration."
    )
    header("compute nodes (projected)", "points, s", "repeated, s", "network, s", "efficiency")
    for nodes in (64, 128, 256, 512, 1024, 2048):
        work = len(grid) * point / (CORES * nodes)
        network = 2 * values.nbytes / BANDWIDTH + 4 * LATENCY * np.log2(nodes)
        chunks = np.diff(chunk_ends(len(grid), nodes))
        sweep = max(work + chunks[-2] * point / CORES, REQUEST * len(chunks))  # one rank ends a last chunk late
        alone = len(grid) * point / CORES + repeated
        row(nodes, sweep, repeated, float(network), f"{alone / nodes / (sweep + repeated + network):.0%}")


if __name__ == "__main__" and sys.argv[1:] == ["run"]:
    one_run()
elif __name__ == "__main__":
    MODEL.check()  # compiles it
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    runs = [
        json.loads(subprocess.check_output([mpiexec, "-n", ranks, sys.executable, __file__, "run"])) for ranks in "12"
    ]
    header(
        "ranks",
        "seconds",
        "speed-up",
        "iterations",
        "master's time outside points",
        "µs a point: 5%, 50%, 95%",
        "largest message, bytes",
    )
    for ranks, (total, iterations, serial, each, size) in enumerate(runs, 1):
        row(ranks, total, runs[0][0] / total, iterations, f"{serial:.1%}", ", ".join(f"{t:.0f}" for t in each), size)
    copies = [subprocess.Popen([sys.executable, __file__, "run"], stdout=subprocess.PIPE) for _ in range(2)]
    together = np.mean([json.loads(copy.communicate()[0])[0] for copy in copies])
    print(f"\nTwo independent copies take {together:.3g} s, so the machine allows {2 * runs[0][0] / together:.2f}.")
    projection()
