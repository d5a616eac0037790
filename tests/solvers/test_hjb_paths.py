"""Simulations, impulse responses and distributions in continuous time, against closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import norm

from sparsegrid.differences import AssetPricing, Dirichlet
from sparsegrid.solvers import HJBModel, PoissonChain, SolveWarning, State, stationary_distribution


@dataclass(frozen=True)
class Reverting(HJBModel):
    """Its long-run standard deviation is a tenth of `unit`."""

    speed: float = 26.0
    unit: float = 1.0
    period: float = 1 / 12

    def states(self):
        return {"z": (-self.unit, self.unit)}

    def discount_rate(self, s):
        return 0.05

    def payoff(self, s, x):
        return s.z**2

    def drift(self, s, x):
        return {"z": -self.speed * s.z}

    def volatility(self, s, x):
        return {"z": 0.1 * self.unit * (2 * self.speed) ** 0.5}

    def time_step(self):
        return self.period


def solved(model=None, **methods):
    return (model or type("Variant", (Reverting,), methods)()).solve(level=4, verbose=False)


@pytest.mark.parametrize(("speed", "unit"), [(2.0, 1.0), (26.0, 1e-8), (100.0, 1e8)])
def test_a_state_that_reverts_at_any_speed(speed, unit):
    solution, persistence = solved(Reverting(speed, unit)), np.exp(-speed / 12)
    z = solution.simulate(3, paths=20_000, burn_in=int(40 / speed) + 1)["z"] / unit
    assert z.std() == pytest.approx(0.1, rel=0.02)
    assert np.corrcoef(z[:, 0], z[:, 1])[0, 1] == pytest.approx(persistence, abs=0.02)
    # The impulse is one standard deviation of the Brownian motion over a period, spread evenly over that period.
    impact = 0.1 * (2 * speed / 12) ** 0.5 * (1 - persistence) / (speed / 12)
    response = solution.impulse_response("z", periods=3, paths=5, start=[0.0])["z"] / unit
    assert_allclose(response, impact * persistence ** np.arange(3), atol=0.01 * impact)


def test_states_that_circle_each_other():
    matrix, loading = np.array([[-3.0, 20.0], [-20.0, -3.0]]), np.array([0.2, 0.1])
    solution = solved(
        states=lambda self: {"z": (-1, 1), "y": (-1, 1)},
        drift=lambda self, s, x: dict(zip("zy", matrix @ np.array([s.z, s.y]), strict=True)),
        volatility=lambda self, s, x: {"z": {"common": 0.2}, "y": {"common": 0.1}},
    )
    states = solution.simulate(1, paths=10_000, burn_in=12).states[:, 0]
    assert_allclose(np.cov(states.T), solve_continuous_lyapunov(matrix, -np.outer(loading, loading)), atol=2e-4)
    mean = solution.simulate(2, paths=10_000, start=[0.5, 0]).states[:, 1].mean(axis=0)
    assert_allclose(mean, expm(matrix / 12) @ [0.5, 0], atol=0.007)


def test_a_markov_state_that_jumps_many_times_in_a_period():
    solution = solved(
        markov=lambda self: PoissonChain([[0, 30], [30, 0]], push=[-1, 1]),
        drift=lambda self, s, x: {"z": 5 * (s.push - s.z)},
        volatility=lambda self, s, x: {},
    )
    paths = solution.simulate(1, paths=10_000, burn_in=10)
    assert paths["z"].var() == pytest.approx(5 / 65, rel=0.05)
    assert (paths["z"] * paths["push"]).mean() == pytest.approx(5 / 65, rel=0.1)


def test_a_reflecting_face_holds_no_mass():
    solution = solved(
        states=lambda self: {"z": (0, 2)},
        drift=lambda self, s, x: {"z": -1.0},
        volatility=lambda self, s, x: {"z": 0.5},
    )
    z = solution.simulate(1, paths=20_000, burn_in=40)["z"]  # exponential, with the mean 1/8
    assert z.min() > 0 and z.mean() == pytest.approx(0.125, rel=0.03)
    assert stationary_distribution(solution).mean("z") == pytest.approx(0.125, rel=0.01)


def test_a_path_ends_even_if_it_meets_a_face_between_two_periods():
    solution = solved(
        states=lambda self: {"z": (0, 9)},
        drift=lambda self, s, x: {"z": 0.0},
        volatility=lambda self, s, x: {"z": 1.0},
        boundaries=lambda self, s: {"z": (Dirichlet(0), None)},
    )
    ended = solution.simulate(13, paths=20_000, start=[0.5])["z"] == 0
    assert ended[:, -1].mean() == pytest.approx(2 * norm.cdf(-0.5), abs=0.012)
    assert (ended[:, 1:] >= ended[:, :-1]).all()


def test_a_price_passes_through_an_artificial_face_and_says_so():
    solution = solved(
        states=lambda self: {"z": (0.5, 2)},
        payoff=lambda self, s, x: s.z,
        drift=lambda self, s, x: {"z": 0.03 * s.z},
        volatility=lambda self, s, x: {"z": 0.4 * s.z},
        boundaries=lambda self, s: {"z": AssetPricing(0)},
        time_step=lambda self: 2.0,
    )
    with pytest.warns(SolveWarning, match="z is outside its bounds"):
        logs = np.log(solution.simulate(2, paths=20_000, start=[1.0])["z"][:, 1])
    assert_allclose([logs.mean(), logs.std()], [2 * (0.03 - 0.08), 0.4 * 2**0.5], atol=0.015)


def test_a_period_that_would_take_too_many_steps_is_refused():
    with pytest.raises(ValueError, match=r"time_step\(\) return"):
        solved(Reverting(speed=1e5)).simulate(2)


def test_a_distribution_has_the_right_spread_in_any_box():
    found = stationary_distribution(solved(Reverting()))
    assert (found.mass * found.variables["z"] ** 2).sum() == pytest.approx(0.01, rel=1e-3)
    wide = solved(states=lambda self: {"z": (-20, 20)})
    assert stationary_distribution(wide).std("z") == pytest.approx(stationary_distribution(solved()).std("z"), rel=2e-3)


def test_the_distribution_of_a_state_in_logs():
    solution = solved(
        states=lambda self: {"z": State(1e-3, 1e3, scale="log")},
        payoff=lambda self, s, x: np.log(s.z),
        drift=lambda self, s, x: {"z": s.z * (0.5 - 0.5 * np.log(s.z))},
        volatility=lambda self, s, x: {"z": s.z},
    )
    found = stationary_distribution(solution, 257)  # log z is standard normal
    assert (found.mass * np.log(found.variables["z"]) ** 2).sum() == pytest.approx(1, rel=0.01)
    assert found.mean("z") == pytest.approx(np.exp(0.5), rel=0.01)
