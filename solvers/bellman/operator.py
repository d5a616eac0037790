"""The Bellman operator: the value of every choice at many states, against tomorrow's values.

Three savings are found from the tapes. A choice is solved once for states that differ only in what it ignores. Choices
without controls that have the same transition share one expectation. And where V is linear in what is interpolated,
the Markov states are averaged once, in the surpluses, and not at every node. `sharing` has further ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import combinations
from typing import Any

import numpy as np

from sparsegrid import Grid
from sparsegrid.fused.trie import padded
from sparsegrid.gpu.device import Device
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.bellman.choice import Choice, Nodes
from sparsegrid.solvers.bellman.composition import terminal_value, tomorrows_value
from sparsegrid.solvers.bellman.decision import Decision
from sparsegrid.solvers.bellman.post_decision import PostDecision
from sparsegrid.solvers.bellman.sharing import Continuations, Queries
from sparsegrid.solvers.bellman.units import Yardstick
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.specification.chances import has_chances
from sparsegrid.solvers.specification.domain import Domain

ACCURACY = 1e-4  # of a point's maximum, relative to the solver's tolerance
NEARBY = 1e-10  # as an error: full accuracy, but without looking for other maxima
_MARGIN = 0.02  # an infeasible choice is stored this share of V's yardstick below the best one
_FEWEST_TO_LEAD = 16  # reads of tomorrow's interpolants in one expectation
_SEARCH = 8  # expectations, about
_UNLIKELY = 15.0  # log odds


class Operator:
    """One thread at a time may use an instance."""

    def __init__(self, problem: Decision, last: bool) -> None:
        """In the `last` period of a finite horizon, tomorrow is worth the terminal value, and no table is read."""
        self._problem, space, value = problem, problem.space, (terminal_value if last else tomorrows_value)(problem)
        self._blank: Tables | None = None
        if last:  # tomorrow's state need not have a log
            space = replace(space, domain=Domain(space.lower, space.upper, np.full(len(space.lower), np.nan)))
            point = Grid(space.lower, space.upper, level=1).fit(np.zeros((1, problem.choice_count)))
            self._blank = Tables.of([point] * len(space.chain))
        transitions = [problem.tapes[f"transition{index}"] for index in range(problem.choice_count)]
        linear = value.steps == [("input", list(value.inputs).index("stored"), 0)]
        linear &= not has_chances(problem.specification)
        self._averages = linear and len(space.chain) > 1 and not any(t.uses("next_markov").any() for t in transitions)
        if self._averages:
            space = replace(space, chain=space.chain.with_values(np.eye(len(space.chain))))
        self.following = np.count_nonzero(space.chain.matrix) / len(space.chain)  # interpolants read at each node
        self.choices = [Choice(problem, index, space, value) for index in range(problem.choice_count)]
        self._continuations = Continuations(space, transitions)
        self._union: tuple[Any, ...] = ((),)
        self.device: Device = "cpu"
        self.infeasible = np.zeros((0, 0), dtype=bool)  # at the last queries that were maximized, for each choice

    def set_tomorrow(self, tables: Tables, period: int = 0) -> None:
        """`period` is today's."""
        tables = self._blank or (self._averaged(tables) if self._averages else tables)
        self._continuations.grids, self._tomorrow = tables.grids, (tables, period)
        for choice in self.choices:
            choice.set_tomorrow(tables, period)

    @contextmanager
    def thinned(self, thin: bool) -> Iterator[None]:
        for choice in self.choices:
            choice.thin(thin)
        try:
            yield
        finally:
            for choice in self.choices:
                choice.thin(False)

    def maximize(
        self,
        queries: Queries,
        start: FloatArray,
        team: Team,
        solver: str,
        tol: float,
        error: float = 0.0,
        points: int = 0,
        loosely: bool = False,
    ) -> tuple[FloatArray, BoolArray]:
        """Each query's values and controls, from those in `start`; and where that failed, and `start` was kept.

        With `error` 0, the search is at full accuracy and looks for other local maxima too. Given the `points` of
        today's grid, it may go by a post-decision value that is about as fine. For `loosely`, see `Choice.guided`.
        """
        stored, count = start.copy(), len(self.choices)
        for index, (choice, columns) in enumerate(zip(self.choices, self._problem.control_columns, strict=True)):
            if choice.controls:
                shortcut, guide = self._shortcuts[index] if points and not self._blank else None, None
                leads = bool(loosely and choice.nodes * self.following >= _FEWEST_TO_LEAD)
                own: PostDecision | Choice = choice
                if shortcut and shortcut.stands_in:
                    own = shortcut if shortcut.set_tomorrow(*self._tomorrow, points, team) else choice
                elif shortcut and (leads or not error) and not _searches_are_few(queries, choice):
                    guide = shortcut.guide(*self._tomorrow, team)
                search = partial(own.maximize, solver=solver, accuracy=max(error, ACCURACY * tol), thorough=not error)
                with choice.guided(guide, leads):
                    found = _sweep(team, queries, choice, start[:, columns], 1 + choice.controls, search, not error)
                stored[:, index], stored[:, columns] = found[:, 0], found[:, 1:]
        plain = [index for index, choice in enumerate(self.choices) if not choice.controls]
        stored[:, plain] = self.worth(queries, stored, team, plain)
        values = stored[:, :count]
        failed = ~np.isfinite(values.max(axis=1))
        stored[failed] = start[failed]
        self.infeasible = np.isneginf(values)
        self.fill_infeasible(values)
        failed |= ~np.isfinite(self._problem.as_stored(stored)).all(axis=1)
        stored[failed] = start[failed]
        return stored, failed

    def fill_infeasible(self, values: FloatArray) -> None:
        """No interpolant can hold -inf. A value just below the best one never wins, and bends the interpolant little.

        Under taste shocks it must be far below, unless the model's formulas rule the choice out by themselves.
        """
        if self.infeasible.any():
            best = np.where(self.infeasible, -np.inf, values).max(axis=1, keepdims=True)
            odds = _UNLIKELY * self._problem.taste_scale * ~self._problem.sometimes_ruled_out
            np.copyto(values, best - _MARGIN * Yardstick.of(best).at(best) - odds, where=self.infeasible)

    def worth(
        self, queries: Queries, stored: FloatArray, team: Team | None = None, indices: list[int] | None = None
    ) -> FloatArray:
        """The reward plus the continuation of these choices, or all, under the stored controls."""
        indices = list(range(len(self.choices))) if indices is None else indices
        values = self.continuations(queries, stored, team or Team(), indices, nodes="all")
        for column, index in enumerate(indices):
            controls = stored[:, self._problem.control_columns[index]]
            rewards = self.choices[index].reward(queries.states, queries.markov, controls)
            values[:, column] = np.where(np.isneginf(rewards), rewards, rewards + values[:, column])
        return values

    def objectives(self, queries: Queries, held: FloatArray, team: Team) -> FloatArray:
        """Like `worth`, but whether or not the constraints are met; 0 without controls."""
        values = np.zeros((len(held), len(self.choices)))
        for index, (choice, columns) in enumerate(zip(self.choices, self._problem.control_columns, strict=True)):

            def value(states: FloatArray, markov: IntArray, x: FloatArray, choice: Choice = choice) -> FloatArray:
                return choice.objective(states, markov, x)[:, None]

            if choice.controls:
                values[:, index] = _sweep(team, queries, choice, held[:, columns], 1, value, False, every=True)[:, 0]
        return values

    def within_bounds(self, queries: Queries, held: FloatArray) -> FloatArray:
        pairs = zip(self.choices, self._problem.control_columns, strict=True)
        controls = [choice.within_bounds(queries.states, queries.markov, held[:, own]) for choice, own in pairs]
        return np.hstack([held[:, : len(self.choices)], *controls])

    def continuations(
        self, queries: Queries, stored: FloatArray, team: Team, indices: list[int], nodes: Nodes, quickly: bool = False
    ) -> FloatArray:
        """Each choice's discounted expected value of tomorrow, over these quadrature nodes.

        If `quickly`, by the post-decision value where that stands in for it.
        """
        values, known = np.empty((len(stored), len(indices))), {}
        for column, index in enumerate(indices):
            choice, shortcut = self.choices[index], self._shortcuts[index] if quickly else None
            choice = (shortcut and shortcut.stands_in and shortcut.guide(*self._tomorrow, team)) or choice
            if choice.identity not in known:
                controls = stored[:, self._problem.control_columns[index]]
                known[choice.identity] = self._continuations.of(choice, queries, controls, nodes, self.device, team)
            values[:, column] = known[choice.identity]
        return values

    @cached_property
    def _shortcuts(self) -> list[PostDecision | None]:
        found = [PostDecision.of(self._problem, index, choice) for index, choice in enumerate(self.choices)]
        for first, second in combinations(filter(None, found), 2):
            second.share(first)
        return found

    @property
    def stands_in(self) -> bool:
        """Whether post-decision values stand in for the expectations of all searches."""
        pairs = zip(self.choices, self._shortcuts, strict=True)
        return self._problem.has_controls and all(each and each.stands_in for choice, each in pairs if choice.controls)

    def _averaged(self, tables: Tables) -> Tables:
        """For each of today's Markov states, the mean of tomorrow's interpolants, on the union of their grids."""
        if self._union[0] != tuple(tables.grids):
            union = reduce(lambda a, b: a if a is b else a.union(b), tables.grids)
            rows = [slice(None) if grid is union else union.find(grid) for grid in tables.grids]
            self._union = tuple(tables.grids), union, rows
        _, union, rows = self._union
        means = np.zeros((len(rows), len(union), 1))
        for probabilities, own, table in zip(self._problem.space.chain.matrix.T, rows, tables.surpluses, strict=True):
            means[:, own, 0] += probabilities[:, None] * table[:-1, 0]
        return Tables([union] * len(rows), [padded(mean) for mean in means], 1)


def _searches_are_few(queries: Queries, choice: Choice) -> bool:
    """Whether the queries share so many that they cost less than a guide, which takes an expectation at each point."""
    return _SEARCH * len(queries.distinct(choice.used_states)[0]) < len(queries.markov)


def _sweep(
    team: Team,
    queries: Queries,
    choice: Choice,
    controls: FloatArray,
    width: int,
    function: Callable[..., FloatArray],
    mode: object,
    every: bool = False,
) -> FloatArray:
    distinct, kinds = queries.distinct(choice.used_states | every)

    def work(rows: slice) -> FloatArray:
        own = distinct[rows]
        return function(queries.states[own], queries.markov[own], controls[own])

    return team.sweep(len(distinct), width, work, kind=(choice, width, mode))[kinds]
