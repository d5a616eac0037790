"""Starts are in the file's own variables, whichever states the reader picked. The model is Brock and Mirman's."""

import math

import numpy as np
import pytest
from mod_files import CAPITAL, GROWTH, checked, edited, read
from numpy.testing import assert_allclose
from pytest import approx

import sparsegrid

WITH_OUTPUT = edited(
    GROWTH,
    *("var c k z", "var c k z y a growth p log_p net", "z = rho"),
    "a = exp(z); y = a*k(-1)^alpha; growth = log(c/c(-1)); p = p(-1)*a; log_p = log(p); net = k - k(-1);\nz = rho",
    *("c = 0.4;", "c = 0.4; y = 0.6; a = 1; p = 1;"),
)
WRITINGS = {
    "k_lag": WITH_OUTPUT,
    "y": edited(WITH_OUTPUT, "exp(z(+1))*k^(alpha - 1)", "y(+1)/k", "c + k = exp(z)*k(-1)^alpha", "c + k = y"),
}


@pytest.fixture(scope="module", params=WRITINGS)
def solution(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("starts")
    read(folder, WRITINGS[request.param]).solve(accuracy=1e-6, verbose=False).save(folder / "saved.npz")
    found = sparsegrid.load(folder / "saved.npz")
    assert request.param in found.state_names
    return found


LOW = 0.97 * CAPITAL
STARTS = [
    ({"z": -0.06}, CAPITAL, -0.06),
    ({"a": math.exp(-0.06)}, CAPITAL, -0.06),
    ({"e": -0.06}, CAPITAL, -0.06),
    ({"z_lag": -0.05}, CAPITAL, -0.04),
    ({"k_lag": LOW}, LOW, 0),
    ({"y": LOW**0.3}, LOW, 0),
    ({"k_lag": LOW, "z": -0.01}, LOW, -0.01),
    ({"y": math.exp(-0.01) * LOW**0.3, "z": -0.01}, LOW, -0.01),
]


@pytest.mark.parametrize(("start", "k_lag", "z"), STARTS)
def test_what_a_start_leaves_out_is_at_the_steady_state(solution, start, k_lag, z):
    path, y = solution.simulate(1, start=start), math.exp(z) * k_lag**0.3
    expected = {"z": z, "y": y, "net": 0.285 * y - k_lag, "growth": math.log(y / CAPITAL**0.3), "log_p": z}
    assert {name: path[name][0] for name in expected} == approx(expected, abs=1e-5)


def test_a_simulation_goes_on_from_a_row(solution):
    rows = solution.simulate(50, seed=1).to_pandas().iloc[-2:]
    for start in (rows, rows.iloc[0], rows.iloc[0].to_dict()):
        path = solution.simulate(3, start=start, paths=2)
        assert {name: path[name][0, 0] for name in path.names} == approx(dict(rows.iloc[0][path.names]))
        assert_allclose(path["p"][:, 1:], path["p"][:, :-1] * path["a"][:, 1:])
        assert_allclose(path["growth"][:, 1:], np.diff(np.log(path["c"])), atol=1e-12)


def test_a_reported_level_can_be_named(solution):
    assert solution.simulate(1, start={"p": 2})["log_p"][0] == approx(math.log(2))
    one, two = (solution.impulse_response("e", periods=3, paths=5, start={"p": p})["p"] for p in (1, 2))
    assert_allclose(two, 2 * one)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"k": 0.1}, "k is chosen in the period.*k_lag"),
        ({"k_lg": 0.1}, "did you mean 'k_lag'"),
        ({"z": 0.01, "a": 1}, "allow no period"),
        ({"z": math.nan}, "finite"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(solution, start, message):
    with pytest.raises(ValueError, match=message):
        solution.simulate(1, start=start)


def test_either_of_two_tied_lags_can_be_named(tmp_path):
    text = """var n u z; varexo e; model; n = 0.9*n(-1) + 0.5*exp(z(+1))*u(-1); u = 1 - n; z = 0.5*z(-1) + e; end;
    shocks; var e = 1e-4; end;"""
    solution = read(tmp_path, text).solve(verbose=False)
    for start in ({"n_lag": 0.834}, {"u_lag": 0.166}):
        assert solution.simulate(1, start=start)["n"][0] == approx(0.9 * 0.834 + 0.083 * math.exp(5e-5), rel=1e-5)


DURABLE = """var c k i z y; varexo e; parameters rho h; rho = 0.9; h = 0;
model; 1/(c - h*c(-1)) = 0.96*(0.33*y(+1)/k + 0.9)/(c(+1) - h*c); y = exp(z)*k(-1)^0.33;
c + i = y; k = 0.9*k(-1) + i; z = rho*z(-1) + e; end;
initval; k = 3; c = 1; i = 0.3; y = 1.4; end; shocks; var e; stderr 0.01; end;"""


@pytest.mark.parametrize(("first", "then"), [({"rho": 0.5}, {}), ({}, {"h": 0.1}), ({"h": 0.1}, {})])
def test_a_solve_starts_from_a_calibration_with_other_states_or_unknowns(tmp_path, first, then):
    chosen = [
        (found["states"], found["unknowns"]) for found in (checked(tmp_path, DURABLE, **p) for p in (first, then))
    ]
    assert chosen[0] != chosen[1]
    earlier, model = read(tmp_path, DURABLE, **first).solve(verbose=False), read(tmp_path, DURABLE, **then)
    warm, cold = model.solve(start_from=earlier, verbose=False), model.solve(verbose=False)
    assert warm.accurate
    assert_allclose(warm.simulate(20)["c"], cold.simulate(20)["c"], rtol=1e-3)
