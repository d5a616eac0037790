"""Families of models whose exact solutions are known, for all three kinds.

`draw(random)` gives a random calibration, and `exact(states, markov, period)` the true outputs by name.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from sparsegrid.solvers import (
    BellmanModel,
    Discrete,
    EquilibriumModel,
    HJBModel,
    MarkovChain,
    Normal,
    PoissonChain,
    State,
    Unknown,
)


@dataclass(frozen=True)
class Claim(EquilibriumModel):
    """The price of the dividend exp(loading z). The loading follows a Markov chain, and z an AR(1) with disasters."""

    beta: float = 0.95
    rho: float = 0.8
    sigma: float = 0.05
    loadings: tuple[float, float] = (1.0, 2.0)
    stay: tuple[float, float] = (0.9, 0.7)
    chance: float = 0.01
    drop: float = 0.1
    edge: float = 0.3

    @classmethod
    def draw(cls, random):
        beta, rho = 1 - 10 ** random.uniform(-2.5, -1), random.uniform(0.3, 0.97)
        return cls(beta, rho, random.uniform(0.03, 0.1) * np.sqrt(1 - rho**2), (1.0, random.uniform(-3, 3)))

    def states(self):
        return {"z": (-self.edge, self.edge)}

    def shocks(self):
        return {"e": Normal(self.sigma), "d": Discrete([0, -self.drop], [1 - self.chance, self.chance])}

    def markov(self):
        return MarkovChain([[self.stay[0], 1 - self.stay[0]], [1 - self.stay[1], self.stay[1]]], loading=self.loadings)

    def unknowns(self, s):
        return {"price": Unknown(1 / (1 - self.beta))}

    def transition(self, s, x, e):
        return {"z": self.rho * s.z + e.e + e.d}

    def expected(self, s, x):
        return {"price": x.price}

    def equations(self, s, x, E):
        return {"price": x.price - np.exp(s.loading * s.z) - self.beta * E.price}

    def exact(self, states, markov, period=0):
        """The sum of the expected dividends."""
        chances, price, risk, slope = np.eye(2)[markov], 0, np.zeros(2), np.array(self.loadings)
        matrix = self.markov().matrix
        for t in range(int(20 / (1 - self.beta))):
            price = price + self.beta**t * (chances * np.exp(slope * states + risk)).sum(axis=-1)
            risk += (slope * self.sigma) ** 2 / 2 + np.log1p(self.chance * np.expm1(-slope * self.drop))
            chances, slope = chances @ matrix, slope * self.rho
        return {"price": price}


@dataclass(frozen=True)
class Growth(EquilibriumModel):
    """Brock and Mirman (1972), in any units. The unknown is saving, and consumption is derived."""

    alpha: float = 0.36
    beta: float = 0.95
    rho: float = 0.9
    sigma: float = 0.02
    unit: float = 1.0

    @classmethod
    def draw(cls, random):
        return cls(*random.uniform([0.2, 0.9, 0.5, 0.005], [0.6, 0.999, 0.95, 0.02]), 10 ** random.uniform(-3, 5))

    def states(self):
        steady = self.unit * (self.alpha * self.beta) ** (1 / (1 - self.alpha))
        return {"k": (steady / 2, steady * 2), "z": (-0.25, 0.25)}

    def shocks(self):
        return {"e": Normal(self.sigma)}

    def output(self, k, z):
        return self.unit * np.exp(z) * (k / self.unit) ** self.alpha

    def unknowns(self, s):
        return {"saving": Unknown(0.3 * self.output(s.k, s.z))}

    def derived(self, s, x):
        return {"c": self.output(s.k, s.z) - x.saving}

    def transition(self, s, x, e):
        return {"k": x.saving, "z": self.rho * s.z + e.e}

    def expected(self, s, x):
        return {"gain": self.alpha * self.output(s.k, s.z) / s.k / self.derived(s, x)["c"]}

    def equations(self, s, x, E):
        return {"saving": 1 - self.beta * E.gain * self.derived(s, x)["c"]}

    def exact(self, states, markov=0, period=0):
        return {"saving": self.alpha * self.beta * self.output(*states.T)}


@dataclass(frozen=True)
class Borrower(EquilibriumModel):
    """An impatient saver with a sure income, who cannot borrow (Helpman 1981). Consumption has many kinks."""

    beta: float = 0.9
    gamma: float = 2.0
    gross: float = 1.02

    @classmethod
    def draw(cls, random):
        return cls(*random.uniform([0.88, 0.8, 1.0], [0.96, 5, 1.03]))

    def states(self):
        return {"a": (0, 5)}

    def unknowns(self, s):
        return {"c": Unknown(1 + 0.1 * s.a, lower=0, upper=self.gross * s.a + 1)}

    def transition(self, s, x, e):
        return {"a": self.gross * s.a + 1 - x.c}

    def expected(self, s, x):
        return {"marginal": x.c**-self.gamma}

    def equations(self, s, x, E):
        return {"c": self.beta * self.gross * E.marginal * x.c**self.gamma - 1}

    def exact(self, states, markov=0, period=0):
        """Straight between the levels of wealth from which the limit is just reached in n periods."""
        c = (self.beta * self.gross) ** (-np.arange(200) / self.gamma)
        wealth = [(c[1 : n + 1] - 1) @ self.gross ** -np.arange(n, 0.0, -1) for n in range(len(c))]
        return {"c": np.interp(states[:, 0], wealth, c)}


@dataclass(frozen=True)
class Cake(BellmanModel):
    """A cake that earns a risky return (Levhari and Srinivasan 1969). It leaves any box."""

    beta: float = 0.95
    gamma: float = 2.0
    sigma: float = 0.05
    constant: float = 0.0
    unit: float = 1.0

    @classmethod
    def draw(cls, random):
        beta, gamma, sigma = random.uniform([0.9, 1.5, 0.01], [0.98, 4, 0.04])
        unit = 10 ** random.uniform(-2, 3)
        return cls(beta, gamma, sigma, random.uniform(-100, 100) * unit ** (1 - gamma), unit)

    def states(self):
        return {"w": (self.unit, 20 * self.unit)}

    def shocks(self):
        return {"r": Normal(self.sigma)}

    def discount_factor(self, s):
        return self.beta

    def controls(self, s):
        return {"c": Unknown(0.1 * s.w, lower=1e-6 * s.w, upper=0.99 * s.w)}

    def reward(self, s, x):
        return x.c ** (1 - self.gamma) / (1 - self.gamma) + self.constant

    def transition(self, s, x, e):
        return {"w": np.exp(e.r) * (s.w - x.c)}

    def exact(self, states, markov=0, period=0):
        kept = (self.beta * np.exp(((1 - self.gamma) * self.sigma) ** 2 / 2)) ** (1 / self.gamma)
        worth = (1 - kept) ** -self.gamma * states[:, 0] ** (1 - self.gamma) / (1 - self.gamma)
        return {"c": (1 - kept) * states[:, 0], "value": worth + self.constant / (1 - self.beta)}


@dataclass(frozen=True)
class Planner(BellmanModel):
    """Growth with log utility, full depreciation, a Markov chain, and a horizon after which k is worth log k."""

    alpha: float = 0.36
    beta: float = 0.95
    periods: int | None = 5

    @classmethod
    def draw(cls, random):
        return cls(*random.uniform([0.25, 0.9], [0.5, 0.99]), int(random.integers(3, 9)))

    def states(self):
        return {"k": (0.05, 0.8)}

    def markov(self):
        return MarkovChain([[0.8, 0.2], [0.3, 0.7]], level=[0.9, 1.1])

    def horizon(self):
        return self.periods

    def terminal_value(self, s):
        return np.log(s.k)

    def discount_factor(self, s):
        return self.beta

    def controls(self, s):
        output = s.level * s.k**self.alpha
        return {"c": Unknown(0.5 * output, lower=0.01 * output, upper=0.99 * output)}

    def reward(self, s, x):
        return np.log(x.c)

    def transition(self, s, x, e):
        return {"k": s.level * s.k**self.alpha - x.c}

    def exact(self, states, markov, period=0):
        """V is b log k plus a constant, where b = alpha (1 + beta b')."""
        lasting, left = self.alpha / (1 - self.alpha * self.beta), (self.periods or np.inf) - 1 - period
        following = lasting + (1 - lasting) * (self.alpha * self.beta) ** left
        return {"c": np.take([0.9, 1.1], markov) * states[:, 0] ** self.alpha / (1 + self.beta * following)}


@dataclass(frozen=True)
class Spender(HJBModel):
    """Wealth runs down to a borrowing limit (Achdou, Han, Lasry, Lions and Moll 2022), under log utility."""

    rho: float = 0.05
    income: float = 1.0

    @classmethod
    def draw(cls, random):
        return cls(random.uniform(0.02, 0.1), 10 ** random.uniform(-3, 4))

    def states(self):
        return {"a": (0, 10 * self.income)}

    def discount_rate(self, s):
        return self.rho

    def controls(self, s, dV):
        return {"c": 1 / dV.a}

    def payoff(self, s, x):
        return np.log(x.c)

    def drift(self, s, x):
        return {"a": self.income - x.c}

    def guess(self, s):
        return np.log(self.income + self.rho * s.a) / self.rho

    def increasing_states(self):
        return ["a"]

    def exact(self, states, markov=0, period=0):
        """Consumption falls at the rate rho to the income. With u their ratio, rho a = income (u - 1 - log u)."""
        ratios = [
            brentq(lambda u, a: u - 1 - np.log(u) - self.rho * a, 1, 100, (a,)) for a in states[:, 0] / self.income
        ]
        return {"c": self.income * np.array(ratios)}


@dataclass(frozen=True)
class Wave(HJBModel):
    """The value of the flow level (2 + cos x), where x is reflected at 0 and pi, and the level jumps."""

    rho: float = 0.1
    sigma: float = 0.5
    rate: float = 0.2

    @classmethod
    def draw(cls, random):
        return cls(*random.uniform([0.02, 0.1, 0.05], [0.2, 1, 1]))

    def states(self):
        return {"x": State(0, np.pi)}

    def markov(self):
        return PoissonChain([[0, self.rate], [self.rate, 0]], level=[1.0, 3.0])

    def discount_rate(self, s):
        return self.rho

    def payoff(self, s, x):
        return s.level * (2 + np.cos(s.x))

    def drift(self, s, x):
        return {"x": 0.0}

    def volatility(self, s, x):
        return {"x": self.sigma}

    def exact(self, states, markov, period=0):
        def worth(decay):
            return 2 / decay + (2 * markov - 1) / (decay + 2 * self.rate)

        return {"value": 2 * worth(self.rho) + worth(self.rho + self.sigma**2 / 2) * np.cos(states[:, 0])}


def queries(model, count=400, seed=0):
    """States all over the declared box, each with a Markov state and a period."""
    random, chain = np.random.default_rng(seed), model.markov()
    boxes = [box if isinstance(box, tuple) else (box.lower, box.upper) for box in model.states().values()]
    horizon = model.horizon() if isinstance(model, BellmanModel) else None
    return (
        random.uniform(*np.transpose(boxes), (count, len(boxes))),
        random.integers(len(chain.matrix) if chain else 1, size=count),
        random.integers(horizon or 1, size=count),
    )


def true_errors(model, solution, states, markov, period):
    """Relative, by name. V's level is arbitrary, so it is measured from its median, against at least its spread."""
    found, errors = solution(states, markov, period=period), {}
    for name, exact in model.exact(states, markov, period).items():
        gaps = np.abs(exact - np.median(exact))
        scale = np.maximum(gaps, np.quantile(gaps, 0.75)) if name == "value" else exact
        errors[name] = np.abs(found[:, solution.output_names.index(name)] - exact) / scale
    return errors
