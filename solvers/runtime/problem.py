"""A traced model: all that solving and judging need, as pure data. Each kind of model has its own subclass."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.arrays import Arrays, FloatArray, IntArray, Metadata
from sparsegrid.solvers.messages import ModelError, abridged, unknown_name
from sparsegrid.solvers.modelling.model import Model, show_line
from sparsegrid.solvers.modelling.parameters import parameter_values
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.variables import Variables
from sparsegrid.solvers.tracing.tape import Tape, pack_tapes, unpack_tapes


@dataclass(frozen=True)
class Paths:
    """Simulated paths. Each array starts with the axes (paths, periods)."""

    states: FloatArray
    markov_states: IntArray
    outputs: FloatArray


def by_markov_state(
    function: Callable[[FloatArray, int], FloatArray], states: FloatArray, markov: IntArray
) -> FloatArray:
    """Call `function` on the states of each Markov state, and put the rows back in order."""
    present = np.flatnonzero(np.bincount(markov)).tolist() or [0]
    if len(present) == 1:
        return function(states, present[0])
    parts = np.concatenate([function(states[markov == index], index) for index in present])
    results = np.empty_like(parts)
    results[np.argsort(markov, kind="stable")] = parts
    return results


@dataclass(eq=False)
class Problem(ABC):
    kind: ClassVar[str]
    may_leave_box: ClassVar[bool] = True  # False if the box's faces are part of the model

    model_name: str
    parameters: Metadata
    space: StateSpace
    variables: dict[str, Variables]  # at least "output", "error" and "derived", and one for each further tape input
    tapes: dict[str, Tape]  # at least "derived"
    settings: Metadata  # anything else, as JSON values; "error_sample" is "simulation" or "box"

    @classmethod
    def of(
        cls,
        model: Model,
        space: StateSpace,
        variables: dict[str, Variables],
        tapes: dict[str, Tape],
        **settings: object,
    ) -> Self:
        return cls(type(model).__name__, parameter_values(model), space, variables, tapes, settings)

    def evaluate(self, policy: Sequence[Interpolant], states: FloatArray, markov_state: int) -> FloatArray:
        """The outputs (q, m), interpolated."""
        return policy[markov_state](states)

    def evaluate_each(self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray) -> FloatArray:
        """The same, with a Markov state for each row."""
        return by_markov_state(lambda rows, index: self.evaluate(policy, rows, index), states, markov)

    @abstractmethod
    def resolve(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, options: Metadata
    ) -> FloatArray:
        """The outputs (q, m), by solving each query's problem. A row that cannot be solved is NaN."""

    @abstractmethod
    def errors(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, outputs: FloatArray
    ) -> FloatArray:
        """The unit-free error (q, count) of each equation, if `outputs` are chosen today and `policy` from then on."""

    def resolved_errors(
        self,
        policy: Sequence[Interpolant],
        states: FloatArray,
        markov: IntArray,
        outputs: FloatArray,
        options: Metadata,
    ) -> FloatArray:
        """The same, for `outputs` from `resolve`. They are judged against the value function, unless there is none."""
        return self.errors(policy, states, markov, outputs)

    @abstractmethod
    def leaving(
        self, policy: Sequence[Interpolant], states: FloatArray, markov: IntArray, outputs: FloatArray
    ) -> FloatArray:
        """The probability (q,) that tomorrow's state is outside the box."""

    @abstractmethod
    def simulate(self, policy: Sequence[Interpolant], start: FloatArray, markov: IntArray, shocks: FloatArray) -> Paths:
        """Follow the policy from `start`, through Markov states (paths, periods) and the shocks after each period."""

    @property
    def horizon(self) -> int | None:
        """The number of periods, if it is finite. The policy then has the Markov states of each period in turn."""
        return self.settings.get("horizon")

    def markov_values(self, markov: IntArray, period: IntArray | int = 0) -> FloatArray:
        """The tapes' input "markov". With a finite horizon, its last element is the period."""
        values = self.space.chain.table[markov]
        if self.horizon is not None:
            values[..., -1] = period
        return values

    def derived(self, states: FloatArray, markov_values: FloatArray, outputs: FloatArray) -> FloatArray:
        """The derived variables, for arrays with any leading axes."""
        rows = [array.reshape(-1, array.shape[-1]) for array in (states, markov_values, outputs)]
        derived = self.tapes["derived"].evaluate(state=rows[0], markov=rows[1], unknown=rows[2])["value"]
        return derived.reshape(*states.shape[:-1], derived.shape[1])

    def fault(
        self, method: str, what: str, inputs: Mapping[str, FloatArray], row: int, advice: str, origin: str | None = None
    ) -> ModelError:
        """The error for one row of a tape's inputs, at the user's line if that is known."""
        place = f", {show_line(origin)}" if origin else ""
        where = self.space.describe(inputs["state"][row], int(inputs["markov"][row, 0]))
        return ModelError(f"{self.model_name}.{method}(){place}: {what} at {where}; {advice}")

    def require_finite(
        self, method: str, tape: str, output: str, names: Sequence[str], inputs: Mapping[str, FloatArray]
    ) -> None:
        results = self.tapes[tape].evaluate(**inputs)[output]
        for row, column in np.argwhere(~np.isfinite(results))[:1]:
            origin = self.tapes[tape].origin_of_nan(output, column, **{key: rows[row] for key, rows in inputs.items()})
            raise self.fault(
                method, f"{names[column]} is {results[row, column]}", inputs, row, "it must be finite", origin
            )

    def doubts(self) -> list[str]:
        """What may be wrong with the model, though it can be solved."""
        return []

    def state_with(self, values: Mapping[str, float]) -> FloatArray:
        """The typical state, with these states changed."""
        names = self.space.states.names
        for name in set(values) - set(names):
            raise ValueError(unknown_name("state", name, names))
        return np.array([values.get(name, usual) for name, usual in zip(names, self.typical_state(), strict=True)])

    def describe(self) -> str:
        return self.outline()

    def outline(self) -> str:
        space = self.space
        box = zip(space.states.names, space.lower, space.upper, strict=True)
        lines = {
            "states": [f"{name} in [{low:.6g}, {high:.6g}]" for name, low, high in box],
            "Markov states": [str(len(space.chain))] if len(space.chain) > 1 else [],
            "shocks": space.shocks.variables.names,
            "outputs": self.variables["output"].names,
            "derived": self.variables["derived"].names,
        }
        return "\n".join(f"{title}: {abridged(names)}" for title, names in lines.items() if names)

    def typical_state(self) -> FloatArray:
        """Where simulations start."""
        return self.space.centre

    def difference(self, other: Problem) -> str:
        """The first way in which another problem differs from this one, in words; empty if there is none."""
        if (other.kind, other.model_name) != (self.kind, self.model_name):
            return f"its model is {other.model_name}, not {self.model_name}"
        for name in {**self.parameters, **other.parameters}:
            if other.parameters.get(name) != self.parameters.get(name):
                return f"its {name} is {other.parameters.get(name)}, not {self.parameters.get(name)}"
        (ours, our_arrays), (theirs, their_arrays) = self.pack(), other.pack()
        for name, array in our_arrays.items():
            found = their_arrays.get(name, np.zeros(0))
            if found.shape != array.shape or not np.allclose(found, array, rtol=1e-12, atol=0, equal_nan=True):
                group, part = name.split(".")[:2]
                what = {"tape": f"{part}()", "shocks": "shocks or quadrature"}.get(group, "box or Markov chain")
                return f"the model's {what} changed"
        same = all(ours["tapes"][name]["operations"] == theirs["tapes"][name]["operations"] for name in self.tapes)
        return "" if same and ours["settings"] == theirs["settings"] else "the model's equations changed"

    def pack(self) -> tuple[Metadata, Arrays]:
        (space, space_arrays), (tapes, tape_arrays) = self.space.pack(), pack_tapes(self.tapes)
        metadata = {
            "kind": self.kind,
            "model": self.model_name,
            "parameters": self.parameters,
            "space": space,
            "variables": {name: variables.pack() for name, variables in self.variables.items()},
            "tapes": tapes,
            "settings": self.settings,
        }
        return metadata, space_arrays | tape_arrays

    @classmethod
    def unpack(cls, metadata: Metadata, arrays: Arrays) -> Self:
        problem = cls(
            str(metadata["model"]),
            dict(metadata["parameters"]),
            StateSpace.unpack(metadata["space"], arrays),
            {name: Variables.unpack(packed) for name, packed in metadata["variables"].items()},
            unpack_tapes(metadata["tapes"], arrays),
            dict(metadata["settings"]),
        )
        problem.check_shapes()
        return problem

    def require_shapes(self, shapes: Mapping[str, tuple[list[str], dict[str, int]]]) -> None:
        """For each tape: its inputs, in order, and the sizes of its outputs."""
        for name, (inputs, outputs) in shapes.items():
            tape = self.tapes[name]
            if list(tape.inputs) != inputs or {key: len(ids) for key, ids in tape.outputs.items()} != outputs:
                raise ValueError("the model's equations do not fit its variables")

    def check_shapes(self) -> None:
        """Refuse a file whose tapes do not fit its variables, before a kernel trusts them."""
        space = self.space
        known = {"state": space.states, "shock": space.shocks.variables, **self.variables}
        known |= dict.fromkeys(("markov", "next_markov"), space.chain.variables)
        for tape in self.tapes.values():
            if any(name in known and len(known[name]) != size for name, size in tape.inputs.items()):
                raise ValueError("the model's equations do not fit its variables")
