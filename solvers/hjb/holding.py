"""Find the controls that hold a state still, where neither one-sided slope of V moves it its own way.

The drift rises with the slope, since the Hamiltonian is convex in it. So the task is a root between two slopes, for
many rows at once. A *trial* is an array with a row for each: the slope, the drift that it gives, and the controls.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray

Trial = Callable[[IntArray, FloatArray], FloatArray]

SLOPE, DRIFT, CONTROLS = 0, 1, slice(2, None)

_MOST_TRIALS = 80
_SAME_SIGN_TRIALS = 3  # before a slope may change its sign, where many first-order conditions have no solution
_CLOSE = 1e-7  # relative, for the slope and for the drift


def bracket(
    trial: Trial, rows: IntArray, low: FloatArray, high: FloatArray, usual: FloatArray, positive: bool
) -> tuple[FloatArray, FloatArray]:
    """Two trials, of which the first moves the state down and the second up. NaN where there are none.

    The one-sided slopes are such a pair, except at a state constraint: there the missing one is searched for. `usual`
    is the size of a slope in the model's units, and `positive` says that no slope may be negative.
    """
    for sign, end, other in ((-1, low, high), (1, high, low)):
        for count in range(_MOST_TRIALS):
            wrong = sign * end[:, DRIFT] < 0
            if not wrong.any():
                break
            other[wrong], slope = end[wrong], end[wrong, SLOPE]
            further = slope * 4.0 ** (sign * np.sign(slope) * (1 + count))
            if not positive:
                shifted = slope + sign * 4.0 ** max(count - _SAME_SIGN_TRIALS, 0) * (np.abs(slope) + usual[wrong])
                further = np.where((slope == 0) | (count >= _SAME_SIGN_TRIALS), shifted, further)
            end[wrong] = trial(rows[wrong], further)
        end[sign * end[:, DRIFT] < 0] = np.nan
    return low, high


def hold(trial: Trial, drift_of: Trial, rows: IntArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """The controls that give no drift: a mixture of those of two trials, which close in on the root by false position.

    A single control that enters the drift linearly needs no search. Mixing also serves controls that jump.
    """
    controls, open_ = np.empty_like(low[:, CONTROLS]), np.arange(len(rows))
    stuck = np.zeros(len(rows))  # how often in a row the same end has moved: positive for the lower one
    for _ in range(_MOST_TRIALS):
        (left, down), (right, up) = low[:, :2].T, high[:, :2].T
        shares = np.where((up == down)[:, None], 0.5, np.column_stack([up, -down]) / (up - down)[:, None])
        controls[open_] = shares[:, :1] * low[:, CONTROLS] + shares[:, 1:] * high[:, CONTROLS]
        far_apart = (left > 0) & (right > 4 * left)  # a straight line through such ends says little
        rough = far_apart | (shares.min(axis=1) * np.abs(right - left) > _CLOSE * (np.abs(left) + np.abs(right)))
        if controls.shape[1] == 1 and rough.any():
            rough &= np.abs(drift_of(rows[open_], controls[open_])) > _CLOSE * np.minimum(up, -down)
        if not rough.any():
            break
        # An end that stays put counts for ever less (the Illinois rule), so that both ends close in.
        weights = shares * 2.0 ** np.column_stack([np.maximum(-stuck - 1, 0), np.maximum(stuck - 1, 0)])
        slope = (weights[:, 0] * left + weights[:, 1] * right) / weights.sum(axis=1)
        slope = np.where(far_apart, np.sqrt(left) * np.sqrt(right), slope)
        open_, low, high, stuck = open_[rough], low[rough], high[rough], (stuck * ~far_apart)[rough]
        middle = trial(rows[open_], slope[rough])
        falls = middle[:, DRIFT] < 0
        low[falls], high[~falls] = middle[falls], middle[~falls]
        stuck = np.where(falls, np.maximum(stuck, 0) + 1, np.minimum(stuck, 0) - 1)
    return controls
