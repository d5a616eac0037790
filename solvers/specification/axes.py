"""The principal axes of a distribution of states: coordinates in which it is standard normal.

States that no shock hits get axes of their own. Their coordinates are then the same at every quadrature node, which the
kernel saves work by. The other axes follow the shocks, so that a node of a monomial rule moves only one of them.
"""

from itertools import pairwise

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.specification.domain import Frame

_THINNEST = 1e-4  # variance along an axis, against the states' own. States tied by an exact relation would leave none
_TIE = 1e-5  # variances this close count as equal


def principal_frame(mean: FloatArray, covariance: FloatArray, shocked: BoolArray, impact: FloatArray) -> Frame:
    """`impact` (d, shocks) is how one standard deviation of each shock moves tomorrow's positions."""
    spread = np.sqrt(covariance.diagonal())
    variances, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    correlation = (vectors * np.maximum(variances, _THINNEST)) @ vectors.T
    calm, matrix = ~shocked, np.zeros_like(correlation)
    own, across = correlation[np.ix_(calm, calm)], correlation[np.ix_(shocked, calm)]
    matrix[np.ix_(calm, calm)] = _eigenvectors(own).T @ _inverse_root(own)
    regression = across @ np.linalg.inv(own)
    whitening = _inverse_root(correlation[np.ix_(shocked, shocked)] - regression @ across.T)
    moves = whitening @ (impact / spread[:, None])[shocked]
    rows = _eigenvectors(moves @ moves.T).T @ whitening
    matrix[np.ix_(shocked, shocked)], matrix[np.ix_(shocked, calm)] = rows, -rows @ regression
    return Frame(mean, matrix / spread)


def following_rotation(frame: Frame, impact: FloatArray) -> FloatArray:
    """A rotation of the standard normal shocks, as rows, after which each moves one coordinate at most."""
    moves = frame.matrix @ impact
    lengths = np.linalg.norm(moves, axis=1)
    moving = lengths > 1e-7 * lengths.max(initial=0)
    directions = (moves[moving] / lengths[moving, None])[: impact.shape[1]]
    return np.linalg.qr(directions.T, mode="complete")[0].T


def _inverse_root(matrix: FloatArray) -> FloatArray:
    variances, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(variances)) @ vectors.T


def _eigenvectors(matrix: FloatArray) -> FloatArray:
    """Largest first, as columns. Among equal eigenvalues, rounding would choose them, so `_localized` does."""
    variances, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
    ends = 1 + np.flatnonzero(-np.diff(variances) > _TIE * variances[:-1] + 1e-12 * variances.max(initial=0))
    parts = [_localized(vectors[:, start:end], 0, len(matrix)) for start, end in pairwise([0, *ends, len(matrix)])]
    vectors = np.hstack(parts)
    if vectors.size:
        leading = (np.abs(vectors) > 0.3 * np.abs(vectors).max(axis=0)).argmax(axis=0)
        vectors = vectors * np.sign(vectors[leading, np.arange(len(matrix))])
    return vectors


def _localized(basis: FloatArray, start: int, stop: int) -> FloatArray:
    """An orthonormal basis of the same space, whose vectors involve few states: one half of them where they can.

    With many countries that are alike, each then lies along a few axes only, and few products of axes matter.
    """
    if basis.shape[1] < 2 or stop - start < 2:
        return basis
    middle = (start + stop) // 2
    shares, rotation = np.linalg.eigh(basis[start:middle].T @ basis[start:middle])
    basis, first, second = basis @ rotation, shares > 1 - 1e-8, shares < 1e-8
    halves = _localized(basis[:, first], start, middle), _localized(basis[:, second], middle, stop)
    return np.hstack([basis[:, ~(first | second)], *halves])
