"""Time iteration: given tomorrow's policy, solve today's equations at each point, and make the result tomorrow's.

It stops when a plain step changes no unknown, at any point, by `tol` or more.
"""

from typing import Any

import numpy as np

from sparsegrid.gpu.device import Device, wants_gpu
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.check import check_guess
from sparsegrid.solvers.equilibrium.look_ahead import ErrorRefinement
from sparsegrid.solvers.equilibrium.model import EquilibriumModel
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.fixed_point import FixedPoint
from sparsegrid.solvers.iteration.iterate import Iterate, Points
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.modelling.solving import solve
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution

_AGEING = 1.1  # a rate that was not measured again grows by this factor in each sweep, so that in time it is


def time_iteration(model: EquilibriumModel, **options: Any) -> Solution:
    """Solve an equilibrium model. Under `mpiexec`, every rank takes part and gets the solution.

    Options: `level`, `refine`, `max_level`, `max_points`, `criterion`, `basis`, `degree`, `tol`, `max_iterations`,
    `point_solver`, `accelerate`, `threads`, `device`, `comm`, `bounds`, `fit_bounds`, `checkpoint`,
    `checkpoint_every`, `start_from` and `verbose`.
    A solve that does not converge warns, and returns its last iterate with `converged` false.
    """
    return solve(model, EquilibriumModel, TimeIteration, options)


class TimeIteration(FixedPoint):
    def __init__(self, model: EquilibriumModel, options: Options, team: Team) -> None:
        self._problem = EquilibriumProblem.traced(model, options.bounds)
        super().__init__(self._problem, options, team)

    def guess(self, points: Points) -> FloatArray:
        guess = self._problem.guess(points.states, points.markov)
        check_guess(self._problem, points.states, points.markov, guess)
        linear = self._problem.linear_guess(points.states, points.markov)
        return (
            linear
            if linear is not None and self._step_length(points, linear) < self._step_length(points, guess)
            else guess
        )

    def _step_length(self, points: Points, values: FloatArray) -> float:
        """How far one sweep would move these values, at a sample of the points. Infinite if one of them fails."""
        rows = np.unique(np.linspace(0, len(points) - 1, 200).astype(int))
        solver = self._problem.point_solver(Tables.fit(points.grids, values, self.team))
        solved, rates = solver.solve(points.states[rows], points.markov[rows], values[rows], error=1e-6)
        return np.inf if np.isnan(rates).any() else float(np.abs(solved - values[rows]).mean())

    def begin_stage(self, iterate: Iterate) -> None:
        super().begin_stage(iterate)
        self._rates = np.ones(len(iterate.points))

    def sweep(self, iterate: Iterate, error: float, last_resort: bool) -> tuple[FloatArray, IntArray]:
        points, values = iterate.points, iterate.values
        solver = self._problem.point_solver(Tables.fit(points.grids, values, self.team))
        queries = len(points) * len(self._problem.space.shocks.rule[1]) // self.team.size
        device: Device = "gpu" if wants_gpu(self.options.device, queries, values.size) else "cpu"
        rates = np.fmin(_AGEING * self._rates, 1.0) if error else np.ones(len(points))
        relative_error = error / (1 + np.abs(values).max())

        def work(rows: slice) -> FloatArray:
            guesses = (lambda row: self._other_guesses(iterate, rows.start + row)) if last_resort else None
            chunk = (points.states[rows], points.markov[rows], values[rows])
            return np.column_stack(
                solver.solve(*chunk, self.options.point_solver, guesses, rates[rows], relative_error, device)
            )

        solved = self.team.sweep(len(points), values.shape[1] + 1, work)
        self._rates = solved[:, -1].clip(1e-6)
        return np.ascontiguousarray(solved[:, :-1]), np.flatnonzero(np.isnan(self._rates))

    def refine(self, iterate: Iterate) -> list[Any]:
        if self.options.criterion != "error":
            return super().refine(iterate)
        return ErrorRefinement(self._problem, iterate.policy, self.options, self.team).grids(seed=iterate.stage)

    def _other_guesses(self, iterate: Iterate, row: int) -> FloatArray:
        """The model's own guess, and the last solutions of the nearest points."""
        points, here = iterate.points, slice(row, row + 1)
        neighbours = points.neighbours(row, 4)
        return np.vstack([self._problem.guess(points.states[here], points.markov[here]), iterate.values[neighbours]])
