"""Take the expectation once for each post-decision state p, and not inside every search.

W(p) = E V(after(p, e)) gets a grid of its own, and a search then reads one interpolant at one place. So a fine rule
costs little. The verdict does without W, and so sees its error too.
"""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsegrid import Grid
from sparsegrid.limits import MAX_LEVEL
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.bellman.choice import Choice
from sparsegrid.solvers.bellman.cuts import Cut, cut_of, states_moved
from sparsegrid.solvers.bellman.decision import Decision
from sparsegrid.solvers.bellman.units import Yardstick, first_guess
from sparsegrid.solvers.expectation.expectation import Expectation
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.tracing.traced import Recorder

POINTS_SHARE = 0.4  # W's points, at least, for each of V's
_FEWEST_READS = 20  # of tomorrow's interpolants in one expectation: fewer do not repay a grid
_FIRST_LEVEL, _GROWTH = 4, 0.2  # in a round, that share of the points get their children
_VOLUME = 0.25  # a surplus counts by this power of its support's volume, as it is W's slope that matters
_SAMPLE = 1024
_KEPT = 3  # solutions, whose W is remembered


class _Stage(NamedTuple):
    """W on one of a sequence of grids, which depends on tomorrow's V alone."""

    grid: Grid
    values: FloatArray  # (points, today's Markov states)
    waiting: BoolArray  # the points that have not been refined
    tables: Tables | None


def worthwhile_cut(problem: Decision, index: int, nodes: int) -> Cut | None:
    """For a choice with so many nodes. Under an infinite horizon W would change with each sweep, and never settle."""
    space = problem.space
    suits = problem.horizon and not space.box.integers and not space.chain.endogenous
    suits = suits and len(problem.variables[f"control{index}"]) and nodes * len(space.chain) >= _FEWEST_READS
    return cut_of(problem.tapes[f"transition{index}"]) if suits else None


