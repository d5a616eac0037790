"""What a file says, against closed forms."""

import copy
import dataclasses
import json
import math
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mod_files import CAPITAL, GROWTH, checked, edited, read
from pytest import approx

from sparsegrid.solvers import ModelError, SolveWarning, read_dynare
from sparsegrid.solvers.dynare.report import summary

# log k is an autoregression of order two, with the roots alpha and rho.
CAPITAL_STD = CAPITAL * 0.02 * math.sqrt((1 + 0.24) / ((1 - 0.24) * (1 - 0.3**2) * (1 - 0.8**2)))
FORMULAS = "steady_state_model; k = (alpha*beta)^(1/(1 - alpha)); c = k^alpha - k; end;"
INITVAL = "initval; k = 0.2; c = 0.4; end;"

SAME_MODEL = {
    "as it is": (),
    "TeX and long names": ("var c k", "var c $c_t$ (long_name='a; b // c'), k ${k\\%}$"),
    "comments": ("model;", "/* model;\n end; */ model; % k = 1;\n// c = 2;\n"),
    "tags and locals": ("c + k = exp(z)*k(-1)^alpha", "# y = exp(z)*k(-1)^alpha;\n[name='goods'] c + k - y"),
    "predetermined": (
        *("model;", "predetermined_variables k; model;", "k^(alpha - 1)", "k(+1)^(alpha - 1)"),
        *("c + k = exp(z)*k(-1)", "c + k(+1) = exp(z)*k"),
    ),
    "steady-state formulas": (INITVAL, FORMULAS),
    "no starting values": (INITVAL, ""),
    "an empty economy solves it too": (
        *(INITVAL, "", "1/c = beta*alpha*exp(z(+1))*k^(alpha - 1)/c(+1)"),
        "k = beta*alpha*exp(z(+1))*k^alpha*c/c(+1)",
    ),
    "a parameter set by the steady state": (
        *("beta = 0.95;", "", INITVAL),
        f"steady_state_model; k = {CAPITAL}; beta = k^(1 - alpha)/alpha; c = k^alpha - k; end;",
    ),
    "STEADY_STATE": ("1/c = beta*alpha", "1/c = STEADY_STATE(k^(1 - alpha)) / STEADY_STATE(k^(1 - alpha))*beta*alpha"),
    "a variance": ("var e; stderr 0.02;", "var e = 4d-4;"),
    "the last shocks block wins": ("shocks;", "shocks; var e = 1; end; shocks;"),
    "what follows the simulation": ("(order=1);", "(order=1) k; alpha = 0.5; shocks; var e = 1; end; stoch_simul;"),
    "macros": (
        "alpha = 0.3;",
        "\n@#define shares = [0.1, 0.2]\n@#define twice(x) = 2*x\nalpha = 0\n@#for s in shares\n"
        "@#if twice(s) > 0.1 && !defined(other)\n + @{s}\n@#else\n + 9\n@#endif\n@#endfor\n;",
    ),
    "loose arithmetic": ("beta = 0.95;", "rate = 1/0.95 - 1 % a year\nv = [2 rate];\nbeta = 1/(1 + v(end));"),
    "loose branches": ("rho = 0.8;", "r = 0;\nfor i = 1:4\n if i ~= 2, r = r + i/10; end\nend\nrho = r;"),
    "an assignment by mask": ("rho = 0.8;", "r = [0.1 0.2];\nr(r == 0.2) = 0.8;\nrho = r(2);"),
    "a matrix power": ("rho = 0.8;", "r = [1.25 1; 0 2]^(-1);\nrho = r(1, 1);"),
    "a function of its own": ("rho = 0.8;", "f = @(a, b, c) a*b + c;\nrho = f(2, 0.3, 0.2);"),
    "set_param_value": ("stoch_simul", "rho = 0.1; set_param_value('rho', 0.8)\nstoch_simul"),
    "reports": ("stoch_simul", "steady; check;\nfigure; plot(1:3); disp('x = 1')\nstoch_simul"),
    "powers bind before signs": ("alpha = 0.3;", "alpha = 4.3 + -2^2 + 2^-1 - 0.5;"),
}


@pytest.mark.parametrize("pairs", SAME_MODEL.values(), ids=SAME_MODEL)
def test_ways_to_write_one_model(tmp_path, pairs):
    found = checked(tmp_path, edited(GROWTH, *pairs))
    assert (found["steady_state"]["k"], found["std"]["k"]) == approx((CAPITAL, CAPITAL_STD), rel=1e-9)
    assert found["states"] == ["k_lag", "z"] and found["explosive_eigenvalues"] == found["forward_looking"] == 2


