"""The first-order solution of the whole file, in Dynare's timing and with its count of eigenvalues."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare.algebra.slopes import Functions
from sparsegrid.solvers.dynare.algebra.system import System
from sparsegrid.solvers.dynare.expressions import Dated
from sparsegrid.solvers.equilibrium.klein import UNIT_ROOT, accumulated, count_stable, saddle_path


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """In deviations from the steady state, y = by_past @ y(-1)[lagged] + by_shock @ e, with e standard normal."""

    names: list[str]
    lagged: list[int]
    forward: int  # how many variables have a lead
    eigenvalues: FloatArray  # their moduli, in order
    by_past: FloatArray
    by_shock: FloatArray
    scales: FloatArray  # units for the variables, in which the equations are balanced
    flaw: str  # why there is no such solution; the slopes are then NaN

    @property
    def explosive(self) -> int:
        """As Dynare counts them: there should be one for each variable with a lead."""
        return self.forward + len(self.lagged) - count_stable(self.eigenvalues)

    @cached_property
    def spread(self) -> FloatArray:
        """The long-run distribution of (y(-1)[lagged], e) is this matrix times standard normals, unit roots aside."""
        basis, transition, _ = self._stationary
        root = accumulated(transition, basis.T @ (self.by_shock / self.scales[:, None])[self.lagged], 40)
        return linalg.block_diag(self.scales[self.lagged, None] * basis @ root, np.eye(self.by_shock.shape[1]))

    @cached_property
    def loadings(self) -> FloatArray:
        """Today's variables on the same standard normals."""
        return np.hstack([self.by_past, self.by_shock]) @ self.spread

    @cached_property
    def std(self) -> dict[str, float]:
        """NaN for a variable with a unit root."""
        if self.flaw:
            return dict.fromkeys(self.names, np.nan)
        std = np.linalg.norm(self.loadings, axis=1)
        std[std < 1e-12 * self.scales * (std / self.scales).max()] = 0.0
        return dict(zip(self.names, np.where(self._stationary[2], np.nan, std).tolist(), strict=True))

    def response(self, impulse: FloatArray, periods: int) -> FloatArray:
        """The path (periods, variables) after the standard normals take these values once."""
        path = [self.by_shock @ impulse]
        while len(path) < periods:
            path.append(self.by_past @ path[-1][self.lagged])
        return np.array(path)

    @cached_property
    def _stationary(self) -> tuple[FloatArray, FloatArray, Any]:
        """A basis for the stationary part of the past, its transition, and which variables depend on the rest."""
        slopes = self.by_past * self.scales[self.lagged] / self.scales[:, None]
        if not self.lagged:
            return np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(len(self.names), dtype=bool)
        form, basis, units = linalg.schur(slopes[self.lagged], sort=lambda re, im: np.hypot(re, im) > 1 - UNIT_ROOT)
        wandering = np.abs(slopes @ basis[:, :units]).sum(axis=1) > 1e-7
        return basis[:, units:], form[units:, units:], wandering


def first_order(system: System, factor: FloatArray) -> FirstOrder:
    """The shocks are `factor` times standard normals."""
    names, size = system.variables, len(system.variables)
    residuals = [equation.whole for equation in system.equations]
    dated = frozenset().union(*(residual.dated for residual in residuals))
    arguments = [Dated(name, lead) for lead in (1, 0, -1) for name in names]
    arguments += [Dated(name, lead) for lead in (0, 1) for name in system.shocks]
    slopes = Functions(residuals, arguments).slopes(np.array([system.steady[each.name] for each in arguments]))
    for row, column in np.argwhere(~np.isfinite(slopes))[:1]:
        piece = system.equations[row].piece
        raise piece.error(f"at the steady state, {piece.quoted} has no finite slope by {arguments[column]}")
    rows, scales = _balance(np.abs(slopes[:, : 3 * size]).reshape(size, 3, size).max(axis=1), system)
    slopes *= rows[:, None]
    future, present, past = (slopes[:, i * size : (i + 1) * size] * scales for i in range(3))
    lagged = [index for index, name in enumerate(names) if Dated(name, -1) in dated]
    forward = sum(Dated(name, 1) in dated for name in names)
    moduli, by_past, flaw = _stable_solution(future, present, past, lagged, forward)
    by_shock = np.full((size, factor.shape[1]), np.nan)
    if not flaw:
        present[:, lagged] += future @ by_past
        try:
            by_shock = -np.linalg.solve(present, slopes[:, 3 * size : 3 * size + len(factor)] @ factor)
        except np.linalg.LinAlgError:
            flaw = _SINGULAR
    by_past = by_past * scales[:, None] / scales[lagged]
    return FirstOrder(names, lagged, forward, moduli, by_past, by_shock * scales[:, None], scales, flaw)


_SINGULAR = "near the steady state, one equation follows from the others, so they do not determine every variable"


def _balance(sizes: FloatArray, system: System) -> tuple[FloatArray, FloatArray]:
    """Factors for the rows and the columns. Recursive preferences give variables such as 1e-30."""
    steady = np.abs([system.steady[name] for name in system.variables])
    scales = np.where((steady > 1e-6) | ((sizes * steady).max(axis=0) > 1e-6), steady, 1.0)
    rows = np.ones(len(sizes))
    for _ in range(10):
        largest = (sizes * scales).max(axis=1)
        rows = 1 / np.where(largest > 0, largest, 1)
        largest = (sizes * scales * rows[:, None]).max(axis=0)
        scales = scales / np.sqrt(np.where(largest > 1e-12, largest, 1))
    return rows, scales


def _stable_solution(
    future: FloatArray, present: FloatArray, past: FloatArray, lagged: list[int], forward: int
) -> tuple[FloatArray, FloatArray, str]:
    size, states = len(present), len(lagged)
    left = np.block([[np.zeros((states, states)), np.eye(size)[lagged]], [-past[:, lagged], -present]])
    right = linalg.block_diag(np.eye(states), future)
    (moduli, slopes), none = saddle_path(left, right, states), np.full((size, states), np.nan)
    if moduli is None:
        return np.zeros(0), none, _SINGULAR
    if slopes is not None:
        return moduli, slopes, ""
    explosive = forward + states - count_stable(moduli)
    count = f"{explosive} eigenvalue(s) are larger than 1 in modulus, for {forward} forward-looking variable(s)"
    if explosive == forward:
        return moduli, none, f"the Blanchard-Kahn rank condition fails, although {count}"
    outcome = "no stable solution" if explosive > forward else "many stable solutions (indeterminacy)"
    return moduli, none, f"the Blanchard-Kahn conditions fail: {count}, so the model has {outcome}"
