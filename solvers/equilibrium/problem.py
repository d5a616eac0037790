"""An equilibrium model that runs."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray, Metadata
from sparsegrid.solvers.equilibrium import region, storing
from sparsegrid.solvers.equilibrium.first_order import FirstOrder, first_order
from sparsegrid.solvers.equilibrium.gpu.expectations import GpuPostDecision
from sparsegrid.solvers.equilibrium.linearization import Linearization, describe_count
from sparsegrid.solvers.equilibrium.multipliers import Multipliers
from sparsegrid.solvers.equilibrium.points import FULL_ACCURACY, PointSolver
from sparsegrid.solvers.equilibrium.post_decision import PostDecision, Tomorrow
from sparsegrid.solvers.equilibrium.steady_state import SteadyState
from sparsegrid.solvers.equilibrium.switching import Switching, switching
from sparsegrid.solvers.equilibrium.tracked import TrackedPaths, tracked_shapes
from sparsegrid.solvers.equilibrium.units import Units
from sparsegrid.solvers.expectation.gpu.kernel import GpuExpectation
from sparsegrid.solvers.expectation.simulator import simulate, simulator_requests
from sparsegrid.solvers.expectation.slots import compile_in_slots
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.bases import continued
from sparsegrid.solvers.knots.policy import curves_of
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.results.starts import translated
from sparsegrid.solvers.runtime.problem import Paths, Policy, Problem
from sparsegrid.solvers.specification.chances import chances_at, chances_shapes
from sparsegrid.solvers.specification.domain import ON_FACE
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.threads import thread_count

UNIT_SAMPLES = 32  # the points at which units are measured

_TODAY = ["state", "markov", "unknown"]
_TOMORROW = ["shock", "next_markov", "next_state", "next_unknown"]


class EquilibriumProblem(Problem):
    posing_options = ("quadrature", "region", "interpolate", "keep_bounds", "log_scale")
    _lent: tuple[Policy | None, Units | None] = None, None

    @property
    def solves_queries(self) -> bool:
        """Whether the expectations are interpolated; see post_decision.py."""
        return self.settings.get("interpolate") == "expectation"

    @property
    def keeps_bounds(self) -> bool:
        """Whether tomorrow's unknowns are held within their bounds during the solve."""
        return self.settings.get("keep_bounds", False)

    @cached_property
    def _margin(self) -> tuple[FloatArray, FloatArray] | None:
        """Two boxes between which a state is solved for, if any. A tangent out there could hold a path for ever."""
        domain = self.space.domain
        if not self.keeps_bounds or self.solves_queries or domain.frame is not None:
            return None
        ends, widths = np.array([domain.lower, domain.upper]), np.outer([-1, 1], domain.upper - domain.lower)
        return ends + ON_FACE * widths, ends + widths

    @cached_property
    def logs(self) -> BoolArray:
        """The unknowns that are stored as logarithms."""
        return storing.logged_unknowns(self.specification) & (not self.solves_queries)

    @cached_property
    def bounded_sides(self) -> BoolArray:
        return storing.bounded_sides(self.specification)

    @cached_property
    def is_bounded(self) -> bool:
        return bool(self.bounded_sides.any())

    @cached_property
    def constant_states(self) -> BoolArray:
        """Those that never move, such as a parameter that is written as a state."""
        tape = self.tapes["transition"]
        group = list(tape.inputs).index("state")
        return np.array([tape.steps[step] == ("input", group, k) for k, step in enumerate(tape.outputs["value"])])

    @cached_property
    def post_decision(self) -> PostDecision:
        return PostDecision(self.specification, self.guess)

    @property
    def stored_count(self) -> int:
        return len(self.logs) + (len(self.variables["expected"]) if self.solves_queries else 0)

    @property
    def stores_plainly(self) -> bool:
        return self.space.domain.is_plain and not self.logs.any() and not self.solves_queries

    def as_stored(self, outputs: FloatArray) -> FloatArray:
        if not self.logs.any():
            return outputs
        with np.errstate(all="ignore"):
            return np.where(self.logs, np.log(outputs), outputs)

    def from_stored(self, stored: FloatArray) -> FloatArray:
        if not self.logs.any():
            return stored[:, : len(self.logs)]
        with np.errstate(over="ignore"):
            return np.where(self.logs, np.exp(stored), stored)

    def stored_for(
        self, policy: Callable[[FloatArray, Any], FloatArray], states: FloatArray, markov: IntArray
    ) -> FloatArray:
        """What to store at these states for a policy that is given as a function of states and Markov states."""
        if not self.solves_queries:
            return self.as_stored(policy(states, markov))
        return np.hstack([policy(states, markov), self.post_decision.expectations(states, markov, policy)])

    def carried(self, earlier: Problem, policy: Policy, states: FloatArray, markov: IntArray) -> FloatArray:
        assert isinstance(earlier, EquilibriumProblem)
        if (earlier.space.states, earlier.variables["output"]) != (
            self.space.states,
            self.variables["output"],
        ) and "opening" in self.tapes:
            return self.stored_for(
                lambda s, m: translated(earlier, policy, self, s, self.declared(s, m)["guess"]), states, markov
            )
        chords: Any = [partial(continued, piece) for piece in policy]
        if earlier.solves_queries and self.stored_count == earlier.stored_count:
            return earlier.stored(chords, states, markov)
        if not earlier.solves_queries and not self.solves_queries:
            return super().carried(earlier, chords, states, markov)
        return self.stored_for(partial(earlier.evaluate, policy), states, markov)

    def in_units(self, policy: Policy, index: int, states: FloatArray) -> FloatArray:
        return self.evaluate(policy, states, index)

    def point_solver(self, policy: Policy | Tables, clipped: bool = False) -> PointSolver:
        """The calling thread's point solver, with `policy` as tomorrow's: within its bounds, if `clipped`.

        For `Tables`, the caller sets the solver's units.
        """
        clipped = (clipped or self.keeps_bounds) and self.is_bounded and not self.solves_queries
        own, key = self._local.__dict__, (clipped, thread_count())
        if key not in own:
            own[key] = self._new_solver(clipped)
        solver: PointSolver = own[key]
        if isinstance(policy, Tables):
            solver.expectation.set_tables(policy)
            return solver
        if own.get("policy") is not policy:
            own |= {"policy": policy, "tables": Tables.of(policy), "units": None}
        solver.expectation.set_tables(own["tables"])
        if (borrowed := own.get("borrowed")) is not None:
            solver.set_units(borrowed)
            return solver
        if own["units"] is None:
            states, markov = self._unit_sample()
            own["units"] = solver.measure_units(states, markov, self.interpolated(policy, states, markov))
        solver.set_units(own["units"])
        return solver

    @contextmanager
    def borrowing(self, other: EquilibriumProblem, policy: Policy) -> Iterator[None]:
        if other._lent[0] is not policy:
            other._lent = policy, other.units(policy)
        self._local.borrowed = other._lent[1]
        try:
            yield
        finally:
            self._local.borrowed = None

    @cached_property
    def _local(self) -> Any:
        return threading.local()

    def _new_solver(self, clipped: bool) -> PointSolver:
        further = simulator_requests(self.space, self.step_tape())
        if not self.solves_queries:
            integrand = storing.integrand(self.specification, self.logs, self.bounded_sides, clipped)
            return PointSolver(self.space, self.tapes["transition"], integrand, self.tapes, self.logs, further)
        if obstacle := self.post_decision.obstacle:
            raise ModelError(f"interpolate='expectation' does not suit {self.model_name}: {obstacle}")
        solver = PointSolver(*self.post_decision.inner(), self.tapes, self.logs, further)
        solver.expectation.set_rule((self.space.shocks.mean[None], np.ones(1)))
        return solver

    def _unit_sample(self) -> tuple[FloatArray, IntArray]:
        """States from the middle of the domain, where the policy is most to be trusted."""
        domain = self.space.domain
        middle, drawn = sum(domain.box) / 2, domain.coordinates(domain.draw(np.random.default_rng(0), UNIT_SAMPLES))
        return domain.states((middle + drawn) / 2), np.arange(UNIT_SAMPLES) * len(self.space.chain) // UNIT_SAMPLES

    def units(self, policy: Policy) -> Units:
        return self.point_solver(policy).units

    def scales(self, stored: FloatArray, units: Units) -> FloatArray:
        """What a change in each stored value (q, count) is small or large against."""
        own = np.where(self.logs, 1.0, units.of(stored[:, : len(self.logs)]))
        return (
            np.hstack([own, np.maximum(np.abs(stored[:, len(self.logs) :]), units.expected)])
            if self.solves_queries
            else own
        )

    @property
    def linear(self) -> FirstOrder | None:
        return first_order(self.specification)

    @property
    def switching(self) -> Switching | None:
        return None if self.linear is None else switching(self.specification, self.linear)

    @property
    def has_linear_guess(self) -> bool:
        return self.linear is not None and (self.linear.slopes is not None or self.switching is not None)

    @property
    def steady_state(self) -> SteadyState | None:
        return None if self.linear is None else self.linear.steady

    def linearization(self) -> Linearization:
        if self.linear is None:
            raise ModelError(f"{self.model_name} has no linear solution, since no steady state was found")
        return Linearization(self.specification, self.linear)

    def first_region(self) -> StateSpace:
        return region.first_box(self.specification, self.linear) or super().first_region()

    def on_region(self, chosen: Any) -> Self:
        x, reach = self.typical_unknowns(), 1.0
        if isinstance(chosen, Mapping) and "reach" in chosen:
            chosen, reach = {key: value for key, value in chosen.items() if key != "reach"}, float(chosen["reach"])
        return type(self)(
            region.rotated(self.specification, region.read_region(self.specification, self.linear, chosen, x), x, reach)
        )

    def typical_state(self) -> FloatArray:
        found = self.steady_state
        return self.space.domain.centre if found is None or self.space.is_outside(found.state).any() else found.state

    def typical_unknowns(self) -> FloatArray:
        found = self.steady_state
        return self.guess(self.space.centre[None], 0)[0] if found is None else found.unknowns

    def doubts(self) -> list[str]:
        space, linear = self.space, self.linear
        if linear is None or space.chain.endogenous:  # its linear model is no more than a start
            return []
        state, judged = linear.steady.state, ~np.isinf(space.limits).all(axis=0) & ~self.constant_states
        doubts = [
            f"{self.model_name}.states(): the steady state has {space.states.names[k]}={state[k]:.6g}, "
            f"outside its bounds ({space.lower[k]:.6g}, {space.upper[k]:.6g}); move them around it"
            for k in np.flatnonzero(space.box.is_outside(state) & judged)[:1]
        ]
        if linear.is_indeterminate and not doubts and not (self.switching and self.switching.is_determinate):
            doubts.append(f"{self.model_name}: {describe_count(linear)}, and a solve finds at most one of them")
        return doubts

    def describe(self) -> str:
        if self.space.chain.endogenous or (linear := self.linear) is None:
            why = (
                "none is shown, since the chain depends on the economy"
                if self.space.chain.endogenous
                else "none was found"
            )
            return f"{super().describe()}\nsteady state: {why}; a solve does not need one"
        values = (
            self.space.states.describe(linear.steady.state),
            self.variables["unknown"].describe(linear.steady.unknowns),
        )
        return f"{super().describe()}\nsteady state: {'; '.join(values)}\nlinearized: {describe_count(linear)}"

    def declared(self, states: FloatArray, markov: IntArray | int) -> dict[str, FloatArray]:
        """Each unknown's "guess", "lower" and "upper" bound."""
        return self.tapes["unknowns"].evaluate(**self.today(states, markov))

    def within_bounds(self, states: FloatArray, markov: IntArray | int, x: FloatArray) -> FloatArray:
        if not self.is_bounded:
            return x
        declared = self.declared(states, markov)
        return np.clip(x, declared["lower"], declared["upper"])

    def guess(self, states: FloatArray, markov: IntArray | int) -> FloatArray:
        """The declared guesses, and the steady state for the unknowns that have none, within their bounds."""
        guess = self.declared(states, markov)["guess"]
        absent = ~self.tapes["unknowns"].depends("guess", "state", "markov") & np.isnan(guess[:1]).all(axis=0)
        if absent.any() and self.steady_state is not None:
            guess[:, absent] = self.steady_state.unknowns[absent]
        return self.within_bounds(states, markov, guess)

    def linear_guess(self, states: FloatArray, markov: IntArray | int) -> FloatArray:
        """The linearized model's policy, within the bounds. It is linear in the logs of what is stored in logs."""
        linear, domain = self.linear, self.space.domain
        assert linear is not None
        at, x = linear.steady.state, linear.steady.unknowns
        with np.errstate(all="ignore"):
            moved = (domain.positions(states) - domain.positions(at)) * domain.per_position(at)
            if self.switching is None:
                found = linear.policy(at + moved, self.today(states, markov)["markov"])
            else:
                found = self.switching.policy(at + moved, markov)
            return self.within_bounds(states, markov, np.where(self.logs, x * np.exp(found / x - 1), found))

    def interpolated(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        x = self.from_stored(self.stored(policy, states, markov))
        return x if self.settings.get("unclipped") else self.within_bounds(states, markov, x)

    def evaluate(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        x = self.interpolated(policy, states, markov)
        if self._margin is not None:
            near, far = ((states == states.clip(*box)).all(axis=1) for box in self._margin)
            if (rows := far & ~near).any():
                at = states[rows], np.broadcast_to(markov, len(x))[rows]
                x[rows] = self.point_solver(policy).solve(*at, x[rows])[0]
        if not self.solves_queries:
            return self._with_slack_multipliers(policy, states, markov, x)
        solved = self.solved(self.point_solver(policy), states, markov, x)
        return np.where(np.isnan(solved), x, solved)  # the unknowns are interpolated too, if less well

    def _with_slack_multipliers(self, policy: Policy, states: FloatArray, markov: Any, x: FloatArray) -> FloatArray:
        """Changes the interpolated unknowns x in place; see multipliers.py."""
        if curves_of(policy) or (multipliers := self._multipliers) is None:
            return x
        rows = np.flatnonzero(multipliers.are_active(self.today(states, markov) | {"unknown": x}))
        if len(rows):
            at = states[rows], np.broadcast_to(markov, len(states))[rows]
            inputs = self.today(*at) | {"unknown": x[rows], "expected": np.zeros(len(self.variables["expected"]))}
            if multipliers.look_ahead:
                inputs["expected"] = self.expectations(policy, *at, x[rows])
            x[rows[:, None], multipliers.columns] = multipliers.settled(inputs, self._weights(multipliers, policy))
        return x

    @cached_property
    def _multipliers(self) -> Multipliers | None:
        if not self.is_bounded or self.settings.get("unclipped"):
            return None
        return found if (found := Multipliers(self.specification)).columns else None

    def _weights(self, multipliers: Multipliers, policy: Policy) -> FloatArray:
        if (known := vars(self._local).get("weights")) is None or known[0] is not policy:
            states, markov = self._unit_sample()
            slopes = self.point_solver(policy).jacobians(states, markov, self.interpolated(policy, states, markov))[1]
            known = self._local.weights = policy, multipliers.weights(slopes)
        return known[1]

    def solved(
        self, solver: PointSolver, states: FloatArray, markov: Any, start: FloatArray, error: float = 0
    ) -> FloatArray:
        """By Newton's method, from `start` or else from the model's guess; NaN where both fail."""
        markov = np.broadcast_to(markov, len(states))
        x, rates = solver.solve(states, markov, start, error=error)
        if len(rows := np.flatnonzero(np.isnan(rates))):
            x[rows], rates = solver.solve(
                states[rows], markov[rows], self.guess(states[rows], markov[rows]), error=error
            )
            x[rows[np.isnan(rates)]] = np.nan
        return x

    def resolve(self, policy: Policy, states: FloatArray, markov: IntArray, options: Metadata) -> FloatArray:
        start = self.interpolated(policy, states, markov)

        def other_guesses(row: int) -> FloatArray:
            return self.guess(states[row : row + 1], markov[row : row + 1])

        solved, rates = self.point_solver(policy).solve(states, markov, start, options["point_solver"], other_guesses)
        solved[np.isnan(rates)] = np.nan
        return solved

    def outputs_tape(self) -> Tape | None:
        return None if self.solves_queries else self.step_tape()

    def step_tape(self) -> Tape:
        return storing.step(self.specification, self.logs, self.bounded_sides, self.stored_count)

    def stepped(self, policy: Policy, states: FloatArray, markov: IntArray, options: Metadata) -> FloatArray:
        if self.solves_queries:
            return self.stored_for(partial(self.evaluate, policy), states, markov)
        return super().stepped(policy, states, markov, options)

    def expectations(
        self, policy: Policy, states: FloatArray, markov: IntArray, x: FloatArray, rule: Rule | None = None
    ) -> FloatArray:
        """With tomorrow's unknowns as the user gets them, and by the solve's own rule unless another is given."""
        if self.solves_queries:
            after, tomorrow = self.post_decision.after(states, markov, x), partial(self.evaluate, policy)
            found = self.offloaded_expectations(self.point_solver(policy), policy, after, markov, tomorrow, rule)
            origins = np.hstack([states, x])
            return self.post_decision.expectations(after, markov, tomorrow, rule, origins) if found is None else found
        expectation = self.point_solver(policy, clipped=not self.settings.get("unclipped")).expectation
        own = expectation.rule
        try:
            expectation.set_rule(rule or own)
            return expectation(states, markov, x)
        finally:
            expectation.set_rule(own)

    def offloaded_expectations(
        self,
        solver: PointSolver,
        policy: Policy,
        after: FloatArray,
        markov: IntArray,
        tomorrow: Tomorrow,
        rule: Rule | None = None,
        error: float = 0.0,
    ) -> FloatArray | None:
        """Those of `post_decision`, if `tomorrow` is what the solver finds. None if the CPU is to take them."""

        def job(inner: GpuExpectation) -> FloatArray:
            tol = max(error, FULL_ACCURACY)
            return self._gpu.expectations(inner, solver.gpu, policy, after, markov, tomorrow, rule, tol, solver.units)

        nodes = len(after) * len((rule or self.space.shocks.rule)[1])
        return solver.expectation.offloaded(job, nodes, times=4) if self.post_decision.is_additive else None

    @cached_property
    def _gpu(self) -> GpuPostDecision:
        return GpuPostDecision(self.specification, self.post_decision)

    def errors(self, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray) -> FloatArray:
        if self._multipliers and not self.solves_queries:  # the kernel does not put tomorrow's on their bounds
            return self._errors_before(partial(self.evaluate, policy), policy, states, markov, outputs)
        return self.errors_given(policy, states, markov, outputs, self.expectations(policy, states, markov, outputs))

    def resolved_errors(
        self, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray, options: Metadata
    ) -> FloatArray:
        """Tomorrow is re-solved too, at every quadrature node. Against the interpolant, the errors would just be 0."""
        if self.solves_queries:
            return self.errors(policy, states, markov, outputs)
        return self._errors_before(partial(self.resolve, policy, options=options), policy, states, markov, outputs)

    def _errors_before(
        self, later: Tomorrow, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray
    ) -> FloatArray:
        """If `later` gives tomorrow's unknowns."""

        def tomorrow(nodes: FloatArray, index: int) -> FloatArray:
            return self.as_stored(later(nodes, np.full(len(nodes), index)))

        expected = self.point_solver(policy).expectation.in_batches(states, markov, outputs, tomorrow)
        return self.errors_given(policy, states, markov, outputs, expected)

    def errors_given(
        self, policy: Policy, states: FloatArray, markov: IntArray, x: FloatArray, expected: FloatArray
    ) -> FloatArray:
        inputs = self.today(states, markov) | {"unknown": x, "expected": expected}
        if self.tapes["errors"].outputs["value"]:
            return self.tapes["errors"].evaluate(**inputs)["value"]
        if not self.settings.get("unclipped"):
            return self.point_solver(policy).newton_steps(states, markov, x, expected) / self.units(policy).of(x)
        bounds, residuals = self.declared(states, markov), self.tapes["equations"].evaluate(**inputs)["value"]
        return np.clip(residuals, x - bounds["upper"], x - bounds["lower"])

    def markov_chances(self, policy: Policy, states: FloatArray, markov: IntArray) -> FloatArray:
        today = self.today(states, markov) | {"unknown": self.evaluate(policy, states, markov)}
        return chances_at(self.specification, today)

    def stepping(self, policy: Policy) -> tuple[Mapping[str, Any], Any]:
        if curves_of(policy):
            return self._step, None
        solver = self.point_solver(policy)
        if self._margin is not None:
            beyond = require("sparsegrid.solvers.expectation._paths").BeyondBox
            return solver.expectation.routines, beyond(solver.corrector, *self._margin, self.logs)
        return solver.expectation.routines, solver.corrector if self.solves_queries else None

    @cached_property
    def _step(self) -> Mapping[str, Any]:
        return compile_in_slots(simulator_requests(self.space, self.step_tape()))

    def simulate(self, policy: Policy, start: FloatArray, markov: IntArray, shocks: FloatArray) -> Paths:
        (routines, corrector), markov = self.stepping(policy), self.begun(policy, markov)
        states, markov, outputs = simulate(self.space, routines, policy, start, markov, shocks, 0, corrector)
        if self._multipliers and not self.solves_queries:
            flat = states.reshape(markov.size, -1), markov.ravel(), outputs.reshape(markov.size, -1)
            outputs = self._with_slack_multipliers(policy, *flat).reshape(outputs.shape)
        return Paths(states, markov, outputs, self.along_paths(states, outputs, shocks))

    def along_paths(self, states: FloatArray, outputs: FloatArray, shocks: FloatArray) -> Mapping[str, Any]:
        return TrackedPaths(self.specification, states, outputs, shocks) if "tracked" in self.tapes else {}

    def check_shapes(self) -> None:
        count = len(self.variables["unknown"])
        self.specification.require_shapes(
            {
                "unknowns": (_TODAY[:2], dict.fromkeys(("guess", "lower", "upper"), count)),
                "transition": (_TODAY + _TOMORROW[:2], {"value": len(self.space.states)}),
                "expected": (_TODAY + _TOMORROW, {"value": len(self.variables["expected"])}),
                "equations": ([*_TODAY, "expected"], {"value": count}),
                "errors": ([*_TODAY, "expected"], {"value": len(self.tapes["errors"].outputs["value"])}),
            }
            | chances_shapes(self.specification, _TODAY)
            | tracked_shapes(self.specification)
        )
