"""What time iteration and value iteration share: sweeps over ever finer grids, with acceleration on each.

Each rank measures and accelerates only its share of the rows. Whatever decides the next step is reduced over the ranks
or taken from the master, since processors of different kinds round differently.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.iteration.anderson import Anderson
from sparsegrid.solvers.iteration.iterate import Iterate, Points, Scattered, Step
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.refiner import Shortfall, refine_by_surplus, shortfall
from sparsegrid.solvers.iteration.schedule import schedule, warm_grids
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Problem

_ROUGH = 1e-4  # a grid that is not the last is left at this change, relative to the outputs' sizes
_LONGEST_STAGE = 150  # or after this many iterations
_PATIENCE = 20  # sweeps in a row with failed points, and no fewer of them, before giving up
_EXPLOSION = 1e12  # values that have grown this many times on one grid diverge


class FixedPoint(ABC):
    """A `Method` for the driver. A subclass supplies `guess`, `sweep`, `sizes` and `scales`."""

    watched = slice(None)  # the outputs whose change counts

    def __init__(self, problem: Problem, options: Options, team: Team) -> None:
        self.problem, self.options, self.team = problem, options, team
        self._stages = schedule(problem.space, problem.stored_count, options)
        self._points: Points | None = None  # the grid that the memory in `begin_stage` belongs to
        self._first_change = 0.0

    @abstractmethod
    def guess(self, points: Points) -> FloatArray:
        """What to store at first, from the model's own guess. Bad input is named here, before the first sweep."""

    @abstractmethod
    def sweep(self, iterate: Iterate, error: float, last_resort: bool) -> tuple[FloatArray, IntArray]:
        """Solve each point against the iterate's policy. Gives this rank's `share` of the values, and all the rows
        that failed and are unchanged.

        The values may be off by `error`, in the units of `scales`; 0 asks for full accuracy. Without
        `last_resort`, a failure only rejects an accelerated iterate, so slow fallbacks are not worth trying.
        """

    def begin_stage(self, iterate: Iterate) -> None:
        """Forget what belonged to the last grid."""
        self._points, self.share = iterate.points, self.team.share(len(iterate.points))
        sizes = self.sizes_of(iterate)
        self._scale = np.where(sizes > 0, sizes, 1.0)
        self._anderson = Anderson((len(iterate.points), len(sizes)), self._scale, 2 if iterate.stage else 10, self.team)
        self._age, self._change = 0, np.inf
        self._fewest_failed, self._fruitless = np.inf, 0

    def start(self, earlier: Solution | None) -> Iterate:
        points = self._on(self._stages[0])
        if earlier is None:
            return self._at_stage(points, self.guess(points), 0)
        if not self.options.trying:
            self.guess(points)
        policy = earlier.pieces[: len(points.grids)]
        alike = earlier.problem.space.domain.is_like(points.domain)
        points = self._on(warm_grids(self._stages[-1], policy, self.options) if alike else self._stages[-1])

        def carried(rows: slice) -> FloatArray:
            return self.problem.carried(earlier.problem, policy, points.states[rows], points.markov[rows])

        values = self.team.in_batches(len(points), self.problem.stored_count, carried)
        if not np.isfinite(values).all():
            values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, self.guess(points))
        return self._at_stage(points, values, len(self._stages) - 1)

    def step(self, iterate: Iterate) -> Step:
        if iterate.points is not self._points:
            self.begin_stage(iterate)
        finishing = iterate.frozen and self._change < 2 * self.options.tol
        error = 0.0 if finishing or not self._age or not self.options.accelerate else 1e-3 * self._change
        part, failed = self.sweep(iterate, error, last_resort=not self.is_tentative)
        self._result = Scattered(iterate, part, self.team)
        self._age, self._change = self._age + 1, self._change_from(iterate, self.scales(part[:, self.watched]))
        return Step(self._result, self._change, failed, error == 0, self._trouble(iterate, failed))

    def advance(self, iterate: Iterate, step: Step) -> Iterate:
        if not iterate.frozen and self._stage_is_over(iterate, step):
            trusted = self._age < _LONGEST_STAGE and not len(step.failed)
            return self._next_stage(replace(iterate, values=step.result.values), trusted)
        if not self.options.accelerate or (step.change < self.options.tol and not len(step.failed)):
            return replace(iterate, values=step.result.values)
        return replace(iterate, values=self.accelerate(iterate, step))

    @property
    def is_tentative(self) -> bool:
        """Whether the last iterate was more than a plain step, and can still be taken back."""
        return self._anderson.accelerated

    def accelerate(self, iterate: Iterate, step: Step) -> FloatArray:
        """Values that are closer to the fixed point than the step's."""
        part = self._anderson.advance_share(iterate.values[self.share], self._result.part, len(step.failed) > 0)
        return self.team.table(len(iterate.points), part)

    @abstractmethod
    def sizes(self, values: FloatArray) -> FloatArray:
        """The typical size of each watched output, from its least and greatest value. The acceleration weighs by it."""

    @abstractmethod
    def scales(self, values: FloatArray) -> FloatArray:
        """What the change of each watched value is small or large against, for any rows of the last sweep."""

    def sizes_of(self, iterate: Iterate) -> FloatArray:
        return self.sizes(self.team.extremes(iterate.values[self.share, self.watched]))

    def refine(self, iterate: Iterate) -> list[Any]:
        """The next grid for each Markov state. If none has grown, refinement is over."""
        return [refine_by_surplus(piece, self.options) for piece in iterate.policy]

    def shortfall(self, iterate: Iterate) -> Shortfall | None:
        return shortfall(list(iterate.policy), self.options, self.problem.space)

    def _on(self, grids: Sequence[Any]) -> Points:
        return Points(grids, self.problem.space.domain)

    def _at_stage(self, points: Points, values: FloatArray, stage: int) -> Iterate:
        values = self.team.table(len(points), values[self.team.share(len(points))])  # the same on every rank
        return Iterate(points, values, stage, frozen=stage >= len(self._stages) - 1 and not self.options.adaptive)

    def _sampled(self, points: Points, coarse: Iterate) -> FloatArray:
        return self.team.in_batches(len(points), coarse.values.shape[1], partial(points.sample, coarse.policy))

    def _change_from(self, iterate: Iterate, scales: FloatArray) -> float:
        changes = (self._result.part - iterate.values[self.share])[:, self.watched] / scales
        return self.team.maximum([np.abs(changes).max(initial=0)]).item()

    def _stage_is_over(self, iterate: Iterate, step: Step) -> bool:
        if self._age >= _LONGEST_STAGE or self._fruitless >= _PATIENCE:
            return True
        relative = self._change_from(iterate, self._scale)
        return not len(step.failed) and (relative < _ROUGH or step.change < self.options.tol)

    def _next_stage(self, iterate: Iterate, trusted: bool) -> Iterate:
        stage = iterate.stage + 1
        if stage < len(self._stages):
            points = self._on(self._stages[stage])
            # A grid may be too coarse for the model to have a solution on it. The next one then starts afresh.
            afresh = not trusted and (self._fruitless > 0 or self._change > self._first_change)
            return self._at_stage(points, self.guess(points) if afresh else self._sampled(points, iterate), stage)
        grids = self.refine(iterate)
        points = self._on(self.team.on_master(lambda: grids))
        if len(points) == len(iterate.points):
            return replace(iterate, frozen=True)
        return self._at_stage(points, self._sampled(points, iterate), stage)

    def _trouble(self, iterate: Iterate, failed: IntArray) -> str:
        if self.is_tentative:
            return ""
        self._first_change = self._first_change or self._change
        growth = float((self.sizes_of(iterate) / self._scale).max())
        if not (self._change < np.inf and growth <= _EXPLOSION):
            return f"the iteration diverges (its values have grown {growth:.2g} times)"
        fewer = len(failed) < self._fewest_failed
        self._fruitless = 0 if not len(failed) else 1 if fewer else self._fruitless + 1
        self._fewest_failed = min(self._fewest_failed, len(failed)) if len(failed) else np.inf
        stuck = self._fruitless >= _PATIENCE or (len(failed) and self._change < self.options.tol)
        if stuck and iterate.stage >= len(self._stages) - 1:
            return "some points have no solution that could be found (check the box, the bounds and the guess)"
        self._fruitless = _PATIENCE if stuck else self._fruitless
        return ""
