"""Equilibrium models whose solutions are known."""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import EquilibriumModel, Normal, State, Unknown


@dataclass(frozen=True)
class LogGrowth(EquilibriumModel):
    """Brock and Mirman (1972): log utility and full depreciation."""

    alpha: float = 0.36
    beta: float = 0.95
    sigma: float = 0.02

    def capital(self):
        return State(0.05, 0.5)

    def consumption(self, y):
        return Unknown(y / 2, lower=0)

    def states(self):
        return {"k": self.capital(), "z": (-0.2, 0.2)}

    def shocks(self):
        return {"e": Normal(self.sigma)}

    def y(self, s):
        return np.exp(s.z) * s.k**self.alpha

    def unknowns(self, s):
        return {"c": self.consumption(self.y(s))}

    def transition(self, s, x, e):
        return {"k": self.y(s) - x.c, "z": 0.9 * s.z + e.e}

    def expected(self, s, x):
        return {"gain": self.alpha * self.y(s) / s.k / x.c}

    def equations(self, s, x, E):
        return {"c": self.beta * E.gain * x.c - 1}

    def exact(self, states):
        return (1 - self.alpha * self.beta) * np.exp(states[:, 1:]) * states[:, :1] ** self.alpha


@dataclass(frozen=True)
class Tree(EquilibriumModel):
    """Burnside (1998): the price-dividend ratio under CRRA utility, when growth is an AR(1)."""

    beta: float = 0.95
    theta: float = -1.5  # one less risk aversion
    rho: float = 0.8
    sigma: float = 0.012

    def states(self):
        return {"g": (-0.08, 0.08)}

    def shocks(self):
        return {"e": Normal(self.sigma)}

    def unknowns(self, s):
        return {"ratio": Unknown(self.beta / (1 - self.beta))}

    def transition(self, s, x, e):
        return {"g": self.rho * s.g + e.e}

    def expected(self, s, x):
        return {"payoff": np.exp(self.theta * s.g) * (1 + x.ratio)}

    def equations(self, s, x, E):
        return {"ratio": x.ratio - self.beta * E.payoff}

    def exact(self, states):
        sums = np.cumsum(self.rho ** np.arange(20_000))
        logs = np.log(self.beta) * np.arange(1, 20_001) + np.cumsum((self.theta * self.sigma * sums) ** 2) / 2
        return np.exp(logs + self.theta * self.rho * sums * states).sum(axis=1, keepdims=True)
