"""The international real business cycle model of Brumm and Scheidegger (2017), sections 3 and 4."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.solvers import EquilibriumModel, Monomial, Normal, State, Unknown, parameter


@dataclass(frozen=True)
class IRBC(EquilibriumModel):
    """Countries share one good under complete markets. Capital is costly to adjust, and may be irreversible."""

    countries: int = parameter(2, "the state has two dimensions for each", at_least=1, at_most=500)
    irreversible: bool = parameter(False, "investment cannot be negative")
    beta: float = parameter(0.99, "discount factor", above=0, below=1)
    zeta: float = parameter(0.36, "capital share", above=0, below=1)
    delta: float = parameter(0.01, "depreciation", at_least=0, below=1)
    rho: float = parameter(0.95, "persistence of productivity", above=-1, below=1)
    sigma: float = parameter(0.01, "size of the shocks", at_least=0)
    phi: float = parameter(0.5, "adjustment cost", at_least=0)

    @property
    def A(self) -> float:  # makes steady-state capital 1
        return (1 - self.beta * (1 - self.delta)) / (self.zeta * self.beta)

    def states(self) -> dict[str, Any]:
        """The authors' box, widened if need be to hold three standard deviations of productivity."""
        reach = max(0.16, 3 * self.sigma * np.sqrt(2 / (1 - self.rho**2)))
        swing = np.exp((reach - 0.16) / (1 - self.zeta))  # of capital, if productivity stayed that much further out
        return {
            "k": State(0.8 / swing, 1.2 * swing, size=self.countries),
            "z": State(-reach, reach, size=self.countries),
        }

    def shocks(self) -> dict[str, Any]:
        return {"own": Normal(self.sigma, size=self.countries), "common": Normal(self.sigma)}

    def quadrature(self) -> Monomial:
        return Monomial()

    def unknowns(self, s: Any) -> dict[str, Any]:
        multipliers = {"mu": Unknown(0, lower=0, size=self.countries)} if self.irreversible else {}
        return {"k_next": Unknown(s.k), "lambda_": Unknown((1 - self.delta / self.A) ** -1.6), **multipliers}

    def transition(self, s: Any, x: Any, e: Any) -> dict[str, Any]:
        return {"k": x.k_next, "z": self.rho * s.z + e.own + e.common}

    def expected(self, s: Any, x: Any) -> dict[str, Any]:
        growth = x.k_next / s.k - 1
        returns = np.exp(s.z) * (self.A * self.zeta * s.k ** (self.zeta - 1)) + (1 - self.delta)
        payoff = x.lambda_ * (returns + self.phi / 2 * growth * (growth + 2))
        return {"payoff": payoff - (1 - self.delta) * x.mu if self.irreversible else payoff}

    def equations(self, s: Any, x: Any, E: Any) -> dict[str, Any]:
        now = self.derived(s, x)
        euler = now["price"] - self.beta * E.payoff
        resources = np.sum(now["output"] - now["investment"] - now["consumption"])
        if self.irreversible:
            return {"k_next": euler - x.mu, "lambda_": resources, "mu": now["investment"]}
        return {"k_next": euler, "lambda_": resources}

    def errors(self, s: Any, x: Any, E: Any) -> dict[str, Any]:  # the paper's, from its appendix C
        now = self.derived(s, x)
        euler = self.beta * E.payoff / now["price"] - 1
        if self.irreversible:
            violation = 1 - x.k_next / ((1 - self.delta) * s.k)
            euler = np.maximum(np.maximum(euler, violation), np.minimum(-euler, -violation))
        return {"euler": euler, "resources": self.equations(s, x, E)["lambda_"] / np.sum(now["output"])}

    def error_sample(self) -> str:
        return "box" if self.irreversible else "simulation"

    def default_options(self) -> dict[str, Any]:
        def degree(given: Any) -> int:  # on finer grids, the hats' kinks add up over countries: see docs/models.md
            fine = np.max(given.get("level", 3)) > 3 or given.get("refine") or given.get("max_points")
            return 2 if fine and self.countries > 2 and not self.irreversible else 1

        accuracy = 5e-3 if self.irreversible else None  # the kinks put the usual one out of reach
        return {"accuracy": accuracy, "named_grid": {"level": 3, "degree": degree}}

    def derived(self, s: Any, x: Any) -> dict[str, Any]:
        growth = x.k_next / s.k - 1
        return {
            "output": np.exp(s.z) * self.A * s.k**self.zeta - self.phi / 2 * s.k * growth**2,
            "consumption": self.A * x.lambda_ ** -np.linspace(0.25, 1, self.countries),
            "investment": x.k_next - (1 - self.delta) * s.k,
            "price": x.lambda_ * (1 + self.phi * growth),  # of a unit of capital, in utility
        }
