"""The HJB equation on one grid: its residual, and the implicit step.

A step takes the controls from V, and solves (rho + 1 / Delta - A) V' = payoff + V / Delta, where A is their generator.
On a Dirichlet face, and where it is better to stop, the equation is V' = the given value instead.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.hjb.operators import Operators
from sparsegrid.solvers.hjb.upwind import Upwind

if TYPE_CHECKING:
    from sparsegrid.solvers.hjb.problem import HJBProblem


@dataclass(frozen=True, eq=False)
class Linearization:
    """The equation at one V. Arrays end in the axes (n, M), except `controls`, which starts with them."""

    surpluses: FloatArray
    terms: FloatArray  # V and its differences
    controls: FloatArray
    coefficients: FloatArray  # of the terms, in the residual
    fixed: BoolArray  # where the equation is V = a given value
    residual: FloatArray
    local_error: float  # about the largest change in a surplus that the residual calls for

    @property
    def norm(self) -> float:
        return float(np.abs(self.residual).max())


class Scheme:
    def __init__(self, problem: HJBProblem, grid: Grid) -> None:
        self.grid, self._problem = grid, problem
        self._shape = (len(grid), len(problem.space.chain))
        self.states = np.repeat(grid.points, self._shape[1], axis=0)
        self.markov = np.tile(np.arange(self._shape[1]), len(grid))
        self._upwind = Upwind(problem, self.states, self.markov)
        self.operators = Operators(problem, grid)
        self._rates = np.array(problem.structure.rates)
        self._decay = self._at_points("discount_rate") + self._rates.sum(axis=1)
        self._stopping = self._at_points("stopping_value") if "stopping_value" in problem.tapes else None
        self._given = problem.dirichlet_values(self.states, self.markov).reshape(self._shape)  # NaN elsewhere
        self._on_dirichlet_face = ~np.isnan(self._given)

    def surpluses(self, values: FloatArray) -> FloatArray:
        """Of these values (n, M), with the right ones on Dirichlet faces."""
        return self.operators.hierarchy.hierarchize(np.where(self._on_dirichlet_face, self._given, values))

    def linearize(self, surpluses: FloatArray) -> Linearization:
        terms = self.operators(surpluses)
        controls = self._upwind.controls(dict(zip(self.operators.terms, terms.reshape(len(terms), -1), strict=True)))
        payoff, generator = self._upwind.generator(controls)
        coefficients = np.zeros_like(terms)
        for t, term in enumerate(self.operators.terms):
            coefficients[t] = -generator[term].reshape(self._shape) if term in generator else 0 if t else self._decay
        with np.errstate(all="ignore"):  # the caller looks for NaN
            residual = np.einsum("tnm,tnm->nm", coefficients, terms) - payoff.reshape(self._shape)
            residual -= terms[0] @ self._rates.T
            fixed, given = self._on_dirichlet_face, self._given
            if self._stopping is not None:
                fixed = fixed | (terms[0] - self._stopping < residual)
                given = np.where(self._on_dirichlet_face, given, self._stopping)
            if fixed.any():
                residual = np.where(fixed, terms[0] - given, residual)
                coefficients[:, fixed], coefficients[0, fixed] = 0, 1
            local_error = float(np.abs(residual / np.maximum(self.operators.sizes(coefficients), 1e-300)).max())
        controls = controls.reshape(*self._shape, controls.shape[1])
        return Linearization(surpluses, terms, controls, coefficients, fixed, residual, local_error)

    def step(self, start: Linearization, delta: float, accuracy: float) -> Linearization | None:
        """None if the linear system could not be solved."""
        coefficients = start.coefficients.copy()
        coefficients[0] += 1 / delta
        jumps = -self._rates * ~start.fixed[:, :, None]
        change = self.operators.solve(coefficients, jumps, start.residual, accuracy)
        return None if change is None else self.linearize(start.surpluses - change)

    def falls(self, at: Linearization, dim: int) -> FloatArray:
        """By how much V falls from each point to the next one on its line in this dimension."""
        lines, falls = self.operators.hierarchy.lines[dim], np.zeros(self._shape)
        falls[lines.rows[:-1]] = -np.diff(at.terms[0][lines.rows], axis=0) * ~lines.last[:-1, None]
        return falls * ~at.fixed

    def _at_points(self, name: str) -> FloatArray:
        return self._problem.number(name, self.states, self.markov).reshape(self._shape)
