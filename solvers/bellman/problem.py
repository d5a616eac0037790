"""A Bellman model that runs. A policy starts with today's interpolants; with a finite horizon, tomorrow's follow."""

from __future__ import annotations

import threading
from functools import cached_property

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray, Metadata
from sparsegrid.solvers.bellman import composition
from sparsegrid.solvers.bellman.decision import Decision
from sparsegrid.solvers.bellman.operator import NEARBY, Operator
from sparsegrid.solvers.bellman.queries import followed
from sparsegrid.solvers.bellman.sharing import Queries
from sparsegrid.solvers.bellman.units import Yardstick
from sparsegrid.solvers.expectation.simulator import simulate, simulator_requests
from sparsegrid.solvers.expectation.slots import compile_in_slots
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.runtime.problem import Paths, Policy
from sparsegrid.solvers.specification.chances import chances_shapes
from sparsegrid.solvers.tracing.compiler import Routine
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.threads import thread_count

_TOL = 1e-6  # of a search: a control is only as accurate as the square root of its value
_STEEP = 10.0  # V is steep where its range is this many times its yardstick


class BellmanProblem(Decision):
    def operator(self, period: int = 0) -> Operator:
        """The calling thread's."""
        key, known = (thread_count(), period + 1 == self.horizon), vars(self._local).setdefault("operators", {})
        if key not in known:
            known[key] = Operator(self, last=key[1])
        return known[key]

    def against(self, policy: Policy) -> Operator:
        """With tomorrow's values set."""
        count, period = len(self.space.chain), self.period_of(policy)
        operator = self.operator(period)
        operator.set_tomorrow(Tables.of(policy[count : 2 * count] or policy, self.choice_count), period)
        return operator

    def outcome(self, policy: Policy, states: FloatArray, markov: IntArray | int, stored: FloatArray) -> Metadata:
        """The "outputs", the choices' "probabilities", and whether the agent "stops", from what is stored."""
        return self.outcome_at(self.today(states, markov, self.period_of(policy)), stored)

    def outcome_at(self, today: dict[str, FloatArray], stored: FloatArray) -> Metadata:
        return self._outcome.evaluate(**today, stored=stored)

    def searched(
        self,
        policy: Policy,
        states: FloatArray,
        markov: IntArray,
        start: FloatArray,
        thorough: bool,
        quickly: bool = False,
        loosely: bool = False,
    ) -> FloatArray:
        """What to store at these states, by a search from `start`; NaN where it fails.

        If `thorough`, it looks for other maxima too. If `quickly`, it may go by the post-decision value, and
        if `loosely` too, it may stop a tenth short of the maximum.
        """
        points = quickly * max(len(piece.grid) for piece in policy[: len(self.space.chain)])
        queries, error = Queries(states, markov), 0.0 if thorough else NEARBY
        held, failed = self.against(policy).maximize(
            queries, self.from_stored(start), Team(), "alone", _TOL, error, points, loosely
        )
        return np.where(failed[:, None], np.nan, self.as_stored(held))

    def answered(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        """What the outputs are made from. It is interpolated, unless a search at the query is wanted and succeeds."""
        stored = self.stored(policy, states, markov)
        if self.solves_queries and len(rows := np.flatnonzero(np.isfinite(stored).all(axis=1))):
            markov = np.broadcast_to(markov, len(states))
            found = self.searched(
                policy, states[rows], markov[rows], stored[rows], self.has_jumps or self.has_floors, quickly=True
            )
            stored[rows] = np.where(np.isnan(found), stored[rows], found)
        return stored

    def in_units(self, policy: Policy, index: int, states: FloatArray) -> FloatArray:
        markov = index % len(self.space.chain)
        return self.from_stored(self.answered(policy[index - markov :], states, markov))

    def evaluate(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        today = self.today(states, markov, self.period_of(policy))
        return self._outputs.evaluate(**today, stored=self.answered(policy, states, markov))["outputs"]

    def choice_probabilities(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        if not self.settings["choices"]:
            return super().choice_probabilities(policy, states, markov)
        return self.outcome(policy, states, markov, self.answered(policy, states, markov))["probabilities"]

    def markov_chances(self, policy: Policy, states: FloatArray, markov: IntArray) -> FloatArray:
        if not self.space.chain.endogenous:
            return super().markov_chances(policy, states, markov)
        today = self.today(states, markov, self.period_of(policy))
        return self._chances.evaluate(**today, stored=self.answered(policy, states, markov))["chances"]

    def outputs_tape(self) -> Tape:
        return self._outputs

    def stepped(self, policy: Policy, states: FloatArray, markov: IntArray, options: Metadata) -> FloatArray:
        start, solver = self.from_stored(self.stored(policy, states, markov)), options["point_solver"]
        held, failed = self.against(policy).maximize(Queries(states, markov), start, Team(), solver, options["tol"])
        return np.where(failed[:, None], np.nan, self.as_stored(held))

    def resolve(self, policy: Policy, states: FloatArray, markov: IntArray, options: Metadata) -> FloatArray:
        stored = self.stepped(policy, states, markov, options)
        return np.where(np.isnan(stored[:, :1]), np.nan, self.outcome(policy, states, markov, stored)["outputs"])

    def errors(self, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray) -> FloatArray:
        """What the controls are worth, less the interpolated value, over the range of V: its level is arbitrary.

        Where V is steep, its range would hide every error, and a multiple of its yardstick takes its place.
        """
        count, interpolated = self.choice_count, self.stored(policy, states, markov)
        held = np.hstack([interpolated[:, :count], outputs[:, outputs.shape[1] - self.stored_count + count :]])
        held[:, :count] = self.against(policy).worth(Queries(states, markov), held)
        both = (self.as_stored(held), interpolated)
        found, claimed = (self.outcome(policy, states, markov, each)["outputs"][:, :1] for each in both)
        known = self.values_at_points(policy)
        yardstick = Yardstick.of(known).at(claimed)
        return (found - claimed) / np.minimum(np.maximum(np.ptp(known), yardstick), _STEEP * yardstick)

    def values_at_points(self, policy: Policy) -> FloatArray:
        """The best choice's, today."""
        stored = np.concatenate([piece.values for piece in policy[: len(self.space.chain)]])
        return self.from_stored(stored[:, : self.choice_count]).max(axis=1)

    def draw_shocks(self, random: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        shocks = self.space.shocks.draw(random, shape)
        return np.concatenate([shocks, random.random((*shape, 1))], axis=-1) if self.taste_scale else shocks

    def step_tape(self) -> Tape:
        return composition.step(self)

    def stepping(self, policy: Policy) -> tuple[dict[str, Routine], None]:
        """With the controls interpolated in any case."""
        return self._step, None

    def simulate(
        self, policy: Policy, start: FloatArray, markov: IntArray, shocks: FloatArray, roughly: bool = False
    ) -> Paths:
        """If `roughly`, the controls are interpolated in any case."""
        markov, period = self.begun(policy, markov), self.period_of(policy)
        if self.solves_queries and not roughly:

            def answered(t: int, states: FloatArray, markov: IntArray) -> FloatArray:
                return self.answered(policy[t * len(self.space.chain) * bool(self.horizon) :], states, markov)

            states, markov, outputs = followed(self, composition.step(self), answered, start, markov, shocks, period)
        else:
            states, markov, outputs = simulate(self.space, self._step, policy, start, markov, shocks, period)
        done = {"choice": outputs[..., -2]} if self.settings["choices"] else {}
        done |= {"stopped": outputs[..., -1]} if "stopping_value" in self.tapes else {}
        return Paths(states, markov, outputs[..., :-2], {name: each.astype(np.int64) for name, each in done.items()})

    def check_shapes(self) -> None:
        today, states = ["state", "markov", "period"], len(self.space.states)
        numbers = {"discount_factor", "terminal_value"} | {"stopping_value"} & set(self.tapes)
        shapes = {name: (today, {"value": 1}) for name in numbers}
        for index, equalities in enumerate(self.settings["equalities"]):
            count = len(self.variables[f"control{index}"])
            shapes[f"controls{index}"] = today, dict.fromkeys(("guess", "lower", "upper"), count)
            guesses = len(self.tapes[f"restarts{index}"].outputs["value"]) // max(count, 1)
            shapes[f"restarts{index}"] = today, {"value": guesses * count}
            shapes[f"payoff{index}"] = [*today, "unknown"], {"reward": 1, "slack": len(equalities)}
            shapes[f"transition{index}"] = [*today, "unknown", "shock", "next_markov"], {"value": states}
            shapes |= (chances := chances_shapes(self.specification, [*today, "unknown"], str(index)))
            controlled = f"payoff{index}", f"transition{index}", *chances
            if {self.tapes[name].inputs["unknown"] for name in controlled} != {count}:
                raise ValueError("the model's equations do not fit its variables")
        shown = 1 + len(self.settings["choices"]) + self.stored_count - self.choice_count
        if len(self.variables["output"]) != shown or not 0 <= self.taste_scale < np.inf:
            raise ValueError("the model's equations do not fit its variables")
        self.specification.require_shapes(shapes)

    @cached_property
    def _outcome(self) -> Tape:
        return composition.outputs(self)

    @cached_property
    def _outputs(self) -> Tape:
        return self._outcome.select("outputs")

    @cached_property
    def _chances(self) -> Tape:
        return composition.markov_chances(self)

    @cached_property
    def _step(self) -> dict[str, Routine]:
        return compile_in_slots(simulator_requests(self.space, composition.step(self)))

    @cached_property
    def _local(self) -> threading.local:
        return threading.local()
