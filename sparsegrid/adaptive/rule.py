"""The options of adaptive refinement: which grid follows an interpolant, and why none does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.adaptive.degrees import most_promising, raised_degrees
from sparsegrid.adaptive.selection import needed_directions, refined_within
from sparsegrid.arrays import BoolArray, FloatArray, IntArray, as_flag, as_floats, as_integer, as_levels, show_point
from sparsegrid.grid import Grid
from sparsegrid.interpolant import Interpolant
from sparsegrid.leja.grid import LejaGrid
from sparsegrid.limits import MAX_POINTS, MAX_TOTAL_LEVEL
from sparsegrid.thresholds import as_thresholds, compare, magnitudes, term_sizes

Criterion = Callable[[Interpolant], ArrayLike]


@dataclass(frozen=True)
class Stop:
    reason: str  # one of interpolant.STOPS
    warning: str | None = None


@dataclass(frozen=True)
class Rule:
    """`approximate` describes the options."""

    first_level: int
    thresholds: FloatArray
    max_levels: IntArray
    relative: bool
    directional: bool
    max_points: int | None
    criterion: Criterion | None

    @classmethod
    def checked(
        cls,
        dimensions: int,
        level: ArrayLike,
        refine: ArrayLike,
        max_level: ArrayLike,
        relative: bool,
        directional: bool,
        max_points: int | None,
        criterion: Criterion | None = None,
    ) -> Self:
        first_level = int(as_levels(level, dimensions).max())
        max_levels = as_levels(max_level, dimensions, "max_level", MAX_TOTAL_LEVEL)
        if first_level > max_levels.max():
            raise ValueError(f"level is {first_level}, above max_level={max_levels.max()}; refinement starts at level")
        thresholds = as_thresholds(refine, "refine")
        relative, directional = as_flag(relative, "relative"), as_flag(directional, "directional")
        if criterion is not None and not callable(criterion):
            raise ValueError(f"criterion is {criterion!r}; give a function of the interpolant")
        if criterion is not None and (thresholds.ndim or relative):
            raise ValueError("a criterion takes the place of `relative` and of a threshold for each output; drop one")
        if max_points is not None:
            max_points = as_integer(max_points, "max_points", 1, MAX_POINTS)
        return cls(first_level, thresholds, max_levels, relative, directional, max_points, criterion)

    def apply(self, f: Interpolant, values: FloatArray) -> Any:
        """The next grid, which is of the same kind, or a `Stop`."""
        grid = f.grid
        large, priorities = self._judge(f, values)
        # At the budget, ask for one more point, to learn whether any is wanted.
        finer = self._finer(grid, large, priorities, self.max_points and max(self.max_points, len(grid) + 1))
        if len(finer) == len(grid):
            return self._stop_at_level(f, large, priorities)
        if len(grid) == self.max_points:
            leaves = large & ~grid.has_children()
            where = _worst(f, leaves if leaves.any() else large, priorities)
            return Stop("max_points", f"refinement stopped at max_points={len(grid):,}, {where}; raise max_points")
        return finer

    def _finer(
        self, grid: Grid | LejaGrid, large: BoolArray, priorities: FloatArray, budget: int | None
    ) -> Grid | LejaGrid:
        if isinstance(grid, LejaGrid):
            finer = raised_degrees(grid, large, self.max_levels, self.directional)
            return finer if budget is None else most_promising(finer, np.where(large, priorities, 0), budget)
        directions = needed_directions(grid, large, self.first_level) if self.directional else None
        if budget is None:
            return grid.refined(large, self.max_levels, directions)
        return refined_within(grid, large, priorities, budget, self.max_levels, directions)

    def _judge(self, f: Interpolant, values: FloatArray) -> tuple[BoolArray, FloatArray]:
        """Which points to refine, and how urgently."""
        count = len(values)
        surpluses = term_sizes(f.grid, f.surpluses.reshape(count, -1))
        if self.relative:
            surpluses /= magnitudes(values)
        if self.criterion is None:
            return compare(surpluses, self.thresholds)
        answer = self.criterion(f)
        sizes = as_floats(answer, "the criterion's result")
        if sizes.shape != (count,):
            raise ValueError(
                f"criterion gave shape {sizes.shape}; give a number or a boolean for each of {count} points"
            )
        for row in np.flatnonzero(np.isnan(sizes))[:1]:
            raise ValueError(f"criterion gave NaN at the point {show_point(f.grid.points_at(row)[0])}")
        if np.asarray(answer).dtype == bool:
            return sizes > 0, surpluses.max(axis=1)
        return sizes >= self.thresholds, sizes

    def _stop_at_level(self, f: Interpolant, large: BoolArray, priorities: FloatArray) -> Stop:
        grid = f.grid
        paths = grid.paths()
        offsets, dims, levels = paths.offsets, paths.dims, paths.levels

        def reaching(limits: IntArray) -> BoolArray:
            reached = np.zeros(len(grid), bool)
            reached[np.searchsorted(offsets, np.flatnonzero(levels >= limits[dims]), "right") - 1] = True
            return reached

        top = self.max_levels.max()
        if (held := large & ((grid.levels >= top) | reaching(self.max_levels))).any():
            reason, advice = "max_level", "raise max_level or refine"
            limit = f"max_level={top if (self.max_levels == top).all() else self.max_levels.tolist()}"
        elif isinstance(grid, Grid) and (held := large & reaching(grid.finest_levels)).any():
            reason, advice = "resolution", "the function may jump or be unbounded there"
            limit = f"level {levels.max()}, the finest that the box allows"
        else:
            return Stop("tolerance")
        if grid.basis == "interior" and _beside_the_boundary(grid, np.argmax(np.where(held, priorities, -np.inf))):
            advice = "basis='interior' is zero on the boundary, so try 'boundary' or 'modified'"
        return Stop(reason, f"refinement stopped at {limit}, {_worst(f, held, priorities)}; {advice}")


def _worst(f: Interpolant, held: BoolArray, priorities: FloatArray) -> str:
    row = np.flatnonzero(held)[np.argmax(priorities[held])]
    return (
        f"before the tolerance: {held.sum():,} point(s) still need children, "
        f"most of all {show_point(f.grid.points_at(row)[0])} with a surplus of {np.abs(f.surpluses[row]).max():.3g}"
    )


def _beside_the_boundary(grid: Grid, row: np.intp) -> bool:
    """Whether the point is the outermost of its level, in the dimension in which its level is highest."""
    offsets, _, levels, cells = grid.sparse_coordinates()
    own = slice(offsets[row], offsets[row + 1])
    level, cell = max(zip(levels[own].tolist(), cells[own].tolist(), strict=True), default=(1, 0))
    return cell in (0, 2 ** (level - 1) - 1)
