"""Backward induction: one iteration for each period, from the last to the first, each on its own grid.

An iterate holds the periods that are solved, the earliest first, and its stage is their number. A step is exact, so its
change is 0, and the solve ends with period 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsegrid import Grid
from sparsegrid.gpu.device import wants_gpu
from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.bellman.check import checked_guess
from sparsegrid.solvers.bellman.criteria import refined, values_shortfall
from sparsegrid.solvers.bellman.operator import NEARBY, Operator
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.sharing import Queries
from sparsegrid.solvers.bellman.units import Yardstick
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.iterate import Iterate, Points, Step
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.refiner import Shortfall
from sparsegrid.solvers.iteration.schedule import schedule
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution

_SPOT_CHECKS = 12  # points at least, or one in `_SPOT_SHARE`, in one of every `_SPOT_PERIODS`
_SPOT_SHARE, _SPOT_PERIODS = 16, 6
_REFINED = 30  # times its first points, a grid is taken to grow if no limit is given
_HIGHER = 1e-7  # of V's yardstick: a smaller gain is no other maximum


class BackwardInduction:
    def __init__(self, problem: BellmanProblem, options: Options, team: Team) -> None:
        self.problem, self._options, self._team, self._horizon = problem, options, team, problem.horizon or 0
        self._regular = self._on(schedule(problem.space, problem.stored_count, options)[-1])
        self._most = options.max_points or max(map(len, self._regular.grids)) * (_REFINED if options.adaptive else 1)
        self._has_peaks: bool | None = None
        self._queries = Queries(self._regular.states, self._regular.markov)

    def start(self, earlier: Solution | None) -> Iterate:
        """An earlier solution is of no use here, and of the guess only the controls are."""
        problem, last = self.problem, self._horizon - 1
        guess = problem.as_stored(checked_guess(problem, problem.operator(last), self._regular, last))
        guess[:, : problem.choice_count] = 0
        return Iterate(self._regular, guess, stage=0, frozen=False)

    def step(self, iterate: Iterate) -> Step:
        if iterate.frozen:  # resumed after its end
            return Step(iterate, 0.0)
        if iterate.stage < 0:  # resumed after a failure, on which nothing may be built
            iterate = self.start(None)
        choices, period = self.problem.choice_count, self._horizon - 1 - iterate.stage
        later = self._on(iterate.points.grids[: len(self._regular.grids)])
        values, operator = iterate.values[: len(later)], self.problem.operator(period)
        operator.set_tomorrow(Tables.fit(later.grids, values[:, :choices], self._team), period)
        points = self._regular
        if self._options.criterion == "error" and iterate.stage:  # this saves most rounds of refinement
            both = list(zip(points.grids, later.grids, strict=True))
            joined = {pair: pair[0].union(_pruned(pair[1])) for pair in set(both)}
            points = self._on([joined[pair] for pair in both])
        is_same = points.grids == later.grids
        queries = self._queries if points is self._regular else Queries(points.states, points.markov)
        start = values if is_same else points.sample(later.fit(values))
        error = 0.0 if self._has_other_peaks(operator, queries, start, period) else NEARBY
        values, failed = self._solve(operator, queries, start, error)
        while self._options.adaptive and not failed.any():
            today = Iterate(points, values)
            grids = refined(self.problem, operator, today, period, self._options, self._team)
            finer = self._on(self._team.on_master(grids.copy))
            if len(finer) == len(points):
                break
            pairs = zip(points.grids, finer.grids, strict=True)
            rows = np.concatenate([coarse.find(fine) for coarse, fine in pairs])
            new, starts = rows < 0, np.array([own.start for own in points.rows])[finer.markov]
            points, values, failed = finer, finer.sample(today.policy), np.zeros(len(finer), dtype=bool)
            values[~new] = today.values[(starts + rows)[~new]]
            values[new], failed[new] = self._solve(
                operator, Queries(points.states[new], points.markov[new]), values[new], error
            )
        if iterate.stage:
            points, values = self._on([*points.grids, *iterate.points.grids]), np.vstack([values, iterate.values])
        if failed.any():
            trouble = f"period {period} could not be solved (check the box, the bounds and the guess)"
            return Step(Iterate(points, values, -1, False), np.inf, np.flatnonzero(failed), trouble=trouble)
        return Step(Iterate(points, values, iterate.stage + 1, frozen=period == 0), 0.0)

    def advance(self, iterate: Iterate, step: Step) -> Iterate:
        return step.result

    def shortfall(self, iterate: Iterate) -> Shortfall | None:
        return values_shortfall(self.problem, iterate, self._options)

    def _on(self, grids: Sequence[Any]) -> Points:
        return Points(grids, self.problem.space.domain)

    def _has_other_peaks(self, operator: Operator, queries: Queries, start: FloatArray, period: int) -> bool:
        """Whether to look for other maxima at every point, which costs several times what the nearest one does.

        A try may go by a few points in a few periods, since its verdict rests on such a search at fresh states.
        """
        problem = self.problem
        if not self._options.trying or problem.has_kinks or problem.has_floors or not problem.has_controls:
            return True
        if self._has_peaks is not None and (self._has_peaks or period % _SPOT_PERIODS):
            return self._has_peaks
        step = max(min(len(start) // _SPOT_CHECKS, _SPOT_SHARE), 1)
        some, count = slice(period % step, None, step), problem.choice_count
        few, found = Queries(queries.states[some], queries.markov[some]), [problem.from_stored(start[some])]
        for error in (NEARBY, 0.0):
            found.append(
                operator.maximize(few, found[-1], self._team, "alone", self._options.tol, error, self._most)[0]
            )
        near, best = (each[:, :count] for each in found[1:])
        is_higher = best - near > _HIGHER * Yardstick.of(best.max(axis=1)).at(best)
        self._has_peaks = self._team.on_master(lambda: bool(is_higher.any()))
        return bool(self._has_peaks)

    def _solve(
        self, operator: Operator, queries: Queries, start: FloatArray, error: float
    ) -> tuple[FloatArray, BoolArray]:
        problem, options, nodes = self.problem, self._options, len(self.problem.space.shocks.rule[1])
        on_gpu = wants_gpu(options.device, len(start) * nodes // self._team.size, len(self._regular))
        operator.device = options.device if on_gpu else "cpu"
        held = problem.from_stored(start)
        held, failed = operator.maximize(
            queries, held, self._team, options.point_solver, options.tol, error, self._most
        )
        return np.where(failed[:, None], start, problem.as_stored(held)), failed


def _pruned(grid: Grid) -> Grid:
    """Without its last two generations, so that points which are no longer needed die out."""
    for _ in range(2):
        grid = grid.subset(grid.has_children() | (grid.levels == 1))
    return grid
