"""A model in continuous time has the same solution in any units."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.solvers import HJBModel, PoissonChain


@dataclass(frozen=True)
class Worker(HJBModel):
    """Saves, chooses hours, and may retire on a pension. Each field is the number of new units in an old one."""

    money: float = 1.0
    basket: float = 1.0
    utility: float = 1.0
    time: float = 1.0
    positive_slopes: bool = True

    def states(self):
        return {"a": (0, 5 * self.money)}

    def markov(self):
        return PoissonChain(np.array([[0, 0.5], [0.5, 0]]) / self.time, wage=[0.6, 1.2])

    def discount_rate(self, s):
        return 0.05 / self.time

    def controls(self, s, dV):
        slope = dV.a * self.money / self.utility
        return {"c": self.basket * slope**-0.5, "hours": s.wage * slope}

    def payoff(self, s, x):
        return (-self.basket / x.c - x.hours**2 / 2) * self.utility / self.time

    def drift(self, s, x):
        return {"a": (0.03 * s.a + self.money * (s.wage * x.hours - x.c / self.basket)) / self.time}

    def volatility(self, s, x):
        return {"a": 0.1 * s.a / self.time**0.5}

    def stopping_value(self, s):
        return -20 / (0.5 + 0.06 * s.a / self.money) * self.utility

    def guess(self, s):
        return -20 / (0.6 + 0.05 * s.a / self.money) * self.utility

    def increasing_states(self):
        return ["a"] if self.positive_slopes else []

    def time_step(self):
        return 0.25 * self.time


def in_old_units(model, **options):
    solution = model.solve(verbose=False, **options)
    assert solution.converged
    return solution(np.linspace(0, 2, 9) * model.money) / [model.utility, model.basket, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"level": 6},
        {"level": 4, "criterion": "product", "refine": 1e-4, "degree": 2},
        {"level": 4, "criterion": "relative", "refine": 1e-3},
    ],
    ids=str,
)
@pytest.mark.parametrize("positive_slopes", [True, False])
def test_units_do_not_change_the_solution(options, positive_slopes):
    expected = in_old_units(Worker(positive_slopes=positive_slopes), **options)
    for units in 10 ** np.random.default_rng(0).choice([-8.0, -3.0, 4.0, 8.0], (4, 4)):
        assert_allclose(in_old_units(Worker(*units, positive_slopes), **options), expected, rtol=1e-4)


def test_units_change_neither_an_automatic_solve_nor_its_paths():
    def results(model):
        solution = model.solve(accuracy=1e-3, verbose=False)
        assert solution.accurate
        values = solution(np.linspace(0, 2, 9) * model.money) / [model.utility, model.basket, 1]
        return values, solution.simulate(10, paths=5, start=[model.money])["a"] / model.money

    expected = results(Worker())
    for units in ([1e8, 1e-8, 1e8, 1e-3], [1e-8, 1e8, 1e-8, 1e4]):
        for found, wanted in zip(results(Worker(*units)), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-3)
