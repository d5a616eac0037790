"""When to close a plant: a problem with a free boundary."""

from dataclasses import dataclass
from typing import Any

from sparsegrid.solvers import HJBModel, parameter


@dataclass(frozen=True)
class OptimalStopping(HJBModel):
    """A firm earns x^power until it closes and takes the scrap value."""

    rho: float = parameter(0.05, "discount rate", above=0)
    power: float = parameter(0.5, "profit is x to this power")
    mu: float = parameter(-0.01, "drift of x")
    sigma: float = parameter(0.01, "volatility of x, relative to x", at_least=0)
    scrap: float = parameter(10.0, "what closing pays")

    def states(self) -> dict[str, Any]:
        return {"x": (0.1, 1)}

    def discount_rate(self, s: Any) -> Any:
        return self.rho

    def payoff(self, s: Any, x: Any) -> Any:
        return s.x**self.power

    def drift(self, s: Any, x: Any) -> dict[str, Any]:
        return {"x": self.mu}

    def volatility(self, s: Any, x: Any) -> dict[str, Any]:
        return {"x": self.sigma * s.x}

    def stopping_value(self, s: Any) -> Any:
        return self.scrap

    def default_options(self) -> dict[str, Any]:
        return {"named_grid": {"level": 5, "refine": 1e-6, "max_level": 14, "degree": 2}}
