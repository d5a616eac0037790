"""The HJB equation on one grid: its residual, and the implicit step.

A step takes the controls from V, and solves (rho + 1 / Delta - A) V' = payoff + V / Delta, where A is their generator.
On a Dirichlet face, and where it is better to stop, the equation is V' = the given value instead.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.hjb.linear import LinearSolver, System
from sparsegrid.solvers.hjb.operators import Blend, Operators
from sparsegrid.solvers.hjb.scales import control_scales, value_scales
from sparsegrid.solvers.hjb.terms import Stretch, Term
from sparsegrid.solvers.hjb.upwind import Upwind

if TYPE_CHECKING:
    from sparsegrid.solvers.hjb.problem import HJBProblem

_FLAT = 1e-2  # of its usual size: a slope below this is not resolved for its own sake
_ROUNDING = 1e-4  # the share of the terms' own sizes in an equation's scale, which keeps `tol` above their rounding


@dataclass(frozen=True, eq=False)
class Linearization:
    """The equation at one V. Arrays end in the axes (n, M), except `controls`, which starts with them."""

    surpluses: FloatArray
    terms: FloatArray  # V and its differences
    controls: FloatArray
    coefficients: FloatArray  # of the terms, in the residual
    fixed: BoolArray  # where the equation is V = a given value
    residual: FloatArray
    scale: FloatArray  # of the residual
    corrections: FloatArray  # about the change in each surplus that the residual calls for, times the usual rate

    @property
    def outputs(self) -> FloatArray:
        """V and the controls, (n, M, outputs)."""
        return np.concatenate([self.terms[0][:, :, None], np.nan_to_num(self.controls, posinf=0, neginf=0)], axis=2)

    def norm(self, by: Linearization | None = None) -> float:
        """The largest residual, over its scale here or at another V."""
        return float((np.abs(self.residual) / (by or self).scale).max())

    def local_error(self, by: Linearization | None = None) -> float:
        return float((self.corrections / (by or self).scale).max())


class Scheme:
    def __init__(self, problem: HJBProblem, grid: Grid) -> None:
        self.grid, self._problem = grid, problem
        self._shape = (len(grid), len(problem.space.chain))
        self.states = np.repeat(problem.space.domain.states(grid.points), self._shape[1], axis=0)
        self.markov = np.tile(np.arange(self._shape[1]), len(grid))
        self._upwind = Upwind(problem, self.states, self.markov)
        self._stretch = Stretch(problem.space.domain, self.states)
        operators = problem.operators_on(grid)
        self.hierarchy, self.is_product = operators.plain.hierarchy, operators.is_product
        self.first_order = np.full(grid.points.T.shape, grid.degree == 1)  # where each state's slopes are first-order
        self._of_order = partial(operators.of_order, problem)
        self._rates = np.array(problem.structure.rates)
        self._discount = self._at_points("discount_rate")
        self._stopping = self._at_points("stopping_value") if "stopping_value" in problem.tapes else None
        self._given = problem.dirichlet_values(self.states, self.markov).reshape(self._shape)  # NaN elsewhere
        self._on_dirichlet_face = ~np.isnan(self._given)
        self.even = np.flatnonzero(grid.levels <= 5)  # points that do not crowd where the grid was refined
        self.rate = usual_rate(problem)

    @cached_property
    def operators(self) -> Operators:
        if self.first_order.all() or not self.first_order.any():
            return self._of_order(bool(self.first_order.all()))
        return Blend(self._of_order(True), self._of_order(False), self.first_order)

    @cached_property
    def _solve(self) -> LinearSolver:
        if self.operators.solver is None:
            self.operators.solver = LinearSolver(self.operators, self.is_product)
        return self.operators.solver

    @property
    def monotone(self) -> BoolArray:
        """Where steps of any length converge. Controls that depend on V or its curvature may not be the best ones."""
        slopes_alone = all(len(dims) == 1 for dims in self._problem.structure.derivatives)
        return (self.first_order & (self.is_product and slopes_alone)).min(axis=0)

    def use_first_order(self, points: BoolArray) -> None:
        """Take first-order slopes at these points, (d, n) or (n,), and elsewhere those of the grid's degree."""
        self.first_order = np.broadcast_to(points, self.first_order.shape)
        for name in ("operators", "_solve"):
            vars(self).pop(name, None)

    def surpluses(self, values: FloatArray) -> FloatArray:
        """Of these values (n, M), with the right ones on Dirichlet faces."""
        return self.hierarchy.hierarchize(np.where(self._on_dirichlet_face, self._given, values))

    def linearize(self, surpluses: FloatArray, controls: FloatArray | None = None) -> Linearization:
        """Under the best controls, or under these, (n * M, controls)."""
        terms = self.operators(surpluses)
        if controls is None:
            flat = dict(zip(self.operators.terms, terms.reshape(len(terms), -1), strict=True))
            controls = self._upwind.controls(self._stretch.derivatives(flat))
        with np.errstate(all="ignore"):  # the caller looks for NaN
            payoff, generator = self._upwind.generator(controls)
            generator = self._stretch.coefficients(generator)
            coefficients, payoff, values = np.zeros_like(terms), payoff.reshape(self._shape), terms[0]
            coefficients[0] = self._discount + self._rates.sum(axis=1)
            for t, term in enumerate(self.operators.terms):
                if term in generator:
                    np.negative(generator[term].reshape(self._shape), out=coefficients[t])
            residual = np.einsum("tnm,tnm->nm", coefficients, terms) - payoff - values @ self._rates.T
            fixed, given = self._on_dirichlet_face, self._given
            if self._stopping is not None:
                # Stop where setting this point's residual to 0, with the others as they are, would take V below S.
                gap = values - self._stopping
                fixed = fixed | (gap * np.where(gap > 0, self.operators.sizes(coefficients), self.rate) < residual)
                given = np.where(self._on_dirichlet_face, given, self._stopping)
            if fixed.any():
                residual, payoff = np.where(fixed, self.rate * (values - given), residual), np.where(fixed, 0, payoff)
                coefficients[:, fixed], coefficients[0, fixed] = 0, self.rate
            scales = value_scales(values, values[self.even])
            flows = np.abs(coefficients[0] * values) + np.quantile(np.abs(payoff[self.even]), 0.5)
            scale = self.rate * scales + _ROUNDING * flows
            if not np.ptp(values):  # a guess that says nothing of V's size
                scale = scale + np.abs(residual).mean()
            corrections = self.rate * np.abs(residual) / np.maximum(self.operators.sizes(coefficients), self.rate)
        controls = controls.reshape(*self._shape, controls.shape[1])
        return Linearization(surpluses, terms, controls, coefficients, fixed, residual, scale, corrections)

    def step(self, start: Linearization, length: float, enough: float = 0.0) -> Linearization | None:
        """Delta is `length` over the model's usual rate. None if the linear system could not be solved."""
        coefficients = start.coefficients.copy()
        coefficients[0] += self.rate / length
        jumps = -self._rates * ~start.fixed[:, :, None]
        change = self._solve(System(coefficients, jumps, start.residual, start.scale, enough))
        return None if change is None else self.linearize(start.surpluses - change)

    def watched(self, at: Linearization) -> tuple[FloatArray, FloatArray]:
        """What the grid should resolve, (n, M, any), and its scales: V, the controls, and the slopes that must be
        positive. A control may be a straight line where the slope that it comes from bends. Only V counts where it is
        given."""
        controls, structure = at.outputs[:, :, 1:], self._problem.structure
        columns, scales = [controls], [control_scales(controls, controls[self.even][~at.fixed[self.even]])]
        for dim in sorted({*structure.increasing} & {*structure.steered}):
            sides = [at.terms[self.operators.terms.index(Term(kind, (dim,)))] for kind in ("backward", "forward")]
            slopes = np.maximum(*sides)[:, :, None]
            columns.append(slopes)
            scales.append(np.abs(slopes) + _FLAT * np.median(np.abs(slopes[self.even])) + 1e-300)
        others = np.where(at.fixed[:, :, None], np.inf, np.dstack(scales))
        return np.dstack([at.terms[0], *columns]), np.dstack([at.scale / self.rate, others])

    def falls(self, at: Linearization, dim: int) -> FloatArray:
        """By how much V falls from each point to the next one on its line in this dimension."""
        lines, falls = self.hierarchy.lines[dim], np.zeros(self._shape)
        falls[lines.rows[:-1]] = -np.diff(at.terms[0][lines.rows], axis=0) * ~lines.last[:-1, None]
        return falls * ~at.fixed

    def _at_points(self, name: str) -> FloatArray:
        return self._problem.number(name, self.states, self.markov).reshape(self._shape)


def usual_rate(problem: HJBProblem) -> float:
    """One over the time for which the future matters: the discount rate, or the pace at which the problem ends."""
    states = problem.space.box.states(Grid(*problem.space.box.box, 2).points)
    markov, widths = np.zeros(len(states), dtype=np.int64), problem.space.upper - problem.space.lower
    rate = float(np.median(problem.number("discount_rate", states, markov)))
    if problem.may_end:
        unknown = np.full((len(states), len(problem.variables["control"])), np.nan)  # so steered states drop out
        dynamics = problem.dynamics(states, markov, unknown)
        variances = problem.variances(dynamics["volatility"])
        for dim, kinds in enumerate(problem.structure.faces):
            if "dirichlet" in kinds or rate <= 0:
                pace = np.abs(dynamics["drift"][:, dim]) / widths[dim] + variances.get((dim, dim), 0) / widths[dim] ** 2
                rate = float(np.fmax(rate, np.median(pace)))
    return rate if rate > 0 else 1 / problem.structure.time_step
