"""One point's maximization, posed for Ipopt.

First derivatives are exact, and so are the second derivatives of the reward and the constraints. Those of tomorrow's
value are differences of its exact gradient: a piecewise-linear interpolant has its curvature at the kinks.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.ipopt import run_ipopt

if TYPE_CHECKING:
    from sparsegrid.solvers.bellman._maximize import Maximizer

_SOLVED = (0, 1)  # Ipopt's statuses
_FEASIBLE = 1e-8


class Maximization:
    def __init__(self, maximizer: Maximizer, state: FloatArray, markov: int, equal: BoolArray) -> None:
        self._maximizer, self._point, self._equal = maximizer, (state, markov), equal

    def solve(self, guess: FloatArray, lower: FloatArray, upper: FloatArray) -> tuple[FloatArray, float, int]:
        """The controls, their value, and Ipopt's status. The value is NaN unless they are a feasible maximum."""
        limits = np.zeros(len(self._equal)), np.where(self._equal, 0, np.inf)
        self._bounds = lower, upper
        x, report = run_ipopt(
            self, np.clip(guess, lower, upper), self._bounds, limits, tol=1e-9, max_iter=60, mu_init=1e-3
        )
        x = np.clip(x, lower, upper)
        slacks = self.constraints(x)
        feasible = (np.abs(slacks - np.clip(slacks, *limits)) <= _FEASIBLE).all()
        return x, -self.objective(x) if feasible and report["status"] in _SOLVED else np.nan, report["status"]

    # What follows is cyipopt's interface, which minimizes.

    def objective(self, x: FloatArray) -> Any:
        return -self._maximizer.first_order(*self._point, x)[0]

    def gradient(self, x: FloatArray) -> FloatArray:
        return -self._maximizer.first_order(*self._point, x)[1].sum(axis=0)

    def constraints(self, x: FloatArray) -> FloatArray:
        return self._maximizer.first_order(*self._point, x)[2]

    def jacobian(self, x: FloatArray) -> FloatArray:
        return self._maximizer.first_order(*self._point, x)[3].ravel()

    def hessianstructure(self) -> Any:
        return np.tril_indices(self._maximizer.n)

    def hessian(self, x: FloatArray, multipliers: FloatArray, factor: float) -> FloatArray:
        factor, steps = max(factor, 1e-8), np.diag(1e-3 * (1e-2 + np.abs(x)))
        ends = [np.clip(x + sign * steps, *self._bounds) for sign in (1, -1)]
        above, below = (np.array([self._maximizer.first_order(*self._point, y)[1][1] for y in end]) for end in ends)
        tomorrow = np.nan_to_num((above - below) / (ends[0] - ends[1]).diagonal()[:, None], posinf=0, neginf=0)
        today = self._maximizer.curvature_at(*self._point, x, -multipliers / factor)
        return -factor * (today + (tomorrow + tomorrow.T) / 2)[self.hessianstructure()]
