"""Krusell and Smith (1998) in continuous time: savers forecast prices from a few moments of their own distribution.

For each income, the states `a` are the means of the Chebyshev polynomials T_1, T_2, ... of wealth, less their
stationary values. So capital is linear in them. They follow a linear law, da/dt = (1, Z, a) @ law, which the outer
loop estimates from a simulation of the whole distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.differences import AssetPricing
from sparsegrid.models.continuous.wealth_distribution import Simulation, next_law
from sparsegrid.models.utility import crra
from sparsegrid.solvers import (
    HJBModel,
    NotSettled,
    PoissonChain,
    Solution,
    State,
    clear_market,
    hjb_iteration,
    parameter,
    stationary_distribution,
)

REACH = 0.05  # of each of the a's


@dataclass(frozen=True)
class _Saver(HJBModel):
    """A household with a low or a high income, at the prices that `capital` and `productivity` give."""

    rho: float = parameter(0.05, "discount rate", above=0)
    gamma: float = parameter(2.0, "risk aversion; 1 is log utility", above=0)
    alpha: float = parameter(1 / 3, "capital share", above=0, below=1)
    delta: float = parameter(0.05, "depreciation", at_least=0)
    z_low: float = parameter(0.9, "low income", above=0)
    z_high: float = parameter(1.1, "high income", above=0)
    switch_rate: float = parameter(1 / 3, "between the two", above=0)
    k_max: float = parameter(20.0, "largest wealth", above=0)
    wealth_points: int = parameter(65, "of the full grid in wealth: 2^l + 1", at_least=9)
    r: float = parameter(0.049, "the first guess of the stationary interest rate", above=0)

    @property
    def labour(self) -> float:
        return (self.z_low + self.z_high) / 2

    @property
    def stationary_capital(self) -> float:
        return float(self.labour * (self.alpha / (self.r + self.delta)) ** (1 / (1 - self.alpha)))

    def prices(self, capital: Any, productivity: Any) -> tuple[Any, Any]:
        output = np.exp(productivity) * (capital / self.labour) ** self.alpha
        return self.alpha * output * self.labour / capital - self.delta, (1 - self.alpha) * output

    def income(self, s: Any) -> Any:
        r, w = self.prices(self.stationary_capital, 0)
        return r * s.k + w * s.z

    def states(self) -> dict[str, Any]:
        return {"k": (0, self.k_max)}

    def markov(self) -> PoissonChain:
        return PoissonChain([[0, self.switch_rate], [self.switch_rate, 0]], z=[self.z_low, self.z_high])

    def discount_rate(self, s: Any) -> Any:
        return self.rho

    def controls(self, s: Any, dV: Any) -> dict[str, Any]:
        return {"c": dV.k ** (-1 / self.gamma)}

    def payoff(self, s: Any, x: Any) -> Any:
        return crra(x.c, self.gamma)

    def drift(self, s: Any, x: Any) -> dict[str, Any]:
        return {"k": self.income(s) - x.c}

    def guess(self, s: Any) -> Any:
        return crra(_Saver.income(self, s), self.gamma) / self.rho

    def increasing_states(self) -> list[str]:
        return ["k"]

    def full_states(self) -> dict[str, int]:
        return {"k": self.wealth_points}


@dataclass(frozen=True)
class KrusellSmith(_Saver):
    """Savers face income risk and aggregate productivity shocks. The distribution of wealth is part of the state."""

    theta: float = parameter(0.25, "mean reversion of productivity", above=0)
    sigma: float = parameter(0.007, "volatility of productivity", at_least=0)
    coefficients: int = parameter(22, "that describe the distribution: an even number", at_least=2, at_most=60)
    years: int = parameter(2000, "of each simulation", at_least=100, at_most=10**5)
    seed: int = parameter(0, "of the simulations", at_least=0)
    law: Any = parameter(None, "the first guess of the law of motion, (2 + coefficients, coefficients)")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.coefficients % 2:
            raise ValueError(
                f"parameter 'coefficients' is {self.coefficients}; each income takes half, so it must be even"
            )

    @cached_property
    def law_matrix(self) -> Any:
        """Without a law, the a's decay slowly, and productivity raises capital."""
        if self.law is not None:
            return np.reshape(np.array(self.law, dtype=float), (2 + self.coefficients, self.coefficients))
        response = np.zeros(self.coefficients)
        response[[0, self.coefficients // 2]] = 2 / self.k_max
        return np.vstack([np.zeros(self.coefficients), response, -0.05 * np.eye(self.coefficients)])

    def capital(self, a: Any) -> Any:
        return self.stationary_capital + self.k_max / 4 * (a[..., 0] + a[..., self.coefficients // 2])

    def income(self, s: Any) -> Any:
        r, w = self.prices(self.capital(s.a), s.Z)
        return r * s.k + w * s.z

    def states(self) -> dict[str, Any]:
        return super().states() | {"Z": (-0.1, 0.1), "a": State(-REACH, REACH, size=self.coefficients)}

    def drift(self, s: Any, x: Any) -> dict[str, Any]:
        return super().drift(s, x) | {"Z": -self.theta * s.Z, "a": np.hstack([1, s.Z, s.a]) @ self.law_matrix}

    def volatility(self, s: Any, x: Any) -> dict[str, Any]:
        return {"Z": self.sigma}

    def central_states(self) -> list[str]:
        return ["Z", "a"]

    def boundaries(self, s: Any) -> dict[str, Any]:
        return {"Z": AssetPricing(0), "a": AssetPricing(0)}  # the economy never gets there, so V just continues

    def derived(self, s: Any, x: Any) -> dict[str, Any]:
        return {"K": self.capital(s.a)}

    def outer_parameters(self) -> list[str]:
        return ["r", "law"]

    def outer_loop(self, solve: Callable[[Any], Solution]) -> dict[str, Any]:
        r, mass = self.stationary_equilibrium()
        model, tried = replace(self, r=r), list[tuple[Any, Any]]()
        for _ in range(40):
            solution = solve(model)
            if not self.sigma:
                return {"r": r, "capital": model.stationary_capital}
            fitted = Simulation.run(model, solution, mass, self.seed)
            estimate = fitted.estimate()
            gaps = np.log(fitted.forecast(estimate) / fitted.forecast(model.law_matrix))
            gap = np.abs(gaps).max()
            if gap < 5e-5:
                fresh = Simulation.run(model, solution, mass, self.seed + 1)
                errors = 100 * np.abs(np.log(fresh.capital / fresh.forecast(model.law_matrix)))
                return {
                    "r": r,
                    "capital": model.stationary_capital,
                    "den_haan_max": float(errors.max()),
                    "den_haan_mean": float(errors.mean()),
                }
            tried = [*tried[-2:], (gaps, model.law_matrix + 0.7 * (estimate - model.law_matrix))]
            model = replace(model, law=next_law(tried).tolist())
        raise NotSettled(f"the law of motion did not settle: two successive laws still differ by {gap:.2g} in log K")

    def stationary_equilibrium(self) -> tuple[float, Any]:
        """The interest rate without aggregate shocks, and the mass (2, wealth_points) at it."""
        saver, masses = _Saver(**{field.name: getattr(self, field.name) for field in fields(_Saver)}), []

        def excess(r: float) -> float:
            solution = hjb_iteration(replace(saver, r=r), level=1, tol=1e-9, verbose=False)
            if not solution.converged:
                raise ValueError(f"the stationary economy has no solution at r={r:g}: {solution.record.message}")
            distribution = stationary_distribution(solution, self.wealth_points)
            masses.append(distribution.mass)
            return distribution.mean("k") - replace(saver, r=r).stationary_capital

        return clear_market(excess, self.r, 0, 1.1 * self.rho, tol=1e-11), masses[-1]

    def default_options(self) -> dict[str, Any]:
        return {"level": 3}
