"""An equilibrium model, traced."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.arrays import FloatArray, IntArray, Metadata
from sparsegrid.solvers.equilibrium.linearization import policy_slopes
from sparsegrid.solvers.equilibrium.model import EquilibriumModel
from sparsegrid.solvers.equilibrium.points import PointSolver
from sparsegrid.solvers.equilibrium.steady_state import SteadyState, find_steady_state
from sparsegrid.solvers.expectation.leaving import leaves_box
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.modelling.model import call
from sparsegrid.solvers.modelling.tracer import Tracer
from sparsegrid.solvers.runtime.problem import Paths, Problem
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.threads import thread_count

_TODAY = ["state", "markov", "unknown"]


class EquilibriumProblem(Problem):
    kind = "equilibrium"

    @classmethod
    def traced(cls, model: EquilibriumModel, bounds: Mapping[str, Any] | None = None) -> EquilibriumProblem:
        space = StateSpace.declared(model, bounds)
        tracer = Tracer(model, space)
        tapes, variables = {}, {}
        tapes["unknowns"], variables["unknown"] = tracer.unknowns()
        tapes["transition"] = tracer.matching("transition", "sxe", space.states, "state")
        tapes["expected"], variables["expected"] = tracer.named("expected", "sx")
        tracer.add_argument("E", "expectation", "expected", variables["expected"])
        tapes["equations"] = tracer.matching("equations", "sxE", variables["unknown"], "unknown")
        tapes["errors"], errors = tracer.named("errors", "sxE")
        tapes["derived"], variables["derived"] = tracer.named("derived", "sx")
        variables |= {"output": variables["unknown"], "error": errors or variables["unknown"]}
        return cls.of(model, space, variables, tapes, error_sample=call(model, "error_sample"))

    def point_solver(self, policy: Sequence[Interpolant] | Tables) -> PointSolver:
        """The calling thread's point solver, with `policy` as tomorrow's."""
        solver = getattr(self._solvers, "solver", None)
        if solver is None or solver.expectation.kernel.threads != thread_count():
            solver = self._solvers.solver = PointSolver(self.space, self.tapes)
        if not isinstance(policy, Tables):
            if getattr(self._solvers, "policy", None) is not policy:
                self._solvers.policy, self._solvers.tables = policy, Tables.of(policy)
            policy = self._solvers.tables
        solver.expectation.set_tables(policy)
        return solver

    @cached_property
    def _solvers(self) -> threading.local:
        return threading.local()

    @cached_property
    def steady_state(self) -> SteadyState | None:
        return find_steady_state(self.space, self.tapes)

    def typical_state(self) -> FloatArray:
        found = self.steady_state
        return self.space.centre if found is None or self.space.is_outside(found.state).any() else found.state

    def doubts(self) -> list[str]:
        space, found = self.space, self.steady_state
        if found is None or not (outside := np.flatnonzero(space.is_outside(found.state))).size:
            return []
        k = outside[0]
        return [
            f"{self.model_name}.states(): the steady state has {space.states.names[k]}={found.state[k]:.6g}, "
            f"outside its bounds ({space.lower[k]:.6g}, {space.upper[k]:.6g}); move them around it"
        ]

    def describe(self) -> str:
        if (found := self.steady_state) is None:
            return f"{super().describe()}\nsteady state: none was found"
        values = (self.space.states.describe(found.state), self.variables["unknown"].describe(found.unknowns))
        return f"{super().describe()}\nsteady state: {'; '.join(values)}"

    def guess(self, states: FloatArray, markov: IntArray) -> FloatArray:
        """The declared guesses, and the steady state for the unknowns that have none, within their bounds."""
        declared = self.tapes["unknowns"].evaluate(state=states, markov=self.space.chain.table[markov])
        guess = declared["guess"]
        absent = ~self.tapes["unknowns"].depends("guess", "state", "markov") & np.isnan(guess[:1]).all(axis=0)
        if absent.any() and self.steady_state is not None:
            guess[:, absent] = self.steady_state.unknowns[absent]
        return np.clip(guess, declared["lower"], declared["upper"])

    def linear_guess(self, states: FloatArray, markov: IntArray) -> FloatArray | None:
        """The linearized model's policy, within the bounds. None if the model has none, or has Markov states."""
        steady = self.steady_state if len(self.space.chain) == 1 else None
        if steady is None or (slopes := policy_slopes(self.space, self.tapes, steady)) is None:
            return None
        bounds = self.tapes["unknowns"].evaluate(state=states, markov=self.space.chain.table[markov])
        return np.clip(steady.unknowns + (states - steady.state) @ slopes.T, bounds["lower"], bounds["upper"])

    def resolve(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, options: Metadata
    ) -> FloatArray:
        start = self.evaluate_each(policy, states, markov)

        def other_guesses(row: int) -> FloatArray:
            return self.guess(states[row : row + 1], markov[row : row + 1])

        solved, rates = self.point_solver(policy).solve(states, markov, start, options["point_solver"], other_guesses)
        solved[np.isnan(rates)] = np.nan
        return solved

    def errors(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, outputs: FloatArray
    ) -> FloatArray:
        return self._errors(states, markov, outputs, self.point_solver(policy).expectation(states, markov, outputs))

    def resolved_errors(
        self,
        policy: Sequence[Interpolant],
        states: FloatArray,
        markov: IntArray,
        outputs: FloatArray,
        options: Metadata,
    ) -> FloatArray:
        """Tomorrow is re-solved too, at every quadrature node. Against the interpolant, the errors would just be 0."""

        def tomorrow(index: int, nodes: FloatArray, device: str) -> FloatArray:
            rows = nodes.reshape(-1, nodes.shape[-1])
            solved = self.resolve(policy, rows, np.full(len(rows), index), options)
            return solved.reshape(*nodes.shape[:-1], solved.shape[1])

        resolved = [partial(tomorrow, index) for index in range(len(policy))]
        batches = self.point_solver(policy).expectation.in_batches(states, markov, outputs, "cpu", resolved)
        return self._errors(states, markov, outputs, np.concatenate([expected for _, expected in batches]))

    def _errors(self, states: FloatArray, markov: IntArray, outputs: FloatArray, expected: FloatArray) -> FloatArray:
        inputs = {"state": states, "markov": self.space.chain.table[markov], "unknown": outputs, "expected": expected}
        if self.tapes["errors"].outputs["value"]:
            return self.tapes["errors"].evaluate(**inputs)["value"]
        bounds = self.tapes["unknowns"].evaluate(**inputs)
        residuals = self.tapes["equations"].evaluate(**inputs)["value"]
        return np.clip(residuals, outputs - bounds["upper"], outputs - bounds["lower"])

    def leaving(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, outputs: FloatArray
    ) -> FloatArray:
        return leaves_box(self.space, self.tapes["transition"], states, markov, outputs, self.space.chain.table)

    def simulate(self, policy: Sequence[Interpolant], start: FloatArray, markov: IntArray, shocks: FloatArray) -> Paths:
        states, outputs = self.point_solver(policy).expectation.simulate(start, markov, shocks)
        return Paths(states, markov, outputs)

    def check_shapes(self) -> None:
        super().check_shapes()
        count = len(self.variables["unknown"])
        self.require_shapes(
            {
                "unknowns": (_TODAY[:2], dict.fromkeys(("guess", "lower", "upper"), count)),
                "transition": ([*_TODAY, "shock", "next_markov"], {"value": len(self.space.states)}),
                "expected": (_TODAY, {"value": len(self.variables["expected"])}),
                "equations": ([*_TODAY, "expected"], {"value": count}),
            }
        )
