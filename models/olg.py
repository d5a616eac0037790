"""Overlapping generations with aggregate risk: Huffman (1987), as Krueger and Kubler (2004) used it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.solvers import EquilibriumModel, MarkovChain, State, Unknown, parameter


@dataclass(frozen=True)
class OLG(EquilibriumModel):
    """People work when newborn, and live on their savings after. Productivity and depreciation are random."""

    ages: int = parameter(6, "length of a life", at_least=2, at_most=200)
    alpha: float = parameter(0.3, "capital share", above=0, below=1)
    beta: float = parameter(0.7, "discount factor", above=0)
    gamma: float = parameter(1.0, "risk aversion; 1 is log utility", above=0)
    delta: float = parameter(0.7, "mean depreciation", at_least=0, at_most=1)
    shock: float = parameter(0.05, "how far productivity and depreciation move", at_least=0, below=1)

    def steady_capital(self) -> Any:
        """What each age holds without shocks: bisect on the total, until savings add up to it."""
        low, high, age = 1e-6, 1e6, np.arange(self.ages)
        for _ in range(60):
            total = np.sqrt(low * high)
            gross, wage = self.prices(total, 1, self.delta)
            spending = np.cumsum(np.exp(age * (np.log(self.beta * gross) / self.gamma - np.log(gross)))[::-1])[::-1]
            with np.errstate(over="ignore", invalid="ignore"):
                held = wage * spending[1:] / spending[0] * gross ** age[:-1]
            low, high = (low, total) if held.sum() < total else (total, high)
        return held

    def prices(self, capital: Any, eta: Any, delta: Any) -> tuple[Any, Any]:
        output = eta * capital**self.alpha
        return self.alpha * output / capital + 1 - delta, (1 - self.alpha) * output

    def income(self, s: Any) -> Any:
        gross, wage = self.prices(np.sum(s.k), s.eta, s.delta)
        return np.hstack([wage, gross * s.k])

    def consumption(self, s: Any, x: Any) -> Any:
        return self.income(s) - np.hstack([x.a, 0])

    def states(self) -> dict[str, Any]:
        steady = self.steady_capital()
        return {"k": State(0.5 * steady, 1.5 * steady, first=2)}

    def markov(self) -> MarkovChain:
        eta, delta = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]]) * self.shock
        return MarkovChain(np.full((4, 4), 0.25), eta=1 + eta, delta=self.delta + delta)

    def unknowns(self, s: Any) -> dict[str, Any]:
        income = self.income(s)[:-1]
        return {"a": Unknown(0.5 * income, upper=income)}

    def transition(self, s: Any, x: Any, e: Any) -> dict[str, Any]:
        return {"k": x.a}

    def expected(self, s: Any, x: Any) -> dict[str, Any]:
        gross, _ = self.prices(np.sum(s.k), s.eta, s.delta)
        return {"payoff": gross * self.consumption(s, x)[1:] ** -self.gamma}

    def equations(self, s: Any, x: Any, E: Any) -> dict[str, Any]:
        wanted = (self.beta * E.payoff) ** (-1 / self.gamma)
        return {"a": wanted - self.consumption(s, x)[:-1]}

    def errors(self, s: Any, x: Any, E: Any) -> dict[str, Any]:
        return {"euler": self.equations(s, x, E)["a"] / self.consumption(s, x)[:-1]}

    def derived(self, s: Any, x: Any) -> dict[str, Any]:
        return {"c": self.consumption(s, x), "capital": np.sum(s.k)}

    def default_options(self) -> dict[str, Any]:
        return {"named_grid": {"level": 5 if self.ages <= 7 else 3, "degree": 2}}
