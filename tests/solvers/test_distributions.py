"""Distributions and present values, against closed forms and a dense solver."""

from dataclasses import dataclass

import numpy as np
import pytest
from closed_forms import LogGrowth
from households import Saver, settled
from numpy.testing import assert_allclose
from scipy.stats import norm

import sparsegrid as sg
from sparsegrid.models import IRBC
from sparsegrid.solvers import (
    BellmanModel,
    Discrete,
    HJBModel,
    MarkovChain,
    Normal,
    SolveWarning,
    consumption_equivalent,
    stationary_distribution,
)

ALPHA, BETA, RHO, SIGMA = 0.36, 0.95, 0.9, 0.02
STATES = np.random.default_rng(0).uniform([0.1, -0.1], [0.4, 0.1], (50, 2))
EXACTLY = {"level": 3, "basis": "leja", "log_scale": ["k", "c"], "tol": 1e-12, "verbose": False}


@pytest.fixture(scope="module")
def growth():
    return LogGrowth().solve(**EXACTLY)


class Drifting(BellmanModel):
    """Nothing is chosen, and the state halves its distance from a random level."""

    def states(self):
        return {"x": (0, 1)}

    def shocks(self):
        return {"coin": Discrete([0, 1])}

    def discount_factor(self, s):
        return 0.9

    def reward(self, s, x):
        return s.x

    def transition(self, s, x, e):
        return {"x": (s.x + e.coin) / 2}


def drifting(**methods):
    return type("Changed", (Drifting,), methods)().solve(level=6, verbose=False)


def value_of_saving(rate, states):
    """The sum of discounted log consumption, if this share of output is saved."""
    slope = ALPHA / (1 - ALPHA * BETA)
    constant = (np.log(1 - rate) + BETA * slope * np.log(rate)) / (1 - BETA)
    return constant + slope * np.log(states[:, 0]) + (1 + BETA * slope) / (1 - BETA * RHO) * states[:, 1]


def test_a_savers_distribution_matches_a_dense_solver(tmp_path):
    a = 12 * np.linspace(0, 1, 1500) ** 2
    mass = settled(Saver(), a)[1].sum(axis=0)
    Saver().solve(level=11, verbose=False).save(tmp_path / "s.npz")
    found = stationary_distribution(sg.load(tmp_path / "s.npz"), accuracy=1e-4)
    gini = mass @ np.abs(a - a[:, None]) @ mass / (2 * mass @ a)
    assert_allclose([found.mean("a"), found.gini("a")], [mass @ a, gini], rtol=2e-4)
    assert found.at_limit("a") == pytest.approx(mass[0], abs=5e-4) and found.error < 1e-4
    assert found.quantile("a", 0.5) == pytest.approx(np.interp(0.5, np.cumsum(mass), a), abs=0.005)
    assert found.share("a", top=0.1) == pytest.approx(
        1 - np.interp(0.9, np.cumsum(mass), np.cumsum(mass * a)) / (mass @ a), abs=1e-4
    )
    assert found.quantile("e", [0.1, 0.5, 0.9]).tolist() == [0.5, 1, 1.5]
    assert found.where(lambda v: v.e > 0.7).mean("e") == pytest.approx(1.125)


@pytest.mark.parametrize("r", [0.012, 0.045])
def test_an_earlier_distributions_points_serve_as_far_as_they_reach(r):
    earlier, solution = (
        Saver(r=each, top=40).solve(level=9, verbose=False) for each in (-0.05 if r > 0.02 else 0.01, r)
    )
    found = stationary_distribution(solution, stationary_distribution(earlier))
    assert found.mean("a") == pytest.approx(stationary_distribution(solution, 2000).mean("a"), rel=3e-3)


def test_capital_is_lognormal_within_the_stated_error(growth):
    found = stationary_distribution(growth)
    std = SIGMA * np.sqrt((1 + ALPHA * RHO) / ((1 - ALPHA * RHO) * (1 - ALPHA**2) * (1 - RHO**2)))
    mean = np.log(ALPHA * BETA) / (1 - ALPHA)
    assert abs(found.std(lambda v: np.log(v.k)) / std - 1) < found.error < 0.01
    assert found.mean("k") == pytest.approx(np.exp(mean + std**2 / 2), rel=1e-5)
    assert_allclose(found.quantile("k", [0.01, 0.9]), np.exp(norm.ppf([0.01, 0.9], mean, std)), rtol=1e-3)
    assert found.lorenz("k", 0.3) == pytest.approx(norm.cdf(norm.ppf(0.3) - std), abs=1e-4)


def test_types_that_never_meet_and_a_chain_that_moves_the_state():
    assert_allclose(stationary_distribution(drifting()).quantile("x", [0.2, 0.7]), [0.2, 0.7], atol=0.01)  # uniform
    types = drifting(
        markov=lambda self: MarkovChain(np.eye(2), level=[0.2, 0.6]),
        transition=lambda self, s, x, e: {"x": (s.x + e.level) / 2},
    )
    assert_allclose(
        [stationary_distribution(types).mean("x"), stationary_distribution(types).std("x")], [0.4, 0.2], 1e-4
    )
    assert stationary_distribution(types, start={"x": 0.9, "markov_state": 1}).mean("x") == pytest.approx(0.6)


