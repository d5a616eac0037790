"""The points of a product grid at which second-order differences of V would do harm, for each dimension: (d, n)."""

from collections.abc import Sequence

import numpy as np

from sparsegrid.differences.hierarchy import Hierarchy
from sparsegrid.solvers.arrays import BoolArray, FloatArray

_JUMP = 1.5  # the ratio of two neighbouring slopes beyond which a correction for curvature could turn one negative


def find_kinks(hierarchy: Hierarchy, values: FloatArray, increasing: Sequence[int]) -> BoolArray:
    """Where the slope of V, (n, M), jumps in a state in which it must stay positive, and the points beside those."""
    kinks = np.zeros((len(hierarchy.lines), len(values)), dtype=bool)
    for dim in increasing:
        lines = hierarchy.lines[dim]
        slopes = np.diff(values[lines.rows], axis=0) / lines.lengths[1, :-1, None]
        jumps = (np.maximum(slopes[1:], slopes[:-1]) > _JUMP * np.minimum(slopes[1:], slopes[:-1])).any(axis=1)
        kinks[dim, lines.rows[1:-1]] = jumps & ~(lines.first | lines.last)[1:-1]
        kinks[dim] = widened(hierarchy, kinks[dim], 1, [dim])
    return kinks


def beside_given_faces(hierarchy: Hierarchy, faces: Sequence[Sequence[str]]) -> BoolArray:
    """The points whose second-order slopes would reach a Dirichlet face. The value there may have a kink or a spike."""
    beside = np.zeros((len(hierarchy.lines), hierarchy.size), dtype=bool)
    for dim, side in np.argwhere(np.array(faces) == "dirichlet"):
        lines, on_face = hierarchy.lines[dim], np.zeros_like(beside[dim])
        on_face[lines.rows] = lines.on_face(side)
        beside[dim] |= widened(hierarchy, on_face, 2, [dim])
    return beside


def widened(hierarchy: Hierarchy, mask: BoolArray, steps: int, dims: Sequence[int] | None = None) -> BoolArray:
    """With the points that are this many steps away, in these dimensions or in all."""
    mask = mask.copy()
    for lines in hierarchy.lines if dims is None else (hierarchy.lines[dim] for dim in dims):
        for _ in range(steps):
            along = mask[lines.rows]
            mask[lines.rows] |= (np.roll(along, 1) & ~lines.first) | (np.roll(along, -1) & ~lines.last)
    return mask
