"""Newton's method for a steady state. Equilibrium models and Dynare files share it.

A unit root leaves the equations singular, so each step is the shortest that solves the linear system. It is halved
until the next step, by the same matrix, would be shorter: a test that is free of units (Deuflhard 2004).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray

_EXACT, _SOLVED = 1e-14, 1e-10  # the largest residual: to stop at once, and to stop after one more step
_FRACTIONS = 0.5 ** np.arange(30)[:, None]


class Local(NamedTuple):
    """The equations near one point, each in units of its own size."""

    residual: FloatArray
    slopes: FloatArray  # by the variables, in units of their sizes
    sizes: FloatArray  # of the variables
    residuals: Callable[[FloatArray], FloatArray]  # at other points, a row for each


def newton(near: Callable[[FloatArray], Local], at: FloatArray, steps: int, rounding: float = 0) -> FloatArray | None:
    """None if it fails. A variable that falls below the share `rounding` of its size becomes 0."""
    for _ in range(steps):
        residual, slopes, sizes, residuals = near(at)
        if (worst := np.abs(residual).max()) < _EXACT:
            return at
        if not (np.isfinite(worst) and np.isfinite(slopes).all()):
            return at if worst < _SOLVED else None
        inverse = np.linalg.pinv(slopes, rcond=1e-12)
        step, fractions = -inverse @ residual, _FRACTIONS[: 1 if worst < _SOLVED else None]
        trials = at + fractions * step * sizes
        next_lengths = np.linalg.norm(residuals(trials) @ inverse.T, axis=1)
        shorter = trials[next_lengths < (1 - fractions[:, 0] / 4) * np.linalg.norm(step)]
        if not len(shorter) or (worst < _SOLVED and np.abs(step).max() >= 1e-6):
            return at if worst < _SOLVED else None
        at = np.where(np.abs(shorter[0]) < rounding * sizes, 0.0, shorter[0])
        if worst < _SOLVED:
            return at
    return None
