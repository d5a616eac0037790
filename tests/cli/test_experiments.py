"""The command's tables are those of the Python calls."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import refusal, succeeds
from numpy.testing import assert_allclose

from sparsegrid.cli.loading import find_model
from sparsegrid.solvers import consumption_equivalent, stationary_distribution

MODEL = Path(__file__).parents[2] / "examples" / "consumption_saving.py"


@pytest.fixture
def solved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solutions = [find_model(str(MODEL))(r=r).solve(level=6, verbose=False) for r in (0.03, 0.02)]
    for solution, name in zip(solutions, ("high.npz", "low.npz"), strict=True):
        solution.save(name)
    return solutions


def table(text):
    return pd.read_csv(io.StringIO(succeeds(text)))


def test_each_table_and_figure(solved):
    high, low = solved
    Path("draws.csv").write_text("markov_state\n4\n0\n0\n0\n")
    Path("rates.csv").write_text("period,r\n0,0.02\n1,0.025\n")
    Path("states.csv").write_text("a,markov_state\n1,0\n2,3\n")
    given = table("simulate high.npz --shocks draws.csv --start a=0 --binding")
    assert_allclose(given["c"], high.simulate(markov_states=[4, 0, 0, 0], start=[0])["c"])
    assert given["a_next_at_lower"][0] == 0
    long, drawn = "simulate high.npz --burn-in 300 --paths 20", high.simulate(1000, paths=20, burn_in=300)
    found = table(f"{long} --moments --variables c --log --hp 100 --standard-errors")
    assert_allclose(found["std_se"], drawn.moments(["c"], log=True, hp=100, standard_errors=True)["std_se"])
    assert_allclose(table(f"{long} --correlations c --lags 1")["t+1"], drawn.cross_correlations("c", 1)["t+1"])
    assert_allclose(
        table(f"{long} --events a<0.1&c<1 --after 2")["c"],
        drawn.events((drawn["a"] < 0.1) & (drawn["c"] < 1), 4, 2)["c"],
    )
    assert "c_low" in table("simulate high.npz --impulse markov_state --size 0 --bands 0.9 --percent c")
    assert table("distribution high.npz --variables a")["gini"][0] == pytest.approx(
        stationary_distribution(high).gini("a")
    )
    assert_allclose(
        table("welfare high.npz c --discount 0.9 --states states.csv")["present_value"],
        high.present_value("c", 0.9)([1, 2], [0, 3]),
    )
    gain = consumption_equivalent(low, high, "c", risk_aversion=2, discount=0.95).mean()
    assert table("welfare low.npz c --against high.npz --risk-aversion 2 --discount 0.95")["mean_gain"][
        0
    ] == pytest.approx(gain)
    path = f"transition {MODEL} high.npz rates.csv --start-from low.npz"
    assert_allclose(table(path)["c"], high.transition_path({"r": np.array([0.02, 0.025])}, low).mean("c"))
    succeeds(f"{path} --out path.png")
    succeeds("plot high.npz --kind events --condition a<0.1 --compare low.npz --labels x y --out events.png")
    assert all(Path(name).stat().st_size > 10_000 for name in ("path.png", "events.png"))


def test_flags_that_would_have_no_effect_are_refused(solved):
    assert "add --moments or --correlations" in refusal("simulate high.npz --hp 1600")
    assert "is not understood" in refusal("simulate high.npz --events print(1)")
    assert "go together" in refusal("welfare high.npz c --risk-aversion 2")
    Path("rates.csv").write_text("rate\n0.02\n")
    assert "unknown parameter 'rate'" in refusal(f"transition {MODEL} high.npz rates.csv")
