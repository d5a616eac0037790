"""Implicit steps on an HJB equation, over ever finer grids.

It stops when the sup norm of the equation's residual is below `tol` on a grid that refinement leaves as it is. The
scheme is not monotone on a sparse grid, so the step length Delta is controlled: it grows while the residual falls, and
a step that makes it much worse is taken back. If the steps get nowhere on a grid, it starts again on a fuller one.
Every rank does all of this, and gets the same result.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.hjb.grids import Adaptation, first_grids, fuller_grid
from sparsegrid.solvers.hjb.model import HJBModel
from sparsegrid.solvers.hjb.problem import HJBProblem
from sparsegrid.solvers.hjb.scheme import Linearization, Scheme
from sparsegrid.solvers.iteration.iterate import Iterate, Points, Step
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.schedule import warm_grids
from sparsegrid.solvers.modelling.solving import solve
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution

_FIRST_DELTA, _SHORTEST_DELTA, _LONGEST_DELTA = 1.0, 1e-9, 1e8
_WARM_DELTA = 100.0  # the longest first step on a new grid, or from an earlier solution
_LINEAR_ACCURACY = 1e-3
_LONGEST_STAGE = 25  # steps on a grid that is not the last
_PATIENCE = 60  # steps without a new least residual, before giving up
_FALL = 1e-3  # V may fall by this share of its range between neighbours, where it should increase


def hjb_iteration(model: HJBModel, **options: Any) -> Solution:
    """Solve a model in continuous time. The options are `time_iteration`'s."""
    return solve(model, HJBModel, HJBIteration, options)


