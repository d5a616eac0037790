"""Small Bellman models whose searches go by a post-decision value."""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import BellmanModel, Discrete, MarkovChain, Normal, State, Unknown


@dataclass(frozen=True)
class Shop(BellmanModel):
    """It pays a fixed cost to restock. Demand has a lasting part, and one that passes."""

    periods: int | None = None

    def states(self):
        return {"stock": (-6, 12)}

    def markov(self):
        return MarkovChain([[0.8, 0.2], [0.3, 0.7]], usual=[1.0, 2.0])

    def shocks(self):
        return {"e": Normal(0.3)}

    def horizon(self):
        return self.periods

    def choices(self):
        return ["order", "wait"]

    def discount_factor(self, s):
        return 0.9

    def controls(self, s):
        return {"target": Unknown(2.0, lower=-1, upper=10)} if s.choice == "order" else {}

    def reward(self, s, x):
        return -0.1 * x.target**2 - 1.5 if s.choice == "order" else -0.1 * s.stock**2

    def transition(self, s, x, e):
        return {"stock": (x.target if s.choice == "order" else s.stock) - e.usual - e.e}


class Mill(BellmanModel):
    """It saves from risky sales, which rise with the whole number of its customers."""

    def states(self):
        return {"cash": (0.5, 8), "customers": State(0, 3, integer=True)}

    def shocks(self):
        return {"won": Discrete([-1, 0, 1], [0.2, 0.5, 0.3]), "e": Normal(0.1)}

    def discount_factor(self, s):
        return 0.9

    def controls(self, s):
        return {"paid": Unknown(s.cash / 2, lower=1e-3, upper=s.cash)}

    def reward(self, s, x):
        return np.log(x.paid)

    def transition(self, s, x, e):
        customers = np.clip(s.customers + e.won, 0, 3)
        return {"cash": s.cash - x.paid + (1 + 0.3 * customers) * np.exp(e.e), "customers": customers}


NAMED = {
    "guided": (Shop(), {"level": 5, "degree": 3, "criterion": "error", "refine": 1e-3, "quadrature": "Product(9)"}),
    "standing": (Shop(5), {"level": 6, "degree": 3, "interpolate": "expectation", "quadrature": "Product(13)"}),
    "whole": (Mill(), {"level": 5, "degree": 3, "quadrature": "Product(7)"}),
}
