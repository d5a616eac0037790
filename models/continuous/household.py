"""The saver of the Aiyagari, capital-tax and life-cycle models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.models.utility import crra
from sparsegrid.solvers import HJBModel, parameter

LABOUR = 0.9  # the mean of z


@dataclass(frozen=True)
class Household(HJBModel):
    """It earns w z, saves at the rate r, and cannot borrow. Firms' demand for capital ties the wage to r."""

    rho: float = parameter(0.05, "discount rate", above=0)
    gamma: float = parameter(2.0, "risk aversion; 1 is log utility", above=0)
    alpha: float = parameter(0.33, "capital share", above=0, below=1)
    delta: float = parameter(0.05, "depreciation", at_least=0)
    theta: float = parameter(0.25, "mean reversion of earnings", at_least=0)
    sigma: float = parameter(0.02, "volatility of earnings", at_least=0)
    k_max: float = parameter(50.0, "largest wealth", above=0)
    r: float = parameter(0.04, "interest rate; in equilibrium, its first guess")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.r <= -self.delta:
            raise ValueError(f"parameter 'r' is {self.r}; it must be above -delta, or firms want endless capital")

    @property
    def capital_demand(self) -> float:
        return float(LABOUR * (self.alpha / (self.r + self.delta)) ** (1 / (1 - self.alpha)))

    @property
    def wage(self) -> float:
        return float((1 - self.alpha) * (self.capital_demand / LABOUR) ** self.alpha)

    def states(self) -> dict[str, Any]:
        return {"k": (0, self.k_max), "z": (0.3, 1.5)}

    def income(self, s: Any) -> Any:
        return self.r * s.k + self.wage * s.z

    def discount_rate(self, s: Any) -> Any:
        return self.rho

    def controls(self, s: Any, dV: Any) -> dict[str, Any]:
        most = 3 * self.wage * s.z + (2 + self.rho / self.gamma) * s.k  # on a coarse grid, a slope may be near zero
        return {"c": np.minimum(dV.k ** (-1 / self.gamma), most)}

    def payoff(self, s: Any, x: Any) -> Any:
        return crra(x.c, self.gamma)

    def drift(self, s: Any, x: Any) -> dict[str, Any]:
        return {"k": self.income(s) - x.c, "z": self.theta * (LABOUR - s.z)}

    def volatility(self, s: Any, x: Any) -> dict[str, Any]:
        return {"z": self.sigma}

    def guess(self, s: Any) -> Any:
        return crra(self.wage * s.z + self.rho * s.k, self.gamma) / self.rho

    def increasing_states(self) -> list[str]:
        return ["k"]

    def derived(self, s: Any, x: Any) -> dict[str, Any]:
        return {"saving": self.income(s) - x.c}
