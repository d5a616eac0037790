"""Time iteration's operator at any states, and its slopes."""

from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.equilibrium.chords import Chords, steps_serve
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.storing import integrand
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.central import Leap
from sparsegrid.solvers.iteration.system import Links, Sample, System
from sparsegrid.solvers.runtime.problem import Policy
from sparsegrid.solvers.specification.domain import REACH
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.tracing.derivatives import jacobian

MANY_STATES = 10

_WIDEST = 2000  # values of all Markov states
_NEGLIGIBLE = 1e-12  # of the largest variance
_HOPED_RATE = 0.01  # by which a point's steps shrink
_LINKS_FOR_CHORDS = 10_000  # of a sweep, from which they save more than NumPy takes for them


def updated(
    problem: EquilibriumProblem, tables: Tables, states: FloatArray, markov: IntArray, old: FloatArray, error: float
) -> FloatArray:
    """What to store today if `tables` hold tomorrow's, starting from what is stored now. NaN where that fails.

    The point solver's units must have been set.
    """
    solver = problem.point_solver(tables)
    today = problem.solved(solver, states, markov, problem.from_stored(old), error)
    if not problem.solves_queries:
        return problem.as_stored(today)

    def tomorrow(nodes: FloatArray, index: IntArray) -> FloatArray:
        return problem.solved(solver, nodes, index, problem.interpolated(tables.interpolants, nodes, index), error)

    found = problem.offloaded_expectations(solver, tables.interpolants, states, markov, tomorrow, error=error)
    return np.hstack([today, problem.post_decision.expectations(states, markov, tomorrow) if found is None else found])


def is_large(problem: EquilibriumProblem, grid: Any) -> bool:
    """See `System.is_large`."""
    is_narrow = problem.stored_count * len(problem.space.chain) <= _WIDEST
    return grid.kind == "leja" and grid.dimensions > MANY_STATES and is_narrow


