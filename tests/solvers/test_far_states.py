"""Answers that rest on states and shocks far from the box, and starts that are far from the answer."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.stats import norm

from sparsegrid import Grid
from sparsegrid.solvers import EquilibriumModel, Normal, Unknown
from sparsegrid.solvers.iteration.bases import continued


class Insurance(EquilibriumModel):
    """A put, under a price of risk of 7 standard deviations."""

    def states(self):
        return {"z": (-1, 1)}

    def shocks(self):
        return {"e": Normal(1.0)}

    def unknowns(self, s):
        return {"price": Unknown(1.0, lower=0)}

    def transition(self, s, x, e):
        return {"z": 0.5 * s.z}

    def expected(self, s, x, s0, x0, e):
        return {"gross": np.exp(-7 * e.e - 24.5) * (1 + np.maximum(s0.z - e.e, 0)) / x0.price}

    def equations(self, s, x, E):
        return {"price": 1 - E.gross}


def test_the_rule_reaches_as_far_as_the_price_of_risk():
    z, solution = np.linspace(-1, 1, 9), Insurance().solve(verbose=False)
    exact = 1 + (z + 7) * norm.cdf(z + 7) + norm.pdf(z + 7)
    np.testing.assert_allclose(solution(z[:, None])[:, 0], exact, rtol=1e-4)
    assert solution.accurate


@dataclass(frozen=True)
class WideGrowth(EquilibriumModel):
    idle: float = 0.0  # hides from the tapes that capital is raised to a power

    def states(self):
        return {"k": (2e-4, 200), "z": (-5, 5)}

    def shocks(self):
        return {"e": Normal(0.02)}

    def y(self, s):
        return np.exp(s.z) * (s.k - self.idle) ** 0.36

    def unknowns(self, s):
        return {"c": Unknown(self.y(s) / 2), "k_next": Unknown(self.y(s) / 2)}

    def transition(self, s, x, e):
        return {"k": x.k_next, "z": 0.9 * s.z + e.e}

    def expected(self, s, x):
        return {"gain": 0.36 * self.y(s) / (s.k - self.idle) / x.c}

    def equations(self, s, x, E):
        return {"c": 1 / x.c - 0.95 * E.gain, "k_next": x.c + x.k_next - self.y(s)}


def test_variables_that_span_orders_of_magnitude_are_taken_in_logs():
    states = np.column_stack([np.geomspace(2e-4, 200, 9), np.linspace(5, -5, 9)])
    y = np.exp(states[:, 1]) * states[:, 0] ** 0.36
    np.testing.assert_allclose(WideGrowth().solve(verbose=False)(states), np.outer(y, [0.658, 0.342]), rtol=1e-4)


class Dwindling(EquilibriumModel):
    """Hires are convex below the box, so that a tangent soon makes them 0."""

    def states(self):
        return {"n": (0.5, 1.5)}

    def unknowns(self, s):
        return {"hires": Unknown(0.5, lower=0)}

    def transition(self, s, x, e):
        return {"n": 0.95 * s.n + x.hires}

    def expected(self, s, x):
        return {"hires": x.hires}

    def equations(self, s, x, E):
        return {"hires": x.hires - s.n**2 / (1 + 20 * s.n**6) * 0.5}


@pytest.mark.filterwarnings("ignore::sparsegrid.solvers.SolveWarning")
@pytest.mark.parametrize("log_scale", [[], ["hires"]])
def test_a_state_outside_the_box_is_solved(log_scale):
    solution = Dwindling().solve(level=6, keep_bounds=True, log_scale=log_scale, verbose=False)
    path = solution.simulate(8, start=[0.2], burn_in=0)
    n = path["n"].ravel()
    assert n.max() < 0.5
    np.testing.assert_allclose(path["hires"].ravel(), n**2 / (1 + 20 * n**6) * 0.5, rtol=1e-9)
    np.testing.assert_allclose(solution(n[:, None])[:, 0], path["hires"].ravel(), rtol=1e-9)


class FarAbove(Dwindling):
    def unknowns(self, s):
        return {"hires": Unknown(1e3, lower=0, scale="log")}

    def transition(self, s, x, e):
        return {"n": s.n}

    def equations(self, s, x, E):
        return {"hires": 1 - 1e-3 * s.n / x.hires}


def test_a_point_is_solved_from_far_above_a_pole():
    solution = FarAbove().solve(level=2, verbose=False)
    assert solution.record.failures == 0
    np.testing.assert_allclose(solution([[0.5], [1.5]])[:, 0], [5e-4, 1.5e-3], rtol=1e-8)


def test_a_start_beyond_the_box_follows_a_chord():
    grid = Grid([0], [1], level=6)
    rippled = grid.fit(3 * grid.points + 0.01 * (grid.points == 1 / 32))
    places = np.array([[-4.0], [-0.5], [0.5], [1.5]])
    np.testing.assert_allclose(continued(rippled, places), 3 * places, atol=1e-12)
