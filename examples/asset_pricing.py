"""The price-dividend ratio of a Lucas tree whose dividend growth is autocorrelated (Burnside 1998)."""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import EquilibriumModel, Normal, Unknown


@dataclass(frozen=True)
class AssetPricing(EquilibriumModel):
    beta: float = 0.95
    theta: float = -1.5  # one less risk aversion
    mean: float = 0.0179  # of dividend growth
    rho: float = -0.139
    sigma: float = 0.0348

    def states(self):
        reach = 5 * self.sigma / np.sqrt(1 - self.rho**2)
        return {"growth": (self.mean - reach, self.mean + reach)}

    def shocks(self):
        return {"e": Normal(self.sigma)}

    def unknowns(self, s):
        return {"ratio": Unknown()}

    def transition(self, s, x, e):
        return {"growth": self.mean + self.rho * (s.growth - self.mean) + e.e}

    def expected(self, s, x):
        return {"payoff": np.exp(self.theta * s.growth) * (1 + x.ratio)}

    def equations(self, s, x, E):
        return {"ratio": 1 - self.beta * E.payoff / x.ratio}


if __name__ == "__main__":
    print(AssetPricing().solve().errors())
