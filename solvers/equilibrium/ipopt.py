"""One point's complementarity problem, posed for Ipopt.

Each finite bound gets a slack p >= 0. Ipopt minimizes the sum of p times the distance to its bound, subject to
F(x) = p_lower - p_upper. The minimum is 0, exactly at the solutions. There the constraints' multipliers are 0 too, so
the objective's Hessian is the Lagrangian's, and F's second derivatives are not needed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.ipopt import run_ipopt

Function = Callable[[FloatArray], FloatArray]


class Complementarity:
    def __init__(self, residual: Function, jacobian: Function, lower: FloatArray, upper: FloatArray) -> None:
        self._residual, self._jacobian, self._lower, self._upper = residual, jacobian, lower, upper
        self._n = len(lower)
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        self._bounded = np.concatenate([below, above])  # for each slack: its unknown, its bound and its sign
        self._bounds = np.concatenate([lower[below], upper[above]])
        self._signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._slacks = -np.eye(self._n)[:, self._bounded] * self._signs

    def solve(self, guess: FloatArray, accuracy: float) -> FloatArray | None:
        """The solution, or None. Ipopt's own verdict is not trusted either way."""
        if not (self._lower <= self._upper).all():
            return None
        guess = np.clip(guess, self._lower, self._upper)
        slacks = np.nan_to_num(self._residual(guess)[self._bounded] * self._signs, posinf=1.0).clip(0)
        lower = np.concatenate([self._lower, np.zeros(len(slacks))])
        upper = np.concatenate([self._upper, np.full(len(slacks), np.inf)])
        zeros = np.zeros(self._n)
        found, _ = run_ipopt(self, np.concatenate([guess, slacks]), (lower, upper), (zeros, zeros))
        x = np.clip(found[: self._n], self._lower, self._upper)
        distance, _ = self._distance(x)
        x = np.where(distance == x - self._lower, self._lower, np.where(distance == x - self._upper, self._upper, x))
        distance, residual = self._distance(x)
        return x if (np.abs(distance) <= accuracy * (1 + np.abs(x))).all() and (residual <= 1e-4).all() else None

    def _distance(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The complementarity residual with each equation in the units of the unknowns, and as it is."""
        residual = self._residual(x)
        with np.errstate(all="ignore"):
            scaled = residual / np.maximum(np.abs(self._jacobian(x)).max(axis=1), 1e-300)
        limits = (x - self._upper, x - self._lower)
        return np.clip(scaled, *limits), np.abs(np.clip(residual, *limits))

    # What follows is cyipopt's interface. Its variables are x, then the slacks.

    def objective(self, z: FloatArray) -> Any:
        return z[self._n :] @ (self._signs * (z[self._bounded] - self._bounds))

    def gradient(self, z: FloatArray) -> FloatArray:
        return np.concatenate([-self._slacks @ z[self._n :], self._signs * (z[self._bounded] - self._bounds)])

    def constraints(self, z: FloatArray) -> FloatArray:
        return self._residual(z[: self._n]) + self._slacks @ z[self._n :]

    def jacobian(self, z: FloatArray) -> FloatArray:
        return np.hstack([self._jacobian(z[: self._n]), self._slacks]).ravel()

    def hessianstructure(self) -> tuple[IntArray, IntArray]:
        return np.append(self._n + np.arange(len(self._signs)), 0), np.append(self._bounded, 0)  # never empty

    def hessian(self, z: FloatArray, multipliers: FloatArray, factor: float) -> FloatArray:
        return np.append(factor * self._signs, 0.0)
