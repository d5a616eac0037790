"""Between values and Chebyshev coefficients, one dimension at a time.

Order the nested extrema of a line by level. The matrix V of polynomials at points then factors into a part that is
block lower triangular (values to hierarchical surpluses, H) and one that is block upper triangular (surpluses to
coefficients, C): V^-1 = C H. A Smolyak grid holds all ancestors of its points, so H can be applied along every line of
every dimension, and then C. No matrix is larger than the longest line.
"""

from functools import cached_property

import numpy as np

from sparsegrid.arrays import FloatArray, IntArray

Lines = list[IntArray]  # each (lines, points): the rows of lines of one dimension and one length, coarsest point first


class Transforms:
    """Each method takes a table (n, m), and gives a new one."""

    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        self._size = max((rows.shape[1] for rows in lines), default=1)

    def coefficients(self, values: FloatArray) -> FloatArray:
        return self._apply(values, *self._factors)

    def values(self, coefficients: FloatArray) -> FloatArray:
        (to_surpluses, to_coefficients), polynomials = self._factors, _polynomials(self._size)
        return self._apply(coefficients, to_surpluses @ polynomials, polynomials @ to_coefficients)

    def transposed(self, weights: FloatArray) -> FloatArray:
        """The weights on values that give the same sum as these weights on coefficients."""
        return self._apply(weights, *(factor.T for factor in reversed(self._factors)))

    def _apply(self, table: FloatArray, *matrices: FloatArray) -> FloatArray:
        table = table.copy()
        with np.errstate(all="ignore"):  # the caller looks for NaN
            for matrix in matrices:
                for rows in self._lines:
                    # Not a BLAS product, whose rounding would depend on the number of columns.
                    table[rows] = _times(matrix[: rows.shape[1], : rows.shape[1]], table[rows])
        return table

    @cached_property
    def _factors(self) -> tuple[FloatArray, FloatArray]:
        polynomials = _polynomials(self._size)
        to_surpluses, to_coefficients = np.eye(self._size), np.zeros((self._size, self._size))
        start, stop = 0, 1
        while stop <= self._size:
            inverse, following = _inverse(polynomials[:stop, :stop]), max(2 * stop - 1, 3)
            to_coefficients[:stop, start:stop] = inverse[:, start:]
            to_surpluses[stop:following, :stop] = -polynomials[stop:following, :stop] @ inverse
            start, stop = stop, following
        return to_surpluses, to_coefficients


def _times(matrix: FloatArray, lines: FloatArray) -> FloatArray:
    result = np.zeros_like(lines)
    for point, column in enumerate(matrix.T):
        result += column[:, None] * lines[:, point, None]
    return result


def _polynomials(size: int) -> FloatArray:
    """T_0 to T_(size - 1) (columns) at the first `size` extrema (rows)."""
    places = [0.5, 0.0, 1.0]
    while len(places) < size:
        places.extend((np.arange(len(places) - 1) + 0.5) / (len(places) - 1))
    return np.cos(np.pi * (np.outer(1 - np.array(places[:size]), np.arange(size)) % 2))


def _inverse(polynomials: FloatArray) -> FloatArray:
    """By discrete orthogonality, in which the two ends, and the first and last degree, count half."""
    size = len(polynomials)
    if size == 1:
        return polynomials
    inverse = polynomials.T * (2 / (size - 1))
    inverse[:, 1:3] /= 2
    inverse[[0, -1]] /= 2
    return inverse
