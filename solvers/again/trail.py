"""The roots that were found last on one mesh, and the start that they predict for another calibration.

The start is a weighted sum of them. Its weights make the terms of Taylor's series about the new calibration as small as
they can be together. That is a polynomial along a line, and a plane through scattered points, with no degree to choose.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsegrid.solvers.again.calibrations import numbers, own_sizes
from sparsegrid.solvers.again.correctors import EXACT, Corrected, sizes_of
from sparsegrid.solvers.arrays import FloatArray

_MOST_ROOTS, _MOST_FLOATS = 32, 4_000_000
_FAR = 0.5  # a root that is further off, relative to the parameters' sizes, says nothing
_ROUNDING = 1e-14  # of the products of the offsets
_STEEP = 100.0  # a value that would move so many times as fast as the parameters has jumped, as to another peak


class Trail:
    def __init__(self, size: int) -> None:
        """For roots of so many values."""
        self._count = int(np.clip(_MOST_FLOATS // size, 2, _MOST_ROOTS))
        self.clear()

    def clear(self) -> None:
        self._roots: tuple[tuple[FloatArray, FloatArray], ...] = ()  # replaced as a whole, since threads may share it
        self._last: Corrected | None = None

    def add(self, parameters: Mapping[str, Any], root: Corrected) -> None:
        self._roots, self._last = (*self._roots, (numbers(parameters), root.values))[-self._count :], root

    def predicted(self, parameters: Mapping[str, Any], known: Mapping[str, Any], root: Corrected) -> Corrected | None:
        """From these roots, and the `root` at the `known` parameters. None if they add nothing to that one."""
        target, start = numbers(parameters), numbers(known)
        pairs = [(start, root.values)]
        pairs += [
            (place, values)
            for place, values in self._roots
            if values is not root.values and place.shape == target.shape
        ]
        if len(pairs) == 1 or start.shape != target.shape:
            return None
        sizes = np.maximum(own_sizes(target), own_sizes(start))
        offsets = (np.array([place for place, _ in pairs]) - target) / np.where(sizes > 0, sizes, 1.0)
        gaps = np.linalg.norm(offsets, axis=1)
        near = [index for index in np.argsort(gaps, kind="stable").tolist() if gaps[index] < _FAR]
        if near in ([], [0]):
            return None
        nearest = pairs[near[0]][1]
        move = np.zeros_like(nearest)
        for weight, index in zip(_weights(offsets[near])[1:], near[1:], strict=True):
            move += weight * (pairs[index][1] - nearest)
        move[~(np.abs(move) <= _STEEP * gaps[near[0]] * sizes_of(nearest))] = 0
        is_nearer = (last := self._last) is not None and last.values is pairs[-1][1] and gaps[-1] < gaps[0]
        return Corrected(nearest + move, [], (last if last and is_nearer else root).jacobian)


def _weights(offsets: FloatArray) -> FloatArray:
    """They sum to 1. A product of two rows' terms of order k, summed over k, is the matrix of the least squares."""
    products = np.expm1(offsets @ offsets.T)
    products[np.diag_indices_from(products)] += _ROUNDING * products.diagonal() + EXACT**2
    lengths = np.sqrt(products.diagonal())
    weights = np.linalg.solve(products / np.outer(lengths, lengths), 1 / lengths) / lengths
    return weights / weights.sum()
