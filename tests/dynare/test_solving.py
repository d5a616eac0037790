"""Global solutions of files, against closed forms and against the same model in Python."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from mod_files import CAPITAL, GROWTH, checked, edited, read
from numpy.testing import assert_allclose
from pytest import approx

import sparsegrid
from sparsegrid.cli import main
from sparsegrid.solvers import EquilibriumModel, ModelError, Normal, Unknown, read_dynare

REPORTING = edited(
    GROWTH,
    *("var c k z", "var c k z growth level surprise", "z = rho"),
    "growth = log(c/c(-1)); level = level(-1) + z; surprise = 100*e;\nz = rho",
)


@pytest.fixture(scope="module")
def growth(tmp_path_factory):
    folder = tmp_path_factory.mktemp("growth")
    read(folder, REPORTING).solve(accuracy=1e-7, verbose=False).save(folder / "saved.npz")
    return sparsegrid.load(folder / "saved.npz")


def test_reported_variables_add_no_state_and_are_simulated(growth):
    assert growth.accurate and growth.state_names == ["k_lag", "z"] and len(growth.output_names) == 1
    path = growth.simulate(50, paths=3)
    assert_allclose(path["k"], 0.285 * np.exp(path["z"]) * path["k_lag"] ** 0.3, rtol=1e-5)
    assert_allclose(path["growth"][:, 1:], np.diff(np.log(path["c"])), atol=1e-12)
    assert_allclose(path["level"], path["z"].cumsum(axis=1), atol=1e-12)
    assert_allclose(path["surprise"][:, 1:], 100 * (path["z"][:, 1:] - 0.8 * path["z"][:, :-1]), atol=1e-10)


def test_the_comparison_has_the_lognormal_moments(growth):
    beside = growth.compare_linear(10)
    rows = {name: row for name, *row in zip(*beside.moments.columns.values(), strict=True)}
    variance = 0.02**2 * 1.24 / (0.76 * 0.91 * 0.36)
    steady, mean, linear_std, std = rows["k"]
    assert (steady, linear_std) == approx((CAPITAL, CAPITAL * math.sqrt(variance)))
    assert mean / steady - 1 == approx(math.expm1(variance / 2), rel=0.05)
    assert std == approx(mean * math.sqrt(math.expm1(variance)), rel=2e-3)
    assert np.isnan(rows["level"][1:]).all() and rows["surprise"][2:] == approx([2, 2])
    log_c = 0.02 * np.convolve(0.8 ** np.arange(10), 0.3 ** np.arange(10))[:10]
    for responses in (beside.responses, beside.linear_responses):
        assert_allclose(responses["e"]["growth"], np.diff(log_c, prepend=0), atol=1e-6)
        assert_allclose(responses["e"]["level"], np.cumsum(0.02 * 0.8 ** np.arange(10)), atol=1e-9)


def test_expectations_of_every_form(tmp_path):
    """With z normal: a ratio that factors, one that does not, a lead of two under exp, and tomorrow's own shock."""
    text = """var z a b c d; varexo e u;
    model; z = 0.5*z(-1) + e;
    a = (2*exp(z(+1))/exp(z))^(-3); b = cos(z(+1) - z); c = exp(z(+2) + z(+1)); d = exp(z(+1) + u(+1)); end;
    shocks; var e; stderr 0.1; var u; stderr 0.2; corr e, u = 0.5; end;"""
    path = read(tmp_path, text).solve(accuracy=1e-7, verbose=False).simulate(30)
    z = path["z"]
    assert_allclose(path["a"], np.exp(1.5 * z + 0.045) / 8, rtol=1e-5)
    assert_allclose(path["b"], np.cos(0.5 * z) * np.exp(-0.005), rtol=1e-5)
    assert_allclose(path["c"], np.exp(0.75 * z + 0.005 * (1 + 1.5**2)), rtol=1e-5)
    assert_allclose(path["d"], np.exp(0.5 * z + (0.01 + 0.04 + 0.02) / 2), rtol=1e-5)


@pytest.mark.parametrize(
    "price",
    [
        "exp(" + " + ".join(f"m(+{k})" for k in range(1, 9)) + ")",
        "*".join(f"exp(m(+{k}))" for k in range(1, 9)),
        "(" + "*".join(f"exp(-m(+{k})/2)" for k in range(8, 0, -1)) + ")^(-2)",
    ],
)
def test_long_leads_add_no_state(price, tmp_path):
    text = f"var m p; varexo e; model; m = 0.8*m(-1) + e; p = {price}; end; shocks; var e; stderr 0.01; end;"
    solution = read(tmp_path, text).solve(accuracy=1e-6, verbose=False)
    path, sums = solution.simulate(30), (1 - 0.8 ** np.arange(1, 9)) / 0.2
    assert list(solution.state_names) == ["m"]
    assert_allclose(path["p"], np.exp(0.8 * sums[-1] * path["m"] + ((0.01 * sums) ** 2).sum() / 2), rtol=1e-5)


@dataclass(frozen=True)
class Floor(EquilibriumModel):
    def states(self):
        return {"z": (-0.1, 0.1)}

    def shocks(self):
        return {"e": Normal(0.02)}

    def unknowns(self, s):
        return {"y": Unknown(0)}

    def transition(self, s, x, e):
        return {"z": 0.5 * s.z + e.e}

    def expected(self, s, x):
        return {"y": x.y}

    def equations(self, s, x, E):
        return {"y": x.y - 0.5 * E.y + np.maximum(x.y, -0.015) - s.z}


