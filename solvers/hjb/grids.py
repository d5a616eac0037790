"""The grids of an HJB solve: the regular ones, and the next adaptive one. All Markov states share one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.differences.hierarchy import Hierarchy
from sparsegrid.differences.lines import ONE
from sparsegrid.limits import MAX_LEVEL, check_memory, check_point_count
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.hjb.problem import HJBProblem
from sparsegrid.solvers.hjb.product import (
    axes_of,
    even_axis,
    halved,
    is_finest,
    largest_miss,
    places_of,
    product_grid,
    prolonged,
    refined_product,
)
from sparsegrid.solvers.hjb.scales import value_spread
from sparsegrid.solvers.iteration.bases import from_description
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.refiner import Shortfall, refine_by_surplus, shortfall
from sparsegrid.solvers.iteration.schedule import regular_grids, warm_grids
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.space import StateSpace

RELATIVE_CRITERIA = ("relative", "product")  # under these, `refine` has no unit

_FULLEST = 30_000  # points
_STRICTER = 100  # a product grid weights its errors by the widths of their intervals
_WORTHWHILE = 1.15  # less growth of a product grid does not pay for another solve
_CHEAP, _MOST_SMALL_STEPS = 1000, 4  # except on so few points, so many times
_FAR = 10  # an error this many times `refine` is worth a warning
_KEPT = 0.1  # a point without children is dropped if its surplus is below this share of `refine`


def first_grids(problem: HJBProblem, options: Options) -> list[Grid]:
    """Coarsest first."""
    if options.basis != "boundary":
        raise ValueError(f"basis is {options.basis!r}, but an HJB equation also holds on the faces; use 'boundary'")
    if options.grids is not None:
        if options.adaptive or len(options.grids) != 1:
            raise ValueError("in continuous time, grids must hold one grid for all Markov states, and is not refined")
        return [from_description(options.grids[0], problem.space.domain)]
    if options.criterion == "product" and not problem.structure.full:
        return [_first_product(problem, options)]
    if not problem.structure.full:
        return regular_grids(problem.space, 4 * len(problem.terms), options)
    if options.adaptive:
        raise ValueError("a model with full_states() cannot be refined; raise the level, or its points")
    levels = np.broadcast_to(options.level, len(problem.space.states)).copy()
    levels[[dim for dim, _ in problem.structure.full]] = 1
    grids = []
    for top in [2, levels.max()] if levels.max() > 2 else [levels.max()]:  # level 2 costs little, and is a good start
        grid = Grid(*problem.space.domain.box, np.minimum(levels, top), degree=options.degree)
        for dim, level in problem.structure.full:
            grid = full_in(grid, dim, level)
        grids.append(grid)
    return grids


def warm_grid(first: Grid, earlier: Interpolant, options: Options) -> Grid:
    """Where a solve from an earlier solution begins: on its grid too, if refinement could have led there."""
    if options.criterion != "product":
        return warm_grids([first], [earlier], options)[0].with_ancestors()
    old = earlier.grid
    if not np.array_equal([old.lower, old.upper], [first.lower, first.upper]) or (axes := axes_of(old)) is None:
        return first
    allowed = [axis[axis % (ONE >> min(options.max_level - 1, MAX_LEVEL)) == 0] for axis in axes]
    axes = [np.union1d(*pair) for pair in zip(allowed, axes_of(first) or (), strict=True)]
    return product_grid(first, axes) if math.prod(map(len, axes)) <= (options.max_points or math.inf) else first


def is_same(grid: Grid, other: Grid) -> bool:
    """In its box, its basis, and its points and their order."""
    return (grid.basis, grid.degree) == (other.basis, other.degree) and np.array_equal(grid.points, other.points)


def carried(earlier: Problem, policy: Policy, problem: HJBProblem, grid: Grid) -> FloatArray:
    """An earlier policy's outputs at a grid's points, (n, Markov states, outputs)."""
    old, domain = policy[0].grid, problem.space.domain
    if domain.is_like(earlier.space.domain) and (old is grid or (axes_of(old) and axes_of(grid))):
        values = np.stack([piece.values for piece in policy], axis=1)
        return values if old is grid else prolonged(old, values, grid)
    states = domain.states(grid.points)
    return np.stack([earlier.stored(policy, states, index) for index in range(len(policy))], axis=1)


def _first_product(problem: HJBProblem, options: Options) -> Grid:
    axes = [even_axis(level) for level in np.broadcast_to(options.level, len(problem.space.states)).tolist()]
    count = math.prod(map(len, axes))
    if count > (options.max_points or count):
        raise ValueError(
            f"the product grid of level {options.level} has {count:,} points, more than max_points={options.max_points}"
        )
    check_memory(2000 * count * len(problem.space.chain), f"a product grid of {count:,} points", "lower the level")
    return product_grid(Grid(*problem.space.domain.box, 1, degree=options.degree), axes)


def full_in(grid: Grid, dim: int, level: int) -> Grid:
    """With every point up to `level` on each line in this dimension."""
    check_point_count(len(grid) * (2 ** (level - 1) + 1))
    limits = np.where(np.arange(grid.dimensions) == dim, level, 60)
    for _ in range(level - 1):
        directions = np.broadcast_to(np.arange(grid.dimensions) == dim, (len(grid), grid.dimensions))
        grid = grid.refined(np.ones(len(grid), dtype=bool), limits, directions)
    return grid


def coarser_grid(problem: HJBProblem, grid: Grid) -> Grid:
    """With about twice the spacing everywhere."""
    if (axes := axes_of(grid)) is not None:
        return product_grid(grid, halved(axes))
    if not problem.structure.full:
        kept = grid.has_children() | (grid.levels <= 2)
        for column, lines in zip(places_of(grid).T, Hierarchy(grid).lines, strict=True):
            kept[lines.rows] &= ~is_finest(column[lines.rows])
        return grid.subset(kept).with_ancestors()
    places, kept, centred = places_of(grid), np.ones(len(grid), dtype=bool), np.ones(len(grid), dtype=bool)
    for dim, level in problem.structure.full:
        kept &= places[:, dim] % (ONE >> max(level - 2, 1)) == 0
        centred &= places[:, dim] == ONE // 2
    others = np.delete(places, [dim for dim, _ in problem.structure.full], axis=1)
    owners = np.unique(others, axis=0, return_inverse=True)[1].ravel()
    levels = np.zeros(owners.max() + 1, dtype=np.int64)  # of each point of the sparse grid in the other states
    levels[owners[centred]] = grid.levels[centred]
    return grid.subset(kept & (levels[owners] < max(levels.max(), 3)))


def fuller_grid(grid: Grid, attempt: int, options: Options) -> Grid | None:
    """The full grid to start again from, since there the scheme is monotone. None if it is too large."""
    budget = min(1200 * 4 ** (attempt - 1), options.max_points or _FULLEST)
    level = 1 + int(np.log2(max(budget ** (1 / grid.dimensions) - 1, 1)))
    if level < 3 or attempt > 3:
        return None
    return product_grid(grid, [even_axis(min(level, options.max_level))] * grid.dimensions)


def as_product(options: Options, values: FloatArray) -> Options:
    """Options that refine a product grid about as far as these would a sparse one, where V has such values."""
    if options.criterion == "product" or callable(options.criterion):
        return options
    unit = 1.0 if options.criterion in RELATIVE_CRITERIA else value_spread(values)
    refine = options.refine and float(f"{options.refine / unit / _STRICTER:.0e}")
    return replace(options, criterion="product", refine=refine, max_points=options.max_points or _FULLEST)


class Adaptation:
    """Adds the children of large surpluses with all their ancestors, and drops small ones.

    A point is dropped at most once. If it comes back it stays, so the grid cannot cycle.
    """

    def __init__(self, regular: Grid, options: Options) -> None:
        self._regular, self._options = regular, options
        self._dropped: Grid | None = None
        self._small_steps = 0

    def following(self, grid: Grid, outputs: FloatArray, scales: FloatArray) -> Grid:
        """The same object if nothing is to be added. Both arrays are (n, Markov states, outputs), with V first."""
        options = self._options
        if options.criterion == "product":
            budget = options.max_points or math.inf
            finer = refined_product(grid, outputs, scales, options.refine or 0, options.max_level, budget)
            if len(finer) < _WORTHWHILE * len(grid):  # a small grid may yet be closing in on a kink
                self._small_steps += 1
                return finer if len(grid) < _CHEAP and self._small_steps <= _MOST_SMALL_STEPS else grid
            return finer
        fitted = self._fitted(grid, outputs, scales)
        finer = refine_by_surplus(fitted, options)
        if self._dropped is not None:
            finer = finer.subset((self._dropped.find(finer) < 0) | (grid.find(finer) >= 0))
        finer = self._within_budget(grid, finer.with_ancestors())
        if len(finer) == len(grid):
            return grid
        return finer if options.refine is None or callable(options.criterion) else self._coarsened(finer, fitted)

    def shortfall(self, grid: Grid, outputs: FloatArray, scales: FloatArray, space: StateSpace) -> Shortfall | None:
        """Whether a limit ended the refinement."""
        options = self._options
        if not options.refine or callable(options.criterion):
            return None
        if options.criterion != "product":
            return shortfall([self._fitted(grid, outputs, scales)], replace(options, criterion="surplus"), space)
        miss, dim = largest_miss(grid, outputs, scales)
        limit = "max_points" if 2 * len(grid) > (options.max_points or math.inf) else "max_level"
        if miss <= options.refine or (limit == "max_level" and grid.levels.max() < options.max_level):
            return None
        message = (
            f"{limit}={getattr(options, limit)} ended the refinement before refine={options.refine:g} was met: "
            f"an error of {miss:.2g} is left along {space.states.names[dim]}; raise {limit}, or refine"
        )
        return Shortfall(message, miss > _FAR * options.refine)

    def _fitted(self, grid: Grid, outputs: FloatArray, scales: FloatArray) -> Interpolant:
        fitted = grid.fit(outputs[:, :, 0])
        relative = self._options.criterion == "relative"
        return Interpolant(grid, fitted.surpluses / scales[:, :, 0]) if relative else fitted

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
