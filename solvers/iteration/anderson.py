"""Guarded Anderson acceleration of a fixed-point iteration v <- T(v).

The next iterate is the combination of the last plain steps whose residuals, T(v) - v, combine to the shortest one
(Anderson 1965; Walker and Ni 2011). Left alone, that can diverge, or find a fixed point that the plain iteration
would leave. So it starts after some plain steps, and an iterate whose residual has grown is taken back.

Each rank keeps the history of its own blocks of the values. The blocks do not depend on the number of ranks, and their
products are added up in order, so neither does the rounding.
"""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.parallel.team import Team

MEMORY = 20
_GROWTH = 3.0  # a residual this many times the best so far rejects an accelerated iterate
_LONGEST_PAUSE = 32
_BLOCK = 2048  # values
_SHARED_FROM = 16  # blocks; with fewer, it is quicker for every rank to do them all


class Anderson:
    def __init__(self, shape: tuple[int, ...], scale: FloatArray, warm_up: int, team: Team) -> None:
        """`scale` holds the typical size of each output."""
        size = int(np.prod(shape))
        self._block = min(size, _BLOCK)
        self._blocks = -(-size // self._block)
        self._team = team if self._blocks >= _SHARED_FROM else Team()
        self._share = self._team.share(self._blocks)
        self._weights = self._own(np.broadcast_to(1 / scale, shape))
        # Rings of the differences between successive steps: (blocks, MEMORY, block).
        self._results, self._residuals = np.zeros((2, len(self._weights), MEMORY, self._block))
        self._gram = np.zeros((MEMORY, MEMORY))
        self._last: tuple[FloatArray, FloatArray, FloatArray] | None = None  # T(v); our blocks of it and its residual
        self._plain_steps_left, self._pause, self._best, self._count = warm_up, 1, np.inf, 0
        self.accelerated = False  # whether the last iterate handed out was more than a plain step

    def advance(self, values: FloatArray, result: FloatArray, failed: bool = False) -> FloatArray:
        """The next values, given `result` = T(`values`) and whether any of its points failed."""
        own = self._own(result)
        residual = (own - self._own(values)) * self._weights
        norm, overlaps = self._remember(own, residual)
        if self.accelerated and self._last is not None and (failed or not norm <= _GROWTH * self._best):
            self._count, self._plain_steps_left, self.accelerated = 0, self._pause, False
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            return self._last[0]
        self._best = min(self._best, norm) if self.accelerated else norm
        if failed or not np.isfinite(norm):
            self._count, self._last = 0, None
            return result
        self._last = result, own, residual
        self._plain_steps_left -= 1
        self.accelerated = self._plain_steps_left < 0 and self._count > 0
        return self._mix(own, overlaps)[: result.size].reshape(result.shape) if self.accelerated else result

    def _own(self, values: FloatArray) -> FloatArray:
        blocks = np.zeros((self._share.stop - self._share.start, self._block))
        part = values.reshape(-1)[self._share.start * self._block : self._share.stop * self._block]
        blocks.reshape(-1)[: len(part)] = part
        return blocks

    def _remember(self, result: FloatArray, residual: FloatArray) -> tuple[float, FloatArray]:
        """Gives the residual's norm, and its product with each difference kept."""
        row = self._count % MEMORY
        if self._last is not None:
            np.subtract(result, self._last[1], out=self._results[:, row])
            np.subtract(residual, self._last[2], out=self._residuals[:, row])
            self._count += 1
        kept = min(self._count, MEMORY)
        with np.errstate(all="ignore"):
            pairs = [(residual[:, None], residual)]
            pairs += [(self._residuals[:, :kept], vector) for vector in (residual, self._residuals[:, row])]
            products = np.hstack([(rows @ vector[:, :, None])[:, :, 0] for rows, vector in pairs])
            totals = self._team.join(self._blocks, products).sum(axis=0)
        self._gram[row, :kept] = self._gram[:kept, row] = totals[1 + kept :]
        return float(np.sqrt(totals[0])), totals[1 : 1 + kept]

    def _mix(self, result: FloatArray, overlaps: FloatArray) -> FloatArray:
        kept = len(overlaps)
        lengths = np.sqrt(self._gram.diagonal()[:kept]) + 1e-150
        gram = self._gram[:kept, :kept] / np.outer(lengths, lengths) + 1e-10 * np.eye(kept)
        weights = np.linalg.solve(gram, overlaps / lengths) / lengths
        return self._team.join(self._blocks, result - weights @ self._results[:, :kept]).reshape(-1)
