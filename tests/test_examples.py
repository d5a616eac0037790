"""The example models, with default settings, against solutions found in other ways."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.cli.loading import find_model

EXAMPLES = Path(__file__).parents[1] / "examples"


def solved(name):
    model = find_model(str(EXAMPLES / f"{name}.py"))()
    solution = model.solve(verbose=False)
    assert solution.converged
    return model, solution


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_each_is_short_and_runs(path, capsys):
    assert len(path.read_text().splitlines()) < 60
    runpy.run_path(str(path), run_name="__main__")
    assert "log10 errors" in capsys.readouterr().out


def test_asset_prices_match_burnsides_sum():
    m, solution = solved("asset_pricing")
    x, i = np.linspace(-0.1, 0.13, 9), np.arange(1, 2000)[:, None]
    sums = i - 2 * m.rho * (1 - m.rho**i) / (1 - m.rho) + m.rho**2 * (1 - m.rho ** (2 * i)) / (1 - m.rho**2)
    a = m.theta * m.mean * i + (m.theta * m.sigma / (1 - m.rho)) ** 2 / 2 * sums
    b = m.theta * m.rho * (1 - m.rho**i) / (1 - m.rho)
    assert_allclose(solution(x)[:, 0], (m.beta**i * np.exp(a + b * (x - m.mean))).sum(axis=0), atol=1e-4, rtol=0)


def test_saving_matches_the_endogenous_grid_method():
    m, solution = solved("consumption_saving")
    chain, a = m.markov(), np.linspace(0, 8, 4000) ** 2
    income = np.exp(chain.table[:, 1:])
    c = m.r * a + income
    for _ in range(600):
        wanted = (m.beta * (1 + m.r) * chain.matrix @ c**-m.gamma) ** (-1 / m.gamma)
        c = (1 + m.r) * a + income - [np.interp(a, today, a) for today in (wanted + a - income) / (1 + m.r)]
    for state in range(5):
        assert_allclose(solution.derived(a[:2000], state)["c"], c[state, :2000], atol=6e-3)
    assert solution([0.0], 0) == 0


def test_the_zero_lower_bound_binds_in_deep_recessions_only():
    _, solution = solved("new_keynesian")
    path = solution.simulate(50_000)
    at_bound = solution.resolve(path.states)[:, 2] == 1
    assert 0.001 < at_bound.mean() < 0.2 and path["y"][at_bound].mean() < path["y"].mean() - path["y"].std()
    assert solution.errors().mean < -4


def worked(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    path = EXAMPLES / "papers" / f"{name}.py"
    assert len(path.read_text().splitlines()) < 80
    return runpy.run_path(str(path))


def test_sudden_stops_match_a_dense_solver(tmp_path, monkeypatch):
    found = worked("sudden_stops", tmp_path, monkeypatch)
    assert_allclose([*found["crises"].values()], [0.0505, 0.0036], atol=5e-5)
    assert found["gain"] == pytest.approx(0.00112, abs=5e-6)


def test_technology_helps_less_at_the_zero_lower_bound(tmp_path, monkeypatch):
    found = worked("recession", tmp_path, monkeypatch)
    assert found["slump"]["interest_rate"].min() == 0 and found["trapped"]["y"][0] < 0.7 * found["normal"]["y"][0]


def test_krusell_and_smiths_law_passes_den_haans_test(tmp_path, monkeypatch):
    found = worked("krusell_smith", tmp_path, monkeypatch)
    assert found["errors"].max() < 0.004 and np.abs(found["fitted"] - found["law"]).max() < 1e-5
