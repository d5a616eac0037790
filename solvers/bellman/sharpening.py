"""A search by values finds a control to about half the digits. Its first-order condition gives the rest."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.bellman.choice import Choice

_NUDGE = 1e-6  # of a control's size, for the curvature
_NEAR = 1e-4  # a longer step is no matter of digits: the maximum is flat, or lies on a kink
_SMOOTH = 0.05  # the curvatures on the two sides differ by less than this share


def sharpened(choice: Choice, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
    """One step of Newton's method from the maxima `x`, where the objective is smooth."""
    (count, n), sizes = x.shape, choice.units + np.abs(x)
    nudges = _NUDGE * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    places = (x + nudges[:, None] * sizes).reshape(-1, n)
    slopes = choice.slopes(np.tile(states, (len(nudges), 1)), np.tile(markov, len(nudges)), places)
    slopes = slopes.reshape(-1, count, n).transpose(1, 2, 0) * sizes[:, :, None]  # (points, controls, nudges)
    free = np.asarray(np.isfinite(slopes).all(axis=2))
    both, slopes = free[:, :, None] & free[:, None], np.where(free[:, :, None], slopes, 0)
    here, up, down = slopes[:, :, :1], slopes[:, :, 1 : n + 1], slopes[:, :, n + 1 :]
    bend, jump = np.where(both, down - up, np.eye(n)), np.where(both, up + down - 2 * here, 0)
    smooth = np.abs(jump).max(axis=(1, 2)) < _SMOOTH * np.abs(bend * both).max(axis=(1, 2))
    smooth &= np.linalg.slogdet(bend)[0] > 0
    steps = np.zeros_like(x)
    steps[smooth] = 2 * _NUDGE * np.linalg.solve(bend[smooth], here[smooth])[:, :, 0]
    return choice.within_bounds(
        states, markov, x + np.where(np.abs(steps).max(axis=1)[:, None] < _NEAR, steps, 0) * sizes
    )
