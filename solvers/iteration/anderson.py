"""Guarded Anderson acceleration of a fixed-point iteration v <- T(v).

The next iterate is the combination of the last plain steps whose residuals, T(v) - v, combine to the shortest one
(Anderson 1965; Walker and Ni 2011). Left alone, that can diverge, or find a fixed point that the plain iteration
would leave. So it starts after some plain steps, and an iterate whose residual has grown is taken back.
"""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray

MEMORY = 20
_GROWTH = 3.0  # a residual this many times the best so far rejects an accelerated iterate
_LONGEST_PAUSE = 32


class Anderson:
    def __init__(self, scale: FloatArray, warm_up: int) -> None:
        """`scale` holds the typical size of each output."""
        self._scale = scale
        self._plain_steps_left = warm_up
        self._pause = 1
        self._last: tuple[FloatArray, FloatArray] | None = None  # the last accepted T(v), and its scaled residual
        self._best = np.inf
        self._count = 0
        self._results = self._residuals = np.zeros((MEMORY, 0))  # rings of differences between successive steps
        self._gram = np.zeros((MEMORY, MEMORY))
        self.accelerated = False  # whether the last iterate handed out was more than a plain step

    def advance(self, values: FloatArray, result: FloatArray, failed: bool) -> FloatArray:
        """The next values, given `result` = T(`values`) and whether any of its points failed."""
        residual = ((result - values) / self._scale).ravel()
        norm = float(np.linalg.norm(residual))
        if self.accelerated and self._last is not None and (failed or not norm <= _GROWTH * self._best):
            self._count, self._plain_steps_left, self.accelerated = 0, self._pause, False
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            return self._last[0]
        self._best = min(self._best, norm) if self.accelerated else norm
        if failed:
            self._count, self._last = 0, None
            return result
        self._remember(result, residual)
        self._plain_steps_left -= 1
        self.accelerated = self._plain_steps_left < 0 and self._count > 0
        return self._mix(result, residual) if self.accelerated else result

    def _remember(self, result: FloatArray, residual: FloatArray) -> None:
        if not self._results.size:
            self._results, self._residuals = np.empty((2, MEMORY, result.size))
        if self._last is not None:
            row, kept = self._count % MEMORY, min(self._count + 1, MEMORY)
            np.subtract(result.ravel(), self._last[0].ravel(), out=self._results[row])
            np.subtract(residual, self._last[1], out=self._residuals[row])
            self._gram[row, :kept] = self._gram[:kept, row] = self._residuals[:kept] @ self._residuals[row]
            self._count += 1
        self._last = result, residual

    def _mix(self, result: FloatArray, residual: FloatArray) -> FloatArray:
        kept = min(self._count, MEMORY)
        lengths = np.sqrt(self._gram.diagonal()[:kept]) + 1e-150
        gram = self._gram[:kept, :kept] / np.outer(lengths, lengths) + 1e-10 * np.eye(kept)
        weights = np.linalg.solve(gram, self._residuals[:kept] @ residual / lengths) / lengths
        return result - (weights @ self._results[:kept]).reshape(result.shape)
