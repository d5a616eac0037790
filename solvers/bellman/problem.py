"""A Bellman model, traced. A policy here starts with today's interpolants; with a finite horizon, tomorrow's follow."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.arrays import FloatArray, IntArray, Metadata
from sparsegrid.solvers.bellman import composition
from sparsegrid.solvers.bellman.model import BellmanModel
from sparsegrid.solvers.bellman.operator import Operator, Queries
from sparsegrid.solvers.bellman.tracing import trace
from sparsegrid.solvers.expectation.expectation import Expectation
from sparsegrid.solvers.expectation.leaving import leaves_box
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.runtime.problem import Paths, Problem, by_markov_state
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.threads import thread_count


class BellmanProblem(Problem):
    kind = "bellman"

    @classmethod
    def traced(cls, model: BellmanModel, bounds: Mapping[str, Any] | None = None) -> BellmanProblem:
        space, variables, tapes, settings = trace(model, bounds)
        return cls.of(model, space, variables, tapes, **settings)

    @property
    def choice_count(self) -> int:
        return len(self.settings["equalities"])

    @cached_property
    def control_columns(self) -> list[slice]:
        """Where each choice's controls are stored."""
        sizes = (len(self.variables[f"control{index}"]) for index in range(self.choice_count))
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=self.choice_count))]

    @property
    def stored_count(self) -> int:
        return self.control_columns[-1].stop

    def operator(self) -> Operator:
        """The calling thread's."""
        if getattr(self._local, "threads", None) != thread_count():
            self._local.threads, self._local.operator = thread_count(), Operator(self)
        return self._local.operator

    def evaluate(self, policy: Sequence[Interpolant], states: FloatArray, markov_state: int) -> FloatArray:
        return self._outputs(states, markov_state, self._period(policy), policy[markov_state](states))

    def resolve(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, options: Metadata
    ) -> FloatArray:
        operator, start = self._against(policy), _stored(policy, states, markov)
        stored, failed = operator.maximize(
            Queries(states, markov), start, Team(), options["point_solver"], options["tol"]
        )
        outputs = self._outputs(states, markov, self._period(policy), stored)
        outputs[failed] = np.nan
        return outputs

    def errors(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, outputs: FloatArray
    ) -> FloatArray:
        """What the controls are worth, less the interpolated value, over the range of V: its level is arbitrary."""
        count, period, interpolated = self.choice_count, self._period(policy), _stored(policy, states, markov)
        stored = np.hstack([interpolated[:, :count], outputs[:, outputs.shape[1] - self.stored_count + count :]])
        stored[:, :count] = self._against(policy).worth(Queries(states, markov), stored)
        found, promised = (self._outputs(states, markov, period, each)[:, :1] for each in (stored, interpolated))
        values = np.concatenate([piece.values[:, :count].max(axis=1) for piece in policy[: len(self.space.chain)]])
        return (found - promised) / (np.ptp(values) or 1.0)

    def leaving(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, outputs: FloatArray
    ) -> FloatArray:
        table = self.markov_values(np.arange(len(self.space.chain)), self._period(policy))
        return leaves_box(self.space, self._following, states, markov, _stored(policy, states, markov), table)

    def simulate(self, policy: Sequence[Interpolant], start: FloatArray, markov: IntArray, shocks: FloatArray) -> Paths:
        if self.horizon is None:
            first = Tape(self._output_tape.inputs, {"value": [0]}, [("input", 2, 0)], np.zeros(0))
            compiled = Expectation(self.space, self._following, first)
            compiled.set_tables(Tables.of(policy))
            states, stored = compiled.simulate(start, markov, shocks)
        else:
            states, stored = self._simulate_periods(policy, start, markov, shocks)
        periods = np.tile(np.arange(markov.shape[1]), len(markov))
        outputs = self._outputs(
            states.reshape(markov.size, -1), markov.ravel(), periods, stored.reshape(markov.size, -1)
        )
        return Paths(states, markov, outputs.reshape(*markov.shape, -1))

    def check_shapes(self) -> None:
        super().check_shapes()
        today = ["state", "markov"]
        shapes = {name: (today, {"value": 1}) for name in ("discount_factor", "terminal_value")}
        for index, equalities in enumerate(self.settings["equalities"]):
            count = len(self.variables[f"control{index}"])
            shapes[f"controls{index}"] = today, dict.fromkeys(("guess", "lower", "upper"), count)
            shapes[f"payoff{index}"] = [*today, "unknown"], {"reward": 1, "slack": len(equalities)}
            shapes[f"transition{index}"] = (
                [*today, "unknown", "shock", "next_markov"],
                {"value": len(self.space.states)},
            )
            if {self.tapes[f"{name}{index}"].inputs["unknown"] for name in ("payoff", "transition")} != {count}:
                raise ValueError("the model's equations do not fit its variables")
        self.require_shapes(shapes)

    def _simulate_periods(
        self, policy: Sequence[Interpolant], start: FloatArray, markov: IntArray, shocks: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        states, stored = (np.empty((*markov.shape, width)) for width in (len(self.space.states), self.stored_count))
        states[:, 0] = start
        for t in range(markov.shape[1]):
            stored[:, t] = _stored(policy[t * len(self.space.chain) :], states[:, t], markov[:, t])
            if t + 1 < markov.shape[1]:
                today, tomorrow = (self.markov_values(markov[:, t + ahead], t) for ahead in (0, 1))
                states[:, t + 1] = self._following.evaluate(
                    state=states[:, t], markov=today, unknown=stored[:, t], shock=shocks[:, t], next_markov=tomorrow
                )["value"]
        return states, stored

    def _period(self, policy: Sequence[Interpolant]) -> int:
        return 0 if self.horizon is None else self.horizon - len(policy) // len(self.space.chain)

    def _against(self, policy: Sequence[Interpolant]) -> Operator:
        """In the last period there is no tomorrow's interpolant, and any will do."""
        count, operator = len(self.space.chain), self.operator()
        operator.set_tomorrow(Tables.of(policy[count : 2 * count] or policy, self.choice_count), self._period(policy))
        return operator

    def _outputs(self, states: FloatArray, markov: Any, period: IntArray | int, stored: FloatArray) -> FloatArray:
        values = self.markov_values(np.atleast_1d(markov), period)
        return self._output_tape.evaluate(state=states, markov=values, unknown=stored)["value"]

    @cached_property
    def _output_tape(self) -> Tape:
        return composition.outputs(self)

    @cached_property
    def _following(self) -> Tape:
        return composition.following(self)

    @cached_property
    def _local(self) -> threading.local:
        return threading.local()


def _stored(policy: Sequence[Interpolant], states: FloatArray, markov: IntArray) -> FloatArray:
    return by_markov_state(lambda rows, index: policy[index](rows), states, markov)
