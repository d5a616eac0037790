"""The Bellman operator at any states, and its slopes. By the envelope theorem, the controls are kept in those."""

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.sharing import Queries
from sparsegrid.solvers.iteration.system import Links, Sample, System, by_period
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.runtime.problem import Policy

_TOL = 1e-6  # of a search: a control is only as accurate as the square root of its value


class BellmanSystem(System):
    problem: BellmanProblem

    def __init__(self, problem: BellmanProblem, policy: Policy, thorough: bool = False) -> None:
        """If `thorough`, a search looks for other maxima too."""
        super().__init__(problem, policy)
        self.columns, self._error = slice(problem.choice_count), 0.0 if thorough else 1e-10

    @property
    def links_each(self) -> float:
        nodes = sum(choice.nodes for choice in self.problem.operator().choices)
        return super().links_each * nodes / len(self.problem.space.shocks.rule[1])

    def updated(self, sample: Sample, start: FloatArray) -> FloatArray:
        problem = self.problem

        def maximized(rows: Any, markov: IntArray, period: int) -> FloatArray:
            queries, operator = Queries(sample.states[rows], markov), problem.against(self._from(period))
            held, failed = operator.maximize(
                queries, problem.from_stored(start[rows]), Team(), "alone", _TOL, self._error
            )
            return np.where(failed[:, None], np.nan, problem.as_stored(held))

        return by_period(problem, sample, maximized)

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
