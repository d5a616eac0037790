"""A specification that runs: what solving, judging and simulating ask of every kind of model.

A *policy* here is one interpolant for each Markov state, and each period if there is a horizon. It takes the grid's
coordinates, and gives what is *stored*. A problem takes states and gives outputs, both in the user's units.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray, Metadata
from sparsegrid.solvers.messages import ModelError, abridged, unknown_name
from sparsegrid.solvers.specification.chances import chain_under
from sparsegrid.solvers.specification.markov import LOTS
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.tape import Tape

Policy = Sequence[Interpolant]


@dataclass(frozen=True)
class Paths:
    """Simulated paths. Each array starts with the axes (paths, periods)."""

    states: FloatArray
    markov_states: IntArray
    outputs: FloatArray
    further: Mapping[str, Any] = field(default_factory=dict)  # what else happened, such as a choice that was drawn


class Flow(NamedTuple):
    """What happens in continuous time at the points of a full grid, for some value function."""

    outputs: FloatArray
    rates: Any  # sparse: from each point to each other
    discount: FloatArray
    residual: FloatArray  # of the HJB equation at these controls, with the solution's own value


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


class Problem(ABC):
    may_leave_box: ClassVar[bool] = True  # False if the box's faces are part of the model
    # Those of region, interpolate, keep_bounds, quadrature, integer_states and log_scale for outputs that it takes.
    posing_options: ClassVar[tuple[str, ...]] = ("quadrature",)
    shocks_title: ClassVar[str] = "shocks"

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.kind, self.model_name, self.parameters = specification.kind, specification.name, specification.parameters
        self.space, self.variables, self.tapes = specification.space, specification.variables, specification.tapes
        self.settings = specification.settings

    @classmethod
    def traced(cls, model: Any) -> Self:
        """A model's problem on its declared box."""
        return cls(model._specify())

    @property
    def horizon(self) -> int | None:
        """The number of periods, if it is finite. The policy then has the Markov states of each period in turn."""
        return self.settings.get("horizon")

    def period_of(self, policy: Policy) -> int:
        """The period whose interpolants come first in it."""
        return 0 if self.horizon is None else self.horizon - len(policy) // len(self.space.chain)

    @property
    def inner(self) -> Problem:
        """The problem whose states are the grid's. It is another one if states were combined: see combining/."""
        return self

    def inner_states(self, states: FloatArray, markov: Any, period: Any = 0) -> FloatArray:
        return states

    def example_states(self, states: FloatArray, markov: Any, period: Any = 0) -> FloatArray:
        """For the inner problem's states, some of this one's that they stand for."""
        return states

    def distance(self, states: FloatArray, markov: Any, period: Any = 0) -> FloatArray:
        """From the centre of what the grid covers, whose faces are at 1."""
        return np.nan_to_num(self.inner.space.domain.distance(self.inner_states(states, markov, period)), nan=np.inf)

    def inner_outputs(self, states: FloatArray, markov: Any, outputs: FloatArray) -> FloatArray:
        """The inner problem's begin with these, and may be more. The `states` are that problem's."""
        return outputs

    @contextmanager
    def borrowing(self, other: Any, policy: Policy) -> Iterator[None]:
        """Inside, it uses what the same model at nearby parameters has prepared for this `policy`."""
        yield

    def today(self, states: FloatArray, markov: Any, period: IntArray | int = 0) -> dict[str, FloatArray]:
        """The tapes' inputs that make up `s`, with a row for each state."""
        rows = len(states)
        return {
            "state": states,
            "markov": self.space.chain.table[np.broadcast_to(markov, rows)],
            "period": np.broadcast_to(np.asarray(period, dtype=np.float64), rows)[:, None],
        }

    def stored(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        """What the interpolants hold at these states. NaN at a state that has no place in the domain."""
        coordinates = self.space.domain.coordinates(states)
        lost = ~np.isfinite(coordinates).all(axis=1, keepdims=True)
        if lost.any():
            return np.where(lost, np.nan, self.stored(policy, np.where(lost, self.space.domain.centre, states), markov))
        if np.ndim(markov) == 0:
            return policy[int(markov)](coordinates)
        return by_markov_state(lambda rows, index: policy[index](rows), coordinates, np.asarray(markov))

    @property
    def stored_count(self) -> int:
        """How many values each interpolant has."""
        return len(self.variables["output"])

    def as_stored(self, outputs: FloatArray) -> FloatArray:
        """The interpolants' values for these values in the user's units."""
        return outputs

    def from_stored(self, stored: FloatArray) -> FloatArray:
        """The inverse of `as_stored`."""
        return stored

    @property
    def stores_plainly(self) -> bool:
        """Whether the interpolants take states, and give values in the user's units."""
        return self.space.domain.is_plain and not self.space.domain.integers

    def in_units(self, policy: Policy, index: int, states: FloatArray) -> FloatArray:
        """What the user gets from `solution.policy[index]`."""
        return self.from_stored(self.stored(policy, states, index))

    def carried(self, earlier: Problem, policy: Policy, states: FloatArray, markov: IntArray) -> FloatArray:
        """What to store at these states to start from another problem's policy."""
        return self.as_stored(earlier.from_stored(earlier.stored(policy, states, markov)))

    @abstractmethod
    def evaluate(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        """The outputs (q, m), in one Markov state or in one for each row."""

    @abstractmethod
    def resolve(self, policy: Policy, states: FloatArray, markov: IntArray, options: Metadata) -> FloatArray:
        """The outputs (q, m), by solving each query's problem. A row that cannot be solved is NaN."""

    def outputs_tape(self) -> Tape | None:
        """`evaluate` as a tape, from today's inputs and what is "stored" to the "outputs". None if it is no formula."""
        return None

    def stepped(self, policy: Policy, states: FloatArray, markov: IntArray, options: Metadata) -> FloatArray:
        """What to store at these states, one period before `policy`. A row that cannot be solved is NaN."""
        return self.as_stored(self.resolve(policy, states, markov, options))

    @abstractmethod
    def errors(self, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray) -> FloatArray:
        """The unit-free error (q, count) of each equation, if `outputs` are chosen today and `policy` from then on."""

    def resolved_errors(
        self, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray, options: Metadata
    ) -> FloatArray:
        """The same, for `outputs` from `resolve`. They are judged against the value function, unless there is none."""
        return self.errors(policy, states, markov, outputs)

    @abstractmethod
    def simulate(self, policy: Policy, start: FloatArray, markov: IntArray, shocks: FloatArray) -> Paths:
        """Follow the policy from `start`, through Markov states (paths, periods) and the shocks after each period.

        Lots among the Markov states are settled on the way, so read those of the result.
        """

    def markov_chances(self, policy: Policy, states: FloatArray, markov: IntArray) -> FloatArray:
        """The probabilities (q, n) of tomorrow's Markov states, under the policy."""
        return self.space.chain.matrix[markov]

    def first_shares(self, policy: Policy) -> FloatArray:
        """Of the Markov states, at a start that names none: the chain's long run, if the typical state lasted."""
        chain = self.space.chain
        if chain.endogenous:
            states = np.tile(self.typical_state(), (len(chain), 1))
            chain = chain_under(chain, self.markov_chances(policy, states, np.arange(len(chain))))
        return chain.stationary()

    def begun(self, policy: Policy, markov: IntArray) -> IntArray:
        """Markov states (paths, periods), with any lots of the first period settled; see `MarkovChain.draw`."""
        if not (lots := markov[:, 0] < 0).any():
            return markov
        markov, thresholds = markov.copy(), self.first_shares(policy).cumsum()[:-1]
        markov[lots, 0] = np.searchsorted(thresholds, 1 + markov[lots, 0] / LOTS, side="right")
        return markov

    def draw_shocks(self, random: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        """What `simulate` takes as shocks: the model's own, and after them any that the kind of model adds."""
        return self.space.shocks.draw(random, shape)

    def along_paths(self, states: FloatArray, outputs: FloatArray, shocks: FloatArray) -> Mapping[str, Any]:
        """The variables that exist only along these paths."""
        return {}

    def step_tape(self) -> Tape:
        """One period in discrete time, from what is stored; see expectation/simulator.py."""
        raise NotImplementedError

    def stepping(self, policy: Policy) -> tuple[Mapping[str, Any], Any]:
        """The compiled routines of one period in discrete time, and any corrector; see expectation/simulator.py."""
        raise NotImplementedError

    def choice_probabilities(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        raise ValueError(f"{self.model_name} has no discrete choices; a BellmanModel names them in choices()")

    def jumps(
        self, policy: Policy, axes: Sequence[FloatArray], states: FloatArray, markov: IntArray
    ) -> tuple[FloatArray, Any, BoolArray | None]:
        """In continuous time, at the points of a full grid: the outputs, the sparse matrix of rates from each point to
        each other, and where paths end, if they can."""
        raise NotImplementedError

    def flows(
        self, policy: Policy, axes: Sequence[FloatArray], states: FloatArray, markov: IntArray
    ) -> Callable[[Any, FloatArray], Flow]:
        """The same, as a function of a problem with other parameters and of a change in the value at each point."""
        raise NotImplementedError

    def leaving(self, policy: Policy, states: FloatArray, markov: IntArray) -> float:
        """The share of these states from which one random draw of tomorrow is outside the domain."""
        if not self.may_leave_box:
            return 0.0
        random, space = np.random.default_rng(1), self.space
        shocks = self.draw_shocks(random, (len(states), 1)).repeat(2, axis=1)
        chains = np.column_stack([markov, space.chain.following(markov, random)])
        return float(space.is_outside(self.simulate(policy, states, chains, shocks).states[:, 1]).any(axis=1).mean())

    def derived(self, states: FloatArray, markov: Any, outputs: FloatArray, period: IntArray | int = 0) -> FloatArray:
        """The derived variables, for arrays with any leading axes."""
        shape = states.shape[:-1]
        flat = [np.broadcast_to(indices, shape).ravel() for indices in (markov, period)]
        today = self.today(states.reshape(-1, states.shape[-1]), *flat)
        derived = self.tapes["derived"].evaluate(**today, unknown=outputs.reshape(-1, outputs.shape[-1]))["value"]
        return derived.reshape(*shape, derived.shape[1])

    def doubts(self) -> list[str]:
        """What may be wrong with the model, though it can be solved."""
        return []

    def first_region(self) -> StateSpace:
        """The space with a first box for the states that have no bounds. Simulations then correct it."""
        space = self.space
        for k in np.flatnonzero(space.unbounded & np.isnan(space.guess))[:1]:
            raise ModelError(
                f"{self.model_name}.states(): {space.states.names[k]!r} has no bounds, and no steady state is known to "
                "find them from; write State(lower, upper), or State(guess=...) with a typical value"
            )
        return space

    def on_region(self, region: Any) -> Self:
        """The same problem on a rotated domain, for a kind that has "region" among its `posing_options`."""
        raise NotImplementedError

    def typical_state(self) -> FloatArray:
        """Where simulations start."""
        return self.space.declared_box.centre

    def state_with(self, values: Mapping[str, float]) -> FloatArray:
        """The typical state, with these states changed."""
        names = self.space.states.names
        for name in set(values) - set(names):
            raise ValueError(unknown_name("state", name, names))
        return np.array([values.get(name, usual) for name, usual in zip(names, self.typical_state(), strict=True)])

    def linearization(self) -> Any:
        """The first-order solution under the user's names, as `EquilibriumModel.linearize` gives it."""
        raise ValueError(f"{self.model_name} has no linear solution: only an equilibrium model is linearized")

    def describe(self) -> str:
        return self.outline()

    def outline(self) -> str:
        space = self.space
        box = zip(space.states.names, space.lower, space.upper, strict=True)
        lines = {
            "states": [f"{name} in [{low:.6g}, {high:.6g}]" for name, low, high in box],
            "Markov states": [str(len(space.chain))] if len(space.chain) > 1 else [],
            self.shocks_title: space.shocks.variables.names,
            "outputs": self.variables["output"].names,
            "derived": self.variables["derived"].names,
        }
        return "\n".join(f"{title}: {abridged(names)}" for title, names in lines.items() if names)

    @abstractmethod
    def check_shapes(self) -> None:
        """Refuse a file whose tapes are not those of this kind of model, before a kernel trusts them."""
