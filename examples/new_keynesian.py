"""A New Keynesian model with Rotemberg pricing, in which the nominal interest rate cannot fall below zero."""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import EquilibriumModel, Normal, Unknown


@dataclass(frozen=True)
class NewKeynesian(EquilibriumModel):
    beta: float = 0.99
    epsilon: float = 6.0  # elasticity of demand
    phi: float = 120.0  # cost of changing prices
    target: float = 1.005  # gross inflation, quarterly
    phi_pi: float = 1.5  # the Taylor rule
    phi_y: float = 0.125
    rho_b: float = 0.8  # the shock to patience, b
    sigma_b: float = 0.0025
    rho_a: float = 0.9  # and to productivity, a
    sigma_a: float = 0.0025

    def states(self):
        return {"b": (-0.016, 0.016), "a": (-0.022, 0.022)}

    def shocks(self):
        return {"patience": Normal(self.sigma_b), "productivity": Normal(self.sigma_a)}

    def unknowns(self, s):
        return {"c": Unknown(1.0), "pi": Unknown(self.target), "R": Unknown(self.target / self.beta, lower=1)}

    def derived(self, s, x):
        return {"y": x.c / (1 - self.phi / 2 * (x.pi / self.target - 1) ** 2)}

    def transition(self, s, x, e):
        return {"b": self.rho_b * s.b + e.patience, "a": self.rho_a * s.a + e.productivity}

    def pricing(self, s, x):
        return self.phi * (x.pi / self.target - 1) * x.pi / self.target * self.derived(s, x)["y"] / x.c

    def expected(self, s, x):
        return {"bond": 1 / (x.c * x.pi), "pricing": self.pricing(s, x)}

    def equations(self, s, x, E):
        y, beta = self.derived(s, x)["y"], self.beta * np.exp(s.b)
        cost = (self.epsilon - 1) / self.epsilon * x.c * y * np.exp(-2 * s.a)  # a subsidy makes output 1
        return {
            "c": 1 - beta * x.R * x.c * E.bond,
            "pi": self.pricing(s, x) - beta * E.pricing - (1 - self.epsilon + self.epsilon * cost) * y / x.c,
            "R": x.R - self.target / self.beta * (x.pi / self.target) ** self.phi_pi * y**self.phi_y,
        }


if __name__ == "__main__":
    solution = NewKeynesian().solve()
    print(solution.errors(), solution.simulate(10_000).moments(), sep="\n\n")
