"""Implicit steps on an HJB equation, over ever finer grids.

It stops when the equation's relative residual is below `tol` at every point, on a grid that refinement leaves as it
is. If the steps get nowhere on a sparse grid, it starts again on a product grid. Every rank does all of this.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.hjb.grids import (
    RELATIVE_CRITERIA,
    Adaptation,
    as_product,
    carried,
    first_grids,
    fuller_grid,
    is_same,
    warm_grid,
)
from sparsegrid.solvers.hjb.problem import HJBProblem
from sparsegrid.solvers.hjb.steps import Steps
from sparsegrid.solvers.iteration.iterate import Iterate, Points, Step
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.refiner import Shortfall
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution

_LONGEST_STAGE = 40  # steps on a grid that is not the last
_FALL = 1e-3  # V may fall by this share of its range between neighbours, where it should increase


class HJBIteration:
    def __init__(self, problem: HJBProblem, options: Options, team: Team) -> None:
        if options.fit_bounds:
            raise ValueError(
                "fit_bounds does not apply in continuous time, where the box's faces are part of the model"
            )
        self.problem, self._options = problem, options
        self._regular = first_grids(self.problem, options)
        self._adaptation = Adaptation(self._regular[-1], options)
        self._points: Points | None = None  # the grid that `_steps` belongs to
        self._fallbacks, self._trouble = 0, ""
        self._inherited = self._again = False  # whether it began from a solution; whether to begin again without

    def start(self, earlier: Solution | None) -> Iterate:
        if earlier is not None:
            grid = warm_grid(self._regular[-1], earlier.pieces[0], self._options)
            if isinstance(earlier.problem, HJBProblem) and is_same(grid, earlier.pieces[0].grid):
                grid, self.problem.last_operators = earlier.pieces[0].grid, earlier.problem.last_operators
            outputs = carried(earlier.problem, earlier.pieces, self.problem, grid)
            if np.isfinite(outputs).all():
                self._inherited = self._options.adaptive and not self._options.trying
                return self._prolonged(grid, outputs, len(self._regular) - 1)
        problem, points = self.problem, self._on(self._regular[0])
        inputs = problem.today(points.states, points.markov)
        for name, output in (("guess", "V"), ("discount_rate", "the rate")):
            problem.specification.require_finite(name, name, "value", [output], inputs)
        rates = problem.number("discount_rate", points.states, points.markov)
        if rates.max() <= 0 and not problem.may_end:
            raise problem.specification.fault("discount_rate", f"it is {rates[0]:g}", inputs, 0, "it must be positive")
        iterate = self._guess(self._regular[0], 0)
        for row in np.flatnonzero(~np.isfinite(self._steps.at.residual.T))[:1]:
            advice = "give a guess() that rises as V does, and check controls(), payoff() and the state constraints"
            raise problem.specification.fault("guess", "the equation is not finite with it", inputs, row, advice)
        return iterate

    def step(self, iterate: Iterate) -> Step:
        if iterate.points is not self._points:  # from a checkpoint
            grid = iterate.points.grids[0]
            self._points = iterate.points
            self._steps = Steps(self.problem, grid, iterate.values[:, 0].reshape(-1, len(grid)).T, warm=True)
        steps, tol = self._steps, self._options.tol
        trouble = self._trouble or ("" if steps.at.norm() < tol and not steps.provisional else steps.take(tol))
        if iterate.frozen and steps.at.norm() < tol:
            trouble = self._falling()
        result = replace(iterate, values=_stacked(steps.at.outputs))
        if trouble and self._inherited:  # the points of another model's grid may be the cause
            self._inherited, self._again = False, True
            return Step(result, steps.at.norm(), exact=False)
        return Step(result, steps.at.norm(), exact=not trouble and not steps.provisional, trouble=trouble)

    def advance(self, iterate: Iterate, step: Step) -> Iterate:
        at, scheme, options = self._steps.at, self._steps.scheme, self._options
        if self._again:
            self._again, self._adaptation = False, Adaptation(self._regular[-1], options)
            return self._guess(self._regular[0], 0)
        error, rough = at.local_error(), 0.3 * (options.refine or 3e-4)
        if options.refine and options.criterion not in RELATIVE_CRITERIA:  # it is in the units of V
            error = at.corrections.max() / scheme.rate
        settled = (error < rough or step.change < options.tol) and not self._steps.provisional
        if iterate.frozen or not (settled or (self._steps.count >= _LONGEST_STAGE and not scheme.is_product)):
            return step.result
        stage, grid = iterate.stage + 1, scheme.grid
        lost = not settled and error > 10 * rough
        self._fallbacks += lost
        if lost and options.trying and stage >= len(self._regular) and not scheme.is_product:  # other tries follow
            self._trouble = "the steps get nowhere on this sparse grid"
            return step.result
        if lost and options.adaptive and (fuller := fuller_grid(grid, self._fallbacks, options)) is not None:
            self._adaptation = Adaptation(fuller, as_product(options, at.terms[0][scheme.even]))
            return self._guess(fuller, max(stage, len(self._regular)))
        if stage < len(self._regular):
            finer = self._regular[stage]
        else:
            finer = grid if lost else self._adaptation.following(grid, *scheme.watched(at))
        if finer is grid:
            return replace(step.result, frozen=True)
        if lost:
            return self._guess(finer, stage)
        return self._prolonged(finer, carried(self.problem, step.result.policy, self.problem, finer), stage)

    def shortfall(self, iterate: Iterate) -> Shortfall | None:
        at, scheme = self._steps.at, self._steps.scheme
        short = self._adaptation.shortfall(scheme.grid, *scheme.watched(at), self.problem.space)
        if short and self._fallbacks and scheme.is_product and self._options.criterion != "product":
            return short._replace(message=f"a product grid took over from the sparse one, and there {short.message}")
        return short

    def _on(self, grid: Grid) -> Points:
        return Points([grid] * len(self.problem.space.chain), self.problem.space.domain)

    def _guess(self, grid: Grid, stage: int) -> Iterate:
        points = self._on(grid)
        values = self.problem.number("guess", points.states, points.markov)
        return self._begin(points, Steps(self.problem, grid, values.reshape(-1, len(grid)).T, warm=False), stage)

    def _prolonged(self, grid: Grid, outputs: FloatArray, stage: int) -> Iterate:
        return self._begin(self._on(grid), Steps.from_outputs(self.problem, grid, outputs), stage)

    def _begin(self, points: Points, steps: Steps, stage: int) -> Iterate:
        self._points, self._steps = points, steps
        frozen = stage >= len(self._regular) - 1 and not self._options.adaptive
        return Iterate(points, _stacked(steps.at.outputs), stage, frozen=frozen)

    def _falling(self) -> str:
        for dim in self.problem.structure.increasing:
            falls = self._steps.scheme.falls(self._steps.at, dim).ravel()
            if falls.max() > _FALL * np.ptp(self._steps.at.terms[0]):
                where = self.problem.space.describe(
                    self._steps.scheme.states[falls.argmax()], self._steps.scheme.markov[falls.argmax()]
                )
                name = self.problem.space.states.names[dim]
                return f"V must increase in {name}, but falls by {falls.max():.2g} at {where}; refine the grid more"
        return ""


def _stacked(outputs: FloatArray) -> FloatArray:
    """From (n, M, outputs) to the rows of an iterate, which run through one Markov state after another."""
    return np.ascontiguousarray(outputs.transpose(1, 0, 2)).reshape(-1, outputs.shape[2])
