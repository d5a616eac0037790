"""The lines of a grid: in one dimension, the sets of points that differ in that dimension alone.

Along a line the interpolant is piecewise linear. Its pieces, from one end of the box to the other, are *segments*: a
line of k points has k + 1, and the outer one has no length where a point lies on a face. Every stencil is a weighted
sum of the slopes of a few segments. Taking those from the surpluses, and not from values, loses no digits.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsegrid.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.limits import MAX_LEVEL

Matrix = Any  # a SciPy sparse array

ONE = 1 << MAX_LEVEL  # the width of the box, in the whole numbers that give places along a line

# The columns of a point's weights: four successive segments, with the point in their middle, and the point's value.
FAR_LEFT, LEFT, RIGHT, FAR_RIGHT, VALUE = range(5)


class Lines:
    """Arrays are in *line order*: line by line, left to right. Matrices are in the order of the grid's points."""

    def __init__(self, labels: IntArray, places: IntArray, levels: IntArray, basis: str, width: float) -> None:
        """Points with the same label share a line. `places` run from 0 to ONE."""
        self.rows = np.lexsort((places, labels))
        labels, self._places, self._levels = labels[self.rows], places[self.rows], levels[self.rows]
        self._basis, self._unit = basis, width / ONE
        self.first: BoolArray = np.concatenate([[True], labels[1:] != labels[:-1]])
        self.last: BoolArray = np.append(self.first[1:], True)
        self._line = np.cumsum(self.first) - 1
        self._reach = ONE >> (np.maximum(self._levels - 1, 1) if basis == "boundary" else self._levels)
        self._leftmost, self._rightmost = self._find(-1), self._find(1)  # of the points in each point's support
        # Whether a point of the line stands at each end of the support. If not, that end is an end of the box.
        self._has_left = self._places[self._leftmost] == np.maximum(self._places - self._reach, 0)
        self._has_right = self._places[self._rightmost] == np.minimum(self._places + self._reach, ONE)

    def has_all_ancestors(self) -> bool:
        bounded = (self._levels > 2) & (self._basis == "boundary")
        left = self._has_left | (~bounded & (self._places <= self._reach))
        right = self._has_right | (~bounded & (self._places + self._reach >= ONE))
        return bool((left & right).all())

    def on_face(self, side: int) -> BoolArray:
        """Side 0 is the lower face, and 1 the upper."""
        return self._places == side * ONE

    def ends(self, side: int) -> BoolArray:
        """The points at which a face's condition applies: those on it or, in a basis without any, the outermost."""
        return self.on_face(side) if self._basis == "boundary" else (self.first, self.last)[side]

    @cached_property
    def lengths(self) -> FloatArray:
        """The lengths (2, n) of the segments left and right of each point; beyond a face, the finest next to it."""
        gaps = np.diff(self._places, prepend=0, append=0)
        lengths = np.array(
            [np.where(self.first, self._places, gaps[:-1]), np.where(self.last, ONE - self._places, gaps[1:])]
        )
        for side in (0, 1):
            face = self.on_face(side)
            lengths[side, face] = lengths[1 - side, face].min(initial=ONE)
        return lengths * self._unit

    def links(self) -> tuple[IntArray, FloatArray]:
        """For each point above level 1, coarsest first: its row and those of two ancestors, (k, 3), and the weights
        (k, 2) that interpolate it from them."""
        own = np.flatnonzero(self._levels > 1)
        own = own[np.lexsort((self.rows[own], self._levels[own]))]  # so that a sweep goes through memory in order
        left, right, second_level = self._leftmost[own], self._rightmost[own], self._levels[own] == 2
        weights = 0.5 * np.column_stack([self._has_left[own], self._has_right[own]])
        lower_half = self._places[own] < ONE // 2
        if self._basis == "modified":  # the outermost points are extrapolated from their parent and grandparent
            low, high = ~self._has_left[own], ~self._has_right[own]
            left[low], weights[low] = self._rightmost[right[low]], (-0.5, 1.5)
            right[high], weights[high] = self._leftmost[left[high]], (1.5, -0.5)
        if self._basis != "interior":
            weights[second_level] = np.where(lower_half[second_level, None], [0.0, 1.0], [1.0, 0.0])
        return self.rows[np.column_stack([own, left, right])], weights

    def combine(self, weights: FloatArray) -> Matrix:
        """The matrix from surpluses along the lines to the weighted sums; `weights` is (n, 5), in line order."""
        return self._weigh(weights) @ self._features

    def plain(self, weights: FloatArray) -> Matrix:
        """The same matrix, but from the values at the points of each line. A line needs points on its faces."""
        count, inner = len(self.rows), np.flatnonzero(~self.first)
        segments, steepness = count + inner + self._line[inner], 1 / self.lengths[0, inner]
        entries = np.concatenate([np.ones(count), steepness, -steepness])
        places = (np.r_[:count, segments, segments], np.r_[:count, self.rows[inner], self.rows[inner - 1]])
        return self._weigh(weights) @ sparse.csr_array((entries, places), shape=self._features.shape)

    def _weigh(self, weights: FloatArray) -> Matrix:
        ranks, which = np.divmod(np.flatnonzero(weights), weights.shape[1])
        rows = self.rows[ranks]
        slopes = len(self.rows) + ranks + self._line[ranks] - 1 + which  # four weights are of those, and one of V
        entries = (weights[ranks, which], (rows, np.where(which == 4, rows, slopes)))
        return sparse.csr_array(entries, shape=(len(self.rows), self._features.shape[0]))

    @cached_property
    def values(self) -> Matrix:
        """The matrix from surpluses along the lines to values: it dehierarchizes in this dimension."""
        basis, points = _ranges(self._leftmost, self._rightmost + 1)
        distances = self._places[points] - self._places[basis]
        rising, falling = self._steepness
        return self._matrix(1 + distances * np.where(distances < 0, rising[basis], falling[basis]), points, basis)

    @cached_property
    def _features(self) -> Matrix:
        """From surpluses to the values, and below them the slopes of the segments."""
        count, line = len(self.rows), self._line
        start, stop = self._leftmost + line + self._has_left, self._rightmost + line + 2 - self._has_right
        basis, segments = _ranges(start, stop)
        rising, falling = self._steepness
        slopes = np.where(segments <= basis + line[basis], rising[basis], falling[basis]) / self._unit
        kept = slopes != 0
        entries = (slopes[kept], (segments[kept], self.rows[basis[kept]]))
        return sparse.vstack([self.values, sparse.csr_array(entries, shape=(count + line[-1] + 1, count))], "csr")

    @cached_property
    def _steepness(self) -> tuple[FloatArray, FloatArray]:
        """Each basis function's slope left and right of its point, per unit of `places`."""
        slope = ((self._levels > 1) | (self._basis == "interior")) / self._reach
        if self._basis != "modified":
            return slope, -slope
        return np.where(self._has_left, slope, -slope), np.where(self._has_right, -slope, slope)

    def _matrix(self, entries: FloatArray, points: IntArray, basis: IntArray) -> Matrix:
        kept = entries != 0
        places = (self.rows[points[kept]], self.rows[basis[kept]])
        return sparse.csr_array((entries[kept], places), shape=(len(self.rows),) * 2)

    def _find(self, direction: int) -> IntArray:
        start = self._line * (2 * ONE)
        ends = start + np.clip(self._places + direction * self._reach, 0, ONE)
        return np.searchsorted(start + self._places, ends, "left" if direction < 0 else "right") - (direction > 0)


def _ranges(starts: IntArray, stops: IntArray) -> tuple[IntArray, IntArray]:
    """All pairs (i, k) with starts[i] <= k < stops[i]."""
    counts = stops - starts
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (stops - np.cumsum(counts))[owners]
