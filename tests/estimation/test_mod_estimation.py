"""Estimation from a .mod file, against what Dynare found for it."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import refusal, succeeds
from mod_files import GROWTH, edited, read
from numpy.testing import assert_allclose

import sparsegrid
from sparsegrid.solvers import ModelError, read_dynare
from sparsegrid.solvers.dynare.estimating import setup_of
from sparsegrid.solvers.dynare.priors import prior_of

FOLDER = Path(__file__).parent / "dynare"
DYNARE = json.loads((FOLDER / "dynare.json").read_text())
OURS = ["stderr e_z", "stderr e_g", "stderr log_c", "corr e_z e_g", "rho_z", "rho_g"]  # in Dynare's order
LIKELIHOOD = DYNARE["log_posterior"] - DYNARE["log_prior"]


def test_the_command_finds_dynares_mode(tmp_path):
    files = f"--out {tmp_path}/mode.npz --smoothed {tmp_path}/smoothed.csv"
    found = json.loads(succeeds(f"estimate {FOLDER}/cycle.mod --data {FOLDER}/quarters.csv --json --quiet {files}"))
    mode, errors = (np.array([found[key][name] for name in OURS]) for key in ("parameters", "standard_errors"))
    assert_allclose((mode - DYNARE["mode"]) / errors, 0, atol=0.02)
    assert_allclose(errors, DYNARE["standard_errors"], rtol=0.02)
    assert found["log_posterior"] == pytest.approx(DYNARE["log_posterior"], abs=0.01)
    smoothed = pd.read_csv(tmp_path / "smoothed.csv")
    assert smoothed["date"][0] == "1990Q3"
    assert_allclose(smoothed["z"], DYNARE["smoothed_z"], atol=2e-6)
    assert_allclose(smoothed["e_z"], DYNARE["smoothed_e_z"], atol=0.01)
    assert sparsegrid.load(tmp_path / "mode.npz").accurate


@pytest.mark.parametrize("method", [None, "gaussian"])
def test_the_likelihood_is_dynares(method):
    mode = {name.replace(" ", "_"): value for name, value in zip(OURS, DYNARE["mode"], strict=True)}
    errors = {"log_c": mode.pop("stderr_log_c"), "log_n": 0.1}
    model = pickle.loads(pickle.dumps(read_dynare(FOLDER / "cycle.mod", mode, estimation=True)))
    data = pd.read_csv(FOLDER / "quarters.csv").iloc[2:]
    found = model.solve(verbose=False).filter(data, errors, method=method)
    assert found.log_likelihood == pytest.approx(LIKELIHOOD, abs=0.01)


@pytest.mark.parametrize("shape", ["beta", "gamma", "normal", "uniform", "inv_gamma", "inv_gamma2", "weibull"])
@pytest.mark.parametrize("ends", [(math.nan, math.nan), (0.2, math.nan)])
def test_a_prior_has_its_mean_and_deviation(shape, ends):
    prior = prior_of(f"{shape}_pdf", 0.6, 0.1, *ends)
    assert (prior.mean(), prior.std()) == pytest.approx((0.6, 0.1))


def estimating(lines, *edits):
    return edited(GROWTH, "stoch_simul(order=1);", f"stoch_simul(order=1); varobs c; {lines}", *edits)


def test_the_model_is_taken_at_estimation_with_its_starting_values(tmp_path):
    lines = """alpha = 0.4; shocks; var c = 0.0004; end;
    estimated_params; rho, 0.5, 0, 1; beta, beta_pdf, 0.9, 0.02; stderr e, 0.03; end;
    estimated_params_init; rho, 0.6; end; estimated_params_bounds; stderr e, 0.001, 0.1; end;
    estimation(datafile=x, first_obs=2, nobs=5); alpha = 0.5;"""
    model = read(tmp_path, estimating(lines, "rho = 0.8;", "rho = 0.8; beta = rho + 0.15;"), estimation=True)
    assert (model.alpha, model.beta, model.rho, model.stderr_e) == (0.4, 0.9, 0.6, 0.03)
    setup = setup_of(model)
    assert (setup.observed, setup.errors, setup.rows) == (["c"], {"c": 0.02}, slice(1, 6))
    assert setup.free["stderr e"][:2] == (0.001, 0.1)


def test_an_estimated_parameter_moves_no_other_as_in_dynare(tmp_path):
    text = estimating("estimated_params; rho, 0.5; end;", "rho = 0.8;", "rho = 0.8; alpha = rho/2;")
    assert read(tmp_path, text, estimation=True, rho=0.7).alpha == 0.4


def test_a_shocks_size_can_be_free_in_any_file(tmp_path):
    found = read(tmp_path, GROWTH).match_moments(lambda s: {"std": s["z"].std()}, {"std": 0.05}, {"stderr e": (0, 1)})
    assert found.parameters["stderr e"] == pytest.approx(0.05 * 0.6, rel=0.02)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("", "has no `estimated_params`"),
        ("estimated_params; rh, 0.5; end;", "did you mean 'rho'"),
        ("estimated_params; rho, betta_pdf, 0.5, 0.1; end;", "did you mean 'beta_pdf'"),
        ("estimated_params; rho, beta_pdf, 0.5, 0.6; end;", "no beta prior"),
        ("estimated_params; rho, 0.5, 0, beta_pdf, 0.5, 0.1; end;", "syntax error"),
        ("estimated_params; corr c, k, 0.5; end;", "between measurement errors"),
        ("estimated_params; stderr k, 0.5, 0, 1; end;", "k has a measurement error, but is not in varobs"),
        ("estimated_params; rho, 0.5; end; estimation(datafile=x, prefilter=1);", "`prefilter` gives another"),
        ("estimated_params; rho, 0.5; end; observation_trends; c (1); end;", "`observation_trends` is not supported"),
    ],
)
def test_what_would_give_another_answer_is_refused(tmp_path, lines, message):
    with pytest.raises(ModelError, match=message):
        read(tmp_path, estimating(lines), estimation=True).estimate({"c": [0.4, 0.41]})


def test_the_command_names_a_missing_series_and_keeps_its_inputs(tmp_path):
    (data := tmp_path / "data.csv").write_text("date,dy,log_c\n1990Q1,1,2\n")
    assert "no column for the series log_n" in refusal(f"estimate {FOLDER}/cycle.mod --data {data}")
    assert "would overwrite" in refusal(f"estimate {FOLDER}/cycle.mod --data {data} --smoothed {data}")
    assert "LOWER:UPPER" in refusal(f"estimate {FOLDER}/cycle.mod --data {data} --free rho_z=0.5")
