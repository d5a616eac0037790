"""The shape of the agent's decision, read from the model's tapes: its choices and controls, their sizes and scales."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.bellman.feasibility import is_allowed
from sparsegrid.solvers.bellman.floors import floor_shocks
from sparsegrid.solvers.bellman.scales import Scales
from sparsegrid.solvers.bellman.units import Units, Yardstick, first_guess
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.chances import CHANCES
from sparsegrid.solvers.tracing.derivatives import jacobian
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

_LONGEST_FORESIGHT = 50.0  # periods
_LONG_CHAIN = 20
_EACH = 16  # states that are tried in each Markov state
_MOST_PATIENCE = 1e6
_SLIGHT_MOVE = 0.03  # of a state's size


class Decision(Problem):
    """The part of a `BellmanProblem` that needs no solution."""

    posing_options = ("quadrature", "log_scale", "integer_states", "interpolate")

    @property
    def choice_count(self) -> int:
        return len(self.settings["equalities"])

    @property
    def taste_scale(self) -> float:
        return self.settings.get("taste_scale", 0.0)

    @property
    def has_controls(self) -> bool:
        return self.stored_count > self.choice_count

    @property
    def solves_queries(self) -> bool:
        """Whether outputs come from a search at the query: see queries.py."""
        return self.settings.get("interpolate") == "expectation" and self.has_controls

    @property
    def has_kinks(self) -> bool:
        """Whether V is a maximum over discrete choices, or over stopping."""
        return (self.choice_count > 1 and not self.taste_scale) or "stopping_value" in self.tapes

    @property
    def has_jumps(self) -> bool:
        """Whether the controls are apt to jump: each of tomorrow's kinks adds a jump, unless shocks smooth it."""
        return self.has_kinks and self.has_controls and not self.space.shocks.normals

    @property
    def has_floors(self) -> bool:
        """Whether a shock may take an agent to a floor, which then pays for recklessness: there are several maxima."""
        return bool(self.floor_shocks.any())

    @property
    def has_ripples(self) -> bool:
        """Whether choices take over from each other along curves, at which curved pieces ripple and controls follow."""
        return self.choice_count > 1 and self.has_controls and bool((~self.space.box.whole).sum() > 1)

    @property
    def has_long_chain(self) -> bool:
        """Whether so many Markov states may follow each, that what they share is worth more than a grid for each."""
        return bool(np.count_nonzero(self.space.chain.matrix) > _LONG_CHAIN * len(self.space.chain))

    @cached_property
    def floor_shocks(self) -> BoolArray:
        count, found = 4096, []
        today = self.today(*self.sample(count), np.arange(count) * (self.horizon or 0) // count)
        ahead = {"shock": self.space.shocks.draw(np.random.default_rng(1), (count,)), "next_markov": today["markov"]}
        for index, units in enumerate(self.units):
            x = first_guess(self.tapes[f"controls{index}"], today, units.controls)
            found.append(floor_shocks(self.tapes[f"transition{index}"], today | ahead | {"unknown": x}))
        return np.logical_or.reduce(found)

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
        return super().stores_plainly and not self.scales.signs.any() and not self.solves_queries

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
        """The states with two values, such as being retired or not."""
        return self.space.box.whole & (self.space.upper - self.space.lower == 1)

    def leverage(self, index: int, today: dict[str, FloatArray], x: FloatArray) -> FloatArray:
        """How much each of a choice's controls matters at these states, from 0 to 1.

        One that only moves tomorrow's state may fail to, as the share of stocks does for one who saves nothing.
        """
        paid, shocks, transition = self.tapes[f"payoff{index}"].uses("unknown"), self.space.shocks, f"transition{index}"
        if (chances := self.tapes.get(f"{CHANCES}{index}")) is not None:
            paid = paid | chances.uses("unknown")
        if paid.all():
            return np.ones_like(x)
        inputs = today | {"unknown": x, "shock": shocks.mean + shocks.spread, "next_markov": today["markov"]}
        moves = np.abs(jacobian(self.tapes[transition], "value", "unknown", **inputs)) * self.units[index].controls
        sizes = np.where(self.space.lower > 0, np.abs(today["state"]), self.space.upper - self.space.lower)
        return np.where(paid, 1.0, np.fmin((moves / sizes[:, :, None]).max(axis=1) / _SLIGHT_MOVE, 1.0))

    @cached_property
    def is_over(self) -> BoolArray:
        """The Markov states from which on no reward depends on anything that is done, as after death."""
        count, chain = len(self.space.chain), self.space.chain
        markov, follows = np.arange(count).repeat(_EACH), (chain.matrix > 0) & (not chain.endogenous)
        today = self.today(self.sample(len(markov))[0], markov, np.arange(len(markov)) % (self.horizon or 1))
        rewards, random = [], np.random.default_rng(2)
        for index, units in enumerate(self.units):
            x = first_guess(self.tapes[f"controls{index}"], today, units.controls)
            inputs = today | {"unknown": x + units.controls * random.uniform(0, 0.1, x.shape)}
            rewards.append(self.tapes[f"payoff{index}"].evaluate(**inputs)["reward"].reshape(count, -1))
            if chain.endogenous:
                chances = self.tapes[f"{CHANCES}{index}"].evaluate(**inputs)["value"]
                follows |= (chances != 0).reshape(count, _EACH, -1).any(axis=1)
        over = (np.hstack(rewards) == rewards[0][:, :1]).all(axis=1)
        over &= (
            not (self.horizon and self.tapes["terminal_value"].uses("state").any())
            and "stopping_value" not in self.tapes
        )
        for _ in range(count):
            over &= ~(follows & ~over).any(axis=1)
        return over & (not over.all())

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
        today = self.today(states, markov, random.integers(self.horizon or 1, size=4096))
        return np.logical_or.reduce(~self.allowed(today))

    def yardstick(self, values: FloatArray, period: int) -> Yardstick:
        """For one period's error, from a sample of V."""
        yardstick = Yardstick.of(values, min(self.foresight, (self.horizon or np.inf) - period))
        return yardstick._replace(near_zero=yardstick.least / 2) if "stopping_value" in self.tapes else yardstick

    @cached_property
    def discounts(self) -> FloatArray | None:
        """The discount factor in each period and Markov state, if it does not depend on the state."""
        tape, shape = self.tapes["discount_factor"], (self.horizon or 1, len(self.space.chain))
        if tape.uses("state").any():
            return None
        period, markov = np.indices(shape).reshape(2, -1)
        return tape.evaluate(**self.today(np.tile(self.space.centre, (len(period), 1)), markov, period))[
            "value"
        ].reshape(shape)

    @cached_property
    def patience(self) -> float:
        """Over how many periods an error in V adds up: 1 / (1 - beta), or the horizon."""
        beta = float(np.median(self.tapes["discount_factor"].evaluate(**self._sampled_today)["value"]))
        return min(1 / (1 - beta) if beta < 1 else np.inf, self.horizon or _MOST_PATIENCE)

    @property
    def foresight(self) -> float:
        """The same for an error that lasts only as long as a state does."""
        return min(self.patience, _LONGEST_FORESIGHT)

    @cached_property
    def is_constrained(self) -> bool:
        """Whether a control has a bound or a constraint that may bind."""
        bounds = (self.tapes[f"controls{index}"].evaluate(**self._sampled_today) for index in range(self.choice_count))
        bounded = any(np.isfinite(each["lower"]).any() or np.isfinite(each["upper"]).any() for each in bounds)
        return bounded or not all(map(all, self.settings["equalities"]))

    @cached_property
    def _sampled_today(self) -> dict[str, FloatArray]:
        return self.today(*self.sample(32), np.arange(32) * (self.horizon or 0) // 32)

    @cached_property
    def _allowed(self) -> Tape:
        sizes = {"state": len(self.space.states), "markov": len(self.space.chain.variables), "period": 1}
        recorder = Recorder(sizes)
        s = {name: recorder.input(name) for name in sizes}
        tests = [is_allowed(self.specification, self.units, recorder, s, index) for index in range(self.choice_count)]
        return recorder.finish({"value": tests})
