"""Published models in continuous time, solved with no options and held against their closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from sparsegrid.differences import AssetPricing, Dirichlet
from sparsegrid.solvers import HJBModel


@dataclass(frozen=True)
class Dividends(HJBModel):
    """Asmussen and Taksar (1997): an insurer pays dividends at a bounded rate until its reserves run out."""

    mu: float = 1.0
    sigma: float = 1.5
    rho: float = 0.1
    most: float = 2.0

    def states(self):
        return {"x": (0, 25)}

    def discount_rate(self, s):
        return self.rho

    def controls(self, s, dV):
        return {"dividend": np.where(dV.x < 1, self.most, 0.0)}

    def payoff(self, s, x):
        return x.dividend

    def drift(self, s, x):
        return {"x": self.mu - x.dividend}

    def volatility(self, s, x):
        return {"x": self.sigma}

    def boundaries(self, s):
        return {"x": (Dirichlet(0), None)}

    def exact(self):
        low, high = np.sort(np.roots([self.sigma**2 / 2, self.mu, -self.rho]))
        decay = np.roots([self.sigma**2 / 2, self.mu - self.most, -self.rho]).min()

        def saving(x, m):
            return (np.exp(high * x) - np.exp(low * x)) / (high * np.exp(high * m) - low * np.exp(low * m))

        m = brentq(lambda m: saving(m, m) - self.most / self.rho - 1 / decay, 0, 25)
        x = m * np.array([0.1, 0.5, 0.9, 1.1, 2, 3])
        paying = self.most / self.rho + np.exp(decay * (x - m)) / decay
        return x, np.column_stack([np.where(x < m, saving(x, m), paying), self.most * (x > m)])


@dataclass(frozen=True)
class Investment(HJBModel):
    """Abel (1983): a competitive firm with a quadratic cost of investment, and an uncertain price."""

    r: float = 0.08
    delta: float = 0.1
    sigma: float = 0.05

    def states(self):
        return {"k": (0, 150), "p": (0.2, 4.5)}

    def discount_rate(self, s):
        return self.r

    def controls(self, s, dV):
        return {"i": dV.k / 2}

    def payoff(self, s, x):
        return s.p**2 * s.k / 4 - x.i**2

    def drift(self, s, x):
        return {"k": x.i - self.delta * s.k, "p": 0.0}

    def volatility(self, s, x):
        return {"p": self.sigma * s.p}

    def exact(self):
        k, p = (states := np.array([[1, 0.7], [7, 1.0], [20, 1.0], [10, 1.3]])).T
        q = p**2 / 4 / (self.r + self.delta - self.sigma**2)
        return states, np.column_stack([q * k + q**2 / 4 / (self.r - 6 * self.sigma**2), q / 2])


@dataclass(frozen=True)
class Timing(HJBModel):
    """Kim and Omberg (1996): a portfolio for wealth at a horizon, when the stock's Sharpe ratio x reverts to a mean."""

    gamma: float = 4.0
    r: float = 0.02
    sigma: float = 0.15
    speed: float = 0.27
    mean: float = 0.27
    sigma_x: float = 0.2
    correlation: float = -0.9
    horizon: float = 5.0

    def states(self):
        return {"w": (0.25, 4), "x": (-0.9, 1.4), "t": (0, self.horizon)}

    def discount_rate(self, s):
        return 0.0

    def controls(self, s, dV):
        return {"share": -(s.x * dV.w + self.correlation * self.sigma_x * dV.w_x) / (self.sigma * s.w * dV.w_w)}

    def payoff(self, s, x):
        return 0.0

    def drift(self, s, x):
        return {"w": (self.r + x.share * self.sigma * s.x) * s.w, "x": self.speed * (self.mean - s.x), "t": 1.0}

    def volatility(self, s, x):
        own = self.sigma_x * (1 - self.correlation**2) ** 0.5
        return {
            "w": {"stock": x.share * self.sigma * s.w},
            "x": {"stock": self.correlation * self.sigma_x, "own": own},
        }

    def guess(self, s):
        return s.w ** (1 - self.gamma) / (1 - self.gamma)

    def boundaries(self, s):
        return {"w": AssetPricing(-self.gamma / s.w), "t": (None, Dirichlet(self.guess(s)))}

    def increasing_states(self):
        return ["w"]

    def exact(self):
        """V is the utility of wealth times exp(a + b x + c x^2 / 2), and (a, b, c) solve Riccati equations."""
        ratio, hedge, pull = 1 / self.gamma - 1, self.correlation * self.sigma_x, self.speed * self.mean

        def slopes(_, abc):
            _, b, c = abc
            return [
                (1 - self.gamma) * self.r + pull * b + self.sigma_x**2 * (c + b**2) / 2 + ratio * (hedge * b) ** 2 / 2,
                pull * c - self.speed * b + self.sigma_x**2 * b * c + ratio * (1 + hedge * c) * hedge * b,
                self.sigma_x**2 * c**2 - 2 * self.speed * c + ratio * (1 + hedge * c) ** 2,
            ]

        w, x, t = (states := np.array([[1, 0.27, 0], [2, 0.5, 0], [0.6, 0.1, 2], [1, 0.4, 4]])).T
        a, b, c = solve_ivp(slopes, (0, self.horizon), [0, 0, 0], rtol=1e-9, dense_output=True).sol(self.horizon - t)
        value = w ** (1 - self.gamma) / (1 - self.gamma) * np.exp(a + b * x + c * x**2 / 2)
        return states, np.column_stack([value, (x + hedge * (b + c * x)) / (self.gamma * self.sigma)])


@pytest.mark.parametrize(("model", "tolerance"), [(Dividends(), 1e-3), (Investment(), 3e-3)], ids=str)
def test_it_is_solved_with_no_options(model, tolerance):
    solution, (states, exact) = model.solve(verbose=False), model.exact()
    assert solution.accurate
    assert_allclose(solution(states), exact, rtol=tolerance, atol=1e-9)


def test_a_hedging_portfolio_without_discounting():
    solution, (states, exact) = Timing().solve(accuracy=0.02, verbose=False), Timing().exact()
    assert solution.accurate
    assert_allclose(solution(states), exact, rtol=0.02)
