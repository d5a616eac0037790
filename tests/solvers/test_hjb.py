from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.differences import AssetPricing, Dirichlet, Neumann
from sparsegrid.models import CTGrowth
from sparsegrid.solvers import (
    HJBModel,
    ModelError,
    NotSettled,
    PoissonChain,
    SolveWarning,
    clear_market,
    hjb_iteration,
    stationary_distribution,
)


def solve(model, **options):
    return hjb_iteration(model, verbose=False, **options)


@dataclass(frozen=True)
class Drifting(HJBModel):
    """An Ornstein-Uhlenbeck state, with its square as the payoff."""

    def states(self):
        return {"x": (-2, 2)}

    def discount_rate(self, s):
        return 0.1

    def payoff(self, s, x):
        return s.x**2

    def drift(self, s, x):
        return {"x": -0.5 * s.x}

    def volatility(self, s, x):
        return {"x": 0.4}


def exact(x):
    return (x**2 + 0.16 / 0.1) / 1.1


def variant(base=Drifting, **methods):
    return type("Variant", (base,), methods)()


@pytest.mark.parametrize(
    "condition", [lambda s: Neumann(2 * s.x / 1.1), lambda s: Dirichlet(exact(s.x)), lambda s: AssetPricing(1 / s.x)]
)
def test_each_boundary_condition_gives_the_closed_form(condition):
    solution, x = (
        solve(variant(boundaries=lambda self, s: {"x": condition(s)}), level=9, degree=2),
        np.linspace(-2, 2, 21),
    )
    assert_allclose(solution(x)[:, 0], exact(x), atol=2e-3)


def test_poisson_states_and_the_stationary_distribution():
    model = variant(markov=lambda self: PoissonChain([[0, 0.3], [0.6, 0]], y=[0, 1]), payoff=lambda self, s, x: s.y)
    solution = solve(model, level=3)
    assert_allclose(
        [solution([0.0], state)[0] for state in (0, 1)], np.linalg.solve([[0.4, -0.3], [-0.6, 0.7]], [0, 1]), atol=1e-4
    )
    distribution = stationary_distribution(solution, 2001)
    assert distribution.mass.min() >= 0 and distribution.mass.sum() == pytest.approx(1)
    assert distribution.mean("y") == pytest.approx(1 / 3)
    assert (distribution.mass * distribution.variables["x"] ** 2).sum() == pytest.approx(0.16, rel=0.01)
    assert solution.simulate(600, paths=200, burn_in=100)["x"].var() == pytest.approx(0.16, rel=0.1)


def test_correlated_states_use_the_mixed_derivative():
    model = variant(
        states=lambda self: {"x": (-2, 2), "y": (-2, 2)},
        payoff=lambda self, s, x: s.x * s.y,
        drift=lambda self, s, x: {"x": -0.5 * s.x, "y": -0.5 * s.y},
        volatility=lambda self, s, x: {"x": {"market": 0.3}, "y": {"market": 0.2, "own": 0.1}},
        boundaries=lambda self, s: {"x": AssetPricing(0), "y": AssetPricing(0)},
    )
    assert_allclose(solve(model, level=4)([0.5, -1]), (-0.5 + 0.06 / 0.1) / 1.1, atol=1e-5)


def test_a_value_that_falls_where_it_must_rise_is_not_called_converged():
    with pytest.warns(SolveWarning, match="V must increase in x, but falls"):
        assert not solve(variant(increasing_states=lambda self: ["x"]), level=5).converged


def test_it_recovers_from_a_poor_guess_and_keeps_to_a_budget():
    good, poor = (
        solve(model, max_points=300, refine=1e-4)
        for model in (CTGrowth(), variant(CTGrowth, guess=lambda self, s: 0.001 * s.k))
    )
    assert poor.converged and poor.points <= 300
    assert_allclose(poor([4, 0.1]), good([4, 0.1]), atol=5e-3)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"guess": lambda self, s: np.log(s.x)}, r"guess\(\).*V is"),
        ({"discount_rate": lambda self, s: 0}, "must be positive"),
        ({"drift": lambda self, s, x: {"xx": 0}}, "did you mean 'x'"),
        ({"markov": lambda self: PoissonChain([[0, -1], [1, 0]])}, "must be 0 or more"),
    ],
)
def test_bad_input_is_named(methods, message):
    with pytest.raises(ModelError, match=message):
        solve(variant(**methods))


def test_clearing_a_market_ends_at_its_price_or_gives_up():
    calls = []
    assert (
        clear_market(lambda p: calls.append(p) or p**3 - 0.2, 0.1, 0, 1, tol=1e-10)
        == calls[-1]
        == pytest.approx(0.2 ** (1 / 3))
    )
    with pytest.raises(NotSettled, match="no price between 0 and 1"):
        clear_market(lambda p: -1.0, 0.5, 0, 1)
