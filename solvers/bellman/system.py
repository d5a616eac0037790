"""The Bellman operator at any states, and its slopes. By the envelope theorem, the controls are kept in those."""

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.mesher import Afresh
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.sharing import Queries
from sparsegrid.solvers.bellman.sharpening import sharpened
from sparsegrid.solvers.iteration.system import Links, Sample, System, by_period
from sparsegrid.solvers.runtime.problem import Policy


class BellmanSystem(System):
    problem: BellmanProblem

    def __init__(self, problem: BellmanProblem, policy: Policy, afresh: Afresh = None) -> None:
        """A search `afresh` only has to show how far off its start is, and may go by the post-decision value."""
        super().__init__(problem, policy)
        self.columns, self._thorough = slice(problem.choice_count), afresh == "anywhere"
        self._loosely = bool(afresh) and not (problem.horizon or problem.solves_queries)

    @property
    def links_each(self) -> float:
        nodes = sum(choice.nodes for choice in self.problem.operator().choices)
        return super().links_each * nodes / len(self.problem.space.shocks.rule[1])

    def updated(self, sample: Sample, start: FloatArray) -> FloatArray:
        def maximized(rows: Any, markov: IntArray, period: int) -> FloatArray:
            ways = self._thorough, self._thorough or self._loosely, self._loosely
            return self.problem.searched(self._from(period), sample.states[rows], markov, start[rows], *ways)

        return by_period(self.problem, sample, maximized)

    def answered(self, sample: Sample) -> FloatArray:
        """What a user's outputs are made from."""

        def answered(rows: Any, markov: IntArray, period: int) -> FloatArray:
            return self.problem.answered(self._from(period), sample.states[rows], markov)

        return by_period(self.problem, sample, answered) if self.problem.solves_queries else self.stored(sample)

    def sharpened(self, sample: Sample, stored: FloatArray) -> FloatArray:
        problem, held = self.problem, self.problem.from_stored(stored).copy()

        def sharp(rows: Any, markov: IntArray, period: int) -> FloatArray:
            own = held[rows]
            for choice, columns in zip(
                problem.against(self._from(period)).choices, problem.control_columns, strict=True
            ):
                if choice.controls:
                    own[:, columns] = sharpened(choice, sample.states[rows], markov, own[:, columns])
            return own

        return problem.as_stored(by_period(problem, sample, sharp))

    def corrected(self, sample: Sample, start: FloatArray) -> FloatArray:
        """What the controls in `start` are worth."""
        problem, held = self.problem, self.problem.from_stored(start).copy()

        def worth(rows: Any, markov: IntArray, period: int) -> FloatArray:
            return problem.against(self._from(period)).worth(Queries(sample.states[rows], markov), held[rows])

        held[:, self.columns] = by_period(problem, sample, worth)
        return problem.as_stored(held)

    def links(self, sample: Sample, stored: FloatArray) -> Links:
        """A choice that is infeasible is stored just below the best one, and so has the links of that."""
        problem, count = self.problem, len(self.problem.space.chain)
        (period, markov), held = np.divmod(sample.pieces, count), problem.from_stored(stored)
        today, choices = problem.today(sample.states, markov, period), problem.operator().choices
        pairs = list(zip(choices, problem.control_columns, strict=True))
        feasible = np.column_stack([each.reward_at(today, held[:, own]) > -np.inf for each, own in pairs])
        best = held[:, self.columns].argmax(axis=1, keepdims=True)
        sources, parts = np.where(feasible, np.arange(len(pairs)), best), []
        discounts = problem.tapes["discount_factor"].evaluate(**today)["value"] / problem.scales.slopes(
            held[:, self.columns]
        )
        for index, (choice, own) in enumerate(pairs):
            rows = np.flatnonzero((sources == index).any(axis=1) & (period + 1 != problem.horizon))
            moves = choice.transition, choice.integrand, choice.rule, count * bool(problem.horizon)
            links = self.node_links(sample.at(rows), held[rows, own], *moves)
            shares = (discounts * (sources == index))[rows[links.rows], :, None]
            parts.append(Links(rows[links.rows], links.places, shares * links.weights))
        return Links.joined(parts)

    def _from(self, period: int) -> Policy:
        return self.policy[period * len(self.problem.space.chain) :]
