"""What a present value adds up in each period, and how it discounts."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.results.moves import branches, stops
from sparsegrid.solvers.results.variables import Formula, Solved, named_variables, values_of

_OWN = {"bellman": ("reward", "discount_factor"), "hjb": ("payoff", "discount_rate")}


class Flows:
    """Several flows under one solution. `own` says that the only one is the model's own reward or payoff."""

    def __init__(self, solution: Solved, formulas: Sequence[Formula], discount: float | Formula | None) -> None:
        problem = solution.problem
        self.solution, self.problem, self.formulas, self._discount = solution, problem, formulas, discount
        reward, self._own_discount = _OWN.get(problem.kind, ("", ""))
        taken = (*problem.space.states.names, *problem.variables["output"].names, *problem.variables["derived"].names)
        self.own = bool(reward) and list(formulas) == [reward] and reward not in taken
        if discount is None and not self._own_discount:
            raise ValueError("an equilibrium model names no discount factor; give one, such as discount=0.95")
        if discount is None or isinstance(discount, str) or callable(discount):
            return
        if isinstance(discount, bool) or not isinstance(discount, numbers.Real) or not 0 <= float(discount) < math.inf:
            raise ValueError(f"discount is {discount!r}; give a number of at least 0, a variable's name or a function")
        if problem.kind != "hjb" and discount >= 1 and not (problem.horizon or "stopping_value" in problem.tapes):
            raise ValueError(f"discount is {discount:g}; it must be below 1, or the sum over all periods has no limit")

    def variables(self, states: FloatArray, markov: IntArray, outputs: FloatArray, period: int) -> dict[str, Any]:
        found = named_variables(self.problem, states, markov, outputs, period)
        return found | {"period": np.full(len(states), period)} if self.problem.horizon else found

    def discount(self, states: FloatArray, markov: IntArray, outputs: FloatArray, period: int = 0) -> FloatArray:
        """(q,): the factor on tomorrow or, in continuous time, the rate."""
        if self._discount is None:
            return self._number(self._own_discount, states, markov, period)
        if isinstance(self._discount, str) or callable(self._discount):
            return values_of(self._discount, self.variables(states, markov, outputs, period), markov.shape)
        return np.full(len(states), float(self._discount))

    def of(self, states: FloatArray, markov: IntArray, outputs: FloatArray, period: int = 0) -> FloatArray:
        """(q, flows) for one who goes on."""
        if self.own and self.problem.kind == "hjb":
            today = self.problem.today(states, markov)
            return self.problem.tapes["dynamics"].evaluate(**today, control=outputs[:, 1:])["payoff"]
        variables = self.variables(states, markov, outputs, period)
        return np.column_stack([values_of(formula, variables, markov.shape) for formula in self.formulas])

    def at(self, states: FloatArray, markov: IntArray, period: int) -> FloatArray:
        """(q, flows) in discrete time. After the end only the model's own reward has anything more to pay."""
        problem = self.problem
        if period == problem.horizon:
            last = self._number("terminal_value", states, markov, period)[:, None]
            return last if self.own else np.zeros((len(states), len(self.formulas)))
        policy = self.solution._from_period(period)
        outputs = problem.evaluate(policy, states, markov)
        stopped = stops(problem, states, markov, outputs, period)
        if not self.own:
            return np.where(stopped[:, None], 0.0, self.of(states, markov, outputs, period))
        total, today = np.where(stopped, outputs[:, 0], 0.0), problem.today(states, markov, period)
        for suffix, chance, unknown in branches(problem, policy, states, markov, outputs, period):
            reward = problem.tapes[f"payoff{suffix}"].evaluate(**today, unknown=unknown)["reward"][:, 0]
            taste = -problem.settings.get("taste_scale", 0.0) * np.log(
                np.maximum(chance, 1e-300)
            )  # of those who chose it
            total += chance * np.where(chance > 0, reward + taste, 0.0)
        return total[:, None]

    def _number(self, tape: str, states: FloatArray, markov: IntArray, period: int) -> FloatArray:
        return self.problem.tapes[tape].evaluate(**self.problem.today(states, markov, period))["value"][:, 0]
