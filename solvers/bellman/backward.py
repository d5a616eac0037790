"""Backward induction: one iteration for each period, from the last to the first, each on its own grid.

An iterate holds the periods that are solved, the earliest first, and its stage is their number. A step is exact, so its
change is 0, and the solve ends with period 0.
"""

import numpy as np

from sparsegrid.gpu.device import wants_gpu
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.bellman.check import checked_guess
from sparsegrid.solvers.bellman.criteria import refine_values
from sparsegrid.solvers.bellman.operator import Queries
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.iterate import Iterate, Points, Step
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.schedule import regular_grids
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution


class BackwardInduction:
    def __init__(self, problem: BellmanProblem, options: Options, team: Team) -> None:
        self.problem, self._options, self._team = problem, options, team
        self._operator, self._horizon = problem.operator(), problem.horizon or 0
        grid = regular_grids(problem.space, problem.stored_count, options)[-1]
        self._regular = Points([grid] * len(problem.space.chain))

    def start(self, earlier: Solution | None) -> Iterate:
        """An earlier solution is of no use here."""
        guess = checked_guess(self.problem, self._operator, self._regular, self._horizon - 1)
        return Iterate(self._regular, guess, stage=0, frozen=False)

    def step(self, iterate: Iterate) -> Step:
        if iterate.frozen:  # resumed after its end
            return Step(iterate, 0.0)
        if iterate.stage < 0:  # resumed after a failure, on which nothing may be built
            iterate = self.start(None)
        choices, period = self.problem.choice_count, self._horizon - 1 - iterate.stage
        later = Points(iterate.points.grids[: len(self._regular.grids)])
        values = iterate.values[: len(later)]
        self._operator.set_tomorrow(Tables.fit(later.grids, values[:, :choices], self._team), period)
        points = self._regular
        values, failed = self._solve(points.states, points.markov, points.sample(later.fit(values)))
        while self._options.adaptive and not failed.any():
            policy = points.fit(values)
            finer = Points([refine_values(piece, choices, self._options) for piece in policy])
            if len(finer) == len(points):
                break
            pairs = zip(points.grids, finer.grids, strict=True)
            new = np.concatenate([coarse.find(fine) < 0 for coarse, fine in pairs])
            known, points, values, failed = values, finer, finer.sample(policy), np.zeros(len(finer), dtype=bool)
            values[~new] = known
            values[new], failed[new] = self._solve(points.states[new], points.markov[new], values[new])
        if iterate.stage:
            points, values = Points([*points.grids, *iterate.points.grids]), np.vstack([values, iterate.values])
        if failed.any():
            trouble = f"period {period} could not be solved (check the box, the bounds and the guess)"
            return Step(Iterate(points, values, -1, False), np.inf, np.flatnonzero(failed), trouble=trouble)
        return Step(Iterate(points, values, iterate.stage + 1, frozen=period == 0), 0.0)

    def advance(self, iterate: Iterate, step: Step) -> Iterate:
        return step.result

    def _solve(self, states: FloatArray, markov: IntArray, start: FloatArray) -> tuple[FloatArray, BoolArray]:
        options, nodes = self._options, len(self.problem.space.shocks.rule[1])
        on_gpu = wants_gpu(options.device, len(states) * nodes // self._team.size, len(self._regular))
        self._operator.device = "gpu" if on_gpu else "cpu"
        return self._operator.maximize(Queries(states, markov), start, self._team, options.point_solver, options.tol)