COMMENTS = {
    "utf-8": ["Galí", "β ≥ ═══", "日本語"],
    "utf-8-sig": ["Galí", "β"],
    "utf-16": ["Galí", ""],
    "latin-1": ["Galí", "é", "§§°°±±"],
    "cp1252": ["Grohé \u2013 “x” €…"],
    "gbk": ["中文"],
}


@pytest.mark.parametrize("encoding", COMMENTS)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    bounded = edited(GROWTH, "^alpha;", "^alpha\xa0⟂ k > 0;") if encoding.startswith("utf") else GROWTH
    for comment in COMMENTS[encoding]:
        text = f"// {comment}\n{bounded}% {comment}".replace("\n", ending)
        assert checked(tmp_path, text.encode(encoding))["std"]["k"] == approx(CAPITAL_STD)


def test_long_leads_and_lags_and_lagged_shocks(tmp_path):
    text = """var z p m; varexo e; model; z = 0.5*z(-3) + e; p = z(+6); m = e + 2*e(-2); end;
    shocks; var e; stderr 0.1; end;"""
    std = checked(tmp_path, text)["std"]
    assert [std["z"], std["p"], std["m"]] == approx([0.1 / 0.75**0.5, 0.025 / 0.75**0.5, 0.1 * 5**0.5])


@pytest.mark.parametrize("line", ["corr e, u = -0.5;", "var e, u = -0.01;"])
def test_correlated_shocks(tmp_path, line):
    text = f"var y; varexo e u; model; y = e + u; end; shocks; var e; stderr 0.1; var u = 0.04; {line} end;"
    assert checked(tmp_path, text, shock_scale=0.5)["std"]["y"] == approx(0.5 * math.sqrt(0.01 + 0.04 - 0.02))


def test_a_trend_is_removed(tmp_path):
    text = """parameters g; g = 1.02; trend_var(growth_factor=g) A; var(deflator=A) k; varexo e;
    model; k = 0.9*k(-1) + A*exp(e); end; shocks; var e = 1e-4; end;"""
    assert checked(tmp_path, text)["steady_state"]["k"] == approx(1 / (1 - 0.9 / 1.02))


def test_defines_and_includes(tmp_path):
    (tmp_path / "values.inc").write_text("@#define share = 0.3\nalpha = @{share};\n")
    text = edited(GROWTH, "alpha = 0.3;", '@#include "values.inc"\n')
    assert (read(tmp_path, text).alpha, read(tmp_path, text, define={"share": "0.2+0.2"}).alpha) == (0.3, 0.4)
    with pytest.raises(ModelError, match="did you mean 'share'"):
        read(tmp_path, text, define={"shar": 1})


def test_what_follows_from_a_parameter_changes_with_it(tmp_path):
    model = read(tmp_path, edited(GROWTH, "beta = 0.95;", "rate = 0.05;\nbeta = 1/(1 + rate);"), rate=0.25)
    model.linearize()
    assert model.beta == approx(0.8) and dataclasses.replace(model, rate=1.0).beta == approx(0.5)
    assert dataclasses.replace(model, beta=0.9).linearize().steady_state["k"] == approx(0.27 ** (1 / 0.7))
    assert pickle.loads(pickle.dumps(model)).beta == model.beta
    for bad in ({"bta": 1}, {"beta": "high"}, {"beta": math.nan}, {"shock_scale": 0}, {"shock_scale": math.inf}):
        with pytest.raises(ModelError, match=next(iter(bad))):
            read(tmp_path, GROWTH, **bad)


def test_names_that_python_or_a_model_reserves(tmp_path):
    text = GROWTH.replace("alpha", "lambda").replace("rho", "solve").replace("z", "in_")
    model = read(tmp_path, text, parameters={"lambda": 0.4})
    assert (model.lambda_, model.solve_) == (0.4, 0.8)
    assert model.linearize().std["in_"] == approx(0.02 / 0.6)


def test_an_external_steady_state_sets_a_parameter(tmp_path):
    (tmp_path / "model_steadystate.m").write_text(
        """function [ys, params, check] = model_steadystate(ys, exo, M_, options_)
        for i = 1:M_.param_nbr
            eval([M_.param_names{i} ' = M_.params(' int2str(i) ');']);
        end
        k = 0.2;
        beta = fzero(@(b) alpha*b*k^(alpha - 1) - 1, 0.9);
        params = NaN(M_.param_nbr, 1);
        for i = 1:length(M_.params)
            eval(['params(' num2str(i) ') = ' M_.param_names{i} ';'])
        end
        ys = [k^alpha - k; k; 0]; check = 0;
        """
    )
    model = read(tmp_path, edited(GROWTH, INITVAL, ""))
    assert model.beta == approx(0.2**0.7 / 0.3) and summary(model.reading)["steady_state"]["k"] == approx(0.2)


