"""The states' motion under a solution's controls, as a Markov chain on a full grid.

The transpose of a sparse grid's generator gives negative mass. So the controls are taken on a full grid, where the
generator is that of a Markov chain with the right drift, and the right variance or the least that it can have.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sparsegrid.solvers.arrays import FloatArray


def jump_rates(
    axes: Sequence[FloatArray], switches: FloatArray, drift: FloatArray, variances: Mapping[tuple[int, int], Any]
) -> sparse.sparray:
    """From each point to each other. `switches` holds the rates between the Markov states."""
    if any(i != j for i, j in variances):
        raise ValueError("states that share a Brownian motion have no monotone generator; use solution.simulate")
    counts = [len(axis) for axis in axes]
    _, *indices = np.indices((len(switches), *counts)).reshape(1 + len(axes), -1)
    rates = sparse.kron(switches, sparse.eye_array(math.prod(counts)), "csr")
    for dim, (axis, index) in enumerate(zip(axes, indices, strict=True)):
        gaps, stride = np.diff(axis, prepend=axis[0], append=axis[-1]), math.prod(counts[dim + 1 :])
        up, down = _moves(drift[:, dim], variances.get((dim, dim), 0.0), gaps[index], gaps[index + 1])
        rates = rates + sparse.diags_array([up[:-stride], down[stride:]], offsets=[stride, -stride])
    return rates


def _moves(
    drift: FloatArray, variance: FloatArray | float, below: FloatArray, above: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The rates of moving one point up, and down, given the gaps to those points. On a face one gap is 0."""
    variance = np.maximum(variance, np.maximum(drift * above, -drift * below))
    up, down = (variance + drift * below) / (below + above), (variance - drift * above) / (below + above)
    return up / np.where(above > 0, above, np.inf), down / np.where(below > 0, below, np.inf)
