"""Guarded Anderson acceleration of a fixed-point iteration v <- T(v).

The next iterate is the combination of the last plain steps whose residuals, T(v) - v, combine to the shortest one
(Anderson 1965; Walker and Ni 2011). Left alone, that can diverge, or find a fixed point that the plain iteration
would leave. So it starts after some plain steps, and an iterate whose residual has grown is taken back.

Each rank keeps the history of its own share of the rows. Products are taken a block at a time, and the blocks do not
depend on the number of ranks, so neither does the rounding.
"""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.parallel.team import Team, block_rows

MEMORY = 20
_GROWTH = 3.0  # a residual this many times the best so far rejects an accelerated iterate
_LONGEST_PAUSE = 32


class Anderson:
    def __init__(self, shape: tuple[int, ...], scale: FloatArray, warm_up: int, team: Team) -> None:
        """`shape` is that of the whole table of values, and `scale` holds the typical size of each output."""
        self._team, self._rows, self._share = team, shape[0], team.share(shape[0])
        block, own = block_rows(self._rows), self._share.stop - self._share.start
        self._blocks, self._all_blocks = (-(-own // block), block * shape[1]), -(-self._rows // block)
        self._weights = np.tile(1 / scale, block)
        # Rings of the differences between successive steps: (blocks, MEMORY, values in a block).
        self._results, self._residuals = np.zeros((2, self._blocks[0], MEMORY, self._blocks[1]))
        self._gram = np.zeros((MEMORY, MEMORY))
        self._last: tuple[FloatArray, FloatArray, FloatArray] | None = None  # T(v), its blocks, and the residual's
        self._plain_steps_left, self._pause, self._best, self._count = warm_up, 1, np.inf, 0
        self.accelerated = False  # whether the last iterate handed out was more than a plain step

    def advance(self, values: FloatArray, result: FloatArray, failed: bool = False) -> FloatArray:
        """The next values, given `result` = T(`values`) and whether any of its points failed."""
        return self._team.table(self._rows, self.advance_share(values[self._share], result[self._share], failed))

    def advance_share(self, values: FloatArray, result: FloatArray, failed: bool = False) -> FloatArray:
        """The same, from and for this rank's share of the rows."""
        own = self._in_blocks(result)
        residual = (own - self._in_blocks(values)) * self._weights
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
        return self._mix(own, overlaps).reshape(-1)[: result.size].reshape(result.shape) if self.accelerated else result

    def restart(self) -> None:
        """Forget the steps so far, since the next values do not follow from them."""
        self._count, self._last, self.accelerated = 0, None, False

    def _in_blocks(self, values: FloatArray) -> FloatArray:
        blocks = np.zeros(self._blocks)
        blocks.reshape(-1)[: values.size].reshape(values.shape)[:] = values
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
            totals = self._team.total(products, self._all_blocks)
        self._gram[row, :kept] = self._gram[:kept, row] = totals[1 + kept :]
        return float(np.sqrt(totals[0])), totals[1 : 1 + kept]

    def _mix(self, result: FloatArray, overlaps: FloatArray) -> FloatArray:
        kept = len(overlaps)
        lengths = np.sqrt(self._gram.diagonal()[:kept]) + 1e-150
        gram = self._gram[:kept, :kept] / np.outer(lengths, lengths) + 1e-10 * np.eye(kept)
        weights = np.linalg.solve(gram, overlaps / lengths) / lengths
        return result - weights @ self._results[:, :kept]