def test_skipped_code_is_named_and_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = edited(GROWTH, "beta = 0.95;", "\nb = xlsread('values.xls');\nbeta = b;")
    with pytest.raises(ModelError, match=r"'beta' has no value.*model\.mod:5 `b = xlsread.*--set beta"):
        read(tmp_path, text)
    assert checked(tmp_path, text, beta=0.95)["steady_state"]["k"] == approx(CAPITAL)
    with pytest.raises(ModelError, match=r"model\.mod:12 `system"):
        read(tmp_path, edited(GROWTH, "stoch_simul", "system('touch ran');\nstoch_simul"))
    found = checked(tmp_path, edited(GROWTH, "stoch_simul", "save saved\nstoch_simul"))
    assert "save" in found["notes"][-1] and os.listdir(tmp_path) == ["model.mod"]


def test_wrong_steady_state_formulas_are_refused_unless_unchecked(tmp_path):
    text = edited(GROWTH, INITVAL, "steady_state_model; k = 0.2; c = 0.4; end;")
    with pytest.raises(ModelError, match=r"does not give the steady state.*model\.mod:6"):
        read(tmp_path, text)
    for leave in ("steady(nocheck);", "steady(tolf=1);", "\noptions_.steadystate.nocheck = 1;\n"):
        with pytest.warns(SolveWarning, match="taken as it is"):
            assert checked(tmp_path, edited(text, "shocks;", f"{leave} shocks;"))["steady_state"]["k"] == 0.2


def test_a_parameter_that_the_steady_state_sets_can_be_given(tmp_path):
    formulas = "steady_state_model; k = 0.2; beta = k^(1 - alpha)/alpha; c = k^alpha - k; end;"
    with pytest.warns(SolveWarning, match="a search found it"):
        assert checked(tmp_path, edited(GROWTH, INITVAL, formulas), beta=0.95)["steady_state"]["k"] == approx(CAPITAL)


def test_a_copy_is_the_same_model_whatever_becomes_of_its_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "model.mod": edited(GROWTH, "alpha = 0.3;", '@#include "a.inc"\nt = patience();\n', "0.95", "t", "0.8", "r"),
        "a.inc": "load r.txt\nalpha = 0.3;",
        "patience.m": "function b = patience()\nb = 0.95;",
        "r.txt": "0.8",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    model = read_dynare("model.mod")
    for name, text in files.items():
        Path(name).write_text(text.replace("0.", "0.1"))
    twins = [copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model)), dataclasses.replace(model)]
    assert all(twin == model and (twin.alpha, twin.beta, twin.rho) == (0.3, 0.95, 0.8) for twin in twins)
    code = "import pickle, sys; m = pickle.load(sys.stdin.buffer); print(m.alpha, m.beta, m.rho)"
    done = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(model), capture_output=True, cwd="..")
    assert done.stdout.split() == [b"0.3", b"0.95", b"0.8"]


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("stoch_simul(one_sided_hp_filter=1600)", ["one_sided_hp_filter"]),
        ("stoch_simul(bandpass_filter=[6 32]) k", ["bandpass_filter"]),
        ("stoch_simul(hp_filter=0)", []),
    ],
)
def test_the_table_says_which_options_are_not_applied(tmp_path, command, unused):
    model = read(tmp_path, edited(GROWTH, "stoch_simul(order=1)", command))
    assert summary(model.reading)["not_applied"] == unused
    assert model.check().splitlines()[0].endswith(f"(not applied: {', '.join(unused)})" if unused else "std")


@pytest.mark.parametrize("path", sorted((Path(__file__).parent / "own").glob("*.mod")), ids=lambda path: path.stem)
def test_our_own_files_match_dynare(path):
    """`own/record.py` ran Dynare for these figures. It gives no number for a unit root."""
    found, known = summary(read_dynare(path).reading), json.loads(path.with_name("figures.json").read_text())[path.name]
    for key in ("steady_state", "std"):
        expected = np.array(list(known[key].values()), dtype=float)
        assert [found[key][name] for name in known[key]] == approx(expected, rel=1e-4, abs=1e-9, nan_ok=True)