FLOOR = """var y r z {}; varexo e; model; y = 0.5*y(+1) - r + z; z = 0.5*z(-1) + e; {} end; {}
shocks; var e; stderr 0.02; end;"""
REGIMES = "[name='r', relax='low'] r = y; [name='r', bind='low'] r = -0.015;"
FLOORS = {
    "max": ("", "r = max(y, -0.015);", ""),
    "mcp": ("", "[mcp='r > -0.015'] r = y;", ""),
    "perpendicular": ("", "r = y ⟂ r > -0.015;", ""),
    "multiplier": ("mu", "r = y + mu; min(mu, r + 0.015) = 0;", ""),
    "upper bound": ("mu", "r = y - mu; -0.015 = r _|_ mu < 0;", ""),
    "occbin": ("", REGIMES, "occbin_constraints; name 'low'; bind r <= -0.015; relax y > -0.015; end;"),
    "occbin on the rate alone": ("", REGIMES, "occbin_constraints; name 'low'; bind r <= -0.015; end;"),
}


@pytest.fixture(scope="module")
def floor():
    return Floor().solve(level=8, verbose=False)


@pytest.mark.parametrize("parts", FLOORS.values(), ids=FLOORS)
def test_ways_to_write_a_constraint(tmp_path, floor, parts):
    path = read(tmp_path, FLOOR.format(*parts)).solve(level=8, verbose=False).simulate(200)
    y = floor(path["z"])[:, 0]
    assert (y < -0.02).any()
    assert_allclose([path["y"], path["r"]], [y, np.maximum(y, -0.015)], atol=3e-4)


def test_a_regime_that_is_no_constraint_is_refused(tmp_path):
    with pytest.raises(ModelError, match="not one constraint"):
        read(tmp_path, FLOOR.format("", REGIMES, "occbin_constraints; name 'low'; bind z < -0.1; end;"))


def test_lags_that_are_tied_are_one_state(tmp_path):
    text = """var n u z; varexo e; model; n = 0.9*n(-1) + 0.5*exp(z(+1))*u(-1); u = 1 - n; z = 0.5*z(-1) + e; end;
    shocks; var e = 1e-4; end;"""
    assert len(checked(tmp_path, text)["states"]) == 2


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.mod").write_text("@#define size = 1\n" + edited(GROWTH, "0.02", "@{size}"))
    assert main(["check", "m.mod", "--json", "--define", "size=3", "--set", "rho=0.6"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["std"]["z"] == approx(3.75) and "--shock-scale" in found["obstacle"]
    for arguments in (
        ["m.mod"],
        ["irbc", "--define", "a=1"],
        ["irbc", "--shock-scale", "2"],
        ["m.mod", "--out", "m.mod"],
    ):
        assert main(["solve", *arguments]) == 2
    assert main(["solve", "m.mod", "--shock-scale", "0.01", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["accurate"] and found["moments"]["std"]["z"] == approx(0.01 / 0.6)
    assert found["responses"]["e"]["k"]["global"][0] == approx(0.01 * CAPITAL, rel=0.01)
    assert main(["check", "irbc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["std"]["z1"] == approx(0.01 * math.sqrt(2 / (1 - 0.95**2)))


def test_the_zero_lower_bound_deepens_a_recession():
    solution = read_dynare(Path(__file__).parents[2] / "examples" / "zero_lower_bound.mod").solve(verbose=False)
    path = solution.simulate(20_000)
    assert solution.accurate and path["R"].min() == 1 and 0.005 < (path["R"] == 1).mean() < 0.1
    panel = solution.plot("impulse", size=3, periods=8).axes[0]
    lines = {line.get_label(): line.get_ydata() for line in panel.lines}
    assert "output_gap" in panel.get_ylabel() and lines["global"][0] < 1.2 * lines["linear"][0] < 0


def test_nominal_variables_are_deflated(tmp_path):
    """With cash in advance, p c = m, so the nominal discount factor is beta E[m / m(+1)] whatever c does."""
    text = """var m p c g q l; varexo e u;
    model; m = m(-1)*exp(g); g = 0.5*g(-1) + e; p*c = m; c = 2*exp(u); l = 1/(p*c); q*l = 0.9*l(+1); end;
    steady_state_model; m = 3; c = 2; p = 1.5; l = 1/3; q = 0.9; end; shocks; var e = 0.01; var u = 1e-4; end;"""
    assert math.isnan(checked(tmp_path, text)["std"]["p"])
    path = read(tmp_path, text).solve(accuracy=1e-7, verbose=False).simulate(100)
    assert_allclose(path["q"], 0.9 * np.exp(0.005 - 0.5 * path["g"]), rtol=1e-5)
    assert_allclose([path["m"], path["p"] * path["c"], 1 / path["l"]], [3 * np.exp(path["g"].cumsum())] * 3, rtol=1e-5)
    assert "unit root" in read(tmp_path, edited(text, "0.9*l(+1)", "0.9*max(l(+1), 0.01)")).obstacle
