"""Aiyagari's (1994) economy in continuous time, without and with a tax on capital income."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegrid.models.continuous.household import Household
from sparsegrid.solvers import Solution, clear_market, parameter, stationary_distribution


@dataclass(frozen=True)
class Aiyagari(Household):
    """Households save against earnings risk, and cannot borrow. In equilibrium, their wealth is the firms' capital."""

    equilibrium: bool = parameter(False, "find the interest rate that clears the capital market")

    def outer_parameters(self) -> list[str]:
        return ["r"] if self.equilibrium else []

    def outer_loop(self, solve: Callable[[Any], Solution]) -> dict[str, Any]:
        def excess(r: float) -> float:
            model = replace(self, r=r)
            return stationary_distribution(solve(model), (513, 65)).mean("k") - model.capital_demand

        if not self.equilibrium:
            solve(self)
        r = clear_market(excess, self.r, -self.delta, self.highest_rate()) if self.equilibrium else self.r
        return {"r": r, "capital": replace(self, r=r).capital_demand}

    def highest_rate(self) -> float:
        """At this rate, households would save without end."""
        return self.rho

    def default_options(self) -> dict[str, Any]:
        return {"named_grid": {"level": 4, "refine": 1e-3, "max_level": 18, "degree": 2}}


@dataclass(frozen=True)
class CapitalTax(Aiyagari):
    """The Aiyagari economy, with a tax on all the capital income of the rich. V has a kink, and consumption jumps."""

    kappa: float = parameter(0.3, "tax rate", at_least=0, at_most=1)
    k_star: float = parameter(5.0, "wealth above which the tax is due")

    def highest_rate(self) -> float:
        return self.rho / max(1 - self.kappa, 0.1) if self.k_star < self.k_max else self.rho

    def income(self, s: Any) -> Any:
        return super().income(s) - np.where(s.k > self.k_star, self.kappa * self.r * s.k, 0)
