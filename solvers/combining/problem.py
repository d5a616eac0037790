"""A model in the user's states, whose policy is that of the same model in fewer."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray, Metadata
from sparsegrid.solvers.combining.expressions import TODAY
from sparsegrid.solvers.expectation.simulator import simulator_requests
from sparsegrid.solvers.expectation.slots import compile_in_slots
from sparsegrid.solvers.runtime.problem import Paths, Policy, Problem
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Combination
from sparsegrid.solvers.tracing.compiler import Request
from sparsegrid.solvers.tracing.traced import Recorder


def in_users_states(problem: Problem) -> Problem:
    combination = problem.specification.combination
    return problem if combination is None else CombinedProblem(problem, combination)


class CombinedProblem(Problem):
    """What needs a policy is asked of the `inner` problem, and all else of the model as the user wrote it."""

    def __init__(self, inner: Problem, combination: Combination) -> None:
        self._inner, self._combination = inner, combination
        super().__init__(replace(combination.whole, space=_covered(inner.space, combination), settings=inner.settings))
        self._whole, self._count = type(inner)(self.specification), len(self.variables["output"])

    @property
    def inner(self) -> Problem:
        return self._inner

    def inner_states(self, states: FloatArray, markov: Any, period: Any = 0) -> FloatArray:
        return self._combination.coordinates.evaluate(**self.today(states, markov, period))["value"]

    def example_states(self, states: FloatArray, markov: Any, period: Any = 0) -> FloatArray:
        return self._combination.example.evaluate(**self.today(states, markov, period))["value"]

    def inner_outputs(self, states: FloatArray, markov: Any, outputs: FloatArray) -> FloatArray:
        """The equation of each further one is that it equals a sum: see remainders.py."""
        inner = self._inner
        if not (more := len(inner.variables["output"]) - self._count):
            return outputs
        at = {"unknown": np.pad(outputs, ((0, 0), (0, more))), "expected": np.zeros(len(self.variables["expected"]))}
        sums = -inner.tapes["equations"].evaluate(**inner.today(states, markov), **at)["value"][:, self._count :]
        return np.hstack([outputs, sums])

    def _at(self, policy: Policy, states: FloatArray, markov: Any) -> tuple[Policy, FloatArray, Any]:
        return policy, self.inner_states(states, markov, self.period_of(policy)), markov

    def borrowing(self, other: Any, policy: Policy) -> AbstractContextManager[None]:  # type: ignore[override]
        return self._inner.borrowing(other.inner, policy)

    @property
    def stored_count(self) -> int:
        return self._inner.stored_count

    @property
    def stores_plainly(self) -> bool:
        return False

    def in_units(self, policy: Policy, index: int, states: FloatArray) -> FloatArray:
        markov = index % len(self.space.chain)
        found = self._inner.in_units(policy, index, self._at(policy[index - markov :], states, markov)[1])
        return found[:, : self._count]

    def evaluate(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        return self._inner.evaluate(*self._at(policy, states, markov))[:, : self._count]

    def resolve(self, policy: Policy, states: FloatArray, markov: IntArray, options: Metadata) -> FloatArray:
        return self._inner.resolve(*self._at(policy, states, markov), options)[:, : self._count]

    def errors(self, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray) -> FloatArray:
        at = self._at(policy, states, markov)
        return self._inner.errors(*at, self.inner_outputs(*at[1:], outputs))[:, : len(self.variables["error"])]

    def resolved_errors(
        self, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray, options: Metadata
    ) -> FloatArray:
        at = self._at(policy, states, markov)
        found = self._inner.resolved_errors(*at, self.inner_outputs(*at[1:], outputs), options)
        return found[:, : len(self.variables["error"])]

    def markov_chances(self, policy: Policy, states: FloatArray, markov: IntArray) -> FloatArray:
        return self._inner.markov_chances(*self._at(policy, states, markov))

    def choice_probabilities(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        return self._inner.choice_probabilities(*self._at(policy, states, markov))

    def draw_shocks(self, random: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        return self._inner.draw_shocks(random, shape)

    def simulate(self, policy: Policy, start: FloatArray, markov: IntArray, shocks: FloatArray) -> Paths:
        markov, start = self.begun(policy, markov), np.broadcast_to(start, (len(markov), start.shape[-1]))
        paths = self._inner.simulate(*self._at(policy, start, markov[:, 0])[:2], markov, shocks)
        paths = replace(paths, outputs=paths.outputs[..., : self._count])
        states = np.concatenate([start[:, None], self._following(paths, shocks, self.period_of(policy))], axis=1)
        if "stopped" in paths.further:  # one who stops stays where that was
            going = np.minimum((paths.further["stopped"] == 0).sum(axis=1, keepdims=True), np.arange(markov.shape[1]))
            states = np.take_along_axis(states, going[:, :, None], axis=1)
        further = paths.further or self._whole.along_paths(states, paths.outputs, shocks)
        return Paths(states, paths.markov_states, paths.outputs, further)

    def _following(self, paths: Paths, shocks: FloatArray, first_period: int) -> FloatArray:
        """The user's states after each period but the last. They depend on today's through the coordinates alone."""
        shape, space, choices = paths.markov_states[:, 1:].shape, self.space, self.settings.get("choices", [])

        def rows(array: Any) -> Any:
            return array[:, :-1].reshape(shape[0] * shape[1], *array.shape[2:])

        markov, period = rows(paths.markov_states), first_period + np.indices(shape)[1].ravel()
        inputs = self.today(self.example_states(rows(paths.states), markov, period), markov, period)
        inputs["shock"] = rows(shocks)[:, : len(space.shocks.variables)]
        inputs["next_markov"] = space.chain.table[paths.markov_states[:, 1:].ravel()]
        outputs, following = rows(paths.outputs), np.empty_like(inputs["state"])
        chosen = rows(paths.further["choice"]) if choices else np.zeros(len(markov))
        tapes = [tape for name, tape in self.tapes.items() if name.startswith("transition")]
        first = outputs.shape[1] - sum(tape.inputs["unknown"] for tape in tapes)
        for index, tape in enumerate(tapes if len(markov) else ()):
            own = slice(first, first := first + tape.inputs["unknown"])
            following[chosen == index] = tape.evaluate(**inputs, unknown=outputs[:, own])["value"][chosen == index]
        return following.reshape(*shape, len(space.states))

    def stepping(self, policy: Policy) -> tuple[Mapping[str, Any], Any]:
        return self._routines, self._inner.stepping(policy)[1]

    @cached_property
    def _routines(self) -> Mapping[str, Any]:
        coordinates = self._combination.coordinates
        recorder = Recorder(coordinates.inputs)
        inner = recorder.replay(coordinates, **{name: recorder.input(name) for name in TODAY})["value"]
        locate = recorder.finish({"value": self._inner.space.domain.positions(inner)})
        own = {"locate": Request(locate), "combine": Request(coordinates)}
        return compile_in_slots(simulator_requests(self.space, self._whole.step_tape()) | own)

    def doubts(self) -> list[str]:
        return self._whole.doubts()

    def typical_state(self) -> FloatArray:
        return self._whole.typical_state()

    def linearization(self) -> Any:
        return self._whole.linearization()

    def describe(self) -> str:
        return self._whole.describe()

    def check_shapes(self) -> None:
        self._whole.check_shapes()
        self._inner.check_shapes()


def _covered(inner: StateSpace, combination: Combination) -> StateSpace:
    """The user's box, widened as the grid's was along the states that were kept, and to where the others go."""
    space, names = combination.whole.space, combination.whole.space.states.names
    ends, integers = np.array([space.lower, space.upper]), []
    if (visited := combination.visited) is not None:
        widened = np.array([np.minimum(ends[0], visited[0]), np.maximum(ends[1], visited[1])])
        fitted = np.where(np.isinf(space.limits), visited, widened)
        ends = np.where(fitted[0] < fitted[1], fitted, ends)
    for j, name in enumerate(inner.states.names):
        if name in names:
            k = names.index(name)
            ends[:, k] = inner.lower[j], inner.upper[j]
            integers += [k] * bool(inner.box.whole[j])
    box = replace(space.box, lower=ends[0], upper=ends[1], integers=tuple(integers))
    limits = np.where(np.isinf(space.limits), space.limits, ends)
    return replace(space, limits=limits, box=box, domain=box, chain=inner.chain, shocks=inner.shocks)
