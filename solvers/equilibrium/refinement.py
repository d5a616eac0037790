"""Refinement by equation errors: `criterion="error"`.

The surplus rule refines where the last points mattered, and adds all 2d children there. This rule looks ahead. It
solves the model at the children, which gives the surplus that each would have, and at a fresh sample of states, which
gives the policy's misfit. Both are weighted by how much each output moves the unit-free errors. Then it adds, one at a
time, the children whose basis functions remove the most misfit (matching pursuit), until the grid has grown a little.
"""

import heapq
import os
from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.iteration.iterate import Policy
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.errors import draw_states

_E = lambda n, d: float(os.environ.get(n, d))
_GROWTH = _E("G", 0.15)  # of the grid, in each round
_CANDIDATES = _E("C", 6)  # children that are solved, for each point of the grid
_SHORTLIST = _E("S", 6)  # of those, how many are tried against the sample, for each that is added
_POWER = _E("P", 1.5)  # of the misfit: 1 would serve the mean error alone, and a high power the largest
_OPTIMISM = _E("O", 0.0)  # the share of a child's own size that counts as a gain, for what its children may remove
_FEWEST_SAMPLES, _MOST_SAMPLES = int(_E("N", 8_000)), 40_000


class ErrorRefinement:
    def __init__(self, problem: EquilibriumProblem, policy: Policy, options: Options, team: Team) -> None:
        self._problem, self._policy, self._options, self._team = problem, policy, options, team

    def grids(self, seed: int) -> list[Grid]:
        problem, grids, budget = self._problem, [piece.grid for piece in self._policy], self._options.max_points
        if budget is not None and min(map(len, grids)) >= budget:
            return grids
        count = min(max(8 * max(map(len, grids)), _FEWEST_SAMPLES), _MOST_SAMPLES) * len(grids)
        # Seeds from 1,000, so that errors() by default judges the result at states that did not shape it.
        states, markov, outputs = draw_states(
            problem, self._policy, problem.settings["error_sample"], count, 1000 + seed
        )
        weights = self._weights(states[:: count // 200], markov[:: count // 200], outputs[:: count // 200])
        misfit = self._misfit(states, markov) * weights
        return [
            self._grown(index, weights, states[markov == index], misfit[markov == index]) for index in range(len(grids))
        ]

    def _weights(self, states: FloatArray, markov: IntArray, outputs: FloatArray) -> FloatArray:
        """For each output, the mean change in the sum of the absolute errors, per unit."""
        problem, policy = self._problem, self._policy
        solved = np.nan_to_num(problem.resolve(policy, states, markov, self._options.recorded()) - outputs) + outputs
        base, steps = problem.errors(policy, states, markov, solved), 1e-4 * (np.abs(solved).max(axis=0) + 1e-2)
        moved = [problem.errors(policy, states, markov, solved + step) - base for step in np.diag(steps)]
        weights = np.nan_to_num(np.abs(moved), posinf=0).sum(axis=2).mean(axis=1) / steps
        return np.maximum(weights, _E("W", 0.0) * weights.max())

    def _misfit(self, states: FloatArray, markov: IntArray) -> FloatArray:
        """The solved outputs less the interpolated ones; 0 where Newton finds none."""
        solver = self._problem.point_solver(self._policy)

        def work(rows: slice) -> FloatArray:
            start = self._problem.evaluate_each(self._policy, states[rows], markov[rows])
            return solver.solve(states[rows], markov[rows], start, error=1e-6)[0] - start

        return self._team.sweep(len(states), len(self._problem.variables["output"]), work)

    def _grown(self, index: int, weights: FloatArray, states: FloatArray, misfit: FloatArray) -> Grid:
        piece, options = self._policy[index], self._options
        grid = piece.grid
        wanted = max(int(_GROWTH * len(grid)), grid.dimensions)
        wanted = min(wanted, (options.max_points or np.inf) - len(grid))
        children = _children(grid, np.abs(piece.surpluses * weights).sum(axis=1), options.max_level)
        if children is None or wanted < 1:
            return grid
        surpluses = self._misfit(children.points, np.full(len(children), index)) * weights
        sizes = np.abs(surpluses).sum(axis=1)
        promise = np.where(sizes > (options.refine or 0), sizes**_POWER * children.support_volumes() ** _E("V", 0.5), 0)
        shortlist = np.zeros(len(children), dtype=bool)
        shortlist[np.argsort(-promise, kind="stable")[: min(int(_SHORTLIST * wanted), np.count_nonzero(promise))]] = (
            True
        )
        if not shortlist.any():
            return grid
        children = children.subset(shortlist)
        both = grid.union(children)
        parents = both.parent_rows()
        owners = np.repeat(np.arange(len(both)), np.diff(both.sparse_coordinates().offsets))
        costs = (
            1
            + _E("K", 0)
            * np.bincount(owners, (parents < 0) | (grid.find(both) < 0)[parents], len(both))[both.find(children)]
        )
        order = _pursue(list(_supports(children, states)), surpluses[shortlist], misfit, int(wanted), costs)

        def with_first(count: int) -> Grid:
            finer = grid.union(children.subset(np.isin(np.arange(len(children)), order[:count]))) if count else grid
            return finer.with_ancestors() if _E("ANC", 0) == 1 else finer

        limit = min(len(grid) + 2 * wanted, options.max_points or np.inf)
        return with_first(bisect_right(range(1, len(order) + 1), limit, key=lambda count: len(with_first(count))))


def _children(grid: Grid, sizes: FloatArray, max_level: int) -> Grid | None:
    """The absent children of the points with the largest sizes."""
    order, parents = np.argsort(-sizes, kind="stable"), np.zeros(len(grid), dtype=bool)
    count = max(len(grid) // grid.dimensions, 1)
    while True:
        parents[order[:count]] = True
        finer = grid.refined(parents, max_level)
        if len(finer) > max((1 + _CANDIDATES) * len(grid), 4000) or count >= len(grid):
            new = grid.find(finer) < 0
            if _E("ANC", 0) >= 2:
                parents = finer.parent_rows()
                owners = np.repeat(np.arange(len(finer)), np.diff(finer.sparse_coordinates().offsets))
                new &= np.bincount(owners, (parents < 0) | new[parents], len(finer)) <= _E("ANC", 0) - 2
            return finer.subset(new) if new.any() else None
        count += count // 2 + 1


def _supports(grid: Grid, states: FloatArray) -> Iterator[tuple[IntArray, FloatArray]]:
    """For each basis function, the states at which it is not zero, and its values there."""
    offsets, dims, levels, cells = grid.sparse_coordinates()
    columns: dict[tuple[int, ...], FloatArray] = {}

    def factor(dim: int, *level_and_cell: int) -> FloatArray:
        if (dim, *level_and_cell) not in columns:
            entries = [[0], *([part] for part in level_and_cell)] if level_and_cell else [[], [], []]
            box, kind = (grid.lower[dim], grid.upper[dim]), (grid.basis, grid.degree)
            line = Grid.from_sparse_coordinates(*box, [0, len(entries[0])], *entries, *kind)
            columns[dim, *level_and_cell] = Interpolant(line, [1.0])(states[:, dim : dim + 1]).astype(np.float32)
        return columns[dim, *level_and_cell]

    entries = list(zip(dims.tolist(), levels.tolist(), cells.tolist(), strict=True))
    for own in (entries[start:stop] for start, stop in zip(offsets[:-1], offsets[1:], strict=True)):
        at_centre = set(range(grid.dimensions)) - {dim for dim, _, _ in own} if grid.basis == "interior" else ()
        values = np.prod([*(factor(*entry) for entry in own), *map(factor, at_centre)], axis=0)
        rows = np.flatnonzero(values).astype(np.int32)
        yield rows, values[rows]


def _pursue(
    supports: list[tuple[IntArray, FloatArray]], surpluses: FloatArray, misfit: FloatArray, count: int, costs
) -> list[int]:
    """The `count` functions with the largest gains. A gain is taken afresh before its function is accepted."""
    misfit = misfit.astype(np.float32)
    surpluses = surpluses.astype(np.float32)
    ones = np.ones(misfit.shape[1], dtype=np.float32)
    loss = (np.abs(misfit) @ ones) ** _POWER

    def trial(index: int) -> tuple[float, FloatArray, FloatArray]:
        rows, values = supports[index]
        left = misfit[rows] - values[:, None] * surpluses[index]
        left_loss = (np.abs(left) @ ones) ** _POWER
        own = (np.abs(values) ** _POWER).sum() * np.abs(surpluses[index]).sum() ** _POWER
        return (
            float(
                loss[rows].sum()
                - left_loss.sum()
                + _OPTIMISM * own
                + _E("A", 0) * len(misfit) * np.abs(surpluses[index]).sum() ** _POWER
            )
            / costs[index],
            left,
            left_loss,
        )

    queue = [(-trial(index)[0], index) for index in range(len(supports))]
    heapq.heapify(queue)
    chosen: list[int] = []
    while queue and len(chosen) < count:
        _, index = heapq.heappop(queue)
        gain, left, left_loss = trial(index)
        if queue and -gain > queue[0][0]:
            heapq.heappush(queue, (-gain, index))
            continue
        misfit[supports[index][0]], loss[supports[index][0]] = left, left_loss
        chosen.append(index)
    return chosen
