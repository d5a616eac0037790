"""Equilibrium models with no options, or with an accuracy alone."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
from closed_forms import LogGrowth, Tree

import sparsegrid
from sparsegrid.models import IRBC
from sparsegrid.solvers import EquilibriumModel, MarkovChain, Normal, SolveWarning, State, Unknown, read_dynare
from sparsegrid.solvers.automatic.tries import Tries

pytestmark = pytest.mark.filterwarnings("error")

GROWTH_RATES = np.linspace(-0.08, 0.08, 17)[:, None]


@pytest.mark.parametrize("seed", range(4))
def test_random_trees_match_burnside(seed):
    random = np.random.default_rng(seed)
    model = Tree(beta=random.uniform(0.9, 0.97), theta=random.uniform(-3, 0.5), rho=random.uniform(-0.5, 0.75))
    solution = model.solve(verbose=False)
    assert solution.accurate is True
    np.testing.assert_allclose(solution(GROWTH_RATES), model.exact(GROWTH_RATES), rtol=1e-4)


def test_errors_that_add_up_over_a_thousand_periods_do_not_pass():
    model = Tree(beta=0.999, theta=-0.2, rho=0.9, sigma=0.008)
    np.testing.assert_allclose(model.solve(verbose=False)(GROWTH_RATES), model.exact(GROWTH_RATES), rtol=3e-4)


def test_the_accuracy_holds_on_other_states_and_the_options_repeat_the_solve():
    solution = Tree().solve(accuracy=1e-8, verbose=False)
    assert solution.accurate and solution.errors(seed=5).mean < -8
    again = Tree().solve(**solution.options, verbose=False)
    assert again.accurate is None and again.points == solution.points
    usual = GROWTH_RATES / 4
    np.testing.assert_allclose(again(usual), Tree().exact(usual), rtol=1e-5)  # errors add up over time


def test_the_declared_box_is_covered_at_least_as_well_as_by_a_named_grid():
    states = np.random.default_rng(0).uniform([0.05, -0.2], [0.5, 0.2], (500, 2))
    chosen, named = (LogGrowth().solve(verbose=False, **options) for options in ({}, {"basis": "boundary"}))
    assert (
        np.abs(chosen(states) - LogGrowth().exact(states)).max()
        < np.abs(named(states) - LogGrowth().exact(states)).max()
    )


class Call(EquilibriumModel):
    """The mean of a kinked payoff, which five Gauss-Hermite nodes get wrong by a tenth."""

    def states(self):
        return {"z": (-4.0, 4.0)}

    def shocks(self):
        return {"e": Normal(1.0)}

    def unknowns(self, s):
        return {"price": Unknown(1.0)}

    def transition(self, s, x, e):
        return {"z": 0.5 * s.z + e.e}

    def expected(self, s, x):
        return {"payoff": 1 + np.maximum(s.z, 0)}

    def equations(self, s, x, E):
        return {"price": x.price - E.payoff}


def test_a_poor_quadrature_rule_is_found_out():
    from scipy.stats import norm

    z = np.linspace(-2, 2, 9)
    exact = 1 + z / 2 * norm.cdf(z / 2) + norm.pdf(z / 2)
    np.testing.assert_allclose(Call().solve(verbose=False)(z)[:, 0], exact, rtol=3e-4)
    with pytest.warns(SolveWarning, match="comes from the quadrature"):
        assert Call().solve(quadrature="GaussHermite(5)", effort=0.1, verbose=False).accurate is False


class Rough(Call):
    def expected(self, s, x):
        return {"payoff": x.price}

    def equations(self, s, x, E):
        return {"price": x.price - 0.5 * E.payoff - 2 - np.sin(1e5 * s.z)}


class Flattering(Rough):
    def errors(self, s, x, E):
        return {"tiny": 1e-12 * self.equations(s, x, E)["price"]}


class Rootless(Call):
    def equations(self, s, x, E):
        return {"price": x.price**2 + E.payoff}


class Drifting(Call):
    def transition(self, s, x, e):
        return {"z": 1.05 * s.z + e.e}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Rough(), {"effort": 0.05}, "was not reached: the mean error is .* worst at z=.*raise effort"),
        (Flattering(), {"effort": 0.05}, "was not reached"),
        (LogGrowth(), {"accuracy": 1e-9, "log_scale": [], "max_points": 8}, "was not reached"),
        (Rootless(), {"effort": 0.005}, "did not converge"),
        (Drifting(), {"effort": 0.05}, "explosive"),
    ],
    ids=["rough", "flattering", "few points", "rootless", "drifting"],
)
def test_what_cannot_be_solved_within_the_budget_says_so(model, options, message, tmp_path):
    with pytest.warns(SolveWarning, match=message):
        solution = model.solve(verbose=False, **options)
    solution.save(tmp_path / "poor.npz")
    assert solution.accurate is False and sparsegrid.load(tmp_path / "poor.npz").accurate is False


def test_an_interrupted_search_resumes_to_the_same_answer(tmp_path, monkeypatch, capsys):
    whole, attempt, path = Tree().solve(accuracy=1e-10, verbose=False), Tries.solve, tmp_path / "search.npz"

    def interrupting(self, *given):
        if len(self.finished) == 2:
            os.kill(os.getpid(), signal.SIGTERM)
        return attempt(self, *given)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Tries, "solve", interrupting)
        Tree().solve(accuracy=1e-10, checkpoint=path, verbose=False)
    resumed = Tree().solve(accuracy=1e-10, checkpoint=path)
    assert capsys.readouterr().err.count("trying") < len(whole.record.tries)
    assert resumed.record.tries == whole.record.tries
    np.testing.assert_allclose(resumed(GROWTH_RATES), whole(GROWTH_RATES), rtol=1e-12)


def test_interpolated_expectations_keep_investment_positive(tmp_path):
    model = IRBC(irreversible=True)
    solution = model.solve(verbose=False)
    assert solution.accurate and solution.options["interpolate"] == "expectation" and solution.points <= 450
    solution.save(tmp_path / "kinked.npz")
    loaded = sparsegrid.load(tmp_path / "kinked.npz")
    states = np.random.default_rng(0).uniform([0.8, 0.8, -0.16, -0.16], [1.2, 1.2, 0.16, 0.16], (500, 4))
    path = loaded.simulate(500)
    np.testing.assert_allclose(loaded(states), solution(states), atol=1e-10)
    np.testing.assert_allclose(loaded(path.states), path.outputs, atol=1e-9)
    x = loaded(states)
    investment = x[:, :2] - (1 - model.delta) * states[:, :2]
    assert investment.min() > -1e-14 and x[:, 3:].min() == 0 < x[:, 3:].max()
    assert np.abs(investment * x[:, 3:]).max() < 1e-14


class Corridor(EquilibriumModel):
    """A level is pushed back into [-0.3, 0.3]. The two multipliers enter only through their difference."""

    def states(self):
        return {"level": (-1.0, 1.0)}

    def markov(self):
        return MarkovChain([[0.5, 0.5], [0.5, 0.5]], drift=[-0.2, 0.2])

    def unknowns(self, s):
        return {"up": Unknown(1.0, lower=0), "down": Unknown(1.0, lower=0)}

    def transition(self, s, x, e):
        return {"level": s.level + x.up - x.down + e.drift}

    def expected(self, s, x):
        return {"level": s.level}

    def equations(self, s, x, E):
        return {"up": E.level + 0.3, "down": 0.3 - E.level}


def test_constraints_that_exclude_each_other():
    level = np.linspace(-1, 1, 21)
    exact = np.column_stack([(-0.3 - level).clip(0), (level - 0.3).clip(0)])
    np.testing.assert_allclose(Corridor().solve(verbose=False)(level), exact, atol=1e-3)


class Deviations(EquilibriumModel):
    """A Fisher equation under a Taylor rule that switches, with a steady state of zeros and no bounds or guesses."""

    def states(self):
        return {"r": State()}

    def shocks(self):
        return {"e": Normal(0.005)}

    def markov(self):
        return MarkovChain([[0.95, 0.05], [0.2, 0.8]], response=[2.2, 0.9])

    def unknowns(self, s):
        return {"inflation": Unknown()}

    def transition(self, s, x, e):
        return {"r": 0.9 * s.r + e.e}

    def expected(self, s, x):
        return {"inflation": x.inflation}

    def equations(self, s, x, E):
        return {"inflation": s.response * x.inflation - E.inflation - s.r}


def test_a_model_in_deviations_finds_its_region_from_the_shocks():
    slopes = np.linalg.solve(np.diag([2.2, 0.9]) - 0.9 * np.array([[0.95, 0.05], [0.2, 0.8]]), np.ones(2))
    solution = Deviations().solve(verbose=False)
    np.testing.assert_allclose([solution([0.02], regime)[0] for regime in (0, 1)], 0.02 * slopes, rtol=1e-5)


class FatTail(EquilibriumModel):
    """Menzly, Santos and Veronesi (2004), with a price that rests on states which no simulation reaches."""

    def states(self):
        return {"Y": State(lower=20, guess=34)}

    def shocks(self):
        return {"e": Normal(0.3)}

    def unknowns(self, s):
        return {"pd": Unknown(1.0)}

    def transition(self, s, x, e):
        return {"Y": 20 + (0.96 * s.Y + 0.04 * 34 - 20) * np.exp(-e.e - 0.045)}

    def expected(self, s, x):
        return {"stock": s.Y * (1 + x.pd)}

    def equations(self, s, x, E):
        return {"pd": x.pd - 0.99 * E.stock / s.Y}


class BoxedFatTail(FatTail):
    def states(self):
        return {"Y": (20, 300)}


@pytest.mark.parametrize(("model", "accuracy"), [(FatTail(), 1e-4), (BoxedFatTail(), 1e-3)], ids=["open", "boxed"])
def test_the_region_grows_until_a_price_no_longer_rests_on_it(model, accuracy):
    """On the box, polynomials settle on a bubble, with tiny residuals."""
    slope = 1 / (1 - 0.99 * 0.96)  # Y (1 + pd) is linear in Y
    y = np.array([25.0, 34.0, 50.0])
    exact = 0.99 * slope * 0.04 * 34 / (1 - 0.99) / y + slope - 1
    np.testing.assert_allclose(model.solve(verbose=False, accuracy=accuracy)(y)[:, 0], exact, rtol=2 * accuracy)


class Portfolio(EquilibriumModel):
    """Two agents with log utility share two risky trees. Without risk, any portfolio would do."""

    def states(self):
        return {"w": (0.3, 0.7)}

    def shocks(self):
        return {"a": Normal(0.02), "b": Normal(0.02)}

    def unknowns(self, s):
        return {"a": Unknown(0.95 * s.w), "b": Unknown(1.04 * s.w), "pa": Unknown(9.0), "pb": Unknown(9.0)}

    def transition(self, s, x, e):
        return {"w": (x.a * np.exp(e.a) + x.b * np.exp(e.b)) / (np.exp(e.a) + np.exp(e.b))}

    def expected(self, s, x, s0, x0, e):
        share = np.exp(e.a) / (np.exp(e.a) + np.exp(e.b))
        return {
            "a": share / s.w,
            "b": (1 - share) / s.w,
            "other_a": share / (1 - s.w),
            "other_b": (1 - share) / (1 - s.w),
        }

    def equations(self, s, x, E):
        own = 19 * s.w - x.pa * x.a - x.pb * x.b  # what is consumed, of an output of 1
        return {
            "a": 1 - 18 * own * E.a / x.pa,
            "b": 1 - 18 * own * E.b / x.pb,
            "pa": 1 - 18 * (1 - own) * E.other_a / x.pa,
            "pb": 1 - 18 * (1 - own) * E.other_b / x.pb,
        }


def test_a_portfolio_that_only_risk_determines():
    w = np.linspace(0.35, 0.65, 4)
    np.testing.assert_allclose(
        Portfolio().solve(verbose=False)(w), np.column_stack([w, w, 9 + 0 * w, 9 + 0 * w]), rtol=1e-5
    )


def test_a_root_at_which_consumption_vanishes_is_called_false():
    model = read_dynare(Path(__file__).parents[2] / "examples" / "zero_lower_bound.mod")
    with pytest.warns(SolveWarning, match="false root"):
        model.solve(level=3, verbose=False)
