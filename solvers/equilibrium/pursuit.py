"""Matching pursuit: choose the basis functions that remove the most of a misfit, which is known at sample states."""

import heapq
from itertools import pairwise
from typing import Any

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.solvers.arrays import FloatArray, IntArray

_POWER = 2  # of the misfit: 1 would serve the mean error alone, and a high power the largest

Support = tuple[IntArray, FloatArray]  # the states at which a basis function is not zero, and its values there


class Pursuit:
    def __init__(self, states: FloatArray, misfit: FloatArray, optimism: float) -> None:
        """`misfit` is (q, m), and the loss is the sum of a power of its absolute values.

        A surplus also counts in full on the share `optimism` of the states, since a sample misses narrow peaks.
        """
        self._states, self._optimism = states, optimism
        self._misfit: Any = misfit.astype(np.float32)  # single precision is enough to rank, and twice as fast
        self._loss = self._losses(self._misfit)
        self._factors: dict[tuple[int, ...], FloatArray] = {}

    def best(self, grid: Grid, surpluses: FloatArray, costs: FloatArray, count: int) -> list[int]:
        """Take the `count` functions with the most gain for their cost, in order."""
        supports = self._supports(grid)

        def ratio(row: int) -> float:
            return (self._gain(supports[row], surpluses[row]) + self._unseen_gain(surpluses[row])) / costs[row]

        queue = [(-ratio(row), row) for row in range(len(grid))]
        chosen: list[int] = []
        heapq.heapify(queue)
        while queue and len(chosen) < count:
            row = heapq.heappop(queue)[1]
            now = ratio(row)  # afresh, since those taken meanwhile may overlap it
            if queue and -now > queue[0][0]:
                heapq.heappush(queue, (-now, row))
            else:
                self._take(supports[row], surpluses[row])
                chosen.append(row)
        return chosen

    def _gain(self, support: Support, surplus: FloatArray) -> float:
        return float(self._loss[support[0]].sum() - self._losses(self._left(support, surplus)).sum())

    def _unseen_gain(self, surplus: FloatArray) -> float:
        return float(self._optimism * len(self._states) * (np.abs(surplus) ** _POWER).sum())

    def _take(self, support: Support, surplus: FloatArray) -> None:
        left = self._left(support, surplus)
        self._misfit[support[0]], self._loss[support[0]] = left, self._losses(left)

    def _left(self, support: Support, surplus: FloatArray) -> Any:
        rows, values = support
        return self._misfit.take(rows, axis=0) - values[:, None] * surplus.astype(np.float32)

    @staticmethod
    def _losses(misfit: Any) -> Any:
        return np.abs(misfit) ** np.float32(_POWER) @ np.ones(misfit.shape[1], dtype=np.float32)

    def _supports(self, grid: Grid) -> list[Support]:
        offsets, *columns = grid.sparse_coordinates()
        entries, supports = list(zip(*(column.tolist() for column in columns), strict=True)), []
        for own in (entries[start:stop] for start, stop in pairwise(offsets)):
            if grid.basis == "interior" or not own:  # where level 1 is not the constant 1, it is a factor too
                own += [(dim,) for dim in set(range(grid.dimensions)) - {entry[0] for entry in own}]
            values = np.prod([self._factor(grid, *entry) for entry in own], axis=0)
            rows = np.flatnonzero(values != 0).astype(np.int32)
            supports.append((rows, values[rows]))
        return supports

    def _factor(self, grid: Grid, dim: int, *level_and_cell: int) -> FloatArray:
        """A one-dimensional basis function at the states."""
        if (dim, *level_and_cell) not in self._factors:
            levels, cells = level_and_cell[:1], level_and_cell[1:]
            coordinates = [0, len(levels)], [0] * len(levels), levels, cells
            line = Interpolant(
                Grid.from_sparse_coordinates(grid.lower[dim], grid.upper[dim], *coordinates, grid.basis, grid.degree),
                [1.0],
            )
            self._factors[dim, *level_and_cell] = line(self._states[:, dim : dim + 1]).astype(np.float32)
        return self._factors[dim, *level_and_cell]
