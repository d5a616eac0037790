"""The stochastic growth model in continuous time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.models.utility import crra
from sparsegrid.solvers import HJBModel, parameter


@dataclass(frozen=True)
class CTGrowth(HJBModel):
    """A household splits output between consumption and capital, in continuous time."""

    rho: float = parameter(0.05, "discount rate", above=0)
    gamma: float = parameter(2.0, "risk aversion; 1 is log utility", above=0)
    alpha: float = parameter(0.33, "capital share", above=0, below=1)
    delta: float = parameter(0.05, "depreciation", at_least=0)
    theta: float = parameter(0.25, "mean reversion of productivity", at_least=0)
    sigma: float = parameter(0.05, "volatility of productivity", at_least=0)

    def states(self) -> dict[str, Any]:
        steady = (self.alpha / (self.rho + self.delta)) ** (1 / (1 - self.alpha))
        reach = max(0.3, 3 * self.sigma / np.sqrt(2 * self.theta)) if self.theta else 0.3
        return {"k": (min(1, steady / 2), max(12, 2 * steady)), "z": (-reach, reach)}

    def output(self, s: Any) -> Any:
        return np.exp(s.z) * s.k**self.alpha

    def discount_rate(self, s: Any) -> Any:
        return self.rho

    def controls(self, s: Any, dV: Any) -> dict[str, Any]:
        return {"c": dV.k ** (-1 / self.gamma)}

    def payoff(self, s: Any, x: Any) -> Any:
        return crra(x.c, self.gamma)

    def drift(self, s: Any, x: Any) -> dict[str, Any]:
        return {"k": self.output(s) - self.delta * s.k - x.c, "z": -self.theta * s.z}

    def volatility(self, s: Any, x: Any) -> dict[str, Any]:
        return {"z": self.sigma}

    def guess(self, s: Any) -> Any:
        return crra(self.output(s) + self.rho * s.k, self.gamma) / self.rho

    def increasing_states(self) -> list[str]:
        return ["k"]

    def derived(self, s: Any, x: Any) -> dict[str, Any]:
        return {"output": self.output(s)}

    def default_options(self) -> dict[str, Any]:
        return {"named_grid": {"level": 4, "refine": 5e-4, "max_level": 14, "degree": 2}}
