"""Consumption and saving, with a borrowing limit and Markov income."""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import EquilibriumModel, MarkovChain, Unknown


@dataclass(frozen=True)
class ConsumptionSaving(EquilibriumModel):
    beta: float = 0.95
    gamma: float = 2.0
    r: float = 0.03
    limit: float = 0.0  # the least wealth allowed

    def states(self):
        return {"a": (self.limit, 30.0)}

    def markov(self):
        return MarkovChain.rouwenhorst("log_income", states=5, rho=0.9, sigma=0.15)

    def cash(self, s):
        return (1 + self.r) * s.a + np.exp(s.log_income)

    def unknowns(self, s):
        return {"a_next": Unknown(s.a, lower=self.limit, upper=self.cash(s))}

    def derived(self, s, x):
        return {"c": self.cash(s) - x.a_next}

    def transition(self, s, x, e):
        return {"a": x.a_next}

    def expected(self, s, x):
        return {"marginal_utility": (self.cash(s) - x.a_next) ** -self.gamma}

    def equations(self, s, x, E):
        wanted = (self.beta * (1 + self.r) * E.marginal_utility) ** (-1 / self.gamma)
        return {"a_next": 1 - (self.cash(s) - x.a_next) / wanted}


if __name__ == "__main__":
    solution = ConsumptionSaving().solve()
    print(solution.errors(), solution.simulate(10_000, burn_in=500).moments(), sep="\n\n")
