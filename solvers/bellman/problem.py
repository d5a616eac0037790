"""A Bellman model that runs. A policy starts with today's interpolants; with a finite horizon, tomorrow's follow."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray, Metadata
from sparsegrid.solvers.bellman import composition
from sparsegrid.solvers.bellman.operator import Operator, Queries
from sparsegrid.solvers.bellman.scales import Scales
from sparsegrid.solvers.bellman.units import Units, Yardstick, first_guess
from sparsegrid.solvers.expectation.simulator import simulate, simulator_requests
from sparsegrid.solvers.expectation.slots import compile_in_slots
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.runtime.problem import Paths, Policy, Problem
from sparsegrid.solvers.tracing.compiler import Routine
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.threads import thread_count

_LONGEST_FORESIGHT = 50.0  # periods
_STEEP = 10.0  # V is steep where its range is this many times its yardstick


class BellmanProblem(Problem):
    posing_options = ("quadrature", "log_scale")

    @property
    def choice_count(self) -> int:
        return len(self.settings["equalities"])

    @property
    def taste_scale(self) -> float:
        return self.settings.get("taste_scale", 0.0)

    @property
    def has_kinks(self) -> bool:
        """Whether V is a maximum over discrete choices, or over stopping."""
        return (self.choice_count > 1 and not self.taste_scale) or "stopping_value" in self.tapes

    @property
    def has_jumps(self) -> bool:
        """Whether the controls are apt to jump: each of tomorrow's kinks adds a jump, unless shocks smooth it."""
        return self.has_kinks and self.stored_count > self.choice_count and not self.space.shocks.normals

    @cached_property
    def control_columns(self) -> list[slice]:
        """Where each choice's controls are stored."""
        sizes = (len(self.variables[f"control{index}"]) for index in range(self.choice_count))
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=self.choice_count))]

    @property
    def stored_count(self) -> int:
        return self.control_columns[-1].stop

    @property
    def stored_names(self) -> Sequence[str]:
        return self.variables["output"].names[-self.stored_count :]

    @cached_property
    def scales(self) -> Scales:
        declared, count = self.settings.get("scales", {}), self.choice_count
        names = self.stored_names[count:]
        for name in set(declared) & set(self.stored_names[:count]) - {"value"}:
            raise ValueError(f"log_scale has {name!r}; write 'value', which stands for the values of all choices")
        limit = self.settings.get("value_limit") if declared.get("value") == "log" else (0.0, 0.0)
        if limit is None:
            raise ValueError("log_scale has 'value', which needs rewards of one sign, or with a ceiling; these are not")
        signs = np.append(np.full(count, limit[1]), [declared.get(name) == "log" for name in names])
        return Scales(signs, np.append(np.full(count, limit[0]), np.zeros(len(names))))

    def as_stored(self, outputs: FloatArray) -> FloatArray:
        return self.scales.stored(outputs)

    def from_stored(self, stored: FloatArray) -> FloatArray:
        return self.scales.plain(stored)

    @property
    def stores_plainly(self) -> bool:
        return super().stores_plainly and not self.scales.signs.any()

    def sample(self, count: int) -> tuple[FloatArray, IntArray]:
        """States and Markov states over the box, the same each time."""
        return self.space.box.draw(np.random.default_rng(0), count), np.arange(count) % len(self.space.chain)

    @cached_property
    def units(self) -> list[Units]:
        today, kinds = self._sampled_today, ("controls", "payoff", "transition")
        tapes = ([self.tapes[f"{kind}{index}"] for kind in kinds] for index in range(self.choice_count))
        return [Units.of(bounds, payoff, moves, today, self.space.shocks.mean) for bounds, payoff, moves in tapes]

    @cached_property
    def steered_states(self) -> BoolArray:
        """Those that a control moves."""
        moves = (self.tapes[f"transition{index}"] for index in range(self.choice_count))
        return np.logical_or.reduce([tape.depends("value", "unknown") for tape in moves])

    @cached_property
    def switches(self) -> BoolArray:
        """The states on (0, 1) that stand for yes or no, such as being retired: each only stays or jumps to an end."""
        space, random, count = self.space, np.random.default_rng(1), 256
        today = self.today(*self.sample(count), np.arange(count) * (self.horizon or 0) // count)
        following = space.chain.table[random.integers(len(space.chain), size=count)]
        at_end, stays = [], []
        for index, units in enumerate(self.units):
            bounds = self.tapes[f"controls{index}"]
            x = first_guess(bounds, today, units.controls) + units.controls * random.normal(0, 0.1, (count, 1))
            inputs = {"unknown": x, "shock": space.shocks.draw(random, (count,)), "next_markov": following}
            moved = self.tapes[f"transition{index}"].evaluate(**today, **inputs)["value"]
            at_end.append(np.broadcast_to((moved == 0) | (moved == 1), today["state"].shape))
            stays.append(moved == today["state"])
        jumps = np.any(at_end, axis=(0, 1)) & np.all(np.logical_or(at_end, stays), axis=(0, 1))
        return jumps & (space.lower == 0) & (space.upper == 1) & ~space.linear

    def allowed(self, today: dict[str, FloatArray]) -> BoolArray:
        """For each state and choice, False if the model's formulas rule it out."""
        return self._allowed.evaluate(**today)["value"] > 0

    @cached_property
    def sometimes_ruled_out(self) -> BoolArray:
        """For each choice, whether it is so anywhere in a large sample, or on a face of the box."""
        if self.choice_count == 1 and "stopping_value" not in self.tapes:
            return np.zeros(1, dtype=bool)
        (states, markov), random = self.sample(4096), np.random.default_rng(1)
        sides = random.integers(4, size=states.shape)
        states = np.where(sides == 0, self.space.lower, np.where(sides == 1, self.space.upper, states))
        return ~self.allowed(self.today(states, markov, random.integers(self.horizon or 1, size=4096))).all(axis=0)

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

    def period_of(self, policy: Policy) -> int:
        return 0 if self.horizon is None else self.horizon - len(policy) // len(self.space.chain)

    def outcome(self, policy: Policy, states: FloatArray, markov: IntArray | int, stored: FloatArray) -> Metadata:
        """The "outputs", the choices' "probabilities", and whether the agent "stops", from what is stored."""
        return self._outcome.evaluate(**self.today(states, markov, self.period_of(policy)), stored=stored)

    def evaluate(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        today = self.today(states, markov, self.period_of(policy))
        return self._outputs.evaluate(**today, stored=self.stored(policy, states, markov))["outputs"]

    def choice_probabilities(self, policy: Policy, states: FloatArray, markov: IntArray | int) -> FloatArray:
        if not self.settings["choices"]:
            return super().choice_probabilities(policy, states, markov)
        return self.outcome(policy, states, markov, self.stored(policy, states, markov))["probabilities"]

    def resolve(self, policy: Policy, states: FloatArray, markov: IntArray, options: Metadata) -> FloatArray:
        start, solver = self.from_stored(self.stored(policy, states, markov)), options["point_solver"]
        held, failed = self.against(policy).maximize(Queries(states, markov), start, Team(), solver, options["tol"])
        outputs = self.outcome(policy, states, markov, self.as_stored(held))["outputs"]
        outputs[failed] = np.nan
        return outputs

    def errors(self, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray) -> FloatArray:
        """What the controls are worth, less the interpolated value, over the range of V: its level is arbitrary.

        Where V is steep, its range would hide every error, and a multiple of its yardstick takes its place.
        """
        count, interpolated = self.choice_count, self.stored(policy, states, markov)
        held = np.hstack([interpolated[:, :count], outputs[:, outputs.shape[1] - self.stored_count + count :]])
        held[:, :count] = self.against(policy).worth(Queries(states, markov), held)
        both = (self.as_stored(held), interpolated)
        found, promised = (self.outcome(policy, states, markov, each)["outputs"][:, :1] for each in both)
        known = self.values_at_points(policy)
        yardstick = Yardstick.of(known).at(promised)
        return (found - promised) / np.minimum(np.maximum(np.ptp(known), yardstick), _STEEP * yardstick)

    def values_at_points(self, policy: Policy) -> FloatArray:
        """The best choice's, today."""
        stored = np.concatenate([piece.values for piece in policy[: len(self.space.chain)]])
        return self.from_stored(stored[:, : self.choice_count]).max(axis=1)

    def yardstick(self, values: FloatArray, period: int) -> Yardstick:
        """For one period's error, from a sample of V."""
        yardstick = Yardstick.of(values, min(self.foresight, (self.horizon or np.inf) - period))
        return yardstick._replace(near_zero=yardstick.least / 2) if "stopping_value" in self.tapes else yardstick

    @cached_property
    def foresight(self) -> float:
        """Over how many periods an error in V adds up: 1 / (1 - beta), but few states persist for very long."""
        beta = np.median(self.tapes["discount_factor"].evaluate(**self._sampled_today)["value"])
        return 1 / max(1 - float(beta), 1 / _LONGEST_FORESIGHT)

    def draw_shocks(self, random: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        shocks = self.space.shocks.draw(random, shape)
        return np.concatenate([shocks, random.random((*shape, 1))], axis=-1) if self.taste_scale else shocks

    def simulate(self, policy: Policy, start: FloatArray, markov: IntArray, shocks: FloatArray) -> Paths:
        states, outputs = simulate(self.space, self._step, policy, start, markov, shocks, self.period_of(policy))
        if self.taste_scale:
            return Paths(states, markov, outputs[..., :-1], {"choice": outputs[..., -1].astype(np.int64)})
        return Paths(states, markov, outputs)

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
            if {self.tapes[f"{name}{index}"].inputs["unknown"] for name in ("payoff", "transition")} != {count}:
                raise ValueError("the model's equations do not fit its variables")
        shown = 1 + len(self.settings["choices"]) + self.stored_count - self.choice_count
        if len(self.variables["output"]) != shown or not 0 <= self.taste_scale < np.inf:
            raise ValueError("the model's equations do not fit its variables")
        self.specification.require_shapes(shapes)

    @cached_property
    def _sampled_today(self) -> dict[str, FloatArray]:
        return self.today(*self.sample(32), np.arange(32) * (self.horizon or 0) // 32)

    @cached_property
    def _outcome(self) -> Tape:
        return composition.outputs(self)

    @cached_property
    def _outputs(self) -> Tape:
        return self._outcome.select("outputs")

    @cached_property
    def _allowed(self) -> Tape:
        return composition.allowed(self)

    @cached_property
    def _step(self) -> dict[str, Routine]:
        return compile_in_slots(simulator_requests(self.space, composition.step(self)))

    @cached_property
    def _local(self) -> threading.local:
        return threading.local()
