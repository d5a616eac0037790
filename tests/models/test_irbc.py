"""The paper's tables, with errors worked out from its formulas in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.models import IRBC

BETA, ZETA, DELTA, RHO, SIGMA, PHI = 0.99, 0.36, 0.01, 0.95, 0.01, 0.5
A = (1 - BETA * (1 - DELTA)) / (ZETA * BETA)


def plain_errors(policy, states, irreversible):
    n = states.shape[1] // 2
    k, z, today = states[:, :n], states[:, n:], policy(states)
    k1, lam, gamma = today[:, :n], today[:, n : n + 1], np.linspace(0.25, 1, n)
    g1, right = k1 / k - 1, 0
    for e in np.sqrt(n + 1) * np.vstack([np.eye(n + 1), -np.eye(n + 1)]):
        z1 = RHO * z + SIGMA * (e[:n] + e[n])
        tomorrow = policy(np.hstack([k1, z1]))
        g2, mu1 = tomorrow[:, :n] / k1 - 1, tomorrow[:, n + 1 :] if irreversible else 0
        returns = np.exp(z1) * A * ZETA * k1 ** (ZETA - 1) + 1 - DELTA + PHI / 2 * g2 * (g2 + 2)
        right = right + BETA * (tomorrow[:, n : n + 1] * returns - (1 - DELTA) * mu1) / (2 * n + 2)
    euler = right / (lam * (1 + PHI * g1)) - 1
    if irreversible:
        violation = 1 - k1 / ((1 - DELTA) * k)
        euler = np.maximum(np.maximum(euler, violation), np.minimum(-euler, -violation))
    output = np.exp(z) * A * k**ZETA - k * PHI / 2 * g1**2
    resources = (output + (1 - DELTA) * k - k1 - (lam / A ** (1 / gamma)) ** -gamma).sum(axis=1) / output.sum(axis=1)
    return np.abs(np.column_stack([euler, resources]))


def plain_paths(policy, n):
    """Five paths of 10,000 states."""
    shocks = np.stack([np.random.default_rng(seed).standard_normal((10_500, n + 1)) for seed in range(5)], axis=1)
    states = [np.tile(np.repeat([1.0, 0.0], n), (5, 1))]
    for e in shocks:
        states.append(np.hstack([policy(states[-1])[:, :n], RHO * states[-1][:, n:] + SIGMA * (e[:, :n] + e[:, n:])]))
    return np.stack(states[-10_000:], axis=1)


@pytest.mark.parametrize(
    ("countries", "level", "points", "largest", "mean"),
    [(2, 3, 41, -2.95, -3.18), (2, 4, 137, -3.04, -3.65), (6, 3, 313, -2.81, -3.27), (6, 4, 2649, -3.04, -3.83)],
)
def test_reversible_meets_the_paper(countries, level, points, largest, mean):
    solution = IRBC(countries).solve(level=level, verbose=False)
    assert solution.converged and solution.points == points
    errors = [plain_errors(solution, path, False) for path in plain_paths(solution.policy[0], countries)]
    assert np.log10(np.median([each.max() for each in errors])) <= largest + 0.1  # the maximum depends on the path
    assert np.log10(np.mean(errors)) <= mean


def test_irreversible_at_level_7_and_the_solvers_own_errors():
    solution = IRBC(irreversible=True).solve(level=7, verbose=False)
    assert solution.converged and solution.output_names == ["k1_next", "k2_next", "lambda", "mu1", "mu2"]
    reported = solution.errors()
    errors = plain_errors(solution, reported.states, True)
    assert_allclose(reported.values, errors, atol=1e-12)
    assert np.log10(np.quantile(errors, 0.999)) <= -2.3 and np.log10(errors.mean()) <= -3.3
    resolved = solution.errors(resolve=True)
    assert_allclose(resolved.values, plain_errors(solution.resolve, resolved.states, True), atol=1e-9)
    assert resolved.q999 <= reported.q999 - 0.7 and resolved.mean <= reported.mean - 0.7


@pytest.mark.parametrize(("points", "largest", "mean"), [(245, -2.23, -3.12), (559, -2.42, -3.22)])
def test_refinement_by_errors_meets_table_five(points, largest, mean):
    solution = IRBC(irreversible=True).solve(criterion="error", max_points=points, verbose=False)
    errors = plain_errors(solution, solution.errors().states, True)
    assert solution.converged and solution.points <= points
    assert np.log10(np.quantile(errors, 0.999)) <= largest and np.log10(errors.mean()) <= mean


@pytest.mark.parametrize("countries", [3, 4, 5])
def test_level_4_improves_on_level_3(countries):
    coarse, fine = (IRBC(countries).solve(level=level, verbose=False) for level in (3, 4))
    assert fine.converged and fine.errors().mean < coarse.errors().mean - 1


def test_an_explosive_fixed_point_of_the_grid_is_named():
    with pytest.warns(UserWarning, match=r"explosive: k\d runs away|did not converge") as caught:
        IRBC(4).solve(level=4, degree=1, max_iterations=150, verbose=False)
    assert any("explosive" in str(each.message) for each in caught)


def test_the_surplus_rule_beats_a_regular_grid_with_more_points():
    solution = IRBC(irreversible=True).solve(refine=5e-3, max_level=9, verbose=False)
    assert solution.converged and solution.points < 1200 and solution.errors().q999 < -2.35


@pytest.mark.filterwarnings("ignore:the box is too small")
def test_random_calibrations_converge_on_the_papers_grid():
    rng = np.random.default_rng(0)
    for case in range(30):
        beta, delta, sigma, phi, rho = rng.uniform([0.95, 0.005, 0, 0.1, 0.5], [0.995, 0.1, 0.03, 5, 0.98])
        model = IRBC(2 + case % 3, bool(case % 2), beta=beta, delta=delta, sigma=sigma, phi=phi, rho=rho)
        assert model.solve(level=3, verbose=False).converged, model


def test_it_says_when_the_box_is_too_small_for_the_shocks():
    with pytest.warns(UserWarning, match=r"the box is too small: [kz]\d is outside its bounds in \d+\.\d%"):
        IRBC(sigma=0.03, rho=0.97).solve(level=3, bounds={"k1": (0.8, 1.2), "z1": (-0.16, 0.16)}, verbose=False)


def test_the_box_is_the_authors_and_widens_with_the_shocks():
    assert (IRBC().states()["k"].upper, IRBC(sigma=0.001).states()["z"].upper) == (1.2, 0.16)
    solution = IRBC(sigma=0.02, rho=0.97).solve(level=4, degree=2, verbose=False)
    assert solution.converged
    assert max(solution.simulate(20_000).outside.values()) < 0.05  # from which a solve warns of its box
