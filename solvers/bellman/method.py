"""Value iteration: given tomorrow's values, maximize at each point, and make the result tomorrow's.

It stops when a plain step changes no choice's value, at any point, by `tol` or more. Between two sweeps come Howard
steps, which value the controls just found as if they were kept, without maximizing.
"""

from typing import Any

import numpy as np

from sparsegrid.gpu.device import wants_gpu
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.bellman.backward import BackwardInduction
from sparsegrid.solvers.bellman.check import checked_guess
from sparsegrid.solvers.bellman.criteria import refine_values
from sparsegrid.solvers.bellman.model import BellmanModel
from sparsegrid.solvers.bellman.operator import Queries, fill_infeasible
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.anderson import Anderson
from sparsegrid.solvers.iteration.driver import Method
from sparsegrid.solvers.iteration.fixed_point import FixedPoint
from sparsegrid.solvers.iteration.iterate import Iterate, Points, Step
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.modelling.solving import solve
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution

_SMALL = 500  # points
_MOST_HOWARD_STEPS = 64
_GROWTH = 3.0  # a change this many times the least so far takes them back
_MOST_SETBACKS = 4  # and so do this many sweeps in a row without progress
_HOWARD_GAIN = 0.01  # they end when their change is this share of the sweep's


def value_iteration(model: BellmanModel, **options: Any) -> Solution:
    """Solve a Bellman model; by backward induction if its horizon is finite. The options are `time_iteration`'s."""
    return solve(model, BellmanModel, method_for, options)


def method_for(model: BellmanModel, options: Options, team: Team) -> Method:
    problem = BellmanProblem.traced(model, options.bounds)
    if options.criterion == "difference" and problem.choice_count < 2:
        raise ValueError("criterion 'difference' compares discrete choices, and this model has none")
    return (ValueIteration if problem.horizon is None else BackwardInduction)(problem, options, team)


class ValueIteration(FixedPoint):
    def __init__(self, problem: BellmanProblem, options: Options, team: Team) -> None:
        super().__init__(problem, options, team)
        self._problem, self._operator, self.watched = problem, problem.operator(), slice(problem.choice_count)
        discount = problem.tapes["discount_factor"]
        # Whether adding a constant to tomorrow's values adds beta times it to today's.
        self._shifts = "stopping_value" not in problem.tapes and not discount.depends("value", *discount.inputs)[0]
        self._beta = discount.evaluate(state=problem.space.centre, markov=problem.space.chain.table[0])["value"].item()

    def guess(self, points: Points) -> FloatArray:
        """From V = 0 the first controls spend everything, and tomorrow is so far outside the box that V recovers only
        slowly. So without a guess for V, it starts as what the guessed controls are worth for a while.
        """
        stored, queries = checked_guess(self._problem, self._operator, points, 0), Queries(points.states, points.markov)
        if self._problem.choice_count > 1 or stored[:, 0].any():
            return stored
        values, spreads = stored[:, :1], []
        for _ in range(_MOST_HOWARD_STEPS):
            self._set_tomorrow(points, values)
            worth = self._operator.worth(queries, stored, self.team)
            spreads.append(np.ptp(worth - values) if np.isfinite(worth).all() else np.inf)
            if not _HOWARD_GAIN * spreads[0] < spreads[-1] < _GROWTH * spreads[0]:
                break
            values = worth
        return np.hstack([values, stored[:, 1:]])

    def sizes(self, values: FloatArray) -> FloatArray:
        return np.full(values.shape[1], np.ptp(values))

    def begin_stage(self, iterate: Iterate) -> None:
        super().begin_stage(iterate)
        self._queries = Queries(iterate.points.states, iterate.points.markov)
        self._plain: FloatArray | None = None  # the values that the last Howard steps began from
        self._least_spread, self._setbacks, self._plain_steps_left, self._pause = np.inf, 0, 0, 1
        queries = len(iterate.points) * len(self._problem.space.shocks.rule[1]) // self.team.size
        self._operator.device = "gpu" if wants_gpu(self.options.device, queries, len(iterate.points)) else "cpu"

    def sweep(self, iterate: Iterate, error: float, last_resort: bool) -> tuple[FloatArray, IntArray]:
        self._set_tomorrow(iterate.points, iterate.values[:, self.watched])
        options = self.options
        if not error and not iterate.frozen and len(iterate.points) > _SMALL:  # other maxima can wait for the last grid
            error = 1e-5 * self._scale[0]
        stored, failed = self._operator.maximize(
            self._queries, iterate.values, self.team, options.point_solver, options.tol, error / 10
        )
        return stored, np.flatnonzero(failed)

    def refine(self, iterate: Iterate) -> list[Any]:
        return [refine_values(piece, self._problem.choice_count, self.options) for piece in iterate.policy]

    def accelerate(self, iterate: Iterate, step: Step) -> FloatArray:
        """Howard steps. A sparse grid does not keep the operator monotone, and extrapolation even less. So under poor
        controls they may do harm. They are then taken back, and wait for ever more plain steps.
        """
        values, stored = iterate.values[:, self.watched], step.result.values.copy()
        changes = stored[:, self.watched] - values
        spread = np.ptp(changes) if self._shifts else step.change
        self._setbacks = 0 if self._plain is None or spread < 0.9 * self._least_spread else self._setbacks + 1
        harmful = len(step.failed) or not spread <= _GROWTH * self._least_spread or self._setbacks >= _MOST_SETBACKS
        if self._plain is not None and harmful:
            stored, self._plain = self._plain, None
            self._plain_steps_left, self._pause = self._pause, 2 * self._pause
            return stored
        self._least_spread = spread if self._plain is None else min(self._least_spread, spread)
        self._plain, self._plain_steps_left = None, self._plain_steps_left - 1
        if len(step.failed):
            return stored
        if self._shifts:  # the slowest mode, V's level, goes in one step (MacQueen 1966)
            shift = (changes.max() + changes.min()) / 2 / (1 - self._beta)
            values = values + shift
            stored[:, self.watched] += self._beta * shift
        if self._plain_steps_left < 0:
            self._plain = stored.copy()
            stored[:, self.watched] = self._howard(iterate.points, values, stored)
        return stored

    def _howard(self, points: Points, values: FloatArray, stored: FloatArray) -> FloatArray:
        """Steps on V = offset + continuation(V). What the light quadrature nodes add stays in the offset."""
        result, infeasible = stored[:, self.watched], self._operator.infeasible

        def continuation(values: FloatArray) -> FloatArray:
            self._set_tomorrow(points, values)
            return self._operator.continuations(self._queries, stored, self.team, list(range(values.shape[1])), True)

        anderson = Anderson(values.shape, np.ones(values.shape[1]), 1, self.team)
        best, least = result, float(np.abs(result - values).max())
        enough = least * _HOWARD_GAIN * (5 if self._operator.choices[0].has_light_nodes else 1)
        with np.errstate(invalid="ignore"):
            offset = result - continuation(values)
            for _ in range(_MOST_HOWARD_STEPS):
                values = anderson.advance(values, result)
                result = offset + continuation(values)
                fill_infeasible(result, infeasible)
                change = float(np.abs(result - values).max())
                if change < least:
                    best, least = result, change
                if not enough < change < np.inf:
                    break
        return best

    def _set_tomorrow(self, points: Points, values: FloatArray) -> None:
        self._operator.set_tomorrow(Tables.fit(points.grids, values, self.team))
