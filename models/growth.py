"""Stochastic growth with many sectors, in the form of Cai and Judd."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.models.utility import crra
from sparsegrid.solvers import BellmanModel, MarkovChain, State, Unknown, parameter

LEAST, MOST = 0.2, 3.0  # capital


@dataclass(frozen=True)
class Growth(BellmanModel):
    """A planner chooses consumption, labour and investment in each sector, out of their joint output."""

    sectors: int = parameter(2, "each has its own capital", at_least=1, at_most=200)
    beta: float = parameter(0.8, "discount factor", above=0, below=1)
    psi: float = parameter(0.36, "capital share", above=0, below=1)
    gamma: float = parameter(2.0, "risk aversion; 1 is log utility", above=0)
    eta: float = parameter(1.0, "inverse elasticity of labour", at_least=0)
    delta: float = parameter(0.025, "depreciation", at_least=0, below=1)
    zeta: float = parameter(0.5, "adjustment cost", at_least=0)
    stochastic: bool = parameter(True, "productivity is random")

    @property
    def A(self) -> float:  # makes steady-state capital 1
        return (1 - self.beta) / (self.psi * self.beta)

    def states(self) -> dict[str, Any]:
        return {"k": State(LEAST, MOST, size=self.sectors)}

    def markov(self) -> MarkovChain:
        theta = [0.9, 0.95, 1, 1.05, 1.1] if self.stochastic else [1]
        return MarkovChain(np.full((len(theta), len(theta)), 1 / len(theta)), theta=theta)

    def discount_factor(self, s: Any) -> Any:
        return self.beta

    def controls(self, s: Any) -> dict[str, Any]:
        kept = (1 - self.delta) * s.k
        return {
            "c": Unknown(s.theta * self.A * s.k**self.psi, lower=0.001),
            "l": Unknown(1, lower=0.001, size=self.sectors),
            "i": Unknown(self.delta * s.k, lower=np.maximum(LEAST - kept, 0), upper=MOST - kept),
        }

    def reward(self, s: Any, x: Any) -> Any:
        effort = (1 - self.psi) * (x.l ** (1 + self.eta) - 1) / (1 + self.eta)
        return np.sum(crra(x.c / self.A, self.gamma) - crra(1, self.gamma) - effort)

    def output(self, s: Any, x: Any) -> Any:
        adjustment = self.zeta / 2 * s.k * (x.i / s.k - self.delta) ** 2
        return np.sum(s.theta * self.A * s.k**self.psi * x.l ** (1 - self.psi) - adjustment)

    def constraints(self, s: Any, x: Any) -> dict[str, Any]:
        return {"resources": np.sum(x.c + x.i - self.delta * s.k) == self.output(s, x)}

    def transition(self, s: Any, x: Any, e: Any) -> dict[str, Any]:
        return {"k": (1 - self.delta) * s.k + x.i}

    def derived(self, s: Any, x: Any) -> dict[str, Any]:
        return {"output": self.output(s, x), "consumption": np.sum(x.c)}

    def default_options(self) -> dict[str, Any]:
        return {"named_grid": {"level": 8 if self.sectors <= 2 else 5 if self.sectors <= 4 else 3}}
