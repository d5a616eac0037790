"""Given shocks, filters, events and responses, against the growth model's closed form and plain NumPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from closed_forms import LogGrowth
from households import Planner, Saver
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

import sparsegrid as sg
from sparsegrid.solvers import Unknown, read_dynare
from sparsegrid.solvers.dynare.report import summary

ALPHA, BETA, RHO, SIGMA = 0.36, 0.95, 0.9, 0.02
GROWTH = """
var c k z y; varexo e; parameters alpha beta;
alpha = 0.36; beta = 0.95;
model;
1/c = beta*alpha*y(+1)/k/c(+1);
y = exp(z)*k(-1)^alpha;
c + k = y;
z = 0.9*z(-1) + e;
end;
initval; k = 0.2; c = 0.35; y = 0.55; end;
shocks; var e; stderr 0.02; end;
stoch_simul(order=1, hp_filter=1600, loglinear) y c;
"""


@pytest.fixture(scope="module")
def growth():
    return LogGrowth().solve(level=3, basis="leja", log_scale=["k", "c"], tol=1e-12, verbose=False)


@pytest.fixture(scope="module")
def saver():
    return Saver().solve(level=7, verbose=False)


def exact_path(k, shocks):
    path = [(k, 0.0)]
    for e in shocks:
        k, z = path[-1]
        path.append((ALPHA * BETA * np.exp(z) * k**ALPHA, RHO * z + e))
    return np.array(path)


def autocovariance(lag, gain):
    """Of log output, which is an AR(2), through a filter of this power."""

    def spectrum(w):
        return SIGMA**2 / abs((1 - ALPHA * np.exp(1j * w)) * (1 - RHO * np.exp(1j * w))) ** 2

    return quad(lambda w: gain(w) * spectrum(w) * np.cos(lag * w), 0, np.pi)[0] / np.pi


def hp_power(w):
    return (1 - 1 / (1 + 6400 * (1 - np.cos(w)) ** 2)) ** 2


def test_given_shocks_in_every_form_follow_the_closed_form(growth, tmp_path):
    shocks = np.random.default_rng(0).normal(0, SIGMA, 30)
    frame = pd.DataFrame({"date": pd.period_range("1990Q1", periods=30, freq="Q").astype(str), "e": shocks})
    frame.to_csv(tmp_path / "e.csv", sep=";", decimal=",")
    growth.save(tmp_path / "s.npz")
    for given in ({"e": shocks}, {"e": shocks[:29]}, frame, frame["e"], tmp_path / "e.csv"):
        found = sg.load(tmp_path / "s.npz").simulate(30, start=[0.1, 0], shocks=given)
        assert_allclose(found.states, exact_path(0.1, shocks)[:30], atol=1e-10)
    both = growth.simulate(start=[0.1, 0], shocks={"e": [shocks, -shocks]})
    assert_allclose(both.states[1], exact_path(0.1, -shocks), atol=1e-10)
    assert_allclose(growth.simulate(5, start=[0.1, 0], shocks={}).states, exact_path(0.1, np.zeros(4)), atol=1e-10)
    drawn = growth.simulate(20, seed=3, paths=2)
    assert_array_equal(growth.simulate(20, shocks=drawn.shocks).states, drawn.states)
    assert_allclose(growth.step(drawn.states[0, :-1], shocks={"e": drawn.shocks["e"][0, :-1]}), drawn.states[0, 1:])


def test_given_markov_states_and_the_limit_that_binds(saver):
    found = saver.simulate(markov_states=[2] * 3 + [0] * 30, start=[1.0])
    assert_array_equal(found["e"], [1.5] * 3 + [0.5] * 30)
    assert_array_equal(saver.simulate(shocks={"e": found["e"]}, start=[1.0]).states, found.states)
    assert_allclose(saver.step(found)[:-1], found.states[1:])
    binds = saver.binding(found)
    assert not binds["a_next_at_upper"].any() and not binds["a_next_at_lower"][:4].any()
    assert_array_equal(binds["a_next_at_lower"], saver.resolve(found)[:, 0] == 0)
    assert binds["a_next_at_lower"][-10:].all()


def test_a_named_constraint_binds_where_the_bound_does(saver):
    @dataclass(frozen=True)
    class Constrained(Planner):
        def controls(self, s):
            return {"a_next": Unknown(0.9 * s.a + 0.01, upper=self.cash(s) - 1e-6)}

        def constraints(self, s, x):
            return {"limit": x.a_next >= 0}

    wealth = [0.0, 0.01, 1.0, 5.0]
    assert Constrained().solve(level=7, verbose=False).binding(wealth, 0)["limit"].tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert saver.binding(wealth, 0)["a_next_at_lower"].tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shocks": {"ee": np.zeros(5)}}, "unknown shock 'ee'; did you mean 'e'"),
        ({"shocks": {"e": np.zeros(3)}}, "e has 3 entries; give one for each of the 5 periods"),
        ({"shocks": {"e": [0, 0, np.nan, 0]}}, "not a finite number in entry 2"),
        ({"shocks": {"e": np.zeros((3, 5))}, "paths": 2}, "3 rows"),
        ({"shocks": np.zeros(5)}, "under its name"),
        ({"markov_states": [0, 1, 0, 0, 0]}, "Markov state is 1"),
        ({"other_shocks": "random"}, "give shocks too"),
    ],
)
def test_bad_series_are_refused(growth, options, message):
    with pytest.raises(ValueError, match=message):
        growth.simulate(5, **options)


def test_filtered_moments_match_the_spectrum(growth):
    found = growth.simulate(5000, paths=100, burn_in=200)
    for options, power in (
        ({"log": True}, lambda w: 1),
        ({"log": ["c"], "hp": 1600}, hp_power),
        ({"growth": True}, lambda w: 2 - 2 * np.cos(w)),
    ):
        table, variance = found.moments(["c"], **options, standard_errors=True), autocovariance(0, power)
        assert abs(table["std"][0] - variance**0.5) < 4 * table["std_se"][0] < 0.02 * table["std"][0]
        assert table["autocorrelation"][0] == pytest.approx(autocovariance(1, power) / variance, abs=0.005)
    table = found.cross_correlations("c", 2, ["k"], log=True, hp=1600)  # k is proportional to yesterday's c
    expected = [autocovariance(lag - 1, hp_power) / autocovariance(0, hp_power) for lag in range(-2, 3)]
    assert_allclose([table[name][0] for name in ("t-2", "t-1", "t", "t+1", "t+2")], expected, atol=0.006)
    with pytest.raises(ValueError, match="z has no logarithm"):
        found.moments(log=["z"])


@pytest.mark.parametrize("paths", [1, 40])
def test_the_standard_error_of_a_mean_is_that_of_an_autoregression(growth, paths):
    tables = (
        growth.simulate(20_000 // paths, s, paths=paths, burn_in=50).moments(["z"], standard_errors=True)
        for s in range(8)
    )
    assert np.mean([table["mean_se"] for table in tables]) == pytest.approx(SIGMA / (1 - RHO) / 20_000**0.5, rel=0.15)


def test_a_files_own_options_are_applied(tmp_path):
    (tmp_path / "growth.mod").write_text(GROWTH)
    model, expected = read_dynare(tmp_path / "growth.mod"), autocovariance(0, hp_power) ** 0.5
    assert summary(model.reading)["reported_std"]["y"] == pytest.approx(expected, rel=1e-6)
    model.solve(verbose=False).save(tmp_path / "s.npz")
    found = (solution := sg.load(tmp_path / "s.npz")).simulate(2000, paths=50, burn_in=100)
    assert found.moments()["variable"].tolist() == ["y", "c"]
    assert_allclose(found.moments()["std"], expected, rtol=0.02)
    assert found.moments(["k"], log=False, hp=0)["std"][0] == pytest.approx(found["k"].std())
    compared = solution.compare_linear(5, paths=50)
    assert_allclose([compared.moments["std"][0], compared.moments["linear_std"][0]], expected, rtol=1e-3)
    for table in (compared.responses["e"], compared.linear_responses["e"]):
        assert_allclose(table["c"][:2], [SIGMA, SIGMA * (RHO + ALPHA)], rtol=1e-3)


def test_events_are_the_windows_that_a_loop_finds(growth):
    found = growth.simulate(300, paths=4)
    low = found["z"] < -0.05
    onsets = [(p, t) for p in range(4) for t in range(2, 297) if low[p, t] and not low[p, t - 1]]
    events = found.events(lambda v: v["z"] < -0.05, 2, 3, onset=True)
    assert_array_equal(events.windows["c"], [found["c"][p, t - 2 : t + 4] for p, t in onsets])
    assert_allclose(events.table(0.5)["c_high"], np.quantile(events.windows["c"], 0.75, axis=0))
    assert found.events(low).frequency == low.mean() and events.periods.tolist() == [-2, -1, 0, 1, 2, 3]
    for condition, message in ((lambda v: v.z > 9, "in none of the 1,200"), ("z", "true or false"), ("x", "unknown")):
        with pytest.raises(ValueError, match=message):
            found.events(condition)


def test_a_response_in_percent_with_bands(growth):
    table = growth.impulse_response("e", 2, 6, start=[0.1, 0], percent=True, bands=0.9)
    in_logs = 2 * SIGMA * (RHO ** np.arange(1, 7) - ALPHA ** np.arange(1, 7)) / (RHO - ALPHA)
    assert_allclose(table["c"], 100 * np.expm1(in_logs), rtol=1e-8)
    assert_allclose(table["z_low"], 100 * 2 * SIGMA * RHO ** np.arange(6))
    assert table["c_high"][0] / table["c_low"][0] == pytest.approx(np.exp(2 * 1.645 * SIGMA), rel=0.01)


def test_figures_show_several_solutions_where_they_go(saver):
    both = {"label": "before", "compare": {"after": Saver(r=0.02).solve(level=7, verbose=False)}}
    figure = saver.plot("policy", variables=["c"], markov_labels={0: "poor", 2: "rich"}, names={"c": "Food"}, **both)
    assert [text.get_text() for text in figure.legends[0].texts] == [
        f"{whose}, {who}" for whose in ("before", "after") for who in ("poor", "rich")
    ]
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width
    wealth, eaten = figure.axes[0].lines[3].get_data()
    assert_allclose(eaten, both["compare"]["after"].derived(wealth, 2)["c"])
    assert figure.axes[0].get_ylabel() == "Food" and wealth[0] == 0 and 3 < wealth[-1] < 9
    assert saver.plot(region="box").axes[0].lines[0].get_xdata()[-1] == 12
    for kind, options in (("events", {"condition": lambda v: v.a < 0.01}), ("distribution", {}), ("lorenz", {})):
        figure = saver.plot(kind, **options, **both)
        assert len(figure.legends[0].texts) == 2 and all(panel.has_data() for panel in figure.axes)
    with pytest.raises(ValueError, match="a label for each of the 3"):
        saver.plot(markov_labels=["poor", "rich"])
    pyplot.close("all")
