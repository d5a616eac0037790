"""The one-sector stochastic growth model, by its Euler equation and by its Bellman equation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.models.utility import crra
from sparsegrid.solvers import BellmanModel, EquilibriumModel, Normal, Unknown, parameter


@dataclass(frozen=True)
class _Economy:
    """What the two forms of the model share."""

    alpha: float = parameter(0.36, "capital share", above=0, below=1)
    beta: float = parameter(0.95, "discount factor", above=0, below=1)
    delta: float = parameter(0.1, "depreciation", at_least=0, at_most=1)
    gamma: float = parameter(2.0, "risk aversion; 1 is log utility", above=0)
    rho: float = parameter(0.9, "persistence of productivity", above=-1, below=1)
    sigma: float = parameter(0.02, "size of the shock", at_least=0)

    def states(self) -> dict[str, Any]:
        steady = (self.alpha / (1 / self.beta - 1 + self.delta)) ** (1 / (1 - self.alpha))
        reach = 3 * self.sigma / np.sqrt(1 - self.rho**2)
        swing = np.exp(reach / (1 - self.alpha))  # of capital, if productivity stayed at a bound
        return {"k": (min(0.5, 1 / swing) * steady, max(1.5, swing) * steady)} | (
            {"z": (-reach, reach)} if self.sigma else {}
        )

    def shocks(self) -> dict[str, Any]:
        return {"e": Normal(self.sigma)}

    def output(self, s: Any) -> Any:
        return (np.exp(s.z) if self.sigma else 1) * s.k**self.alpha

    def consumption(self, s: Any, x: Any) -> Any:
        return self.output(s) + (1 - self.delta) * s.k - x.k_next

    def saving(self, s: Any) -> dict[str, Any]:
        kept = (1 - self.delta) * s.k
        return {"k_next": Unknown(kept + 0.2 * self.output(s), lower=0, upper=kept + self.output(s))}

    def transition(self, s: Any, x: Any, e: Any) -> dict[str, Any]:
        return {"k": x.k_next} | ({"z": self.rho * s.z + e.e} if self.sigma else {})

    def error_sample(self) -> str:
        return "box"

    def derived(self, s: Any, x: Any) -> dict[str, Any]:
        return {"consumption": self.consumption(s, x), "output": self.output(s)}


@dataclass(frozen=True)
class Ramsey(_Economy, EquilibriumModel):
    """A household splits output between consumption and capital. With sigma = 0, capital is the only state."""

    def unknowns(self, s: Any) -> dict[str, Any]:
        return self.saving(s)

    def expected(self, s: Any, x: Any) -> dict[str, Any]:
        return {"payoff": self.consumption(s, x) ** -self.gamma * (self.alpha * self.output(s) / s.k + 1 - self.delta)}

    def equations(self, s: Any, x: Any, E: Any) -> dict[str, Any]:
        return {"k_next": 1 - self.consumption(s, x) * (self.beta * E.payoff) ** (1 / self.gamma)}

    def default_options(self) -> dict[str, Any]:
        return {"named_grid": {"level": 6}}


@dataclass(frozen=True)
class RamseyPlanner(_Economy, BellmanModel):
    """The Ramsey model as a maximization, for value iteration."""

    def discount_factor(self, s: Any) -> Any:
        return self.beta

    def controls(self, s: Any) -> dict[str, Any]:
        return self.saving(s)

    def reward(self, s: Any, x: Any) -> Any:
        return crra(self.consumption(s, x), self.gamma)

    def default_options(self) -> dict[str, Any]:
        return {"named_grid": {"level": 6, "degree": 3}}
