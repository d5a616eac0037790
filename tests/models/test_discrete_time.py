"""The checks of the Ramsey, OLG, growth, option and menu-cost models that take seconds. benchmarks/ has the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from sparsegrid.models import OLG, AmericanOption, Growth, MenuCost, Ramsey, RamseyPlanner


def solved(model, **options):
    solution = model.solve(verbose=False, **options)
    assert solution.converged
    return solution


def in_box(solution, count=500):
    space = solution.problem.space
    return np.random.default_rng(0).uniform(space.lower, space.upper, (count, len(space.lower)))


@pytest.mark.parametrize("kind", [Ramsey, RamseyPlanner])
def test_ramsey_with_full_depreciation_has_a_closed_form(kind):
    solution = solved(kind(delta=1, gamma=1), level=7, degree=3)
    k, z = in_box(solution).T
    assert_allclose(solution(in_box(solution))[:, -1], 0.36 * 0.95 * np.exp(z) * k**0.36, rtol=3e-4)


def test_ramsey_gives_the_same_policy_from_both_solvers():
    euler, bellman = solved(Ramsey(), level=6, degree=3), solved(RamseyPlanner())
    assert_allclose(bellman(in_box(euler))[:, 1], euler(in_box(euler))[:, 0], rtol=3e-4)
    assert solved(Ramsey(sigma=0)).state_names == ["k"]


def test_ramsey_matches_a_dense_solver(reference):
    (case,) = reference("ramsey.json", "ramsey")
    assert_allclose(
        solved(Ramsey(), level=8)(case["points"])[:, 0],
        case["values"]["k_next"],
        atol=case["tolerance"]["k_next"],
        rtol=0,
    )


@pytest.mark.parametrize(
    ("basis", "level", "points", "error"),
    [
        ("boundary", 3, 13, 7e-3),
        ("boundary", 6, 145, 6e-4),
        ("boundary", 7, 321, 3e-4),
        ("smolyak", 3, 13, 7e-4),
        ("smolyak", 4, 29, 6e-5),
        ("smolyak", 5, 65, 7e-6),
    ],
)
def test_ramsey_meets_its_sources_errors(basis, level, points, error):
    solution = solved(Ramsey(), basis=basis, level=level)
    assert solution.points == points and 10 ** solution.errors().mean <= error


@pytest.mark.parametrize(("model", "error"), [(OLG(), 1e-4), (OLG(ages=20, beta=0.95, delta=0.1, shock=0.02), 1e-3)])
def test_olg_matches_its_closed_form(model, error):
    path = solved(model).simulate(2000)
    eta, delta = 1 + model.shock * np.array([-1, 1, -1, 1]), model.delta + model.shock * np.array([-1, -1, 1, 1])
    capital, state = path.states.sum(axis=1), path.markov_states
    output = eta[state] * capital**model.alpha
    gross = model.alpha * output / capital + 1 - delta[state]
    income = np.column_stack([(1 - model.alpha) * output, gross[:, None] * path.states[:, :-1]])
    left, beta = model.ages - np.arange(1, model.ages), model.beta
    assert np.abs(path.outputs / (beta * (1 - beta**left) / (1 - beta ** (left + 1)) * income) - 1).mean() < error


def test_olg_converges_without_a_closed_form():
    assert solved(OLG(gamma=2)).errors().mean < -4


def test_growth_has_its_steady_state():
    solution = solved(Growth(stochastic=False), level=9, degree=3)
    assert solution.output_names == ["value", "c1", "c2", "l1", "l2", "i1", "i2"]
    assert_allclose(solution([1, 1]), [0, *[0.2 / (0.36 * 0.8)] * 2, 1, 1, 0.025, 0.025], atol=2e-3)


def test_growth_on_the_diagonal_is_the_one_sector_value_times_the_sectors():
    one, two, k = solved(Growth(1), level=9, degree=2), solved(Growth(2), level=9, degree=2), np.linspace(0.4, 2.8, 7)
    for state in (0, 4):
        assert_allclose(two(np.column_stack([k, k]), state)[:, 0], 2 * one(k, state)[:, 0], atol=3e-3)


def test_growth_matches_a_dense_solver(reference):
    solution = solved(Growth(), level=11)
    for case in reference("growth.json", "growth"):
        found = solution(case["points"], case["markov_state"])[:, 0]
        assert_allclose(found, case["values"]["value"], atol=case["tolerance"]["value"], rtol=0)


@pytest.mark.parametrize(
    ("assets", "prices", "tolerance"), [(2, [8.075, 13.902, 21.345], 2e-3), (3, [11.29, 18.69, 27.58], 5e-3)]
)
def test_the_option_has_its_published_prices(assets, prices, tolerance):
    solution = solved(AmericanOption(assets), level=10 - assets)
    assert solution.output_names == ["value"]
    assert_allclose(solution(np.log(np.outer([90, 100, 110], np.ones(assets))))[:, 0], prices, rtol=tolerance)
    deep = np.log([160] + [60] * (assets - 1))
    assert solution(deep, period=4) == pytest.approx(60) and solution(deep) < 58  # there is no exercise at time 0


def test_one_asset_and_one_date_is_black_scholes():
    price, spread = np.array([90, 100, 110]), 0.2 * np.sqrt(3)
    d1 = (np.log(price / 100) - 0.05 * 3) / spread + spread / 2
    exact = price * np.exp(-0.3) * norm.cdf(d1) - 100 * np.exp(-0.15) * norm.cdf(d1 - spread)
    assert_allclose(solved(AmericanOption(1, dates=1))(np.log(price))[:, 0], exact, rtol=2e-3)


MOMENTS = ["frequency", "regular_frequency", "size", "regular_size", "std", "regular_std", "regular_kurtosis"]


@pytest.mark.parametrize(
    ("goods", "level", "low", "pairs", "moments"),
    [
        (
            1,
            418.100,
            0.2934,
            [(0.12, 0.108), (0.0671, 0.0571), (-0.0208, -0.0082), (0.4113, 0.4853), (0.2530, 0.3723)],
            [0.218, 0.0173, 0.291, 0.157, 0.055, 0.069, 1.93],
        ),
        (
            2,
            841.876,
            0.6617,
            [(0.12, 0.108), (0.0684, 0.0584), (-0.0203, -0.0077), (0.7103, 0.8703), (0.5523, 0.7576)],
            [0.223, 0.0246, 0.284, 0.120, 0.063, 0.079, 2.60],
        ),
    ],
)
def test_menu_costs_without_money_shocks_match_a_dense_solver(goods, level, low, pairs, moments):
    solution, zero = solved(MenuCost(goods, aggregate=False, firms=3000)), np.zeros(goods)
    assert solution.output_names[:5] == ["value", "value_regular", "value_temporary", "value_none", "reset1"]
    base = solution(zero)[1]
    assert base == pytest.approx(level, abs=0.05)
    assert_allclose([solution(zero, 1)[1] - base, *solution(zero)[4:]], [low, *zero], atol=0.005)
    found = [
        solution([x, *zero[1:]], state)[[3, 2]] - base for state, x in ((0, 0), (0, 0.05), (0, 0.2), (1, 0), (1, 0.1))
    ]
    assert_allclose(found, pairs, atol=0.005)
    if goods == 2:
        assert_allclose(solution([0.05, -0.05])[[3, 2]] - base, [0.0069, -0.0008], atol=0.005)
    assert_allclose([solution.moments[name] for name in MOMENTS], moments, rtol=0.03)


def test_the_papers_rule_refines_menu_costs_differently():
    model, options = MenuCost(2, aggregate=False, firms=100, weeks=300), {"level": 4, "refine": 3e-3, "max_level": 7}
    assert 2 * 29 < solved(model, criterion="difference", **options).points < solved(model, **options).points


def test_the_law_of_the_price_level_settles():
    solution = solved(MenuCost(1, weeks=500), level=4, refine=1e-2, max_level=8)
    assert solution.r_squared > 0.99 and 0.8 < solution.b[1] < 1 and solution.b[2] < 0
    assert solution.summary()["parameters"]["b1"] == solution.b[1]


def test_keeping_a_price_is_worth_what_its_equation_says():
    """The solver shares nodes between the Markov states, and interpolates by sections. This does neither."""
    m = MenuCost(1, weeks=300, firms=500)
    solution = solved(m, level=4, refine=1e-2, max_level=8)
    jumps = np.append(0, m.sigma_a * norm.ppf((np.arange(64) + 0.5) / 64))
    chances, box = np.append(1 - m.p_a, np.full(64, m.p_a / 64)), np.array([0.5, 0.004, 0.04])
    for markov, (cost, falls) in enumerate([(1, (1 - m.alpha) * (1 - m.rho) / m.alpha), (m.e_low, m.rho)]):
        states = solution.policy[markov].grid.points
        x, g, lag = states.T
        p, markup = solution.b @ np.array([0 * g + 1, lag, g]), 1.5 * np.exp(x)
        worth = (m.price_level * np.exp(p)) ** 2 * (markup - cost) / markup**3
        for shock, weight in ((-(3**0.5), 1 / 6), (0, 2 / 3), (3**0.5, 1 / 6)):
            growth = m.rho_g * g + m.sigma_g * shock
            for jump, chance in zip(jumps, chances, strict=True):
                tomorrow = np.clip(np.column_stack([x + jump - growth, growth, p]), -box, box)
                values = (1 - falls) * solution(tomorrow, 0)[:, 0] + falls * solution(tomorrow, 1)[:, 0]
                worth += m.beta * weight * chance * values
        assert_allclose(solution(states, markov)[:, 3], worth, rtol=0, atol=3e-5)


@pytest.mark.parametrize("kind", [Ramsey, RamseyPlanner])
def test_the_ramsey_box_follows_large_and_lasting_shocks(kind):
    solution = solved(kind(delta=1, gamma=1, sigma=0.1, rho=0.99))
    k, z = (states := solution.simulate(2000).states).T
    error = np.abs(solution(states)[:, -1] / (0.36 * 0.95 * np.exp(z) * k**0.36) - 1).mean()
    assert solution.accurate and error < solution.record.verdict.target


def test_a_models_own_grid_only_completes_one_that_is_named():
    class Coarse(RamseyPlanner):
        def default_options(self):
            return super().default_options() | {"level": 3}

    assert solved(RamseyPlanner()).accurate
    for model, options, level, degree in (
        (RamseyPlanner(), {"level": 4}, 4, 3),
        (RamseyPlanner(), {"degree": 2}, 6, 2),
        (Coarse(), {}, 3, 3),
    ):
        solution = solved(model, **options)
        assert (solution.accurate, solution.options["level"], solution.options["degree"]) == (None, level, degree)
