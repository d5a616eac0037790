"""Solving in continuous time with no options: the answer is right, or the solve says that it is not."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import solve_continuous_are

from sparsegrid.differences import AssetPricing
from sparsegrid.solvers import HJBModel, ModelError, SolveWarning, State


@dataclass(frozen=True)
class Investor(HJBModel):
    """Merton (1969), with a risk aversion of 2. It consumes 4% of its wealth, and holds half in the stock."""

    def states(self):
        return {"w": (0.5, 10)}

    def discount_rate(self, s):
        return 0.05

    def controls(self, s, dV):
        return {"c": dV.w**-0.5, "share": -dV.w / (s.w * dV.w_w)}

    def payoff(self, s, x):
        return -1 / x.c

    def drift(self, s, x):
        return {"w": (0.02 + 0.04 * x.share) * s.w - x.c}

    def volatility(self, s, x):
        return {"w": 0.2 * x.share * s.w}

    def boundaries(self, s):
        return {"w": AssetPricing(-2 / s.w)}

    def guess(self, s):
        return -400 / s.w

    def increasing_states(self):
        return ["w"]


def investor(state):
    return type("Variant", (Investor,), {"states": lambda self: {"w": state}})()


def worst_mean_error(solution, lower, upper, spacing=np.linspace):
    w = spacing(lower, upper, 500)
    return np.abs(solution(w) / np.column_stack([-625 / w, 0.04 * w, 0.5 + 0 * w]) - 1).mean(axis=0).max()


@cache
def solved(**options):
    return Investor().solve(verbose=False, **options)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-5])
def test_the_error_that_is_reported_bounds_the_true_one(accuracy):
    solution = solved(accuracy=accuracy)
    assert solution.accurate
    assert solution.record.verdict.error / 20 < worst_mean_error(solution, 0.5, 10) < solution.record.verdict.error


def test_the_recorded_options_give_the_same_solution():
    again = Investor().solve(verbose=False, **solved(accuracy=1e-2).options)
    assert np.array_equal(again.policy[0].values, solved(accuracy=1e-2).policy[0].values)


def test_a_state_in_logs():
    solution = investor(State(1e-3, 1e3, scale="log")).solve(level=9, degree=2, verbose=False)
    assert worst_mean_error(solution, 1e-3, 1e3, np.geomspace) < 3e-3
    assert_allclose(solution.resolve([2.0]), [-312.5, 0.08, 0.5], rtol=3e-3)


def test_logs_are_chosen_for_a_state_that_spans_many_orders_of_magnitude():
    solution = investor((1e-3, 1e3)).solve(verbose=False)
    assert solution.accurate and worst_mean_error(solution, 1e-3, 1e3, np.geomspace) < 1e-3


def test_a_state_without_bounds_is_refused():
    with pytest.raises(ModelError, match=r"'w' lacks a bound.*write \(lower, upper\)"):
        investor(State(guess=1.0)).solve(verbose=False)


def test_too_few_points_are_not_called_accurate():
    with pytest.warns(SolveWarning, match="accuracy of 1e-06 was not reached"):
        solution = Investor().solve(accuracy=1e-6, max_points=40, verbose=False)
    assert solution.converged and not solution.accurate and solution.points <= 40


@dataclass(frozen=True)
class Windfall(HJBModel):
    """The payoff is higher over a range so narrow that the first grids have no point in it."""

    def states(self):
        return {"x": (0, 1)}

    def discount_rate(self, s):
        return 1.0

    def payoff(self, s, x):
        return 1 + 20 * np.exp(-(((s.x - 0.3047) / 0.0015) ** 2))

    def drift(self, s, x):
        return {"x": -1.0}


def test_detail_between_the_points_is_found():
    solution = Windfall().solve(verbose=False)
    exact = 1 + quad(lambda x: 20 * np.exp(-(((x - 0.3047) / 0.0015) ** 2) - (0.5 - x)), 0.29, 0.32)[0]
    assert solution.accurate and solution([0.5])[0] == pytest.approx(exact, rel=1e-3)


@dataclass(frozen=True)
class Regulator(HJBModel):
    def states(self):
        return {"x": State(-1, 1, size=4)}

    def discount_rate(self, s):
        return 0.1

    def controls(self, s, dV):
        return {"u": dV.x[0] / 2}

    def payoff(self, s, x):
        return -np.sum(s.x**2) - x.u**2

    def drift(self, s, x):
        return {"x": (0.3 * np.eye(4, k=-1) - 0.6 * np.eye(4)) @ s.x + np.eye(4)[0] * x.u}


def test_a_regulator_in_four_states():
    riccati = solve_continuous_are(0.3 * np.eye(4, k=-1) - 0.65 * np.eye(4), np.eye(4, 1), np.eye(4), np.eye(1))
    solution, x = Regulator().solve(accuracy=1e-3, verbose=False), np.random.default_rng(0).uniform(-1, 1, (50, 4))
    assert solution.accurate
    assert_allclose(solution(x), np.column_stack([-(x @ riccati * x).sum(axis=1), -x @ riccati[0]]), atol=5e-3)


def test_a_clipped_control_keeps_to_its_limits_between_the_points():
    class Capped(Investor):
        def controls(self, s, dV):
            free = super().controls(s, dV)
            return free | {"c": np.minimum(free["c"], 0.2)}

    solution = Capped().solve(level=5, degree=2, criterion="product", max_points=17, refine=1, verbose=False)
    c = solution(np.linspace(0.5, 10, 2001))[:, solution.output_names.index("c")]
    assert c.max() == 0.2 > c.min()