class HJBIteration:
    def __init__(self, model: HJBModel, options: Options, team: Team) -> None:
        if options.fit_bounds:
            raise ValueError(
                "fit_bounds does not apply in continuous time, where the box's faces are part of the model"
            )
        self.problem, self._options = HJBProblem.traced(model, options.bounds), options
        self._regular = first_grids(self.problem, options)
        self._adaptation = Adaptation(self._regular[-1], options)
        self._points: Points | None = None  # the grid that the memory in `_begin_stage` belongs to
        self._delta, self._fallbacks = _FIRST_DELTA, 0
        self._age, self._fruitless, self._least = 0, 0, np.inf

    def start(self, earlier: Solution | None) -> Iterate:
        if earlier is not None:
            grid, self._delta = warm_grids(self._regular[-1], earlier.policy[:1], self._options)[0], _WARM_DELTA
            points = Points([grid.with_ancestors()] * len(self.problem.space.chain))
            return self._at_stage(points, points.sample(earlier.policy), len(self._regular) - 1)
        problem, points = self.problem, Points([self._regular[0]] * len(self.problem.space.chain))
        inputs = {"state": points.states, "markov": problem.markov_values(points.markov)}
        for name, output in (("guess", "V"), ("discount_rate", "the rate")):
            problem.require_finite(name, name, "value", [output], inputs)
        rates = problem.number("discount_rate", points.states, points.markov)
        if rates.max() <= 0 and not problem.may_end:
            raise problem.fault("discount_rate", f"it is {rates[0]:g}", inputs, 0, "it must be positive")
        iterate = self._guess(points, 0)
        self._begin_stage(iterate)
        for row in np.flatnonzero(~np.isfinite(self._at.residual.T))[:1]:
            advice = "give a guess() that rises as V does, and check controls(), payoff() and the state constraints"
            raise problem.fault("guess", "the equation is not finite with it", inputs, row, advice)
        return iterate

    def step(self, iterate: Iterate) -> Step:
        if iterate.points is not self._points:
            self._begin_stage(iterate)
        trouble = "" if self._at.norm < self._options.tol else self._implicit_step()
        at, self._age = self._at, self._age + 1
        self._fruitless, self._least = 0 if at.norm < self._least else self._fruitless + 1, min(self._least, at.norm)
        if self._fruitless > _PATIENCE:
            trouble = f"the residual has stalled at {self._least:.2g}; try another level or refine, or degree=1"
        if iterate.frozen and at.norm < self._options.tol:
            trouble = self._falling()
        controls = np.nan_to_num(at.controls, posinf=0, neginf=0)
        values = np.concatenate([at.terms[0][:, :, None], controls], axis=2).transpose(1, 0, 2)
        result = replace(iterate, values=np.ascontiguousarray(values.reshape(len(iterate.points), -1)))
        return Step(result, at.norm, exact=not trouble, trouble=trouble)

    def advance(self, iterate: Iterate, step: Step) -> Iterate:
        values, grid, options = self._at.terms[0], self._scheme.grid, self._options
        rough = 0.3 * options.refine if options.refine else 1e-4 * np.ptp(values)
        if iterate.frozen or not (
            self._at.local_error < rough or step.change < options.tol or self._age >= _LONGEST_STAGE
        ):
            return step.result
        stage, count = iterate.stage + 1, values.shape[1]
        lost = self._age >= _LONGEST_STAGE and self._at.local_error > 10 * rough
        self._fallbacks += lost
        if lost and options.adaptive and (fuller := fuller_grid(grid, self._fallbacks, options)) is not None:
            self._adaptation, self._delta = Adaptation(fuller, options), _FIRST_DELTA
            return self._guess(Points([fuller] * count), max(stage, len(self._regular)))
        if stage < len(self._regular):
            finer = self._regular[stage]
        else:
            finer = grid if lost else self._adaptation.following(grid, values)
        if finer is grid:
            return replace(step.result, frozen=True)
        points = Points([finer] * count)
        return self._guess(points, stage) if lost else self._at_stage(points, points.sample(step.result.policy), stage)

    def _guess(self, points: Points, stage: int) -> Iterate:
        values = np.zeros((len(points), len(self.problem.variables["output"])))
        values[:, 0] = self.problem.number("guess", points.states, points.markov)
        return self._at_stage(points, values, stage)

    def _at_stage(self, points: Points, values: FloatArray, stage: int) -> Iterate:
        return Iterate(points, values, stage, frozen=stage >= len(self._regular) - 1 and not self._options.adaptive)

    def _begin_stage(self, iterate: Iterate) -> None:
        grid: Grid = iterate.points.grids[0]
        self._points, self._scheme = iterate.points, Scheme(self.problem, grid)
        self._at = self._scheme.linearize(self._scheme.surpluses(iterate.values[:, 0].reshape(-1, len(grid)).T))
        self._age, self._fruitless, self._least, self._delta = 0, 0, np.inf, min(self._delta, _WARM_DELTA)

    def _implicit_step(self) -> str:
        """Take the longest step that does no harm. Says why, if there is none."""
        while self._delta >= _SHORTEST_DELTA:
            trial = self._scheme.step(self._at, self._delta, _LINEAR_ACCURACY)
            if trial is not None and self._is_acceptable(trial):
                better = trial.norm < self._at.norm or trial.local_error < self._at.local_error
                self._at, self._delta = trial, min(self._delta * (4 if better else 1), _LONGEST_DELTA)
                return ""
            self._delta /= 4
        return f"the iteration diverges, however short the step (the residual is {self._at.norm:.2g})"

    def _is_acceptable(self, trial: Linearization) -> bool:
        return bool(np.isfinite(trial.norm)) and (
            trial.norm <= 2 * self._at.norm or trial.local_error <= self._at.local_error
        )

    def _falling(self) -> str:
        for dim in self.problem.structure.increasing:
            falls = self._scheme.falls(self._at, dim).ravel()
            if falls.max() > _FALL * np.ptp(self._at.terms[0]):
                where = self.problem.space.describe(
                    self._scheme.states[falls.argmax()], self._scheme.markov[falls.argmax()]
                )
                name = self.problem.space.states.names[dim]
                return f"V must increase in {name}, but falls by {falls.max():.2g} at {where}; refine the grid more"
        return ""