class EquilibriumSystem(System):
    problem: EquilibriumProblem
    _chords: Chords | None = None

    def __init__(self, problem: EquilibriumProblem, policy: Policy) -> None:
        super().__init__(problem, policy)
        self.columns = slice(len(problem.logs) if problem.solves_queries else 0, None)

    @property
    def read(self) -> BoolArray:
        problem = self.problem
        if problem.solves_queries:
            return super().read
        tape = problem.tapes["expected"]
        used = tape.uses("next_unknown" if "next_state" in tape.inputs else "unknown")
        return used if used.any() else ~used

    @property
    def is_large(self) -> bool:
        grids = [piece.grid for piece in self.policy]
        return is_large(self.problem, grids[0]) and all(grid is grids[0] for grid in grids)

    def against(self, policy: Policy) -> System:
        other = type(self)(self.problem, policy)
        other._chords = self._chords
        return other

    def within_bounds(self) -> System:
        return _WithinBounds(self.problem, self.policy) if self._clips else self

    @property
    def _clips(self) -> bool:
        return self.problem.keeps_bounds and not self.problem.solves_queries

    def updated(self, sample: Sample, start: FloatArray) -> FloatArray:
        self.problem.point_solver(self.policy)
        return updated(self.problem, self._tables, *sample, start, 0.0)

    def nearly_updated(self, sample: Sample, start: FloatArray, distance: float) -> FloatArray:
        """A point takes one step of Newton's method unchecked, if that is no longer than `distance`."""
        problem = self.problem
        if problem.solves_queries:
            return self.updated(sample, start)
        solver, old, x = problem.point_solver(self.policy), problem.from_stored(start), np.full(start.shape, np.nan)
        if distance and solver.expectation.nodes == 1 and len(start) * self.links_each > _LINKS_FOR_CHORDS:
            if self._chords is None or self._chords.sample is not sample:
                self._chords = Chords(sample)
            x = self._chords.stepped(solver, old, distance)
        rates = np.full(len(rows := np.flatnonzero(np.isnan(x[:, 0]))), _HOPED_RATE)
        if len(rows):
            x[rows], rates = solver.solve(*sample.at(rows), old[rows], rates=rates, error=_HOPED_RATE * distance)
        return self.updated(sample, start) if np.isnan(rates).any() else problem.as_stored(x)

    @cached_property
    def central_slopes(self) -> FloatArray:
        """Of the equations by the unknowns, at the centre of each Markov state."""
        middle = self.centres
        return self.problem.point_solver(self.policy).jacobians(*middle, self.problem.evaluate(self.policy, *middle))[1]

    def is_nearly_linear(self, sample: Sample) -> bool:
        problem = self.problem
        if problem.solves_queries:
            return False
        slopes, start = self.central_slopes, problem.evaluate(self.policy, *sample)
        return bool(steps_serve(problem.point_solver(self.policy), sample, start, slopes).mean() >= 0.5)

    def stepped(self, sample: Sample, start: FloatArray) -> FloatArray:
        """What `updated` gives, but by one step with the central slopes."""
        problem, slopes = self.problem, self.central_slopes
        return problem.as_stored(problem.point_solver(self.policy).stepped(*sample, problem.from_stored(start), slopes))

    def estimated(self, sample: Sample, start: FloatArray) -> FloatArray:
        """The same, without the shocks."""
        self.central_slopes  # noqa: B018  # those are taken with the shocks
        with self.problem.point_solver(self.policy).expectation.under(self._calm):
            return self.stepped(sample, start)

    def leaps(self) -> list[Leap]:
        problem, middle, count, width = self.problem, self.centres, len(self.policy), self.width
        with np.errstate(all="ignore"):
            links, weights = self.links(middle, stored := self.stored(middle), self._calm), np.zeros((count, width) * 2)
            np.add.at(weights.transpose(2, 0, 3, 1), (links.rows, links.places.pieces), links.weights)
            scales = problem.scales(stored, problem.units(self.policy))[:, self.columns]
            return Leap(weights.reshape(count * width, -1), *self._motion()).doublings(scales.ravel())

    def _motion(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """As in a `Leap`, by secants, in the likeliest Markov state."""
        problem, space = self.problem, self.problem.space
        (lower, upper), usual = space.domain.box, int(space.chain.rough_shares().argmax())
        centre, steps, (nodes, chances) = (lower + upper) / 2, np.diag(upper - lower) / 2 / REACH, space.shocks.rule

        def following(places: FloatArray, shocks: FloatArray) -> FloatArray:
            states = space.domain.states(centre + places)
            given = problem.today(states, usual) | {"unknown": problem.evaluate(self.policy, states, usual)}
            moved = problem.tapes["transition"].evaluate(**given, shock=shocks, next_markov=space.chain.table[usual])
            return space.domain.coordinates(moved["value"]) - centre

        ahead, behind = np.split(following(np.vstack([steps, -steps]), space.shocks.mean), 2)
        drift = chances @ (shocked := following(0 * steps[:1], nodes))
        variances, axes = np.linalg.eigh(np.nan_to_num((shocked - drift).T * chances @ (shocked - drift), posinf=0))
        spread = (axes * np.sqrt(variances.clip(0))).T[variances >= _NEGLIGIBLE * variances.max()]
        return (ahead - behind) / 2 / steps.diagonal()[:, None], drift, spread

    @property
    def _calm(self) -> Rule:
        return self.problem.space.shocks.mean[None], np.ones(1)

    def links(self, sample: Sample, stored: FloatArray, rule: Rule | None = None) -> Links:
        """Tomorrow's unknowns move the expectations, and today's unknowns respond to those."""
        problem = self.problem
        if problem.solves_queries:
            return self._links_of_expectations(sample, rule)
        x, terms = (
            problem.from_stored(stored),
            integrand(problem.specification, problem.logs, problem.bounded_sides, self._clips),
        )
        links = self.node_links(sample, x, problem.tapes["transition"], terms, rule or problem.space.shocks.rule)
        responses = problem.point_solver(self.policy).responses(*sample, x) / np.where(problem.logs, x, 1.0)[:, :, None]
        return links._replace(weights=responses[links.rows] @ links.weights)

    def _links_of_expectations(self, sample: Sample, rule: Rule | None) -> Links:
        """The other way round: tomorrow's unknowns respond to tomorrow's expectations, and move today's."""
        problem, after = self.problem, self.problem.post_decision
        rows, states, following, chances, inputs = after.nodes(*sample, rule)
        x = problem.evaluate(self.policy, states, following)
        slopes = jacobian(problem.tapes["expected"], "value", after.tomorrows_unknowns, **inputs(x))
        responses = problem.point_solver(self.policy).responses(states, following, x)
        places = Sample(after.after(states, following, x), following)
        return Links(rows, places, chances[:, None, None] * slopes @ responses)

    @cached_property
    def _tables(self) -> Tables:
        return Tables.of(self.policy)


class _WithinBounds(EquilibriumSystem):
    _clips = False

    def stored(self, sample: Sample) -> FloatArray:
        return self.problem.as_stored(self.problem.interpolated(self.policy, *sample))
