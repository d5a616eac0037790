"""Solve the equations at many states: Newton's method on all threads, then Ipopt for each point that is left."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.gpu.device import Device
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.ipopt import Complementarity
from sparsegrid.solvers.expectation.expectation import Expectation
from sparsegrid.solvers.ipopt import ipopt_is_usable
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Request
from sparsegrid.solvers.tracing.tape import Tape

if TYPE_CHECKING:
    from sparsegrid.solvers.equilibrium._newton import NewtonKernel

FULL_ACCURACY = 1e-11
_IPOPT_ACCURACY = 1e-7  # what our own residual must confirm, as a distance in the unknowns


class PointSolver:
    def __init__(self, space: StateSpace, tapes: Mapping[str, Tape]) -> None:
        compiled = require("sparsegrid.solvers.equilibrium._newton")
        further = {
            "bounds": Request(tapes["unknowns"].select("lower", "upper")),
            "equations": Request(tapes["equations"]),
            "equations_slopes": Request(tapes["equations"], (("value", "unknown"), ("value", "expected"))),
        }
        self.expectation = Expectation(space, tapes["transition"], tapes["expected"], further)
        self._newton: NewtonKernel = compiled.NewtonKernel(self.expectation.kernel, self.expectation.routines)
        self._bounds, self._markov_table = further["bounds"].tape, space.chain.table

    def solve(
        self,
        states: FloatArray,
        markov: IntArray,
        start: FloatArray,
        solver: str = "newton",
        other_guesses: Callable[[int], Iterable[FloatArray]] | None = None,
        rates: FloatArray | None = None,
        error: float = 0.0,
        device: Device = "cpu",
    ) -> tuple[FloatArray, FloatArray]:
        """The unknowns (q, n), and how quickly each point converged: NaN where it failed and kept its start.

        `other_guesses` gives further starts for a row. Without it, a point gets only the first solver's first try.
        `rates` from the last sweep, and an allowed `error`, let Newton stop early. On a GPU, the expectations
        at the starts, often the only ones that a point needs, are taken there while Newton works on earlier rows.
        """
        states, markov = np.ascontiguousarray(states), np.ascontiguousarray(markov, dtype=np.int32)
        solved = np.array(start, dtype=np.float64, order="C")
        rates = np.ones(len(states)) if rates is None else np.array(rates)
        if solver == "newton" and device != "cpu":
            for rows, expected in self.expectation.in_batches(states, markov, start, device):
                tol = max(error, FULL_ACCURACY)
                self._newton.solve_all(states[rows], markov[rows], solved[rows], rates[rows], tol, expected)
        elif solver == "newton":
            self._newton.solve_all(states, markov, solved, rates, max(error, FULL_ACCURACY))
        for row in np.flatnonzero(np.isnan(rates) | (solver != "newton")).tolist():  # Ipopt is not thread-safe
            found = None
            if solver != "newton" or (other_guesses is not None and ipopt_is_usable()):
                found = self._by_ipopt(states[row], int(markov[row]), start[row])
            if found is None and other_guesses is not None:
                found = self._from_guesses(states[row], int(markov[row]), np.array(list(other_guesses(row))))
            solved[row], rates[row] = (start[row], np.nan) if found is None else (found, 1.0)
        return solved, rates

    def _from_guesses(self, state: FloatArray, markov: int, guesses: FloatArray) -> FloatArray | None:
        solved, rates = self.solve(np.tile(state, (len(guesses), 1)), np.full(len(guesses), markov), guesses)
        if not np.isnan(rates).all():
            return solved[~np.isnan(rates)][0]
        found = (self._by_ipopt(state, markov, guess) for guess in guesses[: 3 if ipopt_is_usable() else 0])
        return next((x for x in found if x is not None), None)

    def _by_ipopt(self, state: FloatArray, markov: int, guess: FloatArray) -> FloatArray | None:
        bounds = self._bounds.evaluate(state=state, markov=self._markov_table[markov])
        problem = Complementarity(
            lambda x: self._newton.residual_at(state, markov, x),
            lambda x: self._newton.jacobian_at(state, markov, x),
            bounds["lower"][0],
            bounds["upper"][0],
        )
        return problem.solve(guess, _IPOPT_ACCURACY)
