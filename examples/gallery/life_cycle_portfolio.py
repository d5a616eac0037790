"""Consumption and the share of stocks over the life cycle, in ratios to permanent income.

Source: Cocco, Gomes and Maenhout (2005), Review of Financial Studies 18, the benchmark for high-school graduates,
ages 20 to 100. A Gompertz curve stands in for their life table.

A BellmanModel cannot weight tomorrow's value by a shock. As the permanent shock is lognormal, its weight is moved
exactly into the discount factor and the shock's mean.
"""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import BellmanModel, Normal, Unknown

AGES = np.arange(20, 102)
WORKING = 1.0 * (AGES[1:] <= 65)  # in the next year
PROFILE = np.exp(np.polyval([0.0019704 / 100, -0.0323371 / 10, 0.16818, 0.530339], np.minimum(AGES, 65)))
GROWTH = np.diff(np.log(PROFILE * np.where(AGES > 65, 0.68212, 1)))
SURVIVAL = np.exp(-0.0005 - 4e-5 * np.exp(0.09 * AGES[:-1]))


@dataclass(frozen=True)
class LifeCyclePortfolio(BellmanModel):
    gamma: float = 10.0
    beta: float = 0.96
    safe: float = 1.02
    premium: float = 0.04
    sigma_stock: float = 0.157
    var_permanent: float = 0.0106
    var_transitory: float = 0.0738

    def states(self):
        return {"m": (0.2, 40)}

    def horizon(self):
        return 81

    def shocks(self):
        return {
            "stock": Normal(self.sigma_stock),
            "permanent": Normal(self.var_permanent**0.5, mean=(1 - self.gamma) * self.var_permanent),
            "transitory": Normal(self.var_transitory**0.5),
        }

    def discount_factor(self, s):
        weight = np.exp((1 - self.gamma) * GROWTH + WORKING * (1 - self.gamma) ** 2 * self.var_permanent / 2)
        return np.take(self.beta * SURVIVAL * weight, s.period)

    def controls(self, s):
        return {"c": Unknown(s.m / 2, lower=0.01, upper=s.m), "share": Unknown(0.5, lower=0, upper=1)}

    def reward(self, s, x):
        return x.c ** (1 - self.gamma) / (1 - self.gamma)

    def transition(self, s, x, e):
        working = np.take(WORKING, s.period)
        gross = self.safe + x.share * (self.premium + e.stock)
        growth = np.exp(np.take(GROWTH, s.period) + working * e.permanent)
        return {"m": (s.m - x.c) * gross / growth + np.exp(working * e.transitory)}
