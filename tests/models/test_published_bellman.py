"""Published Bellman models of several families, solved with no options, each against its own check."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are
from scipy.optimize import brentq

from sparsegrid.solvers import BellmanModel, Normal, Unknown


class Fishery(BellmanModel):
    """Reed (1979), Journal of Environmental Economics and Management 6, with Beverton-Holt growth."""

    def states(self):
        return {"stock": (0, 300)}

    def shocks(self):
        return {"e": Normal(0.1, mean=-0.005)}

    def discount_factor(self, s):
        return 0.95

    def controls(self, s):
        return {"harvest": Unknown(s.stock / 2, lower=0, upper=s.stock)}

    def reward(self, s, x):
        return 4 * x.harvest

    def transition(self, s, x, e):
        left = s.stock - x.harvest
        return {"stock": np.exp(e.e) * 3 * left / (1 + 0.02 * left)}


def test_a_fishery_keeps_a_constant_escapement():
    solution, stock = Fishery().solve(verbose=False), np.array([10, 30, 45, 80, 150, 280.0])
    kept = brentq(lambda left: 0.95 * 3 / (1 + 0.02 * left) ** 2 - 1, 1, 100)
    value = 4 * (stock - kept + 0.95 / 0.05 * (3 * kept / (1 + 0.02 * kept) - kept))
    assert solution.accurate
    assert_allclose(solution(stock)[:, 1], np.maximum(stock - kept, 0), atol=0.01 * kept)
    assert_allclose(solution(stock)[2:, 0], value[2:], rtol=1e-3)


class PaintFactory(BellmanModel):
    """Holt, Modigliani and Simon (1955), Management Science 2: their costs, with orders that follow an AR(1)."""

    def states(self):
        return {"workers": (50, 110), "inventory": (0, 700), "orders": (300, 700)}

    def shocks(self):
        return {"e": Normal(40)}

    def discount_factor(self, s):
        return 0.99

    def controls(self, s):
        return {"output": Unknown(s.orders), "staff": Unknown(s.workers)}

    def reward(self, s, x):
        overtime = 0.2 * (x.output - 5.67 * x.staff) ** 2 + 51.2 * x.output - 281 * x.staff
        stocks = 0.0825 * (s.inventory + x.output - s.orders - 320) ** 2
        return -(340 * x.staff + 64.3 * (x.staff - s.workers) ** 2 + overtime + stocks)

    def transition(self, s, x, e):
        return {
            "workers": x.staff,
            "inventory": s.inventory + x.output - s.orders,
            "orders": 200 + 0.6 * s.orders + e.e,
        }


def test_a_factory_follows_the_linear_decision_rule():
    one, workers, inventory, orders, output, staff = np.eye(6)
    terms = [(64.3, staff - workers), (0.2, output - 5.67 * staff), (0.0825, inventory + output - orders - 320 * one)]
    linear = np.outer(one, 59 * staff + 51.2 * output)
    cost = sum(weight * np.outer(term, term) for weight, term in terms) + (linear + linear.T) / 2
    moves = np.sqrt(0.99) * np.array([one, staff, inventory + output - orders, 200 * one + 0.6 * orders])
    a, b = moves[:, :4], moves[:, 4:]
    p = solve_discrete_are(a, b, cost[:4, :4], cost[4:, 4:], s=cost[:4, 4:])
    rule = -np.linalg.solve(cost[4:, 4:] + b.T @ p @ b, b.T @ p @ a + cost[4:, :4])
    states = np.random.default_rng(0).uniform([50, 0, 300], [110, 700, 700], (50, 3))
    solution = PaintFactory().solve(verbose=False)
    assert solution.accurate
    assert_allclose(solution(states)[:, 1:], rule[:, 0] + states @ rule[:, 1:].T, rtol=0.01)


class Plant(BellmanModel):
    """Lumpy investment, in the form of Cooper and Haltiwanger (2006), Review of Economic Studies 73."""

    def states(self):
        return {"k": (5, 200), "z": (-0.6, 0.6)}

    def shocks(self):
        return {"e": Normal(0.1)}

    def choices(self):
        return ["adjust", "wait"]

    def discount_factor(self, s):
        return 0.95

    def controls(self, s):
        return {"k_next": Unknown(s.k, lower=5, upper=200)} if s.choice == "adjust" else {}

    def reward(self, s, x):
        profit = np.exp(s.z) * s.k**0.592
        if s.choice == "wait":
            return profit
        investment = x.k_next - 0.931 * s.k
        return profit - 0.039 * s.k - investment - 0.049 / 2 * investment**2 / s.k

    def transition(self, s, x, e):
        return {"k": x.k_next if s.choice == "adjust" else np.maximum(0.931 * s.k, 5), "z": 0.8 * s.z + e.e}


def test_lumpy_investment_matches_a_dense_solver():
    k, z = 5 * 0.931 ** (-np.arange(258) / 5), np.linspace(-0.9, 0.9, 37)
    chain = np.exp(-(((z - 0.8 * z[:, None]) / 0.1) ** 2) / 2)
    chain, investment = chain / chain.sum(axis=1, keepdims=True), k - 0.931 * k[:, None]
    costs, profit = (
        0.039 * k[:, None] + investment + 0.049 / 2 * investment**2 / k[:, None],
        np.outer(np.exp(z), k**0.592),
    )
    value = np.zeros_like(profit)
    for step in range(300):
        future = 0.95 * chain @ value
        if step % 15 == 0:
            best = (future[:, None] - costs).argmax(axis=2)
        adjust = profit + np.take_along_axis(future, best, axis=1) - costs[np.arange(258), best]
        value = np.maximum(adjust, profit + future[:, np.maximum(np.arange(258) - 5, 0)])
    rows, columns = np.meshgrid([12, 18, 24], [60, 110, 150, 190, 230])
    solution = Plant().solve(accuracy=2e-2, verbose=False)  # the objective is flat in k_next, and has ripples
    found = solution(np.stack([k[columns], z[rows]], axis=-1))
    assert_allclose(found[..., 0], value[rows, columns], rtol=2e-3)
    taken = found[..., 1] > found[..., 2]
    assert taken.any() and not taken.all()
    assert_allclose(found[taken, 3], k[best[rows, columns]][taken], rtol=0.03)
    assert solution.accurate
