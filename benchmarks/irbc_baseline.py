"""The reversible IRBC model as users solve it today, beside our solver, on one core.

The baseline is Tasmanian, `scipy.optimize.root` at each point, and plain iteration. It interpolates all of a point's
quadrature nodes in one call, and starts each point from its last solution.
"""

import os
import tempfile
from typing import Any

from common import best_time, header, row, timed  # isort: skip

import numpy as np
import Tasmanian
from scipy.optimize import root

from sparsegrid.models import IRBC
from sparsegrid.solvers.equilibrium.points import PointSolver


class Baseline:
    def __init__(self, model: IRBC) -> None:
        self.model, n = model, model.countries
        self.grid = Tasmanian.makeLocalPolynomialGrid(2 * n, n + 1, 2, 1, "localp")
        self.grid.setDomainTransform(np.repeat([[0.8, 1.2], [-0.16, 0.16]], n, axis=0))
        self.points, self.gamma = self.grid.getPoints(), np.linspace(0.25, 1, n)
        nodes = np.sqrt(n + 1) * np.vstack([np.eye(n + 1), -np.eye(n + 1)])
        self.shocks = model.sigma * (nodes[:, :n] + nodes[:, n:])
        self.guess = np.column_stack(
            [self.points[:, :n], np.full(len(self.points), (1 - model.delta / model.A) ** -1.6)]
        )

    def residuals(self, x: Any, k: Any, z: Any) -> Any:
        m, k1, z1 = self.model, x[:-1], self.model.rho * z + self.shocks
        states = np.hstack([np.broadcast_to(k1, z1.shape), z1])
        tomorrow = self.extrapolated(states)
        g1, g2 = k1 / k - 1, tomorrow[:, :-1] / k1 - 1
        returns = np.exp(z1) * m.A * m.zeta * k1 ** (m.zeta - 1) + 1 - m.delta + m.phi / 2 * g2 * (g2 + 2)
        euler = x[-1] * (1 + m.phi * g1) - m.beta * (tomorrow[:, -1:] * returns).mean(axis=0)
        supply = np.exp(z) * m.A * k**m.zeta + k * (1 - m.delta - m.phi / 2 * g1**2)
        return np.append(euler, (supply - k1 - m.A * x[-1] ** -self.gamma).sum())

    def extrapolated(self, states: Any) -> Any:
        """Tasmanian's hats fall to zero outside the box, so a state there is mirrored in the nearest place inside."""
        lower, upper = self.points.min(axis=0), self.points.max(axis=0)
        inside = states.clip(lower, upper)
        values = self.grid.evaluateBatch(inside)
        return (
            values
            if (inside == states).all()
            else 2 * values - self.grid.evaluateBatch((2 * inside - states).clip(lower, upper))
        )

    def sweep(self, values: Any) -> Any:
        self.grid.loadNeededValues(values)
        return np.array(
            [root(self.residuals, x, args=tuple(np.split(s, 2))).x for s, x in zip(self.points, values, strict=True)]
        )

    def solve(self) -> tuple[Any, int]:
        values, change, iterations = self.guess, np.inf, 0
        while change >= 1e-6:
            new = self.sweep(values)
            values, change, iterations = new, np.abs(new - values).max(), iterations + 1
        return values, iterations


def whole_solve(countries: int) -> None:
    model = IRBC(countries)
    solution, first = timed(lambda: model.solve(level=3, verbose=False))
    ours, baseline = best_time(lambda: model.solve(level=3, verbose=False), 1.0), Baseline(model)
    (values, iterations), theirs = timed(baseline.solve)
    difference = f"{np.abs(solution(baseline.points) - values).max():.0e}"
    row(countries, theirs, iterations, ours, solution.iterations, theirs / ours, first - ours, difference)


def one_sweep(solution: Any) -> None:
    """From a policy that is 0.1% off, each point to full accuracy."""
    baseline, grid = Baseline(IRBC(10)), solution.policy[0].grid
    theirs = timed(lambda: baseline.sweep(1.001 * solution(baseline.points)))[1]
    values, markov = 1.001 * solution(grid.points), np.zeros(len(grid), dtype=int)
    ours = best_time(lambda: solution.problem.point_solver((grid.fit(values),)).solve(grid.points, markov, values), 1.0)
    header("one sweep at 10 countries: baseline, s", "ours, s", "ratio")
    row(theirs, ours, theirs / ours)


def share_compiled() -> None:
    """Only the point solver's kernel is counted: hierarchization, simulation and NumPy are compiled too."""
    inside, solve = [], PointSolver.solve

    class Timed:
        def __init__(self, kernel: Any) -> None:
            self.solve_all = lambda *given: inside.append(timed(lambda: kernel.solve_all(*given))[1])

    def timed_solve(self: Any, *given: Any, **more: Any) -> Any:
        self._newton = self._newton if isinstance(self._newton, Timed) else Timed(self._newton)
        return solve(self, *given, **more)

    PointSolver.solve = timed_solve
    header("10 countries, level", "seconds", "share in the Newton kernel")
    for level in (3, 4):
        inside.clear()
        seconds = timed(lambda level=level: IRBC(10).solve(level=level, verbose=False))[1]
        row(level, seconds, f"{sum(inside) / seconds:.1%}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["SPARSEGRID_CACHE"]:
        header(
            "countries",
            "baseline, s",
            "its iterations",
            "ours, s",
            "our iterations",
            "ratio",
            "first-run compile, s",
            "difference",
        )
        for each in (2, 4):
            whole_solve(each)
        one_sweep(IRBC(10).solve(level=3, verbose=False))
        share_compiled()
