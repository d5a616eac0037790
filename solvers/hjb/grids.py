"""The grids of an HJB solve: the regular ones, and the next adaptive one. All Markov states share one."""

from __future__ import annotations

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.limits import check_point_count
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.hjb.problem import HJBProblem
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.refiner import refine_by_surplus
from sparsegrid.solvers.iteration.schedule import regular_grids

_FULLEST = 20_000  # points
_KEPT = 0.1  # a point without children is dropped if its surplus is below this share of `refine`


def first_grids(problem: HJBProblem, options: Options) -> list[Grid]:
    """Coarsest first."""
    if options.basis != "boundary":
        raise ValueError(f"basis is {options.basis!r}, but an HJB equation also holds on the faces; use 'boundary'")
    if not problem.structure.full:
        return regular_grids(problem.space, 4 * len(problem.terms), options)
    if options.adaptive:
        raise ValueError("a model with full_states() cannot be refined; raise the level, or its points")
    levels = np.broadcast_to(options.level, len(problem.space.states)).copy()
    levels[[dim for dim, _ in problem.structure.full]] = 1
    grid = Grid(problem.space.lower, problem.space.upper, levels, degree=options.degree)
    for dim, level in problem.structure.full:
        grid = full_in(grid, dim, level)
    return [grid]


def full_in(grid: Grid, dim: int, level: int) -> Grid:
    """With every point up to `level` on each line in this dimension."""
    check_point_count(len(grid) * (2 ** (level - 1) + 1))
    limits = np.where(np.arange(grid.dimensions) == dim, level, 60)
    for _ in range(level - 1):
        directions = np.broadcast_to(np.arange(grid.dimensions) == dim, (len(grid), grid.dimensions))
        grid = grid.refined(np.ones(len(grid), dtype=bool), limits, directions)
    return grid


def fuller_grid(grid: Grid, attempt: int, options: Options) -> Grid | None:
    """The full grid to start again from, since there the scheme is monotone. None if it is too large."""
    budget = min(1200 * 4 ** (attempt - 1), options.max_points or _FULLEST)
    level = 1 + int(np.log2(max(budget ** (1 / grid.dimensions) - 1, 1)))
    if level < 3 or attempt > 3:
        return None
    full = Grid(grid.lower, grid.upper, 1, degree=grid.degree)
    for dim in range(grid.dimensions):
        full = full_in(full, dim, min(level, options.max_level))
    return full


class Adaptation:
    """Adds the children of large surpluses with all their ancestors, and drops small ones.

    A point is dropped at most once. If it comes back it stays, so the grid cannot cycle.
    """

    def __init__(self, regular: Grid, options: Options) -> None:
        self._regular, self._options = regular, options
        self._dropped: Grid | None = None

    def following(self, grid: Grid, values: FloatArray) -> Grid:
        """The same object if nothing is to be added. `values` is V, (n, Markov states)."""
        options, fitted = self._options, grid.fit(values)
        finer = refine_by_surplus(fitted, options)
        if self._dropped is not None:
            finer = finer.subset((self._dropped.find(finer) < 0) | (grid.find(finer) >= 0))
        finer = self._within_budget(grid, finer.with_ancestors())
        if len(finer) == len(grid):
            return grid
        return finer if options.refine is None or callable(options.criterion) else self._coarsened(finer, fitted)

    def _within_budget(self, grid: Grid, finer: Grid) -> Grid:
        """Ancestors have lower levels, so keeping the coarsest new points keeps the grid whole."""
        budget = self._options.max_points
        if budget is None or len(finer) <= budget:
            return finer
        order = np.argsort(np.where(grid.find(finer) >= 0, 0, finer.levels), kind="stable")
        return finer.subset(np.argsort(order) < max(budget, len(grid)))

    def _coarsened(self, finer: Grid, fitted: Interpolant) -> Grid:
        rows = fitted.grid.find(finer)
        small = (rows >= 0) & (np.abs(fitted.surpluses).max(axis=1)[rows] < _KEPT * (self._options.refine or 0))
        dropping = small & ~finer.has_children() & (self._regular.find(finer) < 0)
        if self._dropped is not None:
            dropping &= self._dropped.find(finer) < 0
        if not dropping.any():
            return finer
        gone = finer.subset(dropping)
        self._dropped = gone if self._dropped is None else self._dropped.union(gone)
        return finer.subset(~dropping)
