"""With full depreciation and log utility, log k' = log(alpha beta) + z + alpha log k: all is in closed form."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from sparsegrid.models import OLG, Ramsey
from sparsegrid.solvers import SolveWarning
from sparsegrid.solvers.results.table import Table

STEADY = (0.36 * 0.95) ** (1 / 0.64)


@pytest.fixture(scope="module")
def solution():
    return Ramsey(delta=1, gamma=1).solve(level=7, degree=3, verbose=False)


def test_paths_follow_the_policy_and_repeat_by_seed(solution):
    paths = solution.simulate(50, seed=3, paths=4)
    assert paths["k"].shape == (4, 50) and paths["k"][0, 0] == pytest.approx(STEADY)
    assert_allclose(paths["k"][:, 1:], 0.342 * paths["output"][:, :-1], rtol=1e-5)
    assert_array_equal(paths.states, solution.simulate(50, seed=3, paths=4).states)


def test_moments(solution):
    simulation = solution.simulate(1000, paths=200, burn_in=100)
    z = simulation.moments().to_pandas().set_index("variable").loc["z"]
    assert_allclose(z[["std", "kurtosis", "autocorrelation"]], [0.02 / np.sqrt(0.19), 3, 0.9], rtol=0.03)
    assert simulation.correlations()["output"][simulation.names.index("consumption")] == pytest.approx(1)


def test_the_impulse_response(solution):
    response, t = solution.impulse_response("e", size=0.1, periods=12, paths=4000), np.arange(12)
    assert_allclose(response["z"], 0.002 * 0.9**t)
    assert_allclose(response["k"], STEADY * 0.002 * (0.9**t - 0.36**t) / (0.9 - 0.36), rtol=0.01, atol=1e-12)
    with pytest.raises(ValueError, match="unknown shock 'z'"):
        solution.impulse_response("z")


def test_the_response_to_a_markov_state():
    response = (
        OLG(ages=3)
        .solve(level=3, verbose=False)
        .impulse_response("markov_state", 1, periods=3, paths=20_000, burn_in=10)
    )
    assert_allclose(response["eta"], [0.05, 0, 0], atol=2e-3)
    assert response["capital"][0] == 0 < response["capital"][1]


def test_results_go_to_csv_and_pandas(solution, tmp_path):
    for result in (solution.simulate(5, paths=2), solution.errors(samples=10), solution.impulse_response("e", paths=2)):
        result.to_csv(tmp_path / "result.csv")
        back = pd.read_csv(tmp_path / "result.csv")
        pd.testing.assert_frame_equal(back, result.to_pandas(), rtol=1e-12, atol=0)
    assert_array_equal(solution(pd.DataFrame({"z": [0.01], "note": ["x"], "k": [0.2]})), solution([[0.2, 0.01]]))


def test_a_narrow_box_is_reported_and_can_be_fitted():
    model, narrow = Ramsey(), {"k": (3.7, 3.95)}
    with pytest.warns(SolveWarning, match=r"k is outside its bounds in \d\d\.\d% of the simulated periods"):
        solution = model.solve(level=6, bounds=narrow, verbose=False)
    with pytest.warns(SolveWarning, match="k is outside"):
        assert solution.simulate(10_000).outside["k"] > 0.3
    with pytest.warns(SolveWarning, match="k is outside"):
        assert "along a simulation" in repr(errors := solution.errors("simulation"))
    assert "from the box" in repr(solution.errors("box"))
    fitted = model.solve(bounds=narrow, fit_bounds=True, verbose=False)
    assert fitted.simulate(10_000, seed=5).outside["k"] < 0.002 and fitted.errors("simulation").mean < errors.mean - 0.5


@pytest.mark.parametrize("kind", ["policy", "grid", "errors", "convergence", "paths", "impulse"])
def test_every_axis_of_every_figure_is_labelled(solution, kind):
    figure = solution.plot(kind)
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    assert panels and all(axes.get_xlabel() and axes.get_ylabel() and axes.has_data() for axes in panels)
    pyplot.close(figure)


@pytest.mark.filterwarnings("error")
def test_figures_keep_to_a_rotated_region():
    rotated = Ramsey(delta=1, gamma=1).solve(level=5, basis="leja", region="linear", log_scale=["k"], verbose=False)
    figure = rotated.plot("policy", variables=["k_next"])
    for line in figure.axes[0].lines:
        k, z = line.get_xdata(), float(line.get_label().split("=")[1])
        assert_allclose(line.get_ydata(), 0.342 * np.exp(z) * k**0.36, rtol=1e-3)
        assert 1.02 < k.max() / k.min() < 1.4
    shown = rotated.plot("grid").axes[0].images[0].get_array()
    assert 0.1 < shown.mask.mean() < 0.9
    pyplot.close("all")


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("policy", {"x": "k", "at": {"k": 0.2}}, "cannot be held"),
        ("grid", {"variables": ["k_next", "output"]}, "shows one variable"),
        ("paths", {"x": "k"}, "unknown option 'x'"),
    ],
)
def test_an_option_that_a_figure_cannot_use_is_refused(solution, kind, options, message):
    with pytest.raises(ValueError, match=message):
        solution.plot(kind, **options)


def test_a_solution_shows_itself_in_a_notebook():
    shown = type("<b>", (Ramsey,), {})().solve(level=3, verbose=False)._repr_html_()
    assert "Solution of &lt;b&gt;" in shown and "13 points" in shown and "beta=0.95" in shown


def test_text_in_a_table_stays_text(tmp_path):
    table = Table({"<b>": ["=1+1", "<script>"], "x": [-1.0, 2.0]})
    table.to_csv(tmp_path / "t.csv")
    with pytest.raises(ValueError, match="end its name with"):
        table.to_csv(tmp_path / "t.xlsx")
    assert (tmp_path / "t.csv").read_text() == "<b>,x\n'=1+1,-1.0\n<script>,2.0\n"
    assert "<th>&lt;b&gt;</th>" in table._repr_html_() and "<td>&lt;script&gt;</td><td>2</td>" in table._repr_html_()
