"""The Smolyak grid. Its points are those of a regular "boundary" grid, moved to the Chebyshev extrema."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsegrid.arrays import FloatArray, IntArray, as_levels
from sparsegrid.base import BASIS_NUMBERS, FlatGrid, Kernel, Packed, Paths
from sparsegrid.fitting import FittingGrid
from sparsegrid.fused.polynomial import PolynomialKernel
from sparsegrid.fused.trie import Trie, trie_of
from sparsegrid.grid import Grid
from sparsegrid.limits import MAX_SMOLYAK_LEVEL
from sparsegrid.smolyak.transforms import Transforms


class SmolyakGrid(FittingGrid):
    """Chebyshev polynomials on nested extrema, for smooth functions. It is immutable.

    An interpolant's `surpluses` are its Chebyshev coefficients.

    Parameters
    ----------
    lower, upper : array_like, (d,)
        The corners of the box.
    level : int or array_like
        Level l in one dimension has 2^(l-1) + 1 points, and the polynomials up to degree 2^(l-1). Levels combine as in
        `Grid`, so one level for each dimension gives the anisotropic grid of Judd, Maliar, Maliar and Valero (2014).

    Examples
    --------
    >>> f = SmolyakGrid([-1], [1], level=3).fit(lambda x: x[:, 0] ** 4)
    >>> f([[0.5], [2]]).round(12).tolist()  # beyond the box, it follows the tangent
    [0.0625, 5.0]
    """

    kind = basis = "smolyak"
    degree = 1  # of no meaning here; the kernels ask every grid for one

    def __init__(self, lower: ArrayLike, upper: ArrayLike, level: ArrayLike = 3) -> None:
        super().__init__(lower, upper)
        self._levels = as_levels(level, self.dimensions, highest=MAX_SMOLYAK_LEVEL)
        self._even = Grid(np.zeros(self.dimensions), 1, self._levels)

    def __len__(self) -> int:
        return len(self._even)

    def __repr__(self) -> str:
        return f"<SmolyakGrid of {len(self):,} points in {self.dimensions} dimension(s)>"

    def points_at(self, rows: ArrayLike | slice) -> FloatArray:
        even = self._even.points_at(rows)
        points = self._lower + (1 + np.sin(np.pi * (even - 0.5))) / 2 * (self._upper - self._lower)
        return np.where(even == 1, self._upper, points)

    def sparse_degrees(self) -> tuple[IntArray, IntArray, IntArray]:
        """Polynomial i has `degrees[offsets[i]:offsets[i + 1]]` in those `dims`, and degree 0 in the others."""
        offsets, dims, levels, cells = self._even.sparse_coordinates()
        return offsets, dims, np.where(levels == 2, 1, (1 << (levels.astype(np.int32) - 2)) + 1) + cells

    def hierarchize(self, values: FloatArray) -> FloatArray:
        return self._transforms.coefficients(values)

    def dehierarchize(self, surpluses: FloatArray) -> FloatArray:
        return self._transforms.values(surpluses)

    def support_volumes(self) -> FloatArray:
        offsets, _, degrees = self.sparse_degrees()
        volumes = np.ones(len(self))
        means = np.where(degrees % 2, 0.0, 1 / (1 - np.maximum(degrees, 2.0) ** 2))
        np.multiply.at(volumes, np.repeat(np.arange(len(self)), np.diff(offsets)), means)
        return volumes

    def unit_weights(self) -> FloatArray:
        return self._transforms.transposed(self.support_volumes()[:, None])[:, 0]

    def kernel(self, surpluses: FloatArray) -> Kernel:
        return PolynomialKernel(self._trie, surpluses, self._upper)

    def paths(self) -> Paths:
        offsets, dims, degrees = self.sparse_degrees()
        return Paths(BASIS_NUMBERS.index(self.basis), self.degree, offsets, dims, degrees + 1, None)

    def flat(self) -> FlatGrid:
        """Each polynomial is a subspace of one point."""
        (offsets, dims, degrees), each = self.sparse_degrees(), np.arange(len(self) + 1)
        last = offsets[2:] - 1
        entries = np.vstack([[0, -1, 0], np.column_stack([self._line_centres()[last], dims[last], degrees[last]])])
        return FlatGrid(BASIS_NUMBERS.index(self.basis), self.degree, entries, each, each, each, None)

    def pack(self) -> Packed:
        return {}, {"lower": self._lower, "upper": self._upper, "level": self._levels}

    @classmethod
    def unpack(cls, metadata: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> SmolyakGrid:
        return cls(arrays["lower"], arrays["upper"], arrays["level"])

    @cached_property
    def _trie(self) -> Trie:
        return trie_of(self, np.ones(self.dimensions, bool))

    @cached_property
    def _transforms(self) -> Transforms:
        (offsets, dims, degrees), centres = self.sparse_degrees(), self._line_centres()
        rows = np.repeat(np.arange(len(self)), np.diff(offsets))
        _, line, counts = np.unique(dims * np.int64(len(self)) + centres, return_inverse=True, return_counts=True)
        order = np.lexsort((degrees, line, counts[line], dims))
        groups = np.split(order, 1 + np.flatnonzero(np.diff(dims[order]) | np.diff(counts[line[order]])))
        entries = [group.reshape(-1, counts[line[group[0]]]) for group in groups if len(group)]
        return Transforms([np.column_stack([centres[each[:, 0]], rows[each]]) for each in entries])

    def _line_centres(self) -> IntArray:
        """For each entry of `sparse_degrees`, the row that has degree 0 there and is otherwise the same."""
        offsets, _, levels, _ = self._even.sparse_coordinates()
        parents = self._even.parent_rows()
        centres, place = parents.copy(), np.arange(len(levels)) - np.repeat(offsets[:-1], np.diff(offsets))
        for level in range(3, self._levels.max() + 1):
            own = levels == level
            centres[own] = centres[offsets[parents[own]] + place[own]]
        return centres
