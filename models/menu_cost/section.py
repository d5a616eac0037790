"""An interpolant along its first few states, with the others held fixed. That is far quicker to call."""

from typing import Any

import numpy as np
from scipy import sparse

from sparsegrid import Grid, Interpolant


class Sections:
    """Each basis function is a product, so the fixed states only weigh the surpluses."""

    def __init__(self, piece: Interpolant, free: int, outputs: int) -> None:
        self._grid, rows = _projected(piece.grid, slice(free))
        fixed, columns = _projected(piece.grid, slice(free, None))
        self._basis = Interpolant(fixed, np.eye(len(fixed)))
        places = ((outputs * rows[:, None] + np.arange(outputs)).ravel(), columns.repeat(outputs))
        self._surpluses = sparse.csr_array((piece.surpluses[:, :outputs].ravel(), places))

    def at(self, fixed: Any) -> Interpolant:
        surpluses = self._surpluses @ self._basis(fixed, outside="clip")
        return Interpolant(self._grid, surpluses.reshape(len(self._grid), -1))


def _projected(grid: Grid, kept: slice) -> tuple[Grid, Any]:
    """The grid's shadow in some dimensions, and the row in it of each point."""
    offsets, dims, levels, cells = grid.sparse_coordinates()
    whole = np.zeros((len(grid), grid.dimensions, 2), dtype=np.int64)
    whole[np.repeat(np.arange(len(grid)), np.diff(offsets)), dims] = np.column_stack([levels, cells])
    points, rows = np.unique(whole[:, kept], axis=0, return_inverse=True)
    used = points[..., 0] > 0
    offsets, (levels, cells) = np.append(0, used.sum(axis=1).cumsum()), points[used].T
    shadow = Grid.from_sparse_coordinates(
        grid.lower[kept], grid.upper[kept], offsets, used.nonzero()[1], levels, cells, grid.basis, grid.degree
    )
    return shadow, rows.ravel()
