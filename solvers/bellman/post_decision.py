"""Take the expectation once for each post-decision state p, and not inside every search.

W(p) = E V(after(p, e)) gets a grid of its own, and a search then reads one interpolant at one place. So a fine rule
costs little. Where queries are solved, under a horizon or with discrete choices, W *stands in* for the expectation; the
verdict does without W, and so sees its error too. Elsewhere W only *guides* the search, whose result is checked against
the expectation itself. If it stands in under a horizon, its grid is refined. Else that follows V's, so sweeps settle.
"""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from sparsegrid import Grid
from sparsegrid.limits import MAX_LEVEL
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.bellman.choice import Choice
from sparsegrid.solvers.bellman.cuts import Cut, cut_of, states_moved
from sparsegrid.solvers.bellman.decision import Decision
from sparsegrid.solvers.bellman.floors import crowded
from sparsegrid.solvers.bellman.units import Yardstick, first_guess
from sparsegrid.solvers.expectation.expectation import Expectation
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.integers import levels_along, on_integers
from sparsegrid.solvers.tracing.traced import Recorder

POINTS_SHARE = 0.4  # W's points, at least, for each of V's
_FEWEST_READS = 20  # of tomorrow's interpolants in one expectation: fewer do not repay a grid
_FEWEST_TO_GUIDE, _MOST_GUIDED = 5, 4  # such reads; and elements of p, beyond which no grid is much of a guide
_LEAST_POINTS = 300  # that a guide's regular grid may have
_FIRST_LEVEL, _GROWTH = 4, 0.2  # in a round, that share of the points get their children
_SHARED_LEVEL = 9  # a long chain's rounds are dear, and its points cheap
_VOLUME = 0.25  # a surplus counts by this power of its support's volume, as it is W's slope that matters
_SAMPLE = 1024
_KEPT = 3  # solutions, whose W is remembered


class _Stage(NamedTuple):
    """W on one of a sequence of grids, which depends on tomorrow's V alone."""

    grid: Grid
    values: FloatArray  # (points, today's Markov states)
    waiting: BoolArray  # the points that have not been refined
    tables: Tables | None


def standing_cut(problem: Decision, index: int, nodes: int) -> Cut | None:
    """That of a choice with so many nodes, if W may stand in for its expectation."""
    space = problem.space
    suits = problem.horizon and not space.box.integers and nodes * len(space.chain) >= _FEWEST_READS
    return _cut(problem, index) if suits else None


def _cut(problem: Decision, index: int) -> Cut | None:
    space = problem.space
    suits = len(problem.variables[f"control{index}"]) and not space.chain.endogenous and space.domain.frame is None
    return cut_of(problem.tapes[f"transition{index}"]) if suits else None