class PostDecision:
    """It stands in for one choice's `maximize`."""

    def __init__(self, problem: Decision, index: int, direct: Choice, cut: Cut, domain: Domain) -> None:
        self._problem, self._direct, self._cut, self._domain = problem, direct, cut, domain
        space = direct.expectation("all").space
        self._matrix, self._known = space.chain.matrix, dict[tuple[int, bytes], list[_Stage]]()
        self._expectation = Expectation(space, cut.after, direct.integrand, rule=direct.rule)
        finest = np.argmax([len(np.unique(column)) for column in direct.rule[0].T] or [0])
        calm = ~states_moved(cut.after)[finest] if direct.rule[0].size else np.zeros(1, dtype=bool)
        self._calm = calm if calm.any() and not calm.all() else None  # the states that take few values tomorrow
        recorder = Recorder(direct.integrand.inputs | {"stored": 1})
        value = recorder.finish({"value": problem.scales.plain(recorder.input("stored"))})
        space = replace(space, domain=domain, chain=space.chain.with_values(np.eye(len(space.chain))))
        self._choice = Choice(problem, index, space, value, cut.before)

    @classmethod
    def of(cls, problem: Decision, index: int, direct: Choice) -> PostDecision | None:
        if (cut := worthwhile_cut(problem, index, direct.nodes)) is None:
            return None
        domain = _domain(problem, index, cut)
        return None if domain is None else cls(problem, index, direct, cut, domain)

    def set_tomorrow(self, tables: Tables, period: int, points: int) -> bool:
        """For a grid of V with so many points. Says whether W could be found, as it cannot if some p has no future."""
        if tables.grids[0].kind != "local":
            return False
        key = period, hashlib.sha256(b"".join(table.tobytes() for table in tables.surpluses)).digest()
        if key not in self._known and len(self._known) >= _KEPT * (self._problem.horizon or 1):
            del self._known[next(iter(self._known))]
        stages = self._known.setdefault(key, [])
        while not stages or (
            stages[-1].tables and len(stages[-1].grid) < POINTS_SHARE * points and stages[-1].waiting.any()
        ):
            self._expectation.set_tables(tables)
            self._expectation.kernel.period = period
            stages.append(self._finer(stages[-1]) if stages else self._first())
        found = next((stage for stage in stages if len(stage.grid) >= POINTS_SHARE * points), stages[-1]).tables
        if found is not None:
            self._choice.set_tomorrow(found, period)
        return found is not None

    def maximize(
        self, states: FloatArray, markov: IntArray, start: FloatArray, solver: str, accuracy: float, thorough: bool
    ) -> FloatArray:
        """A search that fails, or ends where W is only extrapolated, is done again without it."""
        best = self._choice.maximize(states, markov, start, "alone", accuracy, thorough)
        unread = {name: np.zeros(self._cut.before.inputs[name]) for name in ("shock", "next_markov")}
        after = self._cut.before.evaluate(**self._choice.today(states, markov), **unread, unknown=best[:, 1:])["value"]
        if len(rows := np.flatnonzero(np.isnan(best[:, 0]) | self._domain.is_outside(after).any(axis=1))):
            best[rows] = self._direct.maximize(states[rows], markov[rows], start[rows], solver, accuracy, thorough)
        return best

    def _first(self) -> _Stage:
        grid = Grid(*self._domain.box, _FIRST_LEVEL, degree=3)
        return self._stage(grid, self._expected(grid.points), np.ones(len(grid), dtype=bool))

    def _finer(self, stage: _Stage) -> _Stage:
        (grid, values, waiting, _), scales = stage, self._problem.scales
        units = Yardstick.of(values.ravel()).at(values) / scales.slopes(values[..., None])[..., 0]
        surpluses = grid.hierarchize(scales.stored(values[..., None])[..., 0])
        sizes = np.abs(surpluses / units).max(axis=1) * grid.support_volumes() ** _VOLUME
        order = np.argsort(np.where(waiting, -sizes, 1), kind="stable")
        chosen = np.isin(np.arange(len(grid)), order[: int(_GROWTH * len(grid)) + 1])
        rows = grid.find(finer := grid.refined(chosen, MAX_LEVEL, ancestors=True))
        values, new = values[rows], rows < 0
        if new.any():
            values[new] = self._expected(finer.points[new])
        return self._stage(finer, values, (waiting & ~chosen)[rows] | new)

    def _stage(self, grid: Grid, values: FloatArray, waiting: BoolArray) -> _Stage:
        stored = self._problem.scales.stored(values.T.reshape(-1, 1))
        tables = Tables.fit([grid] * len(self._matrix), stored, Team()) if np.isfinite(stored).all() else None
        return _Stage(grid, values, waiting, tables)

    def _expected(self, points: FloatArray) -> FloatArray:
        """W at a grid's points, (points, today's Markov states)."""
        after, expectation, count = self._domain.states(points), self._expectation, len(self._matrix)
        x, each = np.zeros((len(after), self._direct.controls)), np.zeros(len(after), dtype=np.int32)
        if self._cut.after.uses("markov").any():
            return np.hstack([expectation.in_batches(after, each + z, x, fixed=self._calm) for z in range(count)])
        return (
            np.hstack([expectation.given(z, after, each, x, fixed=self._calm) for z in range(count)]) @ self._matrix.T
        )


def _domain(problem: Decision, index: int, cut: Cut) -> Domain | None:
    """The range of p under the controls' guesses and bounds, on the scales of the states. None if it is flat."""
    space, random, (states, markov) = problem.space, np.random.default_rng(0), problem.sample(_SAMPLE)
    states = np.choose(random.integers(3, size=states.shape), [states, space.lower, space.upper])
    today, controls = problem.today(states, markov, np.arange(_SAMPLE) % (problem.horizon or 1)), f"controls{index}"
    bounds = problem.tapes[controls].evaluate(**today)
    guess = first_guess(problem.tapes[controls], today, problem.units[index].controls)
    x = np.choose(random.integers(3, size=guess.shape), [guess, bounds["lower"], bounds["upper"]])
    unread = {name: np.zeros(cut.before.inputs[name]) for name in ("shock", "next_markov")}
    after = cut.before.evaluate(**today, **unread, unknown=np.where(np.isfinite(x), x, guess))["value"]
    after = after[np.isfinite(after).all(axis=1) & (bounds["lower"] <= bounds["upper"]).all(axis=1)]
    if not len(after) or not np.ptp(after, axis=0).all():
        return None
    lower, upper = after.min(axis=0), after.max(axis=0)
    return Domain(
        lower, upper, lower - (upper - lower) * (space.lower - space.domain.origins) / (space.upper - space.lower)
    )
