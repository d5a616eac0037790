"""Refinement by equation errors: `criterion="error"`.

The surplus rule refines where the last points mattered, and adds all 2d children there. This rule looks ahead. It
solves the model at the children, which gives the surplus that each would have, and at a fresh sample of states, which
gives the policy's misfit. Both are turned into unit-free errors, by the errors' typical slopes. Then it adds, one at a
time, the children whose basis functions remove the most misfit (matching pursuit), until the grid has grown a little.
New points bring their ancestors: without them, time iteration may diverge.
"""

from bisect import bisect_right

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Grid
from sparsegrid.limits import MAX_POINTS
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.pursuit import Pursuit
from sparsegrid.solvers.iteration.iterate import Policy
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.errors import draw_states

_GROWTH = 0.08  # of the grid, in each round
_CANDIDATES = 6  # children that are solved, for each point of the grid
_SHORTLIST = 12  # of those, how many are tried against the sample, for each that is added
_OPTIMISM = 0.1  # of a point's share of the box
_FEWEST_SAMPLES, _MOST_SAMPLES = 16_000, 40_000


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
        misfit = self._misfit(states, markov) @ weights
        return [
            self._grown(index, weights, states[markov == index], misfit[markov == index]) for index in range(len(grids))
        ]

    def _weights(self, states: FloatArray, markov: IntArray, outputs: FloatArray) -> FloatArray:
        """The typical slope of each error in each output, (outputs, errors).

        An error may be an absolute value, whose slopes change sign together. So this is their principal axis.
        """
        problem, policy, steps = (
            self._problem,
            self._policy,
            1e-7 * self._problem.units(self._policy).of(outputs).max(axis=0),
        )
        base = problem.errors(policy, states, markov, outputs)
        moved = [
            (problem.errors(policy, states, markov, outputs + step) - base) / step.max() for step in np.diag(steps)
        ]
        axes, sizes, _ = np.linalg.svd(np.nan_to_num(moved, posinf=0, neginf=0).transpose(2, 0, 1), full_matrices=False)
        return (axes[:, :, 0] * sizes[:, :1]).T / np.sqrt(len(states))

    def _misfit(self, states: FloatArray, markov: IntArray) -> FloatArray:
        """The solved outputs less the interpolated ones; 0 where Newton finds none."""
        solver = self._problem.point_solver(self._policy)

        def work(rows: slice) -> FloatArray:
            start = self._problem.evaluate(self._policy, states[rows], markov[rows])
            return solver.solve(states[rows], markov[rows], start, error=1e-6)[0] - start

        return self._team.sweep(len(states), len(self._problem.variables["output"]), work)

    def _grown(self, index: int, weights: FloatArray, states: FloatArray, misfit: FloatArray) -> Grid:
        piece, options = self._policy[index], self._options
        grid, own, budget = piece.grid, piece.surpluses[:, : len(weights)] @ weights, options.max_points or MAX_POINTS
        children = _children(grid, np.abs(own).sum(axis=1), options.max_level)
        if children is None or len(grid) >= budget:
            return grid
        surpluses = (
            self._misfit(self._problem.space.domain.states(children.points), np.full(len(children), index)) @ weights
        )
        wanted, sizes = max(int(_GROWTH * len(grid)), grid.dimensions), np.abs(surpluses).sum(axis=1)
        rankings = np.argsort([-sizes, -(sizes**2) * children.support_volumes()], axis=1, kind="stable")
        shortlist = _among(len(children), rankings[:, : _SHORTLIST * wanted // 2])
        if not (shortlist := shortlist & (sizes > (options.refine or 0))).any():
            return grid
        children, pursuit = (
            children.subset(shortlist),
            Pursuit(self._problem.space.domain.coordinates(states), misfit, _OPTIMISM / len(grid)),
        )
        order = pursuit.best(children, surpluses[shortlist], 1 + _missing_parents(grid, children) / 2, wanted)

        def with_first(count: int) -> Grid:
            return grid.union(children.subset(_among(len(children), order[:count]))).with_ancestors()

        limit = min(len(grid) + 2 * wanted, budget)
        count = bisect_right(range(1, len(order) + 1), limit, key=lambda count: len(with_first(count)))
        return finer if len(finer := with_first(max(count, 1))) <= budget else grid


def _children(grid: Grid, sizes: FloatArray, max_level: int) -> Grid | None:
    """The absent children of the points with the largest sizes."""
    order, count = np.argsort(-sizes, kind="stable"), max(len(grid) // grid.dimensions, 1)
    while True:
        finer = grid.refined(_among(len(grid), order[:count]), max_level)
        if len(finer) > max((1 + _CANDIDATES) * len(grid), 4000) or count >= len(grid):
            return None if finer is grid else finer.subset(grid.find(finer) < 0)
        count += count // 2 + 1


def _missing_parents(grid: Grid, children: Grid) -> IntArray:
    both = grid.union(children)
    parents, owners = both.parent_rows(), np.repeat(np.arange(len(both)), np.diff(both.sparse_coordinates().offsets))
    missing = (parents < 0) | (grid.find(both) < 0)[parents]
    return np.bincount(owners, missing, len(both))[both.find(children)]


def _among(count: int, rows: ArrayLike) -> BoolArray:
    return np.isin(np.arange(count), rows)