class PostDecision:
    """One choice's W."""

    def __init__(
        self, problem: Decision, index: int, direct: Choice, cut: Cut, domain: Domain, stands_in: bool
    ) -> None:
        self._problem, self._direct, self._cut, self._domain = problem, direct, cut, domain
        self.stands_in, self._used = stands_in, cut.after.uses("state")
        self._bounded = self._used & ~(cut.is_state & (not problem.horizon))  # beyond the others' range, V is no better
        self._following: tuple[tuple[Grid, ...], Grid] | None = None  # V's grids, and the guide's
        space = direct.expectation("all").space
        self._matrix, self._known = space.chain.matrix, dict[tuple[int, bytes], list[_Stage]]()
        self._expectation = Expectation(
            space, *crowded(cut.after, direct.value, space.shocks, direct.rule), rule=direct.rule
        )
        finest = np.argmax([len(np.unique(column)) for column in direct.rule[0].T] or [0])
        calm = ~states_moved(cut.after)[finest] if direct.rule[0].size else np.zeros(1, dtype=bool)
        self._calm = calm if calm.any() and not calm.all() else None  # the states that take few values tomorrow
        recorder = Recorder(direct.value.inputs | {"stored": 1})
        value = recorder.finish({"value": problem.scales.plain(recorder.input("stored"))})
        space = replace(space, domain=domain, chain=space.chain.with_values(np.eye(len(space.chain))))
        self._choice = Choice(problem, index, space, value, cut.before)

    @classmethod
    def of(cls, problem: Decision, index: int, direct: Choice) -> PostDecision | None:
        standing, matrix = standing_cut(problem, index, direct.nodes), direct.expectation("all").space.chain.matrix
        stands_in, cut = problem.solves_queries and standing is not None, standing or _cut(problem, index)
        guides = direct.nodes * np.count_nonzero(matrix) / len(matrix) >= _FEWEST_TO_GUIDE
        if cut is None or not (stands_in or (guides and cut.after.uses("state").sum() <= _MOST_GUIDED)):
            return None
        domain = _domain(problem, index, cut, ~cut.after.uses("state") | (cut.is_state & (not stands_in)))
        stands_in |= problem.solves_queries and problem.has_ripples and not problem.horizon
        return None if domain is None else cls(problem, index, direct, cut, domain, stands_in)

    def share(self, other: PostDecision) -> None:
        """What is known, if the other choice's W is the same."""
        ours, theirs = self._cut.after, other._cut.after
        is_same = ours.steps == theirs.steps and ours.outputs == theirs.outputs and self._domain.is_like(other._domain)
        constants = [[tape.constants[a] for op, a, _ in tape.steps if op == "constant"] for tape in (ours, theirs)]
        if is_same and constants[0] == constants[1] and self.stands_in == other.stands_in:
            self._known = other._known

    def guide(self, tables: Tables, period: int, team: Team) -> Choice | None:
        """The choice against W. None if some p has no future."""
        if tables.grids[0].kind != "local":
            return None
        stages = self._stages(tables, period)
        if not stages or team.size > 1:  # the ranks need not remember the same
            grid = self._grid_after(tuple(tables.grids))
            self._expectation.set_tables(tables)
            self._expectation.kernel.period = period
            values = team.sweep(len(grid), len(self._matrix), lambda rows: self._expected(grid.points[rows]), kind=self)
            stages[:] = [self._stage(grid, values, np.zeros(len(grid), dtype=bool))]
        if stages[0].tables is None:
            return None
        self._choice.set_tomorrow(stages[0].tables, period)
        return self._choice

    def set_tomorrow(self, tables: Tables, period: int, points: int, team: Team) -> bool:
        """For a grid of V with so many points. Says whether W could be found, as it cannot if some p has no future."""
        if tables.grids[0].kind != "local":
            return False
        if not self._problem.horizon:
            return self.guide(tables, period, team) is not None
        stages = self._stages(tables, period)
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
        if len(
            rows := np.flatnonzero(np.isnan(best[:, 0]) | self._domain.is_outside(after)[:, self._bounded].any(axis=1))
        ):
            best[rows] = self._direct.maximize(states[rows], markov[rows], start[rows], solver, accuracy, thorough)
        return best

    def _stages(self, tables: Tables, period: int) -> list[_Stage]:
        """Those that are known for this tomorrow."""
        parts = [*tables.surpluses, *(grid.points for grid in dict.fromkeys(tables.grids))]
        key = period, hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
        if key not in self._known and len(self._known) >= _KEPT * (self._problem.horizon or 1):
            del self._known[next(iter(self._known))]
        return self._known.setdefault(key, [])

    def _grid_after(self, grids: tuple[Grid, ...]) -> Grid:
        """V's points, since V bends where W does; and for a guide, about as many regular ones."""
        if self._following is None or self._following[0] != grids:
            domain, union = self._domain, reduce(Grid.union, dict.fromkeys(grids))
            union = union.subset((levels_along(union)[:, ~self._used] == 1).all(axis=1)).on_box(*domain.grid_box)
            level, most, size = 2, max(*map(len, grids), _LEAST_POINTS), int(self._used.sum())
            while len(Grid(np.zeros(size), 1, level + 1, union.basis)) <= most:
                level += 1
            regular = Grid(*domain.grid_box, np.where(self._used, level, 1), union.basis, union.degree)
            self._following = grids, union if self.stands_in else union.union(on_integers(regular, domain))
        return self._following[1]

    def _first(self) -> _Stage:
        level = _SHARED_LEVEL if self._problem.has_long_chain and self._used.sum() == 1 else _FIRST_LEVEL
        grid = Grid(*self._domain.box, np.where(self._used, level, 1), degree=3)
        return self._stage(grid, self._expected(grid.points), np.ones(len(grid), dtype=bool))

    def _finer(self, stage: _Stage) -> _Stage:
        (grid, values, waiting, _), scales = stage, self._problem.scales
        units = Yardstick.of(values.ravel()).at(values) / scales.slopes(values[..., None])[..., 0]
        surpluses = grid.hierarchize(scales.stored(values[..., None])[..., 0])
        sizes = np.abs(surpluses / units).max(axis=1) * grid.support_volumes() ** _VOLUME
        order = np.argsort(np.where(waiting, -sizes, 1), kind="stable")
        chosen = np.isin(np.arange(len(grid)), order[: int(_GROWTH * len(grid)) + 1])
        rows = grid.find(finer := grid.refined(chosen, MAX_LEVEL, np.tile(self._used, (len(grid), 1)), ancestors=True))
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
        after, expectation, count = self._domain.at_points(points), self._expectation, len(self._matrix)
        x, each = np.zeros((len(after), self._direct.controls)), np.zeros(len(after), dtype=np.int32)
        if self._cut.after.uses("markov").any():
            return np.hstack([expectation.in_batches(after, each + z, x, fixed=self._calm) for z in range(count)])
        return (
            np.hstack([expectation.given(z, after, each, x, fixed=self._calm) for z in range(count)]) @ self._matrix.T
        )


