"""Newton's method on all points at once: it solves T(v) = v by the exact slopes of T.

A step stands for all the sweeps to come. If the slopes turn out not to hold that far, the next stands for fewer: it
solves with I - dT * h / (1 + h), which looks about h sweeps ahead (pseudo-transient continuation; Kelley and Keyes
1998). So from afar it follows the plain iteration, in long strides. A step is judged by the correction that it would
need (Deuflhard's test), since the change itself is small along every slow direction.
"""

from collections.abc import Callable

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.iteration.jacobian import Jacobian

_MOST_JACOBIANS = 25
_LONGEST = 0.5  # of a value's size: beyond it the slopes say little
_QUICK, _AIM, _WORST = 0.2, 0.4, 0.9  # corrections, as shares of their step; the first needs no new slopes
_FACTOR = 4.0  # by which the horizon changes at once


class Newton:
    _jacobian: Jacobian
    _slopes: Jacobian  # the same, discounted for the horizon

    def __init__(self, columns: slice, scale: FloatArray) -> None:
        """Only the `columns` are unknown; `scale` holds their sizes."""
        self._columns, self._scale = columns, scale
        self._horizon, self._jacobians = np.inf, 0
        self._base = self._residual = self._step = np.zeros(0)

    def advance(
        self, values: FloatArray, result: FloatArray, failed: bool, linearized: Callable[[], Jacobian]
    ) -> FloatArray | None:
        """The next values, given `result` = T(`values`), and a way to its slopes there. None if it gives up."""
        residual, correction = (result - values)[:, self._columns], np.inf
        if self._jacobians:
            if not failed:
                foretold = (self._step - self._residual) / self._horizon
                correction = self._length(self._solved(residual - foretold)) / self._length(self._step)
            if not correction < _WORST:
                return self._shorter()
            if self._horizon < np.inf:
                self._horizon *= min(_AIM / (correction + 1e-300), _FACTOR**2)
                self._horizon = np.inf if self._horizon > _FACTOR**2 * self._reach() else self._horizon
        if correction > _QUICK or self._slopes is not self._jacobian:
            if self._jacobians == _MOST_JACOBIANS:
                return None
            self._jacobian, self._jacobians = linearized(), self._jacobians + 1
        self._base, self._residual = np.array(result), residual
        self._base[:, self._columns] = values[:, self._columns]
        return self._trial()

    def _trial(self) -> FloatArray | None:
        self._slopes = self._jacobian.discounted(1 / (1 + 1 / self._horizon))
        self._step = self._solved(self._residual)
        longest = np.abs(self._step / self._scale).max()
        if not longest <= max(_LONGEST, _FACTOR * np.abs(self._residual / self._scale).max()):
            return self._shorter()
        trial = self._base.copy()
        trial[:, self._columns] += self._step
        return trial

    def _shorter(self) -> FloatArray | None:
        self._horizon = np.fmin(self._horizon, self._reach()) / _FACTOR
        return self._trial() if 1 / _FACTOR < self._horizon < np.inf else None

    def _reach(self) -> float:
        """How many sweeps the last step stood for."""
        return self._length(self._step) / self._length(self._residual)

    def _solved(self, residual: FloatArray) -> FloatArray:
        return self._slopes.solve(residual, self._scale)

    def _length(self, step: FloatArray) -> float:
        return float(np.linalg.norm(step / self._scale)) + 1e-300
