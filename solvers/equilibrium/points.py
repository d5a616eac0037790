"""Solve the equations at many states: Newton's method on all threads, then Ipopt for each point that is left."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.equilibrium.gpu.newton import GpuNewton
from sparsegrid.solvers.equilibrium.ipopt import Complementarity
from sparsegrid.solvers.equilibrium.units import Units, largest_terms, measure_units
from sparsegrid.solvers.expectation.expectation import Expectation
from sparsegrid.solvers.ipopt import ipopt_is_usable
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Request
from sparsegrid.solvers.tracing.derivatives import jacobian
from sparsegrid.solvers.tracing.tape import Tape

if TYPE_CHECKING:
    from sparsegrid.solvers.equilibrium._newton import NewtonKernel

FULL_ACCURACY = 1e-11
_FEW_SHOCKS = 6  # with more, the Jacobian at the mean shock is near enough for measuring an error
_IPOPT_ACCURACY = 1e-7  # what our own residual must confirm, as a distance in the unknowns


class PointSolver:
    def __init__(
        self,
        space: StateSpace,
        transition: Tape,
        integrand: Tape,
        tapes: Mapping[str, Tape],
        logs: BoolArray,
        further: Mapping[str, Request],
    ) -> None:
        """The unknowns in `logs` are measured against themselves alone. `further` routines are compiled along."""
        compiled = require("sparsegrid.solvers.equilibrium._newton")
        self._bounds, self._equations = tapes["unknowns"].select("lower", "upper"), tapes["equations"]
        own = {
            "bounds": Request(self._bounds),
            "equations": Request(self._equations),
            "equations_slopes": Request(self._equations, (("value", "unknown"), ("value", "expected"))),
        }
        self.expectation = Expectation(space, transition, integrand, {**own, **further}, centred_slopes=True)
        self._newton: NewtonKernel = compiled.NewtonKernel(self.expectation.kernel, self.expectation.routines)
        self.corrector, self._markov_table, self._logs = self._newton, space.chain.table, logs
        self._reads_only = integrand.inputs["stored"] > len(logs)
        self._exact = len(space.shocks.variables) <= _FEW_SHOCKS or any(integrand.depends("value", "unknown"))
        self.units = Units(np.ones(len(logs)), np.ones(len(logs)))

    def set_units(self, units: Units) -> None:
        self.units = units
        self._newton.set_units(units.floors, units.magnitudes)

    def measure_units(self, states: FloatArray, markov: IntArray, x: FloatArray) -> Units:
        """At a few states, with their unknowns."""
        expected, jacobians = self.expectation(states, markov, x), np.empty((*x.shape, x.shape[1]))
        self.set_units(Units(np.abs(x).max(axis=0) + 1e-300, np.ones(x.shape[1])))
        self.newton_steps(states, markov, x, expected, jacobians)
        inputs = {"state": states, "markov": self._markov_table[markov], "unknown": x, "expected": expected}
        terms = largest_terms(self._equations, "value", inputs)
        floors, magnitudes, _ = measure_units(terms, jacobians, x)
        bounds = self._bounds.evaluate(**inputs)
        with np.errstate(invalid="ignore"):
            widths = np.median(bounds["upper"] - bounds["lower"], axis=0)
        units = Units(
            np.where(self._logs, 1e-300, np.where(widths > 0, np.minimum(floors, widths), floors)), magnitudes
        )
        if not self._reads_only:
            return units
        slopes = jacobian(self._equations, "value", "expected", **inputs)
        return units._replace(expected=measure_units(np.fmax(terms, magnitudes), slopes, expected).floors)

    def jacobians(self, states: FloatArray, markov: IntArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The expectations, and the equations' slopes by the unknowns (q, n, n)."""
        expected, slopes = self.expectation(states, markov, x), np.empty((*x.shape, x.shape[1]))
        self.newton_steps(states, markov, x, expected, slopes)
        return expected, slopes

    def responses(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        """How unknowns that solve their equations move with the expectations, (q, n, expectations)."""
        expected, slopes = self.jacobians(states, markov, x)
        inputs = {"state": states, "markov": self._markov_table[markov], "unknown": x, "expected": expected}
        bounds = self._bounds.evaluate(**inputs)
        held = np.logical_or(*self.on_bounds(x, bounds["lower"], bounds["upper"]))
        pushes = np.where(held[:, :, None], 0, jacobian(self._equations, "value", "expected", **inputs))
        return linear_responses(slopes, held, self.units.of(x), pushes, 0.0)

    def on_bounds(self, x: FloatArray, lower: FloatArray, upper: FloatArray) -> tuple[BoolArray, BoolArray]:
        near = FULL_ACCURACY * self.units.of(x)
        return x - lower <= near, upper - x <= near

    def conditions(
        self, states: FloatArray, markov: IntArray, x: FloatArray, expected: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The equations' residuals, and the unknowns' lower and upper bounds."""
        inputs = {"state": states, "markov": self._markov_table[markov], "unknown": x, "expected": expected}
        bounds = self._bounds.evaluate(**inputs)
        return self._equations.evaluate(**inputs)["value"], bounds["lower"], bounds["upper"]

    def newton_steps(
        self,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        expected: FloatArray,
        jacobians: Any = None,
    ) -> FloatArray:
        """How far each unknown is from solving the equations, by one step. The Jacobians are written too, if given."""
        states, x, expected = (np.ascontiguousarray(part) for part in (states, x, expected))
        markov = np.ascontiguousarray(markov, np.int32)
        in_turn = self.expectation.nodes if self._exact else 1  # a GPU takes exact slopes one node at a time
        steps = self.expectation.offloaded(
            lambda there: self.gpu.steps(there, states, markov, x, expected, self._exact, self.units, jacobians),
            len(x) if len(x) >= in_turn else 0,
            times=1 / in_turn,
        )
        if steps is None:
            self._newton.measure_all(states, markov, x, expected, self._exact, steps := np.empty_like(x), jacobians)
        elif len(hard := np.flatnonzero(np.isnan(steps[:, 0]))):
            own, slopes = steps[hard], None if jacobians is None else jacobians[hard]
            self._newton.measure_all(states[hard], markov[hard], x[hard], expected[hard], self._exact, own, slopes)
            steps[hard] = own
            if jacobians is not None:
                jacobians[hard] = slopes
        return steps

    def stepped(self, states: FloatArray, markov: IntArray, start: FloatArray, jacobians: FloatArray) -> FloatArray:
        """After one step by the Jacobian that is given for each Markov state, (count, n, n). NaN if there is none."""
        x = self.expectation.offloaded(
            lambda there: self.gpu.stepped(there, states, markov, start, jacobians, self.units), len(start)
        )
        if x is None:
            return self._stepped_on_cpu(states, markov, start, jacobians)
        if len(hard := np.flatnonzero(np.isnan(x[:, 0]))):
            x[hard] = self._stepped_on_cpu(states[hard], markov[hard], start[hard], jacobians)
        return x

    def _stepped_on_cpu(
        self, states: FloatArray, markov: IntArray, start: FloatArray, jacobians: FloatArray
    ) -> FloatArray:
        x, markov = np.array(start, dtype=np.float64, order="C"), np.ascontiguousarray(markov, dtype=np.int32)
        order = self.expectation.order(states := np.ascontiguousarray(states), markov, x)
        self._newton.step_all(states[order], markov[order], moved := x[order], jacobians)
        x[order] = moved
        return x

    def solve(
        self,
        states: FloatArray,
        markov: IntArray,
        start: FloatArray,
        solver: str = "newton",
        other_guesses: Callable[[int], Iterable[FloatArray]] | None = None,
        rates: FloatArray | None = None,
        error: float = 0.0,
        hasty: bool = False,
    ) -> tuple[FloatArray, FloatArray]:
        """The unknowns (q, n), and how quickly each point converged: NaN where it failed and kept its start.

        `other_guesses` gives further starts for a row. Without it, a point gets only the first solver's first try.
        `rates` from the last sweep, and an allowed `error`, let Newton stop early. A GPU solves the points that are
        easy, which near the solution are nearly all, and leaves the others to the CPU.
        A `hasty` solve tries the other guesses by Newton's method alone.
        """
        states, markov = np.ascontiguousarray(states), np.ascontiguousarray(markov, dtype=np.int32)
        solved = np.array(start, dtype=np.float64, order="C")
        rates = np.ones(len(states)) if rates is None else np.array(rates)
        if solver == "newton":
            solved, rates = self._by_newton(states, markov, solved, rates, max(error, FULL_ACCURACY))
        for row in np.flatnonzero(np.isnan(rates) | (solver != "newton")).tolist():  # Ipopt is not thread-safe
            found = None
            if solver != "newton" or (other_guesses is not None and not hasty and ipopt_is_usable()):
                found = self._by_ipopt(states[row], int(markov[row]), start[row])
            if found is None and other_guesses is not None:
                found = self._from_guesses(states[row], int(markov[row]), np.array(list(other_guesses(row))), hasty)
            solved[row], rates[row] = (start[row], np.nan) if found is None else (found, 1.0)
        return solved, rates

    def _on_cpu(
        self, states: FloatArray, markov: IntArray, x: FloatArray, rates: FloatArray, tol: float
    ) -> tuple[FloatArray, FloatArray]:
        order = self.expectation.order(states, markov, x)
        solved, seen = x[order], rates[order]
        self._newton.solve_all(states[order], markov[order], solved, seen, tol)
        x[order], rates[order] = solved, seen
        return x, rates

    def _by_newton(
        self, states: FloatArray, markov: IntArray, x: FloatArray, rates: FloatArray, tol: float
    ) -> tuple[FloatArray, FloatArray]:
        found = self.expectation.offloaded(
            lambda there: self.gpu.solved(there, states, markov, x, rates, tol, self.units), len(x), times=3
        )
        if found is None:
            return self._on_cpu(states, markov, x, rates, tol)
        solved, seen = found
        if len(hard := np.flatnonzero(np.isnan(seen))):
            solved[hard], seen[hard] = self._on_cpu(states[hard], markov[hard], x[hard], rates[hard], tol)
        return solved, seen

    @cached_property
    def gpu(self) -> GpuNewton:
        return GpuNewton(self.expectation.routines)

    def _from_guesses(self, state: FloatArray, markov: int, guesses: FloatArray, hasty: bool) -> FloatArray | None:
        solved, rates = self.solve(np.tile(state, (len(guesses), 1)), np.full(len(guesses), markov), guesses)
        if not np.isnan(rates).all():
            return solved[~np.isnan(rates)][0]
        found = (
            self._by_ipopt(state, markov, guess) for guess in guesses[: 3 if not hasty and ipopt_is_usable() else 0]
        )
        return next((x for x in found if x is not None), None)

    def _by_ipopt(self, state: FloatArray, markov: int, guess: FloatArray) -> FloatArray | None:
        bounds = self._bounds.evaluate(state=state, markov=self._markov_table[markov])
        # Ipopt's tolerances are absolute, so all sizes are brought near 1. Powers of 2 lose no digit.
        sizes, magnitudes = (2 ** np.round(np.log2(part)) for part in (self.units.of(guess), self.units.magnitudes))
        problem = Complementarity(
            lambda z: self._newton.residual_at(state, markov, z * sizes) / magnitudes,
            lambda z: self._newton.jacobian_at(state, markov, z * sizes) * sizes / magnitudes[:, None],
            bounds["lower"][0] / sizes,
            bounds["upper"][0] / sizes,
        )
        found = problem.solve(guess / sizes, _IPOPT_ACCURACY)
        return None if found is None else found * sizes


def linear_responses(
    slopes: FloatArray, held: BoolArray, sizes: FloatArray, pushes: FloatArray, if_singular: float
) -> FloatArray:
    """The moves (q, n, k) that undo `pushes` on equations with these slopes. One that is `held` moves by its own."""
    own, slopes = np.eye(slopes.shape[1]), slopes * sizes[:, None]
    slopes[~np.isfinite(slopes)] = 0
    slopes[held] = own[np.nonzero(held)[1]]
    rows = np.abs(slopes).max(axis=2, keepdims=True) + 1e-300
    slopes, pushes = np.divide(slopes, rows, out=slopes), pushes / rows
    try:
        return -sizes[:, :, None] * np.linalg.solve(slopes, pushes)
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(slopes)[0] == 0
        slopes[singular], pushes[singular] = own, if_singular
        return -sizes[:, :, None] * np.linalg.solve(slopes, pushes)