def _domain(problem: Decision, index: int, cut: Cut, kept: BoolArray) -> Domain | None:
    """The range of p under the controls' guesses and bounds, on the scales of the states. None if it is flat.

    Elements that are `kept`, or have the place of a whole number, get that state's own range.
    """
    space, random, (states, markov) = problem.space, np.random.default_rng(0), problem.sample(_SAMPLE)
    states = np.choose(random.integers(3, size=states.shape), [states, space.lower, space.upper])
    today, controls = problem.today(states, markov, np.arange(_SAMPLE) % (problem.horizon or 1)), f"controls{index}"
    bounds = problem.tapes[controls].evaluate(**today)
    guess = first_guess(problem.tapes[controls], today, problem.units[index].controls)
    x = np.choose(random.integers(3, size=guess.shape), [guess, bounds["lower"], bounds["upper"]])
    unread = {name: np.zeros(cut.before.inputs[name]) for name in ("shock", "next_markov")}
    after = cut.before.evaluate(**today, **unread, unknown=np.where(np.isfinite(x), x, guess))["value"]
    after = after[np.isfinite(after).all(axis=1) & (bounds["lower"] <= bounds["upper"]).all(axis=1)]
    used, domain, kept = cut.after.uses("state"), space.domain, kept | space.domain.whole
    if not len(after) or not np.ptp(after, axis=0)[~kept].all() or (after % 1)[:, domain.whole].any():
        return None
    lower, upper = np.where(kept, domain.lower, after.min(axis=0)), np.where(kept, domain.upper, after.max(axis=0))
    origins = lower - (upper - lower) * (domain.lower - domain.origins) / (domain.upper - domain.lower)
    cores = None if domain.cores is None else np.where(used, domain.cores, np.nan)
    return Domain(lower, upper, np.where(used, origins, np.nan), integers=domain.integers, cores=cores)
