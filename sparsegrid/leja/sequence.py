"""Leja points in one dimension, and the Newton polynomials on them, in the unit interval.

Each Leja point is as far as it can be from those before it: it maximizes the product of the distances, times the square
root of the weight (Narayan and Jakeman 2014). Polynomial n has degree n, is 1 at point n, and is 0 at those before.

The search is over a fixed list of binary fractions and uses only + - * /, which every machine rounds alike. So the
points are the same everywhere, to the last bit. They are part of the file format.
"""

from functools import cache

import numpy as np

from sparsegrid.arrays import FloatArray, read_only

WEIGHTS = ("uniform", "extended", "normal")
DEVIATIONS = 4  # under the normal weight, from the centre of the box to its edge


@cache
def leja_points(weight: str, count: int) -> FloatArray:
    """The first `count` points. Under the normal weight the later ones lie outside [0, 1]."""
    if weight != "normal":
        candidates = np.arange(1 << 15, -(1 << 15) - 1, -1) / (1 << 15)
        merit, edge = np.ones(len(candidates)), 1
    else:
        candidates = np.arange(24 << 10, -(24 << 10) - 1, -1) / (1 << 10)
        merit, edge = 1 - candidates * candidates / (4 << 24), DEVIATIONS
        for _ in range(24):  # exp(-x² / 4), without the maths library, whose last bit differs between machines
            merit *= merit
    points = [0.0]
    while len(points) < count:
        merit *= np.abs(candidates - points[-1])
        points.append(candidates[np.argmax(merit)])
    return read_only(0.5 + np.array(points) / (2 * edge))


@cache
def recurrence(weight: str, degree: int) -> FloatArray:
    """(degree, 2): polynomial n + 1 is polynomial n times (u - row[n, 0]) * row[n, 1]."""
    points = leja_points(weight, degree + 1)
    sizes = np.array([np.prod(points[n] - points[:n]) for n in range(degree + 1)])
    return read_only(np.column_stack([points[:-1], sizes[:-1] / sizes[1:]]))


def polynomials(weight: str, degree: int, u: FloatArray) -> FloatArray:
    """Polynomials 0 to `degree` (columns) at `u` (rows)."""
    zeros, scales = recurrence(weight, degree).T
    return np.multiply.accumulate(np.column_stack([np.ones(len(u)), (u[:, None] - zeros) * scales]), axis=1)


def means(weight: str, degree: int, under: str, power: int = 1) -> FloatArray:
    """The mean of each polynomial to `power` (1 or 2), under the weight `under`. Gauss's rules make it exact."""
    places, weights = _gauss(under, degree + 1)
    return np.einsum("i,ij->j", weights, polynomials(weight, degree, places) ** power)


def orthonormal_parts(weight: str, degree: int) -> FloatArray:
    """Polynomials 0 to `degree` (rows) in terms of those that are orthonormal under their weight, up to their signs."""
    places, weights = _gauss(weight, degree + 1)
    return np.linalg.qr(np.sqrt(weights)[:, None] * polynomials(weight, degree, places))[1].T


def _gauss(weight: str, count: int) -> tuple[FloatArray, FloatArray]:
    if weight != "normal":
        nodes, weights = np.polynomial.legendre.leggauss(count)
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        nodes = nodes / DEVIATIONS
    return (1 + nodes) / 2, weights / weights.sum()
