"""A grid seen one dimension at a time: its lines, and piecewise-linear hierarchization in all dimensions but one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsegrid.arrays import FloatArray, IntArray
from sparsegrid.compiled import require
from sparsegrid.differences.lines import ONE, Lines, Matrix
from sparsegrid.grid import Grid
from sparsegrid.threads import thread_count

_sweeps = require("sparsegrid.differences._sweeps")

ALL = -1  # as the dimension to skip: none
_LANES: int = _sweeps.LANES
_THREADED_FROM = 1 << 18  # numbers


class Hierarchy:
    def __init__(self, grid: Grid) -> None:
        self.size = len(grid)
        self.lines = _lines(grid)
        if not all(lines.has_all_ancestors() for lines in self.lines):
            raise ValueError("differences need every ancestor of every point; use grid.with_ancestors()")
        links, weights = zip(*(lines.links() for lines in self.lines), strict=True)
        self._starts = np.cumsum([0, *map(len, links)], dtype=np.int64)
        self._links, self._weights = np.concatenate(links).astype(np.intc), np.concatenate(weights)

    def hierarchize(self, values: FloatArray, skip: ArrayLike = ALL) -> FloatArray:
        """A new array. `values` is (n, m) or (n,); with one `skip` for each of several, (count, n, m)."""
        return self._sweep(np.array(values, dtype=np.float64, order="C"), skip, True)

    def dehierarchize(self, surpluses: FloatArray, skip: ArrayLike = ALL, in_place: bool = False) -> FloatArray:
        return self._sweep(surpluses if in_place else np.array(surpluses, dtype=np.float64, order="C"), skip, False)

    def hierarchization(self, dim: int) -> Matrix:
        """The matrix that hierarchizes in one dimension."""
        part = slice(self._starts[dim], self._starts[dim + 1])
        links, own = self._links[part], np.arange(self.size)
        entries = np.concatenate([np.ones(self.size), -self._weights[part].ravel()])
        places = (np.concatenate([own, links[:, 0].repeat(2)]), np.concatenate([own, links[:, 1:].ravel()]))
        return sparse.csr_array((entries, places), shape=(self.size, self.size))

    def _sweep(self, arrays: FloatArray, skip: ArrayLike, hierarchize: bool) -> FloatArray:
        skipped = np.asarray(skip, dtype=np.int64).reshape(-1)
        stacked = arrays.reshape(len(skipped), self.size, -1)
        _sweeps.sweep(stacked, skipped, self._starts, self._links, self._weights, hierarchize)
        return arrays


class WeightedSum:
    """Of several operators. Each is a square matrix on the surpluses, and then dehierarchizes in all dimensions but
    one. The matrices are in `stack`, one below the other. No operator's own result is ever whole in memory."""

    def __init__(self, hierarchy: Hierarchy, stack: Matrix, skip: IntArray) -> None:
        self._size, self._groups, entries = hierarchy.size, -(-len(skip) // _LANES), stack.tocoo()
        operators, rows = np.divmod(entries.row.astype(np.int64), self._size)
        ends = np.searchsorted(operators, _LANES * np.arange(self._groups + 1))
        order = np.argsort(operators // _LANES * self._size + rows, kind="stable")
        skipped = np.resize(skip, (self._groups, 1, _LANES))
        moves = (skipped != np.arange(len(hierarchy.lines))[:, None]).astype(np.float64)
        targets = (_LANES * rows + operators % _LANES)[order]
        self._matrices = ends, targets, entries.col[order].astype(np.intc), entries.data[order], moves
        self._links = hierarchy._starts, hierarchy._links, hierarchy._weights

    def times(self, factors: FloatArray) -> Callable[[FloatArray], tuple[FloatArray, FloatArray]]:
        """For factors (operators, n, m): a function from surpluses (n, m) to the sum, and to the first result."""
        grouped = np.zeros((factors.shape[2], self._groups, self._size, _LANES))
        for group in range(self._groups):
            own = factors[group * _LANES : (group + 1) * _LANES]
            grouped[:, group, :, : len(own)] = own.T
        threads = min(thread_count(), len(grouped) * self._groups) if grouped.size >= _THREADED_FROM else 1

        def apply(surpluses: FloatArray) -> tuple[FloatArray, FloatArray]:
            columns = np.ascontiguousarray(surpluses.T)
            sums, first = _sweeps.weighted_sums(*self._matrices, *self._links, columns, grouped, threads)
            return sums.sum(axis=1).T, first.T

        return apply


def _lines(grid: Grid) -> list[Lines]:
    offsets, dims, levels, cells = grid.sparse_coordinates()
    dims, levels, cells = dims.astype(np.int64), levels.astype(np.int64), cells.astype(np.int64)
    if grid.basis == "boundary":
        places = np.where(levels == 2, cells * ONE, (2 * cells + 1) * (ONE >> (levels - 1)))
    else:
        places = (2 * cells + 1) * (ONE >> levels)
    rows = np.repeat(np.arange(len(grid)), np.diff(offsets))
    # A point's label is the sum of a hash of each coordinate, so leaving one out labels its line in that dimension.
    hashes = _hash(dims * (2 * ONE) + places + 1)
    totals = np.zeros(len(grid), dtype=np.uint64)
    np.add.at(totals, rows, hashes)
    found = []
    for dim, width in enumerate(grid.upper - grid.lower):
        own = np.flatnonzero(dims == dim)
        labels, line_places, line_levels = totals.copy(), np.full(len(grid), ONE // 2), np.ones(len(grid), np.int64)
        labels[rows[own]] -= hashes[own]
        line_places[rows[own]], line_levels[rows[own]] = places[own], levels[own]
        found.append(Lines(labels, line_places, line_levels, grid.basis, width))
    return found


def _hash(numbers: IntArray) -> IntArray:
    """The finalizer of SplitMix64 (Steele, Lea and Flood 2014): 64 well-mixed bits for each number."""
    bits = numbers.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
