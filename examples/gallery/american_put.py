"""An American put under Black-Scholes, with time as a state.

Source: Longstaff and Schwartz (2001), Review of Financial Studies 14, Table 1: strike 40, interest 6%, volatility 20%,
one year. The reference is a binomial tree, as their own figures allow exercise on only 50 dates.
"""

from dataclasses import dataclass

import numpy as np

from sparsegrid.differences import Dirichlet
from sparsegrid.solvers import HJBModel


@dataclass(frozen=True)
class AmericanPut(HJBModel):
    strike: float = 40.0
    r: float = 0.06
    sigma: float = 0.2
    maturity: float = 1.0

    def states(self):
        return {"price": (0, 100), "t": (0, self.maturity)}

    def discount_rate(self, s):
        return self.r

    def payoff(self, s, x):
        return 0.0

    def drift(self, s, x):
        return {"price": self.r * s.price, "t": 1.0}

    def volatility(self, s, x):
        return {"price": self.sigma * s.price}

    def stopping_value(self, s):
        return np.maximum(self.strike - s.price, 0)

    def boundaries(self, s):
        return {"t": (None, Dirichlet(self.stopping_value(s)))}
