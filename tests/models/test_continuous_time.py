"""The checks of the models in continuous time. Krusell-Smith at full size is in benchmarks/."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.models import BUILT_IN, Aiyagari, CapitalTax, CTGrowth, KrusellSmith, LifeCycle, OptimalStopping
from sparsegrid.solvers import hjb_iteration, stationary_distribution

RANDOM = np.random.default_rng(0).random((300, 3))


@cache
def solved(model, **options):
    solution = hjb_iteration(model, verbose=False, **options)
    assert solution.converged
    return solution


def in_box(solution):
    space = solution.problem.space
    return space.lower + RANDOM[:, : len(space.lower)] * (space.upper - space.lower)


@pytest.mark.parametrize("name", ["ct_growth", "aiyagari", "capital_tax", "optimal_stopping", "life_cycle"])
def test_it_matches_a_dense_solver(name, reference):
    (case,), solution = reference("continuous_time.json", name), solved(BUILT_IN[name]())
    for output, tolerance in case["tolerance"].items():
        found = solution(case["points"])[:, solution.output_names.index(output)]
        assert_allclose(found, case["values"][output], atol=tolerance, rtol=0)


def test_growth_with_gamma_equal_to_alpha():
    phi = (0.05 + 0.05 * 0.67) / 0.33
    solution = solved(CTGrowth(gamma=0.33))
    k, z = in_box(solution).T
    assert_allclose(solution(in_box(solution))[:, 1], phi * k, atol=0.02)
    exact = phi**-0.33 * (k**0.67 / 0.67 + np.exp(z) / 0.05)
    assert_allclose(solved(CTGrowth(gamma=0.33, theta=0, sigma=0))(in_box(solution))[:, 0], exact, atol=0.02)


def test_resolve_is_right_in_the_cells_beside_a_state_constraint():
    k = np.array([1.01, 1.1, 1.5, 11.5, 11.99])
    resolved = solved(CTGrowth(gamma=0.33), refine=0.03).resolve(np.column_stack([k, 0 * k]))
    assert_allclose(resolved[:, 1], (0.05 + 0.05 * 0.67) / 0.33 * k, rtol=0.15)


def test_a_saver_without_risk_runs_down_to_the_constraint():
    model = Aiyagari(theta=0, sigma=0)
    years, z, g = 90 * RANDOM[:, 0], 0.3 + 1.2 * RANDOM[:, 1], 0.005
    y = model.wage * z
    c = y * np.exp(g * years)
    k = (c - y * np.exp(-0.04 * years)) / (0.04 + g) - y * (1 - np.exp(-0.04 * years)) / 0.04
    value = (-1 / c + (0.04 * k + y - c) / c**2) / 0.05
    assert_allclose(solved(model)(np.column_stack([k, z])), np.column_stack([value, c]), atol=0.03)


def test_the_capital_market_clears():
    solution = solved(Aiyagari(equilibrium=True, sigma=0.2))
    assert solution.r == pytest.approx(0.0449, abs=5e-4)
    distribution = stationary_distribution(solution, (513, 65))
    assert distribution.mass.min() >= 0 and distribution.mass.sum() == pytest.approx(1)
    assert distribution.mean("k") == pytest.approx(solution.capital, rel=5e-3)
    assert distribution.mean("z") == pytest.approx(0.9) and abs(distribution.mean("saving")) < 1e-6
    assert 0.0495 < solved(Aiyagari(equilibrium=True)).r < 0.05


def test_a_tax_never_helps_and_none_is_aiyagari():
    plain = solved(Aiyagari())
    values = [
        solved(model)(in_box(plain))[:, 0] for model in (CapitalTax(kappa=0), CapitalTax(), CapitalTax(kappa=0.6))
    ]
    assert_allclose(
        [values[0], solved(CapitalTax(k_star=50))(in_box(plain))[:, 0]], [plain(in_box(plain))[:, 0]] * 2, atol=1e-9
    )
    assert np.diff(values, axis=0).max() < 0.005


def test_optimal_stopping():
    assert solved(OptimalStopping()).policy[0].values.min() >= 10 - 1e-8
    solution = solved(OptimalStopping(sigma=0, power=1))
    d = np.maximum(in_box(solution)[:, 0] - 0.5, 0)
    assert_allclose(solution(in_box(solution))[:, 0], 10 + d / 0.05 - 0.01 * (1 - np.exp(-5 * d)) / 0.05**2, atol=0.005)


def test_a_life_without_risk():
    model = LifeCycle(theta=0, sigma=0, r=0.05)
    states = in_box(solved(model))
    k, z, age = (states := states[states[:, 2] <= 75]).T
    left = np.exp(-0.05 * (80 - age))
    wealth, years = k + model.wage * z * (1 - left) / 0.05 + 1e-5 * left, (1 - left) / 0.05 + 1e-4 * left
    assert_allclose(solved(model, refine=1e-2)(states)[:, 0], -(years**2) / wealth, atol=0.25)
    errors = np.abs(solved(model)(states) / np.column_stack([-(years**2) / wealth, wealth / years]) - 1)
    assert solved(model).accurate and errors.mean(axis=0).max() < solved(model).record.verdict.target


@pytest.mark.filterwarnings("ignore:a product grid took over")
def test_a_life_without_risk_whose_last_value_has_a_spike():
    solution = solved(LifeCycle(gamma=3, theta=0, sigma=0, r=0.05), refine=1e-2)
    states = in_box(solution)[in_box(solution)[:, 2] <= 65]
    k, z, age = states.T
    left = np.exp(-0.05 * (80 - age))
    years = (1 - left) / 0.05 + 1e-8 ** (1 / 3) * left
    c = (k + LifeCycle(r=0.05).wage * z * (1 - left) / 0.05 + 1e-5 * left) / years
    errors = np.abs(solution(states) / np.column_stack([-years / c**2 / 2, c]) - 1)
    assert errors[:, 0].mean() < 0.02 and errors[:, 1].mean() < 0.005


def test_krusell_smith_on_a_coarse_grid():
    solution = solved(KrusellSmith(years=500), level=2)
    assert solution.state_names[:3] == ["k", "Z", "a1"] and len(solution.state_names) == 24
    assert solution.r == pytest.approx(0.0495, abs=1e-4)
    assert 0 < solution.den_haan_mean < solution.den_haan_max < 0.1
