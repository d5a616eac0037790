"""Guarded Anderson acceleration of a fixed-point iteration v <- T(v).

The next iterate is the combination of the last plain steps whose residuals, T(v) - v, combine to the shortest one
(Anderson 1965; Walker and Ni 2011). Left alone, that can diverge, or find a fixed point that the plain iteration
would leave. So it starts after some plain steps, and an iterate whose residual has grown is taken back.

Each rank keeps the history of its own share of the rows. Products are taken a block at a time, and the blocks do not
depend on the number of ranks, so neither does the rounding.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparsegrid.gpu.offload import T, offloaded
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.iteration.history import MEMORY, GpuHistory, History
from sparsegrid.solvers.parallel.team import Team, block_rows
from sparsegrid.threads import thread_count

FEWEST_ON_GPU = 1 << 15  # values
_GROWTH = 3.0  # a residual this many times the best so far rejects an accelerated iterate
_LONGEST_PAUSE = 32


class Anderson:
    def __init__(self, shape: tuple[int, ...], scale: FloatArray, warm_up: int, team: Team) -> None:
        """`shape` is that of the whole table of values, and `scale` holds the typical size of each output."""
        self._team, self._rows, self._share = team, shape[0], team.share(shape[0])
        block, own = block_rows(self._rows), self._share.stop - self._share.start
        self._blocks, self._all_blocks = -(-own // block), -(-self._rows // block)
        self._weights, self._is_large = np.tile(1 / scale, block), shape[0] * shape[1] >= FEWEST_ON_GPU and own > 0
        self._history: History | GpuHistory | None = None
        self._is_lost = False  # whether a GPU has failed with the history, and the other ranks do not know yet
        self._gram = np.zeros((MEMORY, MEMORY))
        self._last: FloatArray | None = None  # T(v)
        self._plain_steps_left, self._pause, self._best, self._count = warm_up, 1, np.inf, 0
        self.accelerated = False  # whether the last iterate handed out was more than a plain step

    def advance(self, values: FloatArray, result: FloatArray, failed: bool = False) -> FloatArray:
        """The next values, given `result` = T(`values`) and whether any of its points failed."""
        return self._team.table(self._rows, self.advance_share(values[self._share], result[self._share], failed))

    def advance_share(self, values: FloatArray, result: FloatArray, failed: bool = False) -> FloatArray:
        """The same, from and for this rank's share of the rows."""
        norm, overlaps = self._remember(values, result)
        if self.accelerated and self._last is not None and (failed or not norm <= _GROWTH * self._best):
            self._count, self._plain_steps_left, self.accelerated = 0, self._pause, False
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            return self._last
        self._best = min(self._best, norm) if self.accelerated else norm
        if failed or not np.isfinite(norm):
            self._count, self._last = 0, None
            return result
        assert self._history is not None
        self._history.keep()
        self._last = result
        self._plain_steps_left -= 1
        self.accelerated = self._plain_steps_left < 0 and self._count > 0
        return self._mix(result, overlaps) if self.accelerated else result

    def restart(self) -> None:
        """Forget the steps so far, since the next values do not follow from them."""
        self._count, self._last, self.accelerated = 0, None, False

    def _remember(self, values: FloatArray, result: FloatArray) -> tuple[float, FloatArray]:
        """Gives the residual's norm, and its product with each difference kept. NaN if a history has been lost."""
        if self._history is None:
            there = self._is_large and self._on_gpu(partial(GpuHistory, self._blocks, self._weights))
            self._history = there or History(self._blocks, self._weights)
        row = None if self._last is None else self._count % MEMORY
        self._count += row is not None
        kept = min(self._count, MEMORY)
        products = self._with_history(partial(self._history.remember, values, result, row, kept))
        products = np.zeros((self._blocks, 1 + 2 * kept)) if products is None else products
        flags, self._is_lost = np.full((self._blocks, 1), self._is_lost), False
        totals = self._team.total(np.hstack([products, flags]), self._all_blocks)
        if totals[-1] > 0 or (np.isnan(totals[-1]) and self._team.largest(int(flags.any()))[0]):
            self.restart()
            return np.nan, totals[:0]
        self._gram[row or 0, :kept] = self._gram[:kept, row or 0] = totals[1 + kept : -1]
        return float(np.sqrt(totals[0])), totals[1 : 1 + kept]

    def _mix(self, result: FloatArray, overlaps: FloatArray) -> FloatArray:
        assert self._history is not None
        kept = len(overlaps)
        lengths = np.sqrt(self._gram.diagonal()[:kept]) + 1e-150
        gram = self._gram[:kept, :kept] / np.outer(lengths, lengths) + 1e-10 * np.eye(kept)
        mixed = self._with_history(partial(self._history.mixed, np.linalg.solve(gram, overlaps / lengths) / lengths))
        return result if mixed is None else mixed.reshape(-1)[: result.size].reshape(result.shape)

    def _with_history(self, job: Callable[[], FloatArray]) -> FloatArray | None:
        if self._is_lost:
            return None
        found = job() if isinstance(self._history, History) else self._on_gpu(job)
        if found is None:
            self._history, self._is_lost = History(self._blocks, self._weights), True
        return found

    def _on_gpu(self, job: Callable[[], T]) -> T | None:
        """On the CPU, one thread reads the whole history three times."""
        return offloaded(job, self._blocks * len(self._weights), lambda: 12 * MEMORY * thread_count())
