"""Choose among the children of the points whose surpluses are large."""

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.grid import Grid


def needed_directions(grid: Grid, large: BoolArray, probe_level: int) -> BoolArray:
    """In which dimensions each point should get children, (n, d).

    A surplus measures change in the dimensions in which its point is off the centre, so a large one needs those. Of
    any other dimension it says nothing. Points up to `probe_level` try them all. A later point takes one only if a
    parent of its own has a large child there: if the function has shown that it couples the dimensions.
    """
    points, dims, parents = _links(grid)
    directions = np.zeros((len(grid), grid.dimensions), bool)
    directions[points, dims] = True
    directions[grid.levels <= probe_level] = True
    linked = large[points] & (parents >= 0)
    points, dims, parents = points[linked], dims[linked], parents[linked]
    has_large_child = np.zeros_like(directions)
    has_large_child[parents, dims] = True
    firsts = np.flatnonzero(np.diff(points, prepend=-1))
    directions[points[firsts]] |= np.logical_or.reduceat(has_large_child[parents], firsts)
    return directions


def refined_within(
    grid: Grid,
    large: BoolArray,
    priorities: FloatArray,
    max_points: int,
    max_level: ArrayLike,
    directions: BoolArray | None = None,
) -> Grid:
    """`grid.refined(large, ...)`, but with `max_points` at most: first the children of the highest priorities.

    The grid grows by about half at most, so that the children of this step compete for what is left of the budget.
    """
    size = min(max_points, len(grid) + max(len(grid) // 2, 2 * grid.dimensions))
    order = np.flatnonzero(large)[np.argsort(-priorities[large], kind="stable")]
    chosen = np.zeros(len(grid), bool)
    count, finer = max((size - len(grid)) // (2 * grid.dimensions), 1), grid
    while len(finer) < size and not chosen[order].all():
        chosen[order[:count]] = True
        count, finer = 4 * count, grid.refined(chosen, max_level, directions)
    if len(finer) <= max(size, len(grid)):
        return finer
    rows = finer.find(grid)
    turns = np.full(len(finer) + 1, len(grid))  # the last is for a missing parent
    turns[rows[order]] = np.arange(len(order))
    points, _, parents = _links(finer)
    earliest = np.full(len(finer), len(grid))
    np.minimum.at(earliest, points, turns[parents])
    earliest[rows] = -1
    kept = np.zeros(len(finer), bool)
    kept[np.argsort(earliest, kind="stable")[:size]] = True
    return finer.subset(kept)


def _links(grid: Grid) -> tuple[IntArray, IntArray, IntArray]:
    """For each point and each dimension in which it has a parent: its row, the dimension, and the parent's or -1."""
    offsets, dims, _, _ = grid.sparse_coordinates()
    return np.repeat(np.arange(len(grid)), np.diff(offsets)), dims, grid.parent_rows()
