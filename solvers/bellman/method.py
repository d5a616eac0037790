"""Value iteration: given tomorrow's values, maximize at each point, and make the result tomorrow's.

It stops when a plain step changes no choice's value, at any point, by `tol` times its yardstick. Between two sweeps
come Howard steps, which value the controls just found as if they were kept, without maximizing.
"""

from typing import Any

import numpy as np

from sparsegrid.gpu.device import wants_gpu
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.bellman.check import checked_guess
from sparsegrid.solvers.bellman.choice import Nodes
from sparsegrid.solvers.bellman.criteria import refined, values_shortfall
from sparsegrid.solvers.bellman.full_grids import full_grid
from sparsegrid.solvers.bellman.howard import MOST_STEPS, Howard
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.sharing import Queries
from sparsegrid.solvers.bellman.system import BellmanSystem
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.fixed_point import FixedPoint
from sparsegrid.solvers.iteration.iterate import Iterate, Points, Step
from sparsegrid.solvers.iteration.jacobian import Jacobian, fits
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.refiner import Shortfall
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.specification.integers import levels_along

_ROUNDING = 1e-13  # of V: a change this small is noise
_SMALL = 500  # points
_MOST_EXACT_SWEEPS = 4  # that look for other maxima; later ones only follow those that were found
_CLOSE = 0.05  # a change
_TRIED_SWEEPS, _MOST_UNSETTLED = 40, 2  # on each grid of a try but the last; and grids on which they get nowhere
_FIRST_LEVEL = 4  # of the straight pieces that a try on a full grid starts with
_NEARLY = 100  # times `tol`
_GROWTH = 3.0  # a change this many times the least so far takes Howard steps back
_MOST_SETBACKS = 4  # and so do this many sweeps in a row without progress
_SLIGHT, _SLIGHT_GROWTH = 0.1, 27.0  # under this share of V's range, it may grow so much: better controls gain at once
_HOWARD_GAIN = 0.01  # Howard steps end when their change is this share of the sweep's


