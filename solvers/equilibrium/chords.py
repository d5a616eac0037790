"""Newton's steps at fixed states, by slopes that are taken once.

Under a rule of one node, as with a Markov chain alone, the slopes of the expectations cost more than their values. So
they do in many states, and there those at the centre often serve for all points.
"""

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.equilibrium.points import FULL_ACCURACY, PointSolver, linear_responses
from sparsegrid.solvers.iteration.system import Sample

_RATE = 0.4  # the share of the way that a step may leave


def steps_serve(solver: PointSolver, sample: Sample, start: FloatArray, slopes: FloatArray) -> BoolArray:
    """Whether one step by these slopes, a matrix for each Markov state, goes most of the way at each state."""
    (solved, rates), sizes = solver.solve(*sample, start), solver.units.of(start)
    left, whole = (np.abs((x - solved) / sizes).max(axis=1) for x in (solver.stepped(*sample, start, slopes), start))
    return np.isfinite(rates) & (left < _RATE * np.maximum(whole, whole.mean()) + FULL_ACCURACY)


class Chords:
    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self._inverses: FloatArray | None = None

    def stepped(self, solver: PointSolver, x: FloatArray, distance: float) -> FloatArray:
        """After one step from `x`. NaN where that is longer than `distance`, or other bounds would come to bind."""
        expected, sizes = solver.expectation(*self.sample, x), solver.units.of(x)
        residuals, lower, upper = solver.conditions(*self.sample, x, expected)
        if self._inverses is None:
            self._slopes = np.empty((*x.shape, x.shape[1]))
            ends = x + solver.newton_steps(*self.sample, x, expected, self._slopes)
            self._at_lower, self._at_upper = solver.on_bounds(ends, lower, upper)
            pushes = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
            self._inverses = linear_responses(self._slopes, self._at_lower | self._at_upper, sizes, pushes, np.nan)
            self._sizes = sizes
        held, bounds = self._at_lower | self._at_upper, np.where(self._at_lower, lower, upper)
        steps = np.einsum("qij,qj->qi", self._inverses, np.where(held, (x - bounds) / self._sizes, residuals))
        ends, left = np.where(held, bounds, x + steps), residuals + np.einsum("qij,qj->qi", self._slopes, steps)
        stays = np.where(held, np.where(self._at_lower, left >= 0, left <= 0), (lower <= ends) & (ends <= upper))
        is_sound = (stays & (np.abs(steps) <= distance * sizes)).all(axis=1)
        return np.where(is_sound[:, None], ends, np.nan)
