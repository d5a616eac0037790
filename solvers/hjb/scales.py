"""The sizes against which errors in V and in the controls are measured, so that they do not depend on any unit.

Each takes the values at the states in question, and a sample of values that is spread evenly over the box.
"""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray

_TINY = 1e-300


def value_spread(sample: FloatArray) -> float:
    """How much V varies over the box, leaving out the quarter where it is steepest."""
    deviations = np.abs(sample - np.median(sample))
    return float(max(np.quantile(deviations, 0.75), 1e-6 * deviations.max(), 1e-6 * np.abs(sample).mean(), _TINY))


def value_scales(values: FloatArray, sample: FloatArray) -> FloatArray:
    """About what doubling the payoff's argument is worth at each state, so errors are like consumption equivalents.

    It is large only where V is steep, and it is no larger than V itself, unless that is near 0.
    """
    spread = value_spread(sample)
    return np.minimum(np.abs(values - np.median(sample)) + spread, np.abs(values) + 0.1 * spread)


def control_scales(controls: FloatArray, sample: FloatArray) -> FloatArray:
    """Each control's own size, (q, controls). One that comes near 0 is measured by its usual size there."""
    if not sample.size:
        return np.ones_like(controls)
    sizes = np.abs(sample)
    usual = np.maximum(np.quantile(sizes, 0.75, axis=0), 1e-2 * np.quantile(sizes, 0.99, axis=0))
    one_sign = (sample > 0).all(axis=0) | (sample < 0).all(axis=0)
    return np.abs(controls) + np.where(one_sign, 0.1, 1.0) * usual + _TINY
