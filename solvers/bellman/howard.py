"""Iterate on the value of controls that are kept, with Anderson's mixing.

A sparse grid does not keep the operator monotone. Where one choice gives way to another, a few values may therefore
drift for a while, and the change first falls and then rises. Mixing comes to rest at that least change, though no
solution is near. Plain steps pass it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.iteration.anderson import Anderson
from sparsegrid.solvers.parallel.team import Team

MOST_STEPS = 64  # in a row, mixed or plain
_PATIENCE = 16  # mixed steps without progress
_STALLED = 0.3  # mixing has stalled if it leaves this share of the change
_MOST_DRIFTS = 4
_RUNAWAY = 100.0  # times the change at the stall


class _Step(NamedTuple):
    values: FloatArray
    result: FloatArray  # without the `level`
    level: float
    change: float


class Howard:
    def __init__(self, step: Callable[[FloatArray], FloatArray], carried: float, team: Team) -> None:
        """`carried` is the share of a constant, added to all values, that a step keeps; 0 if it is not known.

        That level is left to the end. It settles so much more slowly than the rest that mixing would stall on it.
        """
        self._step, self._carried, self._team = step, carried, team

    def settle(self, values: FloatArray, result: FloatArray, gain: float, persist: bool) -> FloatArray:
        """From a first step's values and result, until the change is `gain` times that step's."""
        first = self._measured(values, result)
        best = last = self._mixed(first, gain * first.change)
        for _ in range(_MOST_DRIFTS if persist else 0):
            if best.change <= _STALLED * first.change:
                break
            last = self._drifted(last, first.change)
            if last.change == np.inf:
                break
            mixed = self._mixed(last, gain * first.change)
            best = mixed if mixed.change < best.change else best
        return best.result + best.level / (1 - self._carried)

    def _mixed(self, step: _Step, enough: float) -> _Step:
        best, fruitless, shape = step, 0, step.values.shape
        anderson = Anderson(shape, np.full(shape[1], np.ptp(step.result) or 1.0), 1, self._team)
        for _ in range(MOST_STEPS):
            step = self._from(anderson.advance(step.values, step.result))
            best, fruitless = (step, 0) if step.change < best.change else (best, fruitless + 1)
            if not enough < step.change < np.inf or fruitless >= _PATIENCE:
                break
        return best

    def _drifted(self, step: _Step, stall: float) -> _Step:
        for _ in range(MOST_STEPS):
            step = self._from(step.result)
            if not step.change < _RUNAWAY * stall:
                return step._replace(change=np.inf)
        return step

    def _from(self, values: FloatArray) -> _Step:
        return self._measured(values, self._step(values))

    def _measured(self, values: FloatArray, result: FloatArray) -> _Step:
        level = float(np.mean(result - values)) if self._carried else 0.0
        return _Step(values, result - level, level, self._team.maximum([np.abs(result - level - values).max()]).item())
