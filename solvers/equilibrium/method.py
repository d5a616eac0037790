"""Time iteration: given tomorrow's policy, solve today's equations at each point, and make the result tomorrow's.

It stops when a plain step changes no unknown, at any point, by the share `tol` of its size. A try of the search is
judged by its mean error, so it stops by the mean change.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.check import check_equations, check_guess
from sparsegrid.solvers.equilibrium.chords import steps_serve
from sparsegrid.solvers.equilibrium.look_ahead import ErrorRefinement
from sparsegrid.solvers.equilibrium.points import PointSolver
from sparsegrid.solvers.equilibrium.problem import UNIT_SAMPLES, EquilibriumProblem
from sparsegrid.solvers.equilibrium.stability import repels
from sparsegrid.solvers.equilibrium.system import MANY_STATES, EquilibriumSystem, is_large, updated
from sparsegrid.solvers.equilibrium.units import Units
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.anderson import Anderson
from sparsegrid.solvers.iteration.central import CentralJacobian, CentralNewton
from sparsegrid.solvers.iteration.fixed_point import FixedPoint
from sparsegrid.solvers.iteration.iterate import Iterate, Points, Step
from sparsegrid.solvers.iteration.jacobian import Jacobian, fits
from sparsegrid.solvers.iteration.newton import Newton
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.system import Sample, with_help
from sparsegrid.solvers.parallel.team import Team

_AGEING = 1.1  # a rate that was not measured again grows by this factor in each sweep, so that in time it is
_SLOW, _SMALL = 30, 40  # sweeps, and points
_PATIENCE = 50  # sweeps without progress, before a try is given up; half as many if it starts from another
_STALLED = 10  # of those, before Newton's method takes over, whatever it costs
_FAILURE = 17  # a sweep in which many points fail counts as this many
_FEW_FAILURES = 40  # with more, a try starts them again from the model's guess alone
_SWEEPS_EACH = 2  # for each unknown: about what a Jacobian costs, so the cheaper acceleration gets as many first
_COLD = 15  # more sweeps if the change is not yet `_NEAR`: from further off, Newton's method may go astray
_NEAR = 0.01
_LOCAL = 100.0  # times the mean change: what a few points may chatter by, next to a kink
_AGAIN = (2, 5, 10, 20)  # sweeps after which central slopes are taken again, if a poor start made them useless
_DEAR, _CHECKED = 20_000, 15  # values, from which such slopes save more than checking them costs, at so many points
_SETTLED = 1e-4  # at this change, the fixed point is near enough to ask whether it repels


class TimeIteration(FixedPoint):
    def __init__(self, problem: EquilibriumProblem, options: Options, team: Team) -> None:
        super().__init__(problem, options, team)
        self._problem, self._count = problem, len(problem.logs)
        self._units = Units(np.ones(self._count), np.ones(self._count))
        self._measured: FloatArray | None = None  # the sizes of the unknowns when the units were taken
        self._anchor: tuple[FloatArray, FloatArray] | None = None  # where the acceleration began, and the plain step
        self._retreat: FloatArray | None = None
        self._newton: Newton | None = None
        self._central: CentralNewton | None = None
        self._slopes: FloatArray | None = (
            None  # of the equations at the centre, while they stand for those at all points
        )
        self._furthest = 0  # the point that the last sweep moved the furthest
        self._is_free = options.accelerate and options.point_solver == "newton"
        self._tries_central = self._is_free and options.grids is not None
        self._hasty, self._impatient = options.trying and not options.thorough, options.trying and options.accelerate

    def guess(self, points: Points) -> FloatArray:
        problem = self._problem
        check_guess(problem, points.states, points.markov)
        guesses = [problem.guess, *([problem.linear_guess] if problem.has_linear_guess else [])]
        starts = [problem.stored_for(guess, points.states, points.markov) for guess in guesses]
        starts = starts[:1] + [values for values in starts[1:] if np.isfinite(values).all()]
        if len(starts) > 1:
            lengths = [self._step_length(points, values) for values in starts]
            if (best := self.team.on_master(lambda: min(lengths)))[0] < 1:
                return starts[self.team.on_master(lambda: lengths.index(best))]
        check_equations(problem, points, starts[0])
        return starts[0]

    def _step_length(self, points: Points, values: FloatArray) -> tuple[float, float]:
        """The share of a sample of the points that fail, and how far one sweep would move the others."""
        if not np.isfinite(values).all():
            return 1.0, np.inf
        rows = np.unique(np.linspace(0, len(points) - 1, min(200, 8 + 4000 // self._count)).astype(int))
        tables, self._measured = Tables.fit(points.grids, values, self.team), None
        self._solver(tables, points, values)

        def work(some: slice) -> FloatArray:
            own = rows[some]
            return updated(self._problem, tables, points.states[own], points.markov[own], values[own], 1e-6)

        moved = self.team.sweep(len(rows), values.shape[1], work)
        solved = np.isfinite(moved).all(axis=1)
        lengths = np.abs(moved - values[rows])[solved] / self.sizes(values[rows])
        return float(1 - solved.mean()), float(lengths.mean()) if solved.any() else np.inf

    def begin_stage(self, iterate: Iterate) -> None:
        self._solver(Tables.fit(iterate.points.grids, iterate.values, self.team), iterate.points, iterate.values)
        super().begin_stage(iterate)
        self._all_failures, self._newton, self._best = 0, None, (np.inf, iterate.values, iterate.values)
        chosen = self.options.grids is not None  # a grid that the user names is solved as the papers do
        system = EquilibriumSystem(self._problem, ())
        self._newton_from = _SWEEPS_EACH * system.width if chosen and fits(system, iterate.points.grids) else np.inf
        self._least, self._idle, self._failures, self._is_newton_fresh = np.inf, 0, len(iterate.points), True
        self._rates, self._anchor, self._asked = np.ones((self.share.stop - self.share.start, 1)), None, False
        self._furthest = 0
        self._begin_central(iterate)

    def _begin_central(self, iterate: Iterate) -> None:
        self._central, self._slopes = None, None
        if not (self._tries_central and is_large(self._problem, iterate.points.grids[0])):
            return
        system = EquilibriumSystem(self._problem, iterate.policy)
        if system.is_large and (leaps := self.team.on_master(system.leaps)):
            jacobian = CentralJacobian(iterate.points.grids[0], leaps, self.team)
            self._central = CentralNewton(jacobian, system.columns, iterate.values, self._scale, self.team)
            self._slopes = None if self._problem.solves_queries else self.team.on_master(lambda: system.central_slopes)
            self._newton = None

    def _check_slopes(self, iterate: Iterate, tables: Tables) -> None:
        """Without central steps, a large grid may still be swept by the slopes at the centre, if a sample says so."""
        problem, points, values = self._problem, iterate.points, iterate.values
        is_dear = len(problem.space.states) > MANY_STATES and values.size > _DEAR and not problem.solves_queries
        if self._slopes is None and self._is_free and is_dear and self._age in (0, *_AGAIN):
            self._slopes = self.team.on_master(lambda: EquilibriumSystem(problem, tables.interpolants).central_slopes)
        if (slopes := self._slopes) is not None:
            rows = np.append(np.random.default_rng(self._age).integers(len(points), size=_CHECKED), self._furthest)
            at, start = Sample(points.states[rows], points.markov[rows]), problem.from_stored(values[rows])
            solver = self._solver(tables, points, values)
            self._slopes = slopes if self.team.on_master(lambda: steps_serve(solver, at, start, slopes).all()) else None

    def _solver(self, tables: Tables, points: Points, values: FloatArray) -> PointSolver:
        """With units that are measured again whenever an unknown's size has halved or doubled."""
        solver, rows = self._problem.point_solver(tables), np.linspace(0, len(points) - 1, UNIT_SAMPLES).astype(int)
        x = self._problem.from_stored(values[rows])
        sizes, before = np.abs(x).mean(axis=0), self._measured
        least = self._units.floors / 4
        if before is None or (np.maximum(sizes, before) > 2 * np.maximum(np.minimum(sizes, before), least)).any():
            units = solver.measure_units(points.states[rows], points.markov[rows], x)
            self._units, self._measured = self.team.on_master(lambda: units), sizes
        solver.set_units(self._units)
        return solver

    def sizes(self, values: FloatArray) -> FloatArray:
        return self.scales(np.abs(values).max(axis=0, keepdims=True))[0]

    def scales(self, values: FloatArray) -> FloatArray:
        return self._problem.scales(values, self._units)

    def sweep(self, iterate: Iterate, error: float, last_resort: bool) -> tuple[FloatArray, IntArray]:
        problem, points, values = self._problem, iterate.points, iterate.values
        tables = Tables.fit(points.grids, values, self.team)
        if not self._central:
            self._check_slopes(iterate, tables)
        solver, slopes = self._solver(tables, points, values), self._slopes
        if self._newton or self._age > _SLOW or len(points) < _SMALL:
            error *= 1e-3  # an error in the points that is small beside the step still hides the slowest directions
        nearby = last_resort and (not self._hasty or self._failures <= _FEW_FAILURES)
        last_rates = self.team.table(len(points), self._rates)[:, 0] if error and slopes is None else None

        def work(rows: slice) -> FloatArray:
            states, markov, old = points.states[rows], points.markov[rows], values[rows]
            rates = np.ones(len(old)) if last_rates is None else np.fmin(_AGEING * last_rates[rows], 1.0)
            if problem.solves_queries:
                new, seen = updated(problem, tables, states, markov, old, error), rates
            elif slopes is not None:
                x = solver.stepped(states, markov, start := problem.from_stored(old), slopes)
                if (lost := np.isnan(x[:, 0])).any():
                    x[lost] = problem.solved(solver, states[lost], markov[lost], start[lost], error)
                new, seen = problem.as_stored(x), rates
            else:
                guesses = (lambda row: self._other_guesses(iterate, rows.start + row)) if nearby else None
                start, how, hasty = problem.from_stored(old), self.options.point_solver, self._hasty
                x, seen = solver.solve(states, markov, start, how, guesses, rates, error, hasty)
                if last_resort and not nearby and (lost := np.isnan(seen)).any():
                    at = states[lost], markov[lost]
                    x[lost], seen[lost] = solver.solve(*at, problem.guess(*at))
                new = problem.as_stored(x)
            if len(failed := np.flatnonzero(np.isnan(seen) | ~np.isfinite(new).all(axis=1))):
                seen = np.array(seen)
                new[failed], seen[failed] = old[failed], np.nan
            return np.column_stack([new, seen])

        solved = self.team.sweep_share(len(points), values.shape[1] + 1, work)
        failed = self.team.rows_where(len(points), np.isnan(solved[:, -1]))
        self._rates, self._failures = solved[:, -1:].clip(1e-6), len(failed)
        if slopes is not None and not self._central:
            moves = np.abs((solved[:, :-1] - values[self.share]) / self._scale).max(axis=1)
            own = np.flatnonzero(moves == self.team.maximum([moves.max(initial=0)])) + self.share.start
            self._furthest = self.team.largest(int(own.max(initial=0)))[0]
        return np.ascontiguousarray(solved[:, :-1]), failed

    def step(self, iterate: Iterate) -> Step:
        step = super().step(iterate)
        if self._slopes is not None:  # a short step by those is a short one by any
            step = replace(step, exact=True)
        if self._central:
            return step
        if self._impatient and not step.trouble and (trouble := self._hopeless(step)):
            return replace(step, trouble=trouble)
        if step.trouble and len(step.failed) and self._problem.logs.any():
            return replace(step, trouble=f"{step.trouble}; an unknown with scale='log' must stay above 0")
        if self._anchor is None or self._asked or len(step.failed) or step.change > max(_SETTLED, self.options.tol):
            return step
        (start, push), scale, self._asked = self._anchor, self.sizes_of(iterate), True
        moved = step.result.values - start
        least = _NEAR if self._problem.has_linear_guess else 0.0
        if not self.team.on_master(lambda: (moved * push / scale**2).sum() < 0 and np.abs(moved / scale).max() > least):
            return step  # the acceleration went the way of the plain iteration, or stayed near a stable start

        def sweep(values: FloatArray) -> FloatArray:
            return self.team.table(len(values), self.sweep(replace(iterate, values=values), 0.0, False)[0])

        found = repels(sweep, step.result.values, scale, moved)
        self._retreat = start if self.team.on_master(lambda: found) else None
        return step if self._retreat is None else replace(step, exact=False)

    def _change_from(self, iterate: Iterate, scales: FloatArray) -> float:
        if not self.options.trying:
            return super()._change_from(iterate, scales)
        own = np.abs((self._result.part - iterate.values[self.share]) / scales).max(axis=1, keepdims=True)
        changes = self.team.table(len(iterate.points), own)
        return self.team.on_master(lambda: float(np.maximum(changes.mean(), changes.max() / _LOCAL)))

    def _hopeless(self, step: Step) -> str:
        """Why one try of several is not worth going on with."""
        if step.change < 0.95 * self._least and not len(step.failed):
            self._least, self._idle = step.change, 0
        # Points that start from their neighbours are solved a layer at a time, so fewer failures are progress.
        many = len(step.failed) > max(len(step.result.points) / 10, 2) and not self.is_tentative and self._fruitless > 1
        self._idle += (_FAILURE if self._hasty else _PATIENCE) if many else 1 + (self.options.start_from is not None)
        self._all_failures += len(step.failed)
        if self._all_failures > _PATIENCE + len(step.result.points) / 5 and len(step.failed):
            self._idle = _PATIENCE
        if self._idle < _PATIENCE or not (step.result.frozen or len(step.failed)):
            return ""
        return (
            "some points have no solution that could be found" if len(step.failed) else "the iteration does not settle"
        )

    def advance(self, iterate: Iterate, step: Step) -> Iterate:
        if self._retreat is not None:
            values, self._retreat, self.options = self._retreat, None, replace(self.options, accelerate=False)
            self._newton = None
            self._anderson.restart()
            return replace(iterate, values=values)
        return super().advance(iterate, step)

    @property
    def is_tentative(self) -> bool:
        return self._newton is not None or self._central is not None or super().is_tentative

    def accelerate(self, iterate: Iterate, step: Step) -> FloatArray:
        if central := self._central:
            if (found := central.advance(iterate.values, step)) is not None:
                return found
            self._central, self._slopes, self._tries_central = None, None, central.steps == 0
            self._anderson = Anderson(iterate.values.shape, self._scale, _AGAIN[-2], self.team)
            return self.team.table(len(central.best), central.best[self.share])
        if self._tries_central and self._age in _AGAIN and not len(step.failed):
            self._begin_central(step.result)
            if self._central:
                return step.result.values
        if self._newton_from < np.inf and (found := self._by_newton(iterate, step)) is not None:
            return self.team.table(len(found), found[self.share])
        values = super().accelerate(iterate, step)
        if self._anchor is None and self._anderson.accelerated:
            self._anchor = np.array(step.result.values), step.result.values - iterate.values
        return values

    def _by_newton(self, iterate: Iterate, step: Step) -> FloatArray | None:
        """Newton's method starts from the best step so far. If it gives up, Anderson's goes on from the best."""
        values, result, failed = np.array(iterate.values), np.array(step.result.values), len(step.failed) > 0
        if step.change < self._best[0] and not failed:
            self._best = step.change, values, result
        if self._newton is None:
            stalled = self._idle >= _STALLED and self._is_newton_fresh
            due = self._age >= self._newton_from * (not stalled) + _COLD * (self._best[0] > _NEAR)
            if not due or self._best[0] == np.inf:
                return None
            self._idle, self._is_newton_fresh = self._idle * (not self._is_newton_fresh), False
            columns = EquilibriumSystem(self._problem, ()).columns
            self._newton = Newton(columns, self.scales(result)[:, columns])
            (_, values, result), failed = self._best, False
            self._anchor = self._anchor or (result, result - values)
        newton, points = self._newton, iterate.points

        def advanced(system: EquilibriumSystem) -> FloatArray | None:
            return newton.advance(values, result, failed, partial(Jacobian.of, system, points, result))

        if (found := with_help(self.team, EquilibriumSystem(self._problem, points.fit(values)), advanced)) is not None:
            return found
        self._newton, self._newton_from = None, 3 * self._age
        self._anderson.restart()
        return self._best[2]

    def refine(self, iterate: Iterate) -> list[Any]:
        if self.options.criterion != "error":
            return super().refine(iterate)
        return ErrorRefinement(self._problem, iterate.policy, self.options, self.team).grids(seed=iterate.stage)

    def _other_guesses(self, iterate: Iterate, row: int) -> FloatArray:
        """The model's own guess, and the last solutions of the nearest points."""
        points, here = iterate.points, slice(row, row + 1)
        near = self._problem.from_stored(iterate.values[points.neighbours(row, 4)])
        return np.vstack([self._problem.guess(points.states[here], points.markov[here]), near])
