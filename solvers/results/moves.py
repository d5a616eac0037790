"""Where agents go from given states in one period of discrete time, with the chance of each place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.chances import chances_at, has_chances
from sparsegrid.solvers.specification.quadrature import Rule, quadrature_for_kinks
from sparsegrid.solvers.specification.shocks import Shocks


class Branch(NamedTuple):
    """One discrete choice. A model without any has one branch."""

    suffix: str  # of the names of its tapes
    chance: FloatArray  # (q,): 0 for one who stops
    unknown: FloatArray  # (q, n)


@dataclass(frozen=True, eq=False)
class Moves:
    """Each move leads from one of the given states to one of tomorrow's. One who stops makes none."""

    rows: IntArray  # (k,): from which state
    states: FloatArray  # (k, d)
    markov: IntArray  # (k,)
    chances: FloatArray  # (k,)
    chain: FloatArray | None  # if tomorrow's Markov state moves no state: `markov` is today's, and this matrix follows

    @classmethod
    def of(
        cls,
        problem: Problem,
        policy: Policy,
        states: FloatArray,
        markov: IntArray,
        outputs: FloatArray,
        period: int,
        rule: Rule,
    ) -> "Moves":
        chain, (nodes, weights), parts = problem.space.chain, rule, []
        today, waits = problem.today(states, markov, period), chain_waits(problem)
        for suffix, chance, unknown in branches(problem, policy, states, markov, outputs, period):
            chances = chance[:, None]
            if not waits:
                onward = chances_at(problem.specification, today | {"unknown": unknown}, suffix).clip(0)
                chances = np.where(chances != 0, chances * onward / onward.sum(axis=1, keepdims=True), 0)
            rows, following = np.nonzero(chances)
            chances = np.outer(chances[rows, following], weights).ravel()
            shocks = np.tile(nodes, (len(rows), 1))
            rows, following = rows.repeat(len(nodes)), following.repeat(len(nodes))
            inputs = {name: array[rows] for name, array in (today | {"unknown": unknown}).items()}
            tape = problem.tapes[f"transition{suffix}"]
            moved = tape.evaluate(**inputs, shock=shocks, next_markov=chain.table[following])["value"]
            parts.append((rows, moved, markov[rows] if waits else following, chances))
        rows, moved, following, chances = (np.concatenate(part) for part in zip(*parts, strict=True))
        return cls(rows, moved, following, chances, chain.matrix if waits else None)

    def mean(self, values: Callable[[FloatArray, IntArray], FloatArray], count: int) -> FloatArray:
        """For each of the `count` given states, the expectation (count, m) of a function of tomorrow's."""
        if self.chain is None:
            return self.summed(values(self.states, self.markov), count)
        total: Any = 0.0
        for following, chances in enumerate(self.chain[self.markov].T):
            moves = np.flatnonzero(chances)
            found = values(self.states[moves], np.full(len(moves), following))
            total = total + self.summed(chances[moves, None] * found, count, moves)
        return total

    def summed(self, values: FloatArray, count: int, moves: IntArray | slice = slice(None)) -> FloatArray:
        """Add up a row of values for each move, weighted by its chance, by the state that it comes from."""
        return np.column_stack([np.bincount(self.rows[moves], self.chances[moves] * each, count) for each in values.T])


def branches(
    problem: Problem, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray, period: int
) -> list[Branch]:
    going = np.where(stops(problem, states, markov, outputs, period), 0.0, 1.0)
    if "transition" in problem.tapes:
        return [Branch("", going, outputs)]
    choices = problem.settings["choices"]
    chances = problem.choice_probabilities(policy, states, markov) if choices else np.ones((len(states), 1))
    ends = np.cumsum([1 + len(choices), *(len(problem.variables[f"control{i}"]) for i in range(chances.shape[1]))])
    return [Branch(str(i), going * chance, outputs[:, ends[i] : ends[i + 1]]) for i, chance in enumerate(chances.T)]


def stops(problem: Problem, states: FloatArray, markov: IntArray, outputs: FloatArray, period: int) -> BoolArray:
    if "stopping_value" not in problem.tapes:
        return np.zeros(len(states), dtype=bool)
    stopping = problem.tapes["stopping_value"].evaluate(**problem.today(states, markov, period))["value"]
    return stopping[:, 0] >= outputs[:, 0]


def chain_waits(problem: Problem) -> bool:
    """Whether tomorrow's states are known before tomorrow's Markov state, which then follows by the matrix."""
    if has_chances(problem.specification):
        return False
    tapes = (tape for name, tape in problem.tapes.items() if name.startswith("transition"))
    return not any(tape.depends("value", "next_markov").any() for tape in tapes)


def moves_from_each(problem: Problem, rule: Rule) -> int:
    """At most."""
    chain, drawn = problem.space.chain, len(problem.settings["choices"]) if problem.settings.get("taste_scale") else 1
    return len(rule[1]) * drawn * (1 if chain_waits(problem) else int((chain.matrix > 0).sum(axis=1).max()))


def dense_rule(shocks: Shocks, nodes: int) -> Rule:
    """With about so many nodes for the normal shocks, all of positive weight, and no wide gaps between them."""
    return (shocks.with_quadrature(quadrature_for_kinks(shocks.normals, nodes)) if shocks.normals else shocks).rule
