"""The regular grids that a solve passes through, from coarse to fine."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsegrid import Grid, Interpolant, SmolyakGrid
from sparsegrid.limits import check_memory
from sparsegrid.solvers.iteration.anderson import MEMORY
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.specification.space import StateSpace

_SMALL = 100  # a grid of this many points costs too little to need a coarser one
_SHRINKAGE = 4  # a coarser grid must be this many times smaller to pay for restarting the acceleration
_COPIES = 2 * MEMORY + 10  # of the values: Anderson's two rings, and the working copies


def default_level(dimensions: int, basis: str) -> int:
    """The highest whose grid is still solved in about a second, and at least 3."""
    most, level = 30 if basis == "smolyak" else 1200, 3
    while (
        dimensions < 20 and len(Grid(np.zeros(dimensions), 1, level + 1, basis.replace("smolyak", "boundary"))) <= most
    ):
        level += 1
    return level


def regular_grids(space: StateSpace, outputs: int, options: Options) -> list[Any]:
    """Coarsest first. The last is the grid of `options.level`."""

    def grid_up_to(level: int) -> Any:
        capped = np.minimum(options.level, level).tolist()
        if options.basis == "smolyak":
            return SmolyakGrid(space.lower, space.upper, level=capped)
        return Grid(space.lower, space.upper, level=capped, basis=options.basis, degree=options.degree)

    finest = int(np.max(options.level))
    grids = [grid_up_to(finest)]
    points = len(grids[0]) * len(space.chain)
    size = 8 * points * (2 * len(space.states) + _COPIES * outputs)
    check_memory(size, f"a solve on the {points:,} points of level {options.level}", "lower the level")
    if options.max_points is not None and len(grids[0]) > options.max_points:
        raise ValueError(
            f"level {options.level} has {len(grids[0]):,} points, more than max_points={options.max_points}"
        )
    for level in range(finest - 1, 2, -1):  # level 2 has no interactions, and often no fixed point
        if len(grids[0]) > _SMALL and _SHRINKAGE * len(coarser := grid_up_to(level)) <= len(grids[0]):
            grids.insert(0, coarser)
    return grids


def warm_grids(regular: Any, earlier: Sequence[Interpolant], options: Options) -> list[Any]:
    """Where a solve from an earlier policy begins. If it refines, it keeps those earlier points that it may have."""

    def joined(grid: Any) -> Any:
        alike = grid.kind == "local" and grid.basis == options.basis
        if not (
            options.adaptive and alike and np.array_equal([grid.lower, grid.upper], [regular.lower, regular.upper])
        ):
            return regular
        both = regular.union(grid.subset(grid.levels <= options.max_level))
        return both if options.max_points is None or len(both) <= options.max_points else regular

    return [joined(piece.grid) for piece in earlier]
