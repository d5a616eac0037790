"""A calibrated model in which no variable is more than one period away, and no shock is in the past."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from sparsegrid.solvers.dynare.algebra.expectations import separate
from sparsegrid.solvers.dynare.algebra.slopes import value_at
from sparsegrid.solvers.dynare.expressions import ONE, ZERO, Dated, Node, shift, substitute, variable
from sparsegrid.solvers.dynare.language.equations import Equation, fresh_name
from sparsegrid.solvers.dynare.language.source import Piece


@dataclass
class System:
    equations: list[Equation]
    variables: list[str]
    shocks: list[str]
    steady: dict[str, float]  # of the variables and the shocks
    stands_for: dict[str, Dated] = field(default_factory=dict)  # of each variable that carries a lag or a shock
    expectations: dict[Node, str] = field(default_factory=dict)  # the variable that is each term's expectation

    @classmethod
    def of(cls, equations: Iterable[Equation], steady: Mapping[str, float], shocks: list[str]) -> System:
        """Add a variable for each further period of a lead or a lag."""
        system = cls(list(equations), [name for name in steady if name not in shocks], shocks, dict(steady))
        for shorten in (system._shorter_leads, system._shorter_lags):
            for row, equation in enumerate(system.equations):  # the list grows meanwhile
                system.equations[row] = equation.changed(lambda node: shorten(node, equation.piece))  # noqa: B023
        return system

    def add_variable(self, stem: str, value: Node, piece: Piece) -> str:
        name = fresh_name(stem, self.steady)
        self.steady[name] = value_at(value, self.steady)
        self.variables.append(name)
        self.equations.append(Equation(variable(name), value, piece))
        return name

    def name_of(self, dated: Dated) -> str:
        """A name for a past value or for today's shock: `k_lag` is k(-1), and `k_lag2` is k(-2)."""
        name, lead = self.stands_for.get(dated.name, Dated(dated.name)).later(dated.lead)
        for carrier, meaning in self.stands_for.items():
            if meaning == (name, lead):
                return carrier
        if not lead and name not in self.shocks:
            return name
        return fresh_name(f"{name}_lag{-lead if lead < -1 else ''}" if lead else f"{name}_today", self.steady)

    def _shorter_leads(self, root: Node, piece: Piece) -> Node:
        """By the law of iterated expectations. What is known tomorrow is first factored out of what comes later, or it
        would be a lag in the new variable's equation, and so a state.
        """
        if root.lead < 2:
            return root
        total = ZERO
        for term, factor in separate(shift(root, -1), set(), self.steady).items():
            if term is not ONE and term not in self.expectations:
                self.expectations[term] = self.add_variable("expectation", term, piece)
            total += shift(factor, 1) * (ONE if term is ONE else variable(self.expectations[term], 1))
        return total

    def _shorter_lags(self, root: Node, piece: Piece) -> Node:
        def nearer(dated: Dated) -> Node | None:
            if dated.lead >= (0 if dated.name in self.shocks else -1):
                return None
            name = self._carrier(self.name_of(dated.later()), variable(*dated.later()), piece)
            self.stands_for[name] = dated.later()
            return variable(name, -1)

        return substitute(root, nearer)

    def _carrier(self, stem: str, value: Node, piece: Piece) -> str:
        return stem if stem in self.stands_for else self.add_variable(stem, value, piece)
