"""The mass on a given lattice in the long run. Where there are several long runs, the one that a start leads to."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from sparsegrid.solvers.arrays import FloatArray

_IMBALANCE = 1e-11  # of the mass, in a period
_MOST_STEPS = 3000
_NEGATIVE = 1e-7  # so much mass below zero is rounding


def by_iteration(forward: Callable[[FloatArray], FloatArray], start: FloatArray) -> FloatArray | None:
    """Solve m = forward(m) by a Krylov method, or give None.

    Its corrections are all of the form x - forward(x), so they move no mass between groups that never meet.
    """
    start = forward(start)
    system = LinearOperator((len(start),) * 2, lambda mass: mass - forward(mass), dtype=np.float64)
    tolerance = _IMBALANCE * np.sqrt((start**2).sum())
    with np.errstate(all="ignore"):
        change, failed = bicgstab(system, forward(start) - start, rtol=0, atol=tolerance, maxiter=_MOST_STEPS)
    mass = np.maximum(start + change, 0)
    return None if failed or not abs(mass.sum() - 1) < _NEGATIVE else mass / mass.sum()


def by_elimination(inflows: sparse.sparray, start: FloatArray) -> FloatArray:
    """Three implicit steps of a very long time. Their matrix is an M-matrix, so no mass turns negative.

    Entry (i, j) is the rate at which mass flows from point j to point i.
    """
    leaving = np.asarray(inflows.sum(axis=0)).ravel()
    if not np.isfinite(leaving).all():
        raise ValueError("the drift is not finite everywhere, so there is no stationary distribution")
    system = sparse.diags_array(leaving + _IMBALANCE * (leaving.mean() or 1.0)) - inflows
    factors = splu(sparse.csc_array(system), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    mass = start
    for _ in range(3):
        mass = factors.solve(mass)
        mass /= mass.sum()
    return mass
