"""A saver with Markov income in both forms, and a dense solver of it that shares no code with the package."""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import BellmanModel, EquilibriumModel, MarkovChain, Unknown, parameter


@dataclass(frozen=True)
class _Budget:
    r: float = 0.01
    wage: float = 1.0
    transfer: float = 0.0
    limit: float = 0.0
    beta: float = parameter(0.95, below=1)
    gamma: float = 2.0
    top: float = 12.0
    earnings: tuple = (0.5, 1.0, 1.5)
    matrix: tuple = ((0.7, 0.3, 0.0), (0.1, 0.8, 0.1), (0.0, 0.3, 0.7))

    def states(self):
        return {"a": (self.limit, self.top)}

    def markov(self):
        return MarkovChain(self.matrix, e=self.earnings)

    def cash(self, s):
        return (1 + self.r) * s.a + self.wage * s.e + self.transfer

    def unknowns(self, s):
        return {"a_next": Unknown(0.9 * s.a, lower=self.limit, upper=self.cash(s) - 1e-6)}

    def derived(self, s, x):
        return {"c": self.cash(s) - x.a_next}

    def transition(self, s, x, e):
        return {"a": x.a_next}


@dataclass(frozen=True)
class Saver(_Budget, EquilibriumModel):
    def expected(self, s, x):
        return {"marginal": (1 + self.r) * (self.cash(s) - x.a_next) ** -self.gamma}

    def equations(self, s, x, E):
        return {"a_next": 1 - self.beta * E.marginal * (self.cash(s) - x.a_next) ** self.gamma}


@dataclass(frozen=True)
class Planner(_Budget, BellmanModel):
    def controls(self, s):
        return self.unknowns(s)

    def discount_factor(self, s):
        return self.beta

    def reward(self, s, x):
        return (self.cash(s) - x.a_next) ** (1 - self.gamma) / (1 - self.gamma)


def back(today, tomorrow, a, c):
    """Today's saving and consumption on the grid `a`, by endogenous points, from tomorrow's consumption."""
    income, b = today.wage * np.array(today.earnings)[:, None] + today.transfer, np.maximum(a, today.limit)
    marginal = [np.interp(b, a, row) ** -tomorrow.gamma for row in c]
    wanted = (today.beta * (1 + tomorrow.r) * np.array(today.matrix) @ marginal) ** (-1 / today.gamma)
    saving = np.array([np.interp(a, before, b) for before in (wanted + b - income) / (1 + today.r)])
    return saving, (1 + today.r) * a + income - saving


def forward(model, a, saving, mass):
    place = np.interp(saving, a, np.arange(len(a))).clip(max=len(a) - 1.000001)
    below, up = place.astype(int), place % 1
    parts = zip(below, up, mass, strict=True)
    moved = [np.bincount(i, m * (1 - u), len(a)) + np.bincount(i + 1, m * u, len(a)) for i, u, m in parts]
    return np.transpose(model.matrix) @ moved


def settled(model, a):
    """Consumption and the long-run mass."""
    c = 0.5 + 0.05 * np.tile(a, (len(model.earnings), 1))
    for _ in range(400):
        saving, c = back(model, model, a, c)
    mass = np.full(c.shape, 1 / c.size)
    for _ in range(400):
        mass = forward(model, a, saving, mass)
    return c, mass
