"""A linear map from positions to a grid's coordinates, as frame.h reads it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import FloatArray

_ROUNDING = 1e-12  # of the box's width: a query this close to an axis counts as on it


@dataclass(frozen=True, eq=False)
class Frame:
    """The arrays of layout.h's `sg_frame`, which explains them."""

    centre: FloatArray
    matrix: FloatArray
    columns: FloatArray
    axes: FloatArray
    tolerance: FloatArray
    negligible: FloatArray


def build_frame(centre: ArrayLike, matrix: ArrayLike, span: FloatArray) -> Frame:
    centre, matrix, d = np.array(centre, float), np.array(matrix, float), len(span)
    if (centre.shape, matrix.shape) != ((d,), (d, d)):
        raise ValueError(f"a frame of shapes {centre.shape} and {matrix.shape} does not fit {d} dimensions")
    if not (np.isfinite(matrix).all() and np.isfinite(centre).all() and np.linalg.slogdet(matrix)[0]):
        raise ValueError("a frame must be finite, and its matrix must have an inverse")
    spare = np.append(matrix, np.zeros(8))  # a product reads whole groups of lanes
    tolerance = _ROUNDING / np.abs(matrix / span[:, None]).max(axis=0)
    negligible = _ROUNDING**2 / tolerance * span.min()
    axes = np.linalg.inv(matrix).T.copy()
    return Frame(centre, spare[: d * d].reshape(d, d), matrix.T.copy(), axes, tolerance, negligible)
