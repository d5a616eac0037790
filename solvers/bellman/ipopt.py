"""One point's maximization, posed for Ipopt.

First derivatives are exact, and so are the second derivatives of the reward and the constraints. Those of tomorrow's
value are differences of its exact gradient: a piecewise-linear interpolant has its curvature at the kinks.

Ipopt's tolerances are absolute, so it sees the controls, the objective and the slacks each over its own size.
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
    def __init__(
        self, maximizer: Maximizer, state: FloatArray, markov: int, equal: BoolArray, units: FloatArray
    ) -> None:
        self._maximizer, self._point, self._equal, self._units = maximizer, (state, markov), equal, units

    def solve(self, guess: FloatArray, lower: FloatArray, upper: FloatArray) -> tuple[FloatArray, float, int]:
        """The controls, their value, and Ipopt's status. The value is NaN unless they are a feasible maximum."""
        limits = np.zeros(len(self._equal)), np.where(self._equal, 0, np.inf)
        self._bounds = lower / self._units, upper / self._units
        start = np.clip(guess / self._units, *self._bounds)
        _, gradients, _, jacobian = self._at(start)
        self._stakes = float(_size(np.abs(gradients).sum(axis=0) @ self._units))
        self._slack_sizes = _size(np.abs(jacobian) @ self._units)
        x, report = run_ipopt(self, start, self._bounds, limits, tol=1e-9, max_iter=60, mu_init=1e-3)
        x = np.clip(x, *self._bounds)
        slacks = self.constraints(x)
        feasible = (np.abs(slacks - np.clip(slacks, *limits)) <= _FEASIBLE).all()
        value = self._at(x)[0] if feasible and report["status"] in _SOLVED else np.nan
        return np.clip(x * self._units, lower, upper), value, report["status"]

    def _at(self, x: FloatArray) -> tuple[float, FloatArray, FloatArray, FloatArray]:
        return self._maximizer.first_order(*self._point, x * self._units)

    # What follows is cyipopt's interface, which minimizes.

    def objective(self, x: FloatArray) -> Any:
        return -self._at(x)[0] / self._stakes

    def gradient(self, x: FloatArray) -> FloatArray:
        return -self._at(x)[1].sum(axis=0) * self._units / self._stakes

    def constraints(self, x: FloatArray) -> FloatArray:
        return self._at(x)[2] / self._slack_sizes

    def jacobian(self, x: FloatArray) -> FloatArray:
        return (self._at(x)[3] * self._units / self._slack_sizes[:, None]).ravel()

    def hessianstructure(self) -> Any:
        return np.tril_indices(self._maximizer.n)

    def hessian(self, x: FloatArray, multipliers: FloatArray, factor: float) -> FloatArray:
        factor, steps = max(factor, 1e-8) / self._stakes, np.diag(1e-3 * (1e-2 + np.abs(x)))
        ends = [np.clip(x + sign * steps, *self._bounds) for sign in (1, -1)]
        above, below = (np.array([self._at(y)[1][1] * self._units for y in end]) for end in ends)
        tomorrow = np.nan_to_num((above - below) / (ends[0] - ends[1]).diagonal()[:, None], posinf=0, neginf=0)
        today = self._maximizer.curvature_at(*self._point, x * self._units, -multipliers / self._slack_sizes / factor)
        today = today * np.outer(self._units, self._units)
        return -factor * (today + (tomorrow + tomorrow.T) / 2)[self.hessianstructure()]


def _size(measured: Any) -> Any:
    return np.where(np.isfinite(measured) & (measured > 0), measured, 1.0)
