"""A call on the best of several assets, with early exercise: the benchmark of Andersen and Broadie (2004)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.solvers import BellmanModel, Normal, QuasiMonteCarlo, State, parameter


@dataclass(frozen=True)
class AmericanOption(BellmanModel):
    """At any date after today, the holder may take the highest price less the strike. The states are log prices."""

    assets: int = parameter(2, "number of assets", at_least=1, at_most=50)
    strike: float = parameter(100.0, "strike price", above=0)
    rate: float = parameter(0.05, "interest rate")
    dividend: float = parameter(0.10, "dividend yield")
    volatility: float = parameter(0.2, "of each asset, per year", above=0)
    correlation: float = parameter(0.0, "between any two assets", above=-1, below=1)
    maturity: float = parameter(3.0, "in years", above=0)
    dates: int = parameter(9, "evenly spaced chances to exercise", at_least=1, at_most=1000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.correlation * (self.assets - 1) <= -1:
            raise ValueError(f"parameter 'correlation' is {self.correlation}; it must be above -1 / (assets - 1)")

    @property
    def step(self) -> float:
        return self.maturity / self.dates

    def states(self) -> dict[str, Any]:
        reach = 2.5 * self.volatility * np.sqrt(self.maturity)
        return {"x": State(np.log(self.strike) - reach, np.log(self.strike) + reach, size=self.assets)}

    def shocks(self) -> dict[str, Any]:
        return {"e": Normal(self.volatility * np.sqrt(self.step), size=self.assets)}

    def quadrature(self) -> QuasiMonteCarlo:
        return QuasiMonteCarlo(1024)  # the integrand has kinks

    def horizon(self) -> int:
        return self.dates

    def discount_factor(self, s: Any) -> Any:
        return np.exp(-self.rate * self.step)

    def reward(self, s: Any, x: Any) -> Any:
        return 0

    def transition(self, s: Any, x: Any, e: Any) -> dict[str, Any]:
        mixing = np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(self.assets))
        return {"x": s.x + (self.rate - self.dividend - self.volatility**2 / 2) * self.step + mixing @ e.e}

    def terminal_value(self, s: Any) -> Any:
        return np.maximum(np.exp(np.max(s.x)) - self.strike, 0)

    def stopping_value(self, s: Any) -> Any:
        return np.where(s.period > 0, self.terminal_value(s), -np.inf)

    def default_options(self) -> dict[str, Any]:
        """The search starts from this grid. Points on the boundary would sit on ridges where two prices are equal."""
        level = {1: 8, 2: 8, 3: 7, 4: 6, 5: 6, 6: 5, 7: 5}.get(self.assets, 4 if self.assets <= 12 else 3)
        return {"accuracy": 2e-3, "level": level, "basis": "modified", "degree": 2}