class ValueIteration(FixedPoint):
    def __init__(self, problem: BellmanProblem, options: Options, team: Team) -> None:
        super().__init__(problem, options, team)
        self._problem, self._operator, self.watched = problem, problem.operator(), slice(problem.choice_count)
        if options.trying and options.grids and (last := self._stages[-1])[0].kind == "local":
            straight = full_grid(problem.space.domain, levels_along(last[0]).max(axis=0).clip(max=_FIRST_LEVEL), 1)
            self._stages = [[straight] * len(last), last]
        self._unsettled, discount = 0, problem.tapes["discount_factor"]
        # Whether adding a constant to tomorrow's stored values adds beta times it to today's.
        self._shifts = not (
            "stopping_value" in problem.tapes
            or discount.depends("value", *discount.inputs)[0]
            or problem.scales.signs[0]
        )
        self._beta = discount.evaluate(**problem.today(*problem.sample(1)))["value"].item()

    def guess(self, points: Points) -> FloatArray:
        """From V = 0 the first controls spend everything, and tomorrow is so far outside the box that V recovers only
        slowly. So without a guess for V, it starts as what the guessed controls are worth for a while.
        """
        problem, queries = self._problem, Queries(points.states, points.markov)
        held, scales = checked_guess(problem, self._operator, points, 0), problem.scales
        values, spreads = held[:, self.watched], []
        guessed = bool(values.any())
        if scales.signs[0] and not (guessed and np.isfinite(scales.stored(values)).all()):
            values, guessed = self._near_limit(queries, held), False
        for _ in range(0 if problem.choice_count > 1 or guessed else MOST_STEPS):
            self._set_tomorrow(points, scales.stored(values))
            worth = self._operator.worth(queries, held, self.team)
            spreads.append(np.ptp(worth - values) if np.isfinite(scales.stored(worth)).all() else np.inf)
            if not _HOWARD_GAIN * spreads[0] < spreads[-1] < _GROWTH * spreads[0]:
                break
            values = worth
        return scales.stored(np.hstack([values, held[:, problem.choice_count :]]))

    def _near_limit(self, queries: Queries, held: FloatArray) -> FloatArray:
        """What the best guessed reward is worth today, if tomorrow is worth the limit that V cannot reach."""
        pairs = zip(self._operator.choices, self._problem.control_columns, strict=True)
        rewards = np.max([choice.reward(queries.states, queries.markov, held[:, own]) for choice, own in pairs], axis=0)
        limit, side = self._problem.scales.origins[0], self._problem.scales.signs[0]
        gaps = side * (rewards - (1 - self._beta) * limit)
        usable = np.isfinite(gaps) & (gaps > 0)
        gaps = np.where(usable, gaps, np.median(gaps[usable]) if usable.any() else 1.0)
        return np.repeat(limit + side * gaps[:, None], self._problem.choice_count, axis=1)

    def sizes(self, values: FloatArray) -> FloatArray:
        """Zero for a constant, which is what most solves start from."""
        return np.full(values.shape[1], np.ptp(values))

    def scales(self, values: FloatArray) -> FloatArray:
        plain = self._problem.from_stored(values)
        yardstick = self._yardstick.at(plain)
        with np.errstate(divide="ignore"):  # at V's limit, where the point has failed
            return (yardstick + _ROUNDING / self.options.tol * np.abs(plain)) / self._problem.scales.slopes(plain)

    def begin_stage(self, iterate: Iterate) -> None:
        super().begin_stage(iterate)
        self._queries = Queries(iterate.points.states, iterate.points.markov)
        self._thin = True  # whether rough sweeps still take a shortcut over rare shocks
        self._exactly = fits(BellmanSystem(self._problem, ()), iterate.points.grids)
        self._exactly &= not self._operator.choices[0].has_light_nodes
        is_curved = (
            getattr(iterate.points.grids[0], "degree", 2) > 1
        )  # controls that chase ripples cannot last for ever
        self._exactly &= not (self._problem.has_ripples and (is_curved or self._problem.solves_queries))
        self._exact_sweeps = 0  # that might have ended the solve
        self._plain: FloatArray | None = None  # the values that the last Howard steps began from
        self._least_spread, self._setbacks, self._plain_steps_left, self._pause = np.inf, 0, 0, 1
        queries = len(iterate.points) * len(self._problem.space.shocks.rule[1]) // self.team.size
        device = self.options.device
        self._operator.device = device if wants_gpu(device, queries, len(iterate.points)) else "cpu"
        self._exactly &= self._operator.device == "cpu"

    def sweep(self, iterate: Iterate, error: float, last_resort: bool) -> tuple[FloatArray, IntArray]:
        self._set_tomorrow(iterate.points, iterate.values[:, self.watched])
        problem, options = self._problem, self.options
        if not error and not iterate.frozen and len(iterate.points) > _SMALL:  # other maxima can wait for the last grid
            error = 1e-4
        start = problem.from_stored(iterate.values)
        self._exact_sweeps += not error and iterate.frozen and self._age > 0
        if not error and self._exact_sweeps > (
            1 if options.trying and problem.has_ripples else _MOST_EXACT_SWEEPS
        ):  # what is still found are the interpolant's ripples
            error = options.tol / 100
        if not error:  # a higher maximum is no harm done by Howard steps
            self._plain = None
        thin = self._thin and error > 0 and not (iterate.frozen and self._change < _NEARLY * options.tol)
        if self._operator.choices[0].has_light_nodes and thin != self._thin:  # the change may rise, and no harm is done
            self._thin, self._plain = False, None
        with self._operator.thinned(thin):
            held, failed = self._operator.maximize(
                self._queries,
                start,
                self.team,
                options.point_solver,
                options.tol,
                min(error, 1e-2) / 100,
                len(start),
                True,
            )
        stored = np.where(failed[:, None], iterate.values, problem.as_stored(held))
        if not self._age and np.ptp(stored[:, self.watched]) > 0:  # a guess may be in any units
            self._scale = self.sizes(stored[:, self.watched])
        self._yardstick = problem.yardstick(problem.from_stored(stored[:, self.watched]).max(axis=1), 0)
        return stored[self.share], self.team.rows_where(len(stored), failed[self.share])

    def _stage_is_over(self, iterate: Iterate, step: Step) -> bool:
        """Values need be no closer than the threshold, to tell which surpluses exceed it."""
        options = self.options
        refining = options.refine and options.criterion == "surplus" and iterate.stage >= len(self._stages)
        if refining and not len(step.failed):
            changes = (step.result.values - iterate.values)[:, self.watched]
            gap = np.ptp(changes) / 2 if self._shifts else np.abs(changes).max()  # no surplus depends on V's level
            if self.team.maximum([gap]).item() < (options.refine or 0) / 2:
                return True
        is_stuck = options.trying and options.accelerate and self._age >= _TRIED_SWEEPS
        self._unsettled += is_stuck and self._change > _CLOSE
        return is_stuck or super()._stage_is_over(iterate, step)

    def _trouble(self, iterate: Iterate, failed: IntArray) -> str:
        """A try that gets nowhere makes way for others."""
        return "the sweeps do not settle" if self._unsettled >= _MOST_UNSETTLED else super()._trouble(iterate, failed)

    def refine(self, iterate: Iterate) -> list[Any]:
        return refined(self._problem, self._operator, iterate, 0, self.options, self.team)

    def shortfall(self, iterate: Iterate) -> Shortfall | None:
        return values_shortfall(self._problem, iterate, self.options)

    def accelerate(self, iterate: Iterate, step: Step) -> FloatArray:
        """Howard steps. A sparse grid does not keep the operator monotone, and extrapolation even less. So under poor
        controls they may do harm. They are then taken back, and wait for ever more plain steps.
        """
        values, stored = iterate.values[:, self.watched], step.result.values.copy()
        changes = stored[:, self.watched] - values
        spread = np.ptp(changes) if self._shifts else np.abs(changes).max()
        self._setbacks = 0 if self._plain is None or spread < 0.9 * self._least_spread else self._setbacks + 1
        allowed = max(_GROWTH * self._least_spread, min(_SLIGHT_GROWTH * self._least_spread, _SLIGHT * self._scale[0]))
        harmful = len(step.failed) or not spread <= allowed or self._setbacks >= _MOST_SETBACKS
        if self._plain is not None and harmful:
            stored, self._plain = self._plain, None
            self._plain_steps_left, self._pause = self._pause, 2 * self._pause
            self._exactly &= self._pause < _MOST_SETBACKS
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
            if self._exactly:
                stored[:, self.watched] = self.team.on_master(lambda: self._newton(iterate.points, values, stored))
            else:
                stored[:, self.watched] = self._howard(iterate.points, values, stored, iterate.frozen)
            return self.team.table(len(stored), stored[self.share])  # the same on every rank
        return stored

    def _newton(self, points: Points, values: FloatArray, stored: FloatArray) -> FloatArray:
        """What the controls are worth if they are kept for ever, by one linear solve: policy iteration."""
        jacobian = Jacobian.of(BellmanSystem(self._problem, points.fit(values)), points, stored)
        result = stored[:, self.watched]
        found = values + jacobian.solve(result - values, self.scales(result))
        return found if np.isfinite(self._problem.from_stored(found)).all() else result

    def _howard(self, points: Points, values: FloatArray, stored: FloatArray, frozen: bool) -> FloatArray:
        """Steps on V = offset + continuation(V). What the nodes that are left out add stays in the offset.

        That also damps the steps, which is safer until the solution is close.
        """
        nodes: Nodes = "sketch" if self._change < _CLOSE else "heavy"
        result, scales, choices = stored[:, self.watched], self._problem.scales, self._operator.choices
        held, weights = scales.plain(stored), [choice.expectation(nodes).rule[1].sum() for choice in choices]

        def continuation(values: FloatArray) -> FloatArray:
            self._set_tomorrow(points, values)
            return self._operator.continuations(
                self._queries, held, self.team, list(range(values.shape[1])), nodes, True
            )

        def step(values: FloatArray) -> FloatArray:
            worth = offset + continuation(values)
            self._operator.fill_infeasible(worth)
            return scales.stored(worth)

        carried = self._beta * weights[0] if self._shifts and np.ptp(weights) < _ROUNDING else 0.0
        gain = _HOWARD_GAIN * (3 if choices[0].has_light_nodes else 1)
        with np.errstate(invalid="ignore"):
            offset = held[:, self.watched] - continuation(values)
            return Howard(step, carried, self.team).settle(values, result, gain, frozen and self._change < _CLOSE)

    def _set_tomorrow(self, points: Points, values: FloatArray) -> None:
        self._operator.set_tomorrow(Tables.fit(points.grids, values, self.team))