def test_cohorts_and_entrants():
    aging = drifting(horizon=lambda self: 4, terminal_value=lambda self, s: 2 * s.x)
    found, means = stationary_distribution(aging, start=[0.0], cohort_sizes=[4, 3, 2, 1]), 0.5 - 0.5 ** np.arange(1, 6)
    assert_allclose([found.cohort(t).mean("x") for t in range(4)], means[:4], atol=1e-9)
    assert found.mean("x") == pytest.approx(means[:4] @ [0.4, 0.3, 0.2, 0.1])
    assert aging.present_value("x", 1)([0.0]) == pytest.approx(means[:4].sum())
    assert aging.present_value("reward")([0.0]) == pytest.approx(means * [1, 1, 1, 1, 2] @ 0.9 ** np.arange(5))
    # From 1 the state falls by 0.3 in each period, and below 0.3 it is best to stop.
    leaving = drifting(
        transition=lambda self, s, x, e: {"x": s.x - 0.3},
        reward=lambda self, s, x: s.x - 0.25,
        stopping_value=lambda self, s: 0.0,
    )
    assert stationary_distribution(leaving, start=[1.0]).mean("x") == pytest.approx(0.55, abs=1e-3)
    assert leaving.present_value(lambda v: 1, 1)([1.0]) == pytest.approx(3, abs=0.01)
    with pytest.raises(ValueError, match="give start"):
        stationary_distribution(leaving)


def test_choices_under_taste_shocks():
    solution = drifting(
        choices=lambda self: ["down", "up"],
        taste_scale=lambda self: 1.0,
        reward=lambda self, s, x: float(s.choice == "up"),
        transition=lambda self, s, x, e: {"x": (s.x + (s.choice == "up")) / 2},
    )
    assert stationary_distribution(solution).mean("x") == pytest.approx(np.e / (1 + np.e), rel=1e-6)
    assert solution.present_value("reward")([0.3]) == pytest.approx(np.log(1 + np.e) / 0.1, rel=1e-6)


def test_too_many_states_say_to_simulate():
    solution = IRBC(countries=3).solve(level=2, verbose=False)
    with pytest.raises(ValueError, match=r"6 states are too many.*Simulate"):
        stationary_distribution(solution)
    value = solution.present_value("z1", 0.9)
    assert value({**dict.fromkeys(solution.state_names[:3], 1), "z1": 0.1, "z2": 0, "z3": 0}) == pytest.approx(
        0.1 / (1 - 0.9 * IRBC().rho)
    )


def test_mass_outside_the_box_warns():
    with pytest.warns(SolveWarning, match="of the simulated periods"):
        solution = drifting(shocks=lambda self: {"coin": Normal(0.5, mean=0.5)})
    with pytest.warns(SolveWarning, match="outside its bounds in 8.[23]% of the distribution"):
        assert stationary_distribution(solution).std("x") == pytest.approx(0.5 / 3**0.5, rel=2e-3)


@pytest.mark.parametrize("options", [EXACTLY, {"level": 8, "degree": 3}, {"level": 6, "basis": "smolyak"}])
def test_the_present_value_of_log_consumption(options):
    value = LogGrowth().solve(**options | {"verbose": False}).present_value(lambda v: np.log(v["c"]), BETA)
    assert np.abs(value(STATES) - value_of_saving(ALPHA * BETA, STATES)).mean() < max(value.error, 1e-9) < 1e-3


def test_a_discount_that_depends_on_the_state_and_a_flow_that_jumps(growth):
    value = growth.present_value(lambda v: v.z > 0, 0.5)
    spreads = SIGMA * np.sqrt(np.cumsum(RHO ** (2 * np.arange(60))))
    exact = 1 + 0.5 ** np.arange(1, 61) @ norm.cdf(0.03 * RHO ** np.arange(1, 61) / spreads)
    assert abs(value([0.2, 0.03]) - exact) < 3 * value.error < 0.05
    sums = np.cumsum(RHO ** np.arange(400))
    exact = (
        1 + np.exp(np.log(0.8) * np.arange(1, 401) + 0.03 * sums + np.cumsum([0, *(SIGMA * sums[:-1]) ** 2]) / 2).sum()
    )
    assert growth.present_value(lambda v: 1, lambda v: 0.8 * np.exp(v.z))([0.2, 0.03]) == pytest.approx(exact, rel=1e-4)
    for arguments, message in ((("c",), "give one, such as"), (("c", 1), "below 1"), (("cc", 0.9), "did you mean 'c'")):
        with pytest.raises(ValueError, match=message):
            growth.present_value(*arguments)


@pytest.mark.parametrize("beta", [0.9, 0.3])
def test_the_gain_from_saving_the_right_share(growth, beta):
    @dataclass(frozen=True)
    class Wide(LogGrowth):
        def capital(self):
            return (0.01, 0.5)

    impatient = Wide(beta=beta).solve(**EXACTLY)
    exact = np.expm1((1 - BETA) * (value_of_saving(ALPHA * BETA, STATES) - value_of_saving(ALPHA * beta, STATES)))
    for how in ({"risk_aversion": 1}, {"utility": lambda v: 3 * np.log(v.c) + 1}):
        gain = consumption_equivalent(impatient, growth, "c", discount=BETA, **how)
        assert_allclose(gain(STATES), exact, rtol=1e-6)
    assert gain.mean() == pytest.approx(exact[0], rel=1e-6)


def test_a_present_value_in_continuous_time():
    class Reverting(HJBModel):
        def states(self):
            return {"z": (-1, 1)}

        def discount_rate(self, s):
            return 0.05

        def payoff(self, s, x):
            return s.z

        def drift(self, s, x):
            return {"z": -0.5 * s.z}

        def volatility(self, s, x):
            return {"z": 0.1}

    solution = Reverting().solve(level=6, verbose=False)
    assert solution.present_value("payoff")([0.3]) == pytest.approx(0.3 / 0.55, rel=1e-5)
    squares = solution.present_value(lambda v: v.z**2, 0.1)
    assert squares([0.3]) == pytest.approx(0.01 / 0.1 + (0.09 - 0.01) / 1.1, rel=1e-4)
    assert squares.mean() == pytest.approx(0.1, rel=1e-3)
