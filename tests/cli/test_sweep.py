"""`sparsegrid sweep`, on the growth model with full depreciation, whose steady state is known."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from processes import COMMAND, output_of, run

import sparsegrid as sg
from sparsegrid.cli import main

MODEL = ["sweep", "ramsey", "--set", "delta=1", "--set", "gamma=1", "--set", "sigma=0", "--periods", "5"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def sweep(capsys):
    def call(*flags):
        status = main([*MODEL, "--accuracy", "1e-6", *flags])
        out, err = capsys.readouterr()
        return status, pd.read_csv(io.StringIO(out)) if out else None, err

    return call


def test_every_combination_has_a_row(sweep):
    status, table, progress = sweep("--vary", "beta=0.9:0.96:3", "--vary", "alpha=0.3,0.4", "--judge", "--save", "all")
    assert status == 0 and list(table.beta) == [0.9, 0.9, 0.93, 0.93, 0.96, 0.96] and "6 of 6" in progress
    assert_allclose(table.k_mean, (table.alpha * table.beta) ** (1 / (1 - table.alpha)), rtol=1e-5)
    assert (table.true_error <= 1e-6).all() and sg.load("all/beta=0.9,alpha=0.4.npz").problem.parameters["alpha"] == 0.4


def test_it_survives_a_value_that_fails(sweep):
    status, table, _ = sweep("--vary", "beta=0.9,1.5,0.95")
    assert status == 1 and list(table.outcome) == ["solved", "failed", "solved"] and "below 1" in table.note[1]


def test_values_may_change_the_models_size(sweep):
    status, table, _ = sweep("--vary", "sigma=0,0.01")
    assert status == 0 and list(table.z_std.isna()) == [True, False]


def test_it_resumes_only_the_same_sweep(sweep):
    flags = "--vary", "beta=0.9,0.92,1.5,0.94", "--checkpoint", "rows"
    assert len(sweep(*flags, "--part", "0/2")[1]) == 2
    _, table, progress = sweep(*flags)
    assert "holds 2 of 4" in progress and "beta=0.9:" not in progress and len(table) == 4
    assert "resuming" not in sweep(*flags, "--set", "alpha=0.3")[2]


def test_ranks_share_the_values_and_give_the_same_table(tmp_path):
    flags = [*COMMAND, *MODEL, "--vary", "beta=0.9:0.96:3", "--quiet"]
    assert output_of(run(flags, tmp_path, 2)) == output_of(run(flags, tmp_path))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--vary", "bta=0.9,0.95"], "did you mean 'beta'"),
        (["--vary", "beta=0.9:0.95"], "FIRST:LAST:COUNT"),
        (["--vary", "beta=0.9:0.95:1"], "FIRST:LAST:COUNT"),
        (["--vary", "beta=0.9,0.95", "--part", "2/2"], "I from 0 to N - 1"),
        (["--vary", "beta=0.9,0.95", "--variables", "kk"], "kk"),
        (["--vary", "beta=0.9,0.95", "--effort", "-1"], "effort"),
        (["--vary", "beta=0.9,0.95", "--out", "table.xlsx"], ".csv"),
    ],
)
def test_bad_input_is_named(sweep, flags, message):
    status, _, said = sweep(*flags)
    assert status == 2 and message in said
