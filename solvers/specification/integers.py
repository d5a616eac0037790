"""Grids for states that stay on whole numbers.

Along such a state, a grid's box is a power of 2 wide, so its points are whole numbers down to some level. Finer points
are left out, and so are those past the state's upper bound that no number within it is interpolated from.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.limits import MAX_TOTAL_LEVEL
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.specification.domain import Domain

_rows: WeakKeyDictionary[Grid, IntArray] = WeakKeyDictionary()


def on_integers(grid: Grid, domain: Domain) -> Grid:
    """Without the points that are of no use."""
    if not domain.integers:
        return grid
    offsets = (grid.points - domain.lower)[:, domain.whole]
    steps = offsets.round().astype(np.int64)
    reach = np.where(steps == np.ptp(domain.grid_box, axis=0)[domain.whole], steps // 2, steps & -steps)
    useful = ((np.abs(offsets - steps) < 1e-9) & (steps - reach < domain.counts - 1)).all(axis=1)
    return grid if useful.all() else grid.subset(useful)


def integer_grid(domain: Domain, levels: IntArray, degree: int) -> Grid:
    """The useful points of a regular grid, which may itself be far too large to build."""
    grid = Grid(*domain.grid_box, level=1, degree=degree)
    limits = np.where(domain.whole, np.minimum(levels, depths(domain)), levels)
    for level in range(1, min(int(levels.max()), MAX_TOTAL_LEVEL)):
        directions = levels_along(grid) < limits
        grid = on_integers(grid.refined(grid.levels == level, MAX_TOTAL_LEVEL, directions), domain)
    return grid


def depths(domain: Domain) -> IntArray:
    """The level in each dimension at which a grid has every whole number."""
    return 1 + np.log2(np.where(domain.whole, np.ptp(domain.grid_box, axis=0), 1)).round().astype(np.int64)


def levels_along(grid: Grid) -> IntArray:
    """Each point's level in each dimension, (n, d)."""
    offsets, dims, own, _ = grid.sparse_coordinates()
    levels = np.ones((len(grid), grid.dimensions), dtype=np.int64)
    levels[np.repeat(np.arange(len(grid)), np.diff(offsets)), dims] = own
    return levels


def has_every_state(grid: Grid, domain: Domain) -> bool:
    """Whether all states are whole numbers, and the grid has each combination of them."""
    return bool(
        domain.whole.all() and len(grid) >= np.prod(domain.counts, dtype=float) and _rows_of(grid, domain).min() >= 0
    )


def by_lookup(piece: Interpolant, domain: Domain) -> Callable[[FloatArray], FloatArray]:
    """The same function, for a grid that has every state. It interpolates only between them, and beyond."""
    values = piece.values[_rows_of(piece.grid, domain)]

    def look_up(states: FloatArray) -> FloatArray:
        others = np.flatnonzero((states != domain.clipped(states.round())).any(axis=1))
        found = values.take(_places(states, domain), axis=0)
        found[others] = piece(states[others])
        return found

    return look_up


def _rows_of(grid: Grid, domain: Domain) -> IntArray:
    """For each combination, the grid's row or -1."""
    if grid not in _rows:
        inside = np.flatnonzero((grid.points <= domain.upper).all(axis=1))
        _rows[grid] = np.full(np.prod(domain.counts), -1)
        _rows[grid][_places(grid.points[inside], domain)] = inside
    return _rows[grid]


def _places(states: FloatArray, domain: Domain) -> IntArray:
    steps = (states - domain.lower).round().astype(np.int64)
    return np.asarray(np.ravel_multi_index(tuple(steps.T), tuple(domain.counts), mode="clip"))
