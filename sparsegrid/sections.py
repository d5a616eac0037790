"""Evaluate at many queries that take only a few distinct values in some dimensions, which are called *fixed*.

Each basis function is a product, so the fixed coordinates only weigh the surpluses. Summing over them once leaves a
*section*: an interpolant in the other dimensions, which has far fewer subspaces to walk.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sparsegrid.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.grid import Grid
from sparsegrid.kernels._groups import grouped

_MOST_FIXED_POINTS = 1024  # their basis is a square table
_LARGEST_GROUP = 4096  # queries; a larger one is cut, so that threads can share it
_WEIGHTS_AT_ONCE = 1 << 20


class Sections:
    def __init__(self, grid: Grid, fixed: BoolArray) -> None:
        self._fixed, self._free = (np.flatnonzero(mask).astype(np.int32) for mask in (fixed, ~fixed))
        self._across, columns = _shadow(grid, self._fixed)
        self._along, rows = _shadow(grid, self._free)
        self._order = np.argsort(columns, kind="stable")
        self._rows, self._starts = rows[self._order], np.append(0, np.bincount(columns).cumsum())
        self._saved = grid.subspace_count - self._along.subspace_count
        count = len(self._across)
        self._basis = self._across.kernel(np.eye(count)) if count <= _MOST_FIXED_POINTS else None

    def save_work(self, queries: int, groups: int) -> bool:
        """Whether it is quicker so, for queries in that many groups. A section costs about one step for each point."""
        return self._basis is not None and queries * self._saved > 2 * groups * len(self._rows)

    def bind(self, surpluses: FloatArray) -> Callable[..., FloatArray]:
        """The interpolant with these (n, m) surpluses, as a function of finite, C-ordered queries (q, d)."""
        kernel = self._along.section_kernel(surpluses[self._order], self._rows, self._starts)
        basis = self._basis or self._across.kernel(np.eye(len(self._across)))

        def evaluate(queries: FloatArray, clip: bool = False) -> FloatArray:
            order, bounds = grouped(queries, self._fixed, _LARGEST_GROUP)
            values, size = np.empty((len(queries), surpluses.shape[1])), _WEIGHTS_AT_ONCE // len(self._across) + 1
            for some in (bounds[start : start + size + 1] for start in range(0, len(bounds) - 1, size)):
                weights = basis.evaluate(np.ascontiguousarray(queries[order[some[:-1]]][:, self._fixed]), clip)
                kernel.evaluate(queries, self._free, order, some, weights, clip, values)
            return values

        return evaluate


def _shadow(grid: Grid, kept: IntArray) -> tuple[Grid, IntArray]:
    """The grid seen in these dimensions alone, and the row in it of each point."""
    offsets, dims, levels, cells = grid.sparse_coordinates()
    whole = np.zeros((len(grid), grid.dimensions), dtype=np.int64)
    whole[np.repeat(np.arange(len(grid)), np.diff(offsets)), dims] = (levels.astype(np.int64) << 32) + cells
    points, rows = np.unique(whole[:, kept], axis=0, return_inverse=True)
    used = points > 0
    coordinates = np.append(0, used.sum(axis=1).cumsum()), used.nonzero()[1], *np.divmod(points[used], 1 << 32)
    shadow = Grid.from_sparse_coordinates(grid.lower[kept], grid.upper[kept], *coordinates, grid.basis, grid.degree)
    return shadow, rows.ravel().astype(np.int32)
