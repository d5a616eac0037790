"""Moments and impulse responses of z' = mean + rho (z - mean) + e, against their closed forms."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.solvers import BellmanModel, Discrete, EquilibriumModel, MarkovChain, Normal, SolveWarning, Unknown
from sparsegrid.solvers.results import impulse

pytestmark = pytest.mark.filterwarnings("error")


@dataclass(frozen=True)
class Process:
    rho: float = 0.9
    mean: float = 0.0
    unit: float = 1.0
    reach: float = 6.0  # of the box, in long-run standard deviations
    two_point: bool = False
    periods: int | None = None

    @property
    def sigma(self):
        return self.unit * np.sqrt(max(1 - self.rho**2, 1e-6))

    def states(self):
        return {"z": (-self.reach * self.unit, (self.reach + 2 * self.mean + 8 * (self.mean > 0)) * self.unit)}

    def shocks(self):
        return {"e": Discrete([-self.sigma, self.sigma]) if self.two_point else Normal(self.sigma)}

    def transition(self, s, x, e):
        return {"z": self.rho * s.z + (1 - self.rho) * self.mean * self.unit + e.e}

    def derived(self, s, x):
        return {"cube": (s.z / self.unit - self.mean) ** 3, "tenth": 0.1}


@dataclass(frozen=True)
class Static(Process, EquilibriumModel):
    def unknowns(self, s):
        return {"x": Unknown(self.unit)}

    def expected(self, s, x):
        return {"x": x.x}

    def equations(self, s, x, E):
        return {"x": x.x - 2 * s.z}


@dataclass(frozen=True)
class Valued(Process, BellmanModel):
    def horizon(self):
        return self.periods

    def discount_factor(self, s):
        return 0.5

    def reward(self, s, x):
        return s.z


def solved(model):
    return model.solve(level=2, verbose=False)


@pytest.mark.parametrize(
    "model",
    [Static(), Static(0.9995, unit=1e-8), Valued(two_point=True), Valued(0.999, mean=2, unit=1e8)],
    ids=repr,
)
def test_an_impulse_starts_from_the_long_run(model):
    """With z of variance 1, a step h moves the mean of its cube by 3 h + h^3. At 0.9995, 500 periods give 40%."""
    response = solved(model).impulse_response("e", periods=6, paths=2000)
    step = model.sigma / model.unit * model.rho ** np.arange(6)
    assert_allclose(response["z"], step * model.unit, rtol=1e-6)
    # A shock of two values is then certain to be the higher, and so adds nothing to the variance.
    variance = 1 - step**2 * getattr(model, "two_point", False)
    assert_allclose(response["cube"], 3 * variance * step + step**3, rtol=0.12)


def test_a_random_walk_never_settles_and_says_so(monkeypatch):
    monkeypatch.setattr(impulse, "_LONGEST", 2000)
    solution = solved(Valued(rho=1))
    with pytest.warns(SolveWarning, match="have not settled: the distribution of z"):
        solution.impulse_response("e", paths=1)
    for where in ({"start": [2.0]}, {"start": {"z": 2}, "burn_in": 3}):
        assert_allclose(solution.impulse_response("e", periods=1, **where)["cube"], 12e-3, rtol=0.01)


def test_a_horizon_limits_the_response():
    solution = solved(Valued(periods=5))
    step = np.sqrt(0.19) * 0.9 ** np.arange(4)
    assert_allclose(solution.impulse_response("e")["z"], step)
    assert_allclose(solution.impulse_response("e", burn_in=2)["value"], step[:2] * [1.45, 1])
    with pytest.raises(ValueError, match="at most 4 periods"):
        solution.impulse_response("e", periods=5)


def test_the_response_to_a_markov_state_from_another():
    class Switching(Valued):
        def markov(self):
            return MarkovChain([[0.9, 0.1], [0.3, 0.7]], y=[0, 1])

    solution, decay = solved(Switching()), 0.6 ** np.arange(4)
    for first, chance in ((None, 0.25), (0, 0.1), (1, 0.7)):
        options = {"burn_in": 1} if first is None else {"markov_state": first}
        response = solution.impulse_response("markov_state", 1, 4, paths=20_000, **options)
        assert_allclose(response["y"], (1 - chance) * decay, atol=0.012)


def test_an_impulse_that_leaves_the_box_warns():
    with pytest.warns(SolveWarning, match="z is outside its bounds"):
        solved(Static(rho=0.0)).impulse_response("e", 5.0)


def test_moments_that_depend_on_the_start_warn():
    solution = solved(Valued(0.999, mean=2))  # paths begin at the box's centre, 4 standard deviations above the mean
    with pytest.warns(SolveWarning, match="not long-run moments: the mean of z"):
        solution.simulate(1000, paths=5).moments()
    moments = solution.simulate(2000, paths=200, burn_in=5000).moments()
    assert_allclose([moments["mean"][0], moments["std"][0]], [2, 1], atol=0.15)
    assert solution.simulate(1000, start=[6.0]).moments()["max"][0] >= 6


def test_a_constant_has_no_shape_and_a_simulation_pickles():
    simulation = pickle.loads(pickle.dumps(solved(Static()).simulate(777)))
    tenth = simulation.moments().to_pandas().set_index("variable").loc["tenth"]
    assert tenth["std"] == 0 and tenth[["skewness", "kurtosis", "autocorrelation"]].isna().all()
    assert np.isnan(simulation.correlations()["tenth"]).all()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Valued(), {"max_iterations": 1, "accelerate": False}, "did not converge"),
        (Valued(reach=1), {}, "box is too small"),
        (Valued(rho=1.5), {}, "explosive"),
    ],
)
def test_what_is_made_from_a_solution_warns_as_its_solve_did(model, options, message):
    with pytest.warns(SolveWarning) as solving:
        solution = model.solve(level=2, verbose=False, **options)
    with pytest.warns(SolveWarning) as simulating:
        solution.simulate(500)
    with pytest.warns(SolveWarning) as responding:
        solution.impulse_response("e", paths=50, burn_in=100)
    for caught in (solving, simulating, responding):
        assert any(message in str(each.message) and each.filename == __file__ for each in caught)


def test_a_variable_that_turns_nan_is_named():
    class Rooted(Static):
        def derived(self, s, x):
            return {"root": np.sqrt(s.z + 1)}

    with pytest.warns(SolveWarning, match=r"root is NaN in 1\d\.\d% of"):
        solved(Rooted()).simulate(20_000)
