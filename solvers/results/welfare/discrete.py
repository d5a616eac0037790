"""Present values in discrete time: v = f + w, where w = discount E[f' + w'] is one linear system on a sparse grid.

Only w is interpolated, so a kink or a jump in the flow f stays exact. The residual at fresh states, added up over the
periods ahead, bounds the error. The grid is refined until that is small.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from sparsegrid import Grid, Interpolant, LejaGrid
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.results.moves import Moves, dense_rule, moves_from_each
from sparsegrid.solvers.results.population.lattice import Lattice
from sparsegrid.solvers.results.simulation import draw_paths
from sparsegrid.solvers.results.ticker import Ticker
from sparsegrid.solvers.results.welfare.flows import Flows
from sparsegrid.solvers.specification.integers import integer_grid, on_integers
from sparsegrid.solvers.specification.quadrature import Rule

_PATHS, _DATES, _LONGEST = 48, 12, 400  # the fresh states lie on so many paths, at so many dates up to the longest
_NODES = 64  # for each normal shock, in the rule that checks the solve's own
_CHECKED_SHOCKS = 3  # with more normal shocks, no rule that can be afforded is better than the solve's own
_MOST_MOVES = 400_000  # from all points in one period, unless an accuracy is asked for
_EFFORT = 20  # times as many, if one is
_GROWTH = 1.6  # of the grid, in a round
_STALLED = 0.7  # three rounds that leave this share of the error are the last
_RETREATS = 7  # of a point towards the centre, each twice as far as the last
_DEEPEST = 20  # level
_FIRST_FULL = 17  # points on an axis
_LEAST_SPREAD = 1e-4  # of a present value's size: the least spread against which its error is measured


class _Ahead:
    """The map from tomorrow's w to today's, at some states."""

    def __init__(self, flows: Flows, states: FloatArray, markov: IntArray, period: int, rule: Rule) -> None:
        problem, policy = flows.problem, flows.solution._from_period(period)
        outputs, following = problem.evaluate(policy, states, markov), period + bool(problem.horizon)
        self._problem, self._moves = problem, Moves.of(problem, policy, states, markov, outputs, period, rule)
        self.discount = flows.discount(states, markov, outputs, period)[:, None]
        self.flow = self.discount * self._moves.mean(partial(flows.at, period=following), len(states))

    def rest(self, grid: Any, surpluses: FloatArray) -> FloatArray:
        """The discounted mean of w, from its surpluses (Markov states, points, flows)."""
        moves = self._moves
        mixed = surpluses if moves.chain is None else np.tensordot(moves.chain, surpluses, 1)
        found = self._problem.stored(_pieces(grid, mixed), moves.states, moves.markov)
        return self.discount * moves.summed(found, len(self.discount))


class _FullGrid:
    """Straight pieces between all points of a lattice. They never overshoot, so jumps cannot make the sum unstable."""

    kind = "full"

    def __init__(self, box: tuple[FloatArray, FloatArray], count: int) -> None:
        self.box, self.count, self.lattice = box, count, Lattice(list(np.linspace(*box, count).T), 1)
        self.points = self.lattice.states

    def __len__(self) -> int:
        return len(self.lattice)

    def hierarchize(self, values: FloatArray) -> FloatArray:
        return values


class InDiscreteTime:
    def __init__(self, flows: Flows, accuracy: float, insist: bool, full: bool = False) -> None:
        self._flows, self._problem, problem = flows, flows.problem, flows.problem
        self._periods, normals = range(problem.horizon or 1), problem.space.shocks.normals
        rule, sample = problem.space.shocks.rule, self._fresh_states()
        finer = (
            dense_rule(problem.space.shocks, max(_NODES * normals**2, 2 * len(rule[1])))
            if 0 < normals <= _CHECKED_SHOCKS
            else rule
        )
        own, checks = ([_Ahead(flows, *sample[t], t, each) for t in self._periods] for each in (rule, finer))
        self.grid: Any = _FullGrid(problem.space.domain.box, _FIRST_FULL) if full else self._first_grid()
        errors, tick = list[float](), Ticker()
        self._surpluses: list[FloatArray] = []
        while True:
            self._solve(rule, accuracy)
            values = self(*sample[0], 0)
            values = values[np.isfinite(values).all(axis=1)]
            self.spread = float(np.maximum(values.std(axis=0), _LEAST_SPREAD * np.abs(values).mean(axis=0)).max())
            self.error, on_grid = self._error(sample, checks), self._error(sample, own)
            errors.append(self.error)
            tick(f"present value: {len(self.grid):,} points, error {self.error:.1e}")
            if self.error <= accuracy * self.spread:
                return
            if self.error > 2 * on_grid and rule is problem.space.shocks.rule:
                rule = dense_rule(problem.space.shocks, len(finer[1]) * 3 // 4)
                own = [_Ahead(flows, *sample[t], t, rule) for t in self._periods]
                continue
            grid = self._refined()
            each = len(problem.space.chain) * moves_from_each(problem, rule) * len(self._periods) ** 0.5
            stalled = len(errors) > 3 and not self.error < _STALLED * min(errors[:-3]) and len(grid) > _PATHS
            if stalled or grid is self.grid or len(grid) * each > _MOST_MOVES * (_EFFORT if insist else 1):
                return
            self.grid = grid

    def __call__(self, states: FloatArray, markov: Any, period: int) -> FloatArray:
        markov = np.broadcast_to(markov, len(states))
        return self._flows.at(states, markov, period) + self._rest(states, markov, period)

    def _rest(self, states: FloatArray, markov: IntArray, period: int) -> FloatArray:
        return self._problem.stored(_pieces(self.grid, self._surpluses[period]), states, markov)

    def _solve(self, rule: Rule, accuracy: float) -> None:
        problem, grid, count = self._problem, self.grid, len(self._problem.space.chain)
        states = np.tile(problem.space.domain.at_points(grid.points), (count, 1))
        markov, shape = np.arange(count).repeat(len(grid)), (count, len(grid), len(self._flows.formulas))

        def fit(values: FloatArray) -> FloatArray:
            columns = np.ascontiguousarray(values.reshape(shape).transpose(1, 0, 2)).reshape(len(grid), -1)
            return grid.hierarchize(columns).reshape(len(grid), count, -1).transpose(1, 0, 2)

        def ahead(period: int) -> _Ahead:
            """A point from which the solution has no future, as in a corner of the box, takes a nearby state's."""
            moved, centre = states.copy(), problem.space.domain.centre
            for attempt in range(_RETREATS):
                found = _Ahead(self._flows, moved, markov, period, rule)
                if not (lost := ~np.isfinite(found.flow).all(axis=1)).any():
                    return found
                moved[lost] += (centre - moved[lost]) * 0.5 ** (_RETREATS - attempt)
                moved = problem.space.domain.snapped(moved)
            where = problem.space.describe(states[lost][0], int(markov[lost][0]))
            raise ValueError(f"there is no present value: the flow is not finite in the period after {where}")

        if problem.horizon:
            self._surpluses = []
            for period in reversed(self._periods):
                step = ahead(period)
                self._surpluses.insert(
                    0, fit(step.flow + (step.rest(grid, self._surpluses[0]) if self._surpluses else 0))
                )
            return
        step = ahead(0)
        system = LinearOperator((step.flow.size,) * 2, lambda w: w - step.rest(grid, fit(w)).ravel(), dtype=np.float64)
        rest, _ = gmres(system, step.flow.ravel(), rtol=max(accuracy * _LEAST_SPREAD, 1e-13), restart=200, maxiter=5)
        self._surpluses = [fit(rest)]

    def _error(self, sample: Sequence[tuple[FloatArray, IntArray]], steps: Sequence[_Ahead]) -> float:
        total, horizon = 0.0, self._problem.horizon
        for period, step in reversed(list(enumerate(steps))):
            later = self._surpluses[period + 1 :] if horizon else self._surpluses
            residual = (
                step.flow + (step.rest(self.grid, later[0]) if later else 0) - self._rest(*sample[period], period)
            )
            discount = float(np.nanmean(step.discount))
            total = float(np.nanmean(np.abs(residual).max(axis=1))) + discount * total
        return total if horizon else total / max(1 - discount, 1 / _LONGEST**2)

    def _fresh_states(self) -> list[tuple[FloatArray, IntArray]]:
        """For each period. With a horizon, half of them are spread over the domain."""
        problem, random = self._problem, np.random.default_rng(0)
        start, policy = problem.space.domain.draw(random, _PATHS), self._flows.solution._from_period(0)
        first = np.arange(_PATHS) % len(problem.space.chain)
        paths = draw_paths(problem, policy, problem.horizon or _LONGEST, _PATHS, 0, start, first)
        states = np.where(np.isfinite(paths.states), paths.states, start[:, None])
        if problem.horizon:
            return [
                (np.vstack([states[:, t], start]), np.append(paths.markov_states[:, t], first)) for t in self._periods
            ]
        dates = np.unique(np.geomspace(1, _LONGEST, _DATES).astype(int)) - 1
        return [(states[:, dates].reshape(-1, start.shape[1]), paths.markov_states[:, dates].ravel().astype(np.int64))]

    def _first_grid(self) -> Any:
        """Polynomials where they served the solution, and else cubic pieces."""
        own, domain = self._flows.solution.pieces[0].grid, self._problem.space.domain
        level = max(6 - len(domain.lower), 2)
        if own.dimensions < (count := len(domain.lower)):  # its states were combined
            return (
                integer_grid(domain, np.full(count, level), 3)
                if domain.integers
                else Grid(*domain.box, level=level, degree=3)
            )
        if domain.integers:
            return own
        if own.kind == "local":
            return Grid(*domain.box, level=level, basis=own.basis.replace("interior", "modified"), degree=3)
        return own if own.kind == "leja" else LejaGrid(*domain.box, level=3)

    def _refined(self) -> Any:
        """With children for the points of the largest surpluses."""
        if self.grid.kind == "full":
            return _FullGrid(self.grid.box, 2 * self.grid.count - 1)
        grid, sizes = self.grid, np.abs(self._surpluses).max(axis=(0, 1, 3))
        sizes *= grid.norms() if grid.kind == "leja" else np.sqrt(grid.support_volumes())
        order, count = np.argsort(-sizes), 1
        while True:
            mask = np.isin(np.arange(len(grid)), order[:count])
            finer = grid.grown(mask) if grid.kind == "leja" else grid.refined(mask, _DEEPEST, ancestors=True)
            finer = on_integers(finer, self._problem.space.domain)
            if len(finer) >= _GROWTH * len(grid) or count >= len(grid):
                return finer if len(finer) > len(grid) else grid
            count += count // 4 + 1


def _pieces(grid: Any, surpluses: FloatArray) -> list[Any]:
    if grid.kind == "full":
        return [partial(grid.lattice.interpolated, each, markov=0) for each in surpluses]
    return [Interpolant.adopt(grid, np.array(each, order="C")) for each in surpluses]
