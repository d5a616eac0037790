"""Newton's method on all points at once: it solves T(v) = v by the exact slopes of T.

A step is halved until the next would be shorter (Deuflhard's test). The size of the change says little here, since it
is small along every slow direction. The slopes are kept for as long as the steps shrink quickly.
"""

from collections.abc import Callable

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.iteration.jacobian import Jacobian

_MOST_JACOBIANS = 12
_SHORTEST = 1 / 40  # of a step
_LONGEST = 0.5  # of a value's size: beyond it the slopes say little
_QUICK = 0.2  # steps that shrink by this factor need no new slopes


class Newton:
    def __init__(
        self, linearized: Callable[[FloatArray, FloatArray], Jacobian], columns: slice, scale: FloatArray
    ) -> None:
        """`linearized` takes values and T of them. Only the `columns` are unknown; `scale` holds their sizes."""
        self._linearized, self._columns, self._scale = linearized, columns, scale
        self._fraction, self._jacobians = 1.0, 0
        self._base: FloatArray = np.zeros(0)
        self._step: FloatArray = np.zeros(0)

    def advance(self, values: FloatArray, result: FloatArray, failed: bool) -> FloatArray | None:
        """The next values, given `result` = T(`values`). None if it gives up."""
        shrinkage, step = np.inf, None
        if self._jacobians:
            step = None if failed else self._step_from(values, result)
            shrinkage = np.inf if step is None else _length(step) / _length(self._step)
            if not shrinkage < 1 - self._fraction / 4:
                self._fraction /= 2
                return self._trial() if self._fraction > _SHORTEST else None
        if step is None or shrinkage > _QUICK:
            if self._jacobians == _MOST_JACOBIANS:
                return None
            self._jacobian, self._jacobians = self._linearized(values, result), self._jacobians + 1
            step = self._step_from(values, result)
        self._base, self._step = np.array(result), step
        self._base[:, self._columns] = values[:, self._columns]
        self._fraction = min(4 * self._fraction, 1.0, _LONGEST / max(np.abs(step).max(), 1e-300))
        return self._trial() if np.isfinite(step).all() else None

    def _trial(self) -> FloatArray:
        trial = self._base.copy()
        trial[:, self._columns] += self._fraction * self._step * self._scale
        return trial

    def _step_from(self, values: FloatArray, result: FloatArray) -> FloatArray:
        return self._jacobian.solve((result - values)[:, self._columns], self._scale) / self._scale


def _length(step: FloatArray) -> float:
    return float(np.linalg.norm(step)) + 1e-300
