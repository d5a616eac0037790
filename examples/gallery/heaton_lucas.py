"""Two agents trade a stock and a bond, with limits on short sales and on borrowing.

Source: Heaton and Lucas (1996), JPE 104, as stated by Cao, Luo and Nie (2023) at gdsge.com. The state is the first
agent's share of financial wealth, whose next value is only implicit.
"""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import EquilibriumModel, MarkovChain, Unknown

GROWTH = np.tile([0.9904, 1.0470], 4)
DIVIDEND = np.tile([0.1402, 0.1437, 0.1561, 0.1599], 2)
LABOUR = np.repeat([0.3772, 0.6228], 4)
MOVES = np.array([
    [0.3932, 0.2245, 0.0793, 0.0453, 0.1365, 0.0779, 0.0275, 0.0158],
    [0.3044, 0.3470, 0.0425, 0.0484, 0.1057, 0.1205, 0.0147, 0.0168],
    [0.0484, 0.0425, 0.3470, 0.3044, 0.0168, 0.0147, 0.1205, 0.1057],
    [0.0453, 0.0793, 0.2245, 0.3932, 0.0157, 0.0275, 0.0779, 0.1366],
    [0.1366, 0.0779, 0.0275, 0.0157, 0.3932, 0.2245, 0.0793, 0.0453],
    [0.1057, 0.1205, 0.0147, 0.0168, 0.3044, 0.3470, 0.0425, 0.0484],
    [0.0168, 0.0147, 0.1205, 0.1057, 0.0484, 0.0425, 0.3470, 0.3044],
    [0.0158, 0.0275, 0.0779, 0.1365, 0.0453, 0.0793, 0.2245, 0.3932],
])  # fmt: skip


@dataclass(frozen=True)
class HeatonLucas(EquilibriumModel):
    beta: float = 0.95
    gamma: float = 1.5
    limit: float = 0.05  # on debt, as a share of output

    def states(self):
        return {"w": (-0.05, 1.05)}

    def markov(self):
        return MarkovChain(MOVES / MOVES.sum(axis=1, keepdims=True), g=GROWTH, d=DIVIDEND, labour=LABOUR)

    def unknowns(self, s):
        return {
            "stock": Unknown(s.w, lower=0, upper=1),  # the first agent's holdings
            "bond": Unknown(0.0, lower=-self.limit, upper=self.limit),
            "ps": Unknown(2.5, lower=0),
            "pb": Unknown(0.93, lower=0),
        }

    def derived(self, s, x):
        c1 = s.w * (x.ps + s.d) + s.labour - x.ps * x.stock - x.pb * x.bond
        return {"c1": c1, "c2": 1 + s.d - c1}

    def consumption(self, s, x):
        v = self.derived(s, x)
        return np.stack([v["c1"], v["c2"]])

    def implicit_transition(self, s, x, s0, x0, e):  # s and x are tomorrow's, s0 and x0 today's
        return {"w": s.w - x0.stock - x0.bond / (s.g * (x.ps + s.d))}

    def expected(self, s, x):
        u = (s.g * self.consumption(s, x)) ** -self.gamma
        return {"stock": u * s.g * (x.ps + s.d), "bond": u}

    def equations(self, s, x, E):
        discount = self.beta * self.consumption(s, x) ** self.gamma
        stock, bond = discount * E.stock / x.ps, discount * E.bond / x.pb
        return {
            "stock": stock[1] - stock[0],  # whoever values an asset more buys it, up to the other's limit
            "bond": bond[1] - bond[0],
            "ps": 1 - np.maximum(stock[0], stock[1]),
            "pb": 1 - np.maximum(bond[0], bond[1]),
        }
