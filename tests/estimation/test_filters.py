"""The filters against Kalman's likelihood, and against sums over a fine grid of states."""

from dataclasses import dataclass

import kalman
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import sparsegrid
from sparsegrid.solvers import (
    BellmanModel,
    Discrete,
    EquilibriumModel,
    MarkovChain,
    Normal,
    SolveWarning,
    Unknown,
)

pytestmark = pytest.mark.filterwarnings("error::sparsegrid.solvers.SolveWarning")
GROWTH = kalman.LogGrowth()


@pytest.fixture(scope="module")
def growth():
    return GROWTH.solve(verbose=False)


@pytest.mark.parametrize("method", [None, "gaussian"])
@pytest.mark.parametrize(
    "errors",
    [{"log_y": 0.01}, {"log_y": 0}, {"log_k": 1e-4}, {"log_y": 1e-3, "log_c": 1e-3, "z": 2e-3}],
    ids=["noisy", "exact", "predetermined", "more series than shocks"],
)
def test_a_linear_model_has_kalmans_likelihood_and_smoother(growth, errors, method):
    data = kalman.sample(GROWTH, errors, 60)
    for shift, series in enumerate(data.values()):
        series[20 + shift : 23 + shift] = np.nan
    found = growth.filter(data, errors, method=method)
    assert found.log_likelihood == pytest.approx(kalman.log_likelihood(GROWTH, data, errors), abs=1e-3)
    for name in ("log_k", "log_c", "e"):
        assert_allclose(found.smoothed[name], kalman.smoothed(GROWTH, data, errors, name), atol=2e-4)


@pytest.mark.parametrize(("method", "tolerance"), [(None, 2e-3), ("gaussian", 1e-6)])
def test_filtered_values_use_no_later_data(growth, method, tolerance):
    data = kalman.sample(GROWTH, errors := {"log_y": 0.02}, 30)
    exact = [kalman.smoothed(GROWTH, {"log_y": data["log_y"][: t + 1]}, errors, "z")[-1] for t in range(30)]
    assert_allclose(growth.filter(data, errors, method=method).filtered["z"], exact, atol=tolerance)


def test_the_sampling_error_is_the_spread_over_seeds(growth):
    data = kalman.sample(GROWTH, errors := {"log_y": 0.02}, 40)
    runs = [growth.filter(data, errors, method="bootstrap", particles=1024, seed=seed) for seed in range(20)]
    values, stated = [run.log_likelihood for run in runs], np.mean([run.sampling_error for run in runs])
    assert 0.6 < np.std(values) / stated < 1.5
    assert np.mean(values) == pytest.approx(kalman.log_likelihood(GROWTH, data, errors), abs=3 * stated / np.sqrt(20))


def test_paths_add_up_and_a_known_start_is_used(growth):
    errors = {"log_y": 0.01}
    paths = [kalman.sample(GROWTH, errors, 20, seed) for seed in (1, 2)]
    both = growth.filter({"log_y": np.array([path["log_y"] for path in paths])}, errors)
    assert both.log_likelihood == pytest.approx(sum(kalman.log_likelihood(GROWTH, path, errors) for path in paths))
    assert both.smoothed["path"].tolist() == [0] * 20 + [1] * 20
    first = {name: np.append(value, np.full(19, np.nan)) for name, value in (("log_k", -1.7), ("z", 0.03))}
    exact = kalman.log_likelihood(GROWTH, paths[0] | first, errors) - kalman.log_likelihood(GROWTH, first, {})
    for method in (None, "gaussian"):
        found = growth.filter(paths[0], errors, start={"log_k": -1.7, "z": 0.03}, method=method)
        assert found.log_likelihood == pytest.approx(exact, abs=1e-3)


@dataclass(frozen=True)
class Floored(EquilibriumModel):
    """A rate that cannot fall below zero. With `jumps`, a regime shifts it, and a rare event hits it."""

    jumps: bool = False

    def states(self):
        return {"z": (-12, 12)}

    def shocks(self):
        return {"e": Normal(1.0)} | ({"event": Discrete([0, -2], [0.9, 0.1])} if self.jumps else {})

    def markov(self):
        return MarkovChain([[0.9, 0.1], [0.3, 0.7]], shift=[0.3, -1]) if self.jumps else None

    def unknowns(self, s):
        return {"wanted": Unknown(1.0)}

    def derived(self, s, x):
        return {"rate": np.maximum(x.wanted, 0)}

    def transition(self, s, x, e):
        return {"z": 0.7 * s.z + e.e + (e.event + e.shift if self.jumps else 0)}

    def expected(self, s, x):
        return {"z": s.z}

    def equations(self, s, x, E):
        return {"wanted": x.wanted - 1 - s.z}


def on_a_grid(rates, error, jumps):
    """The log likelihood, and the filtered mean of z."""
    z = np.linspace(-12, 12, 801)
    chain, shifts, events = (
        ([[0.9, 0.1], [0.3, 0.7]], [0.3, -1], [(0, 0.9), (-2, 0.1)]) if jumps else ([[1]], [0], [(0, 1)])
    )
    steps = [sum(p * norm.pdf(z - 0.7 * z[:, None] - shift - event) for event, p in events) for shift in shifts]
    moves = np.block([[p * step * (z[1] - z[0]) for p, step in zip(row, steps, strict=True)] for row in chain])
    z = np.tile(z, len(chain))
    mass, total, means = np.full(len(z), 1 / len(z)), 0, []
    for rate in [None] * 50 + list(rates):
        mass = mass @ moves * (1 if rate is None else norm.pdf(rate, np.maximum(1 + z, 0), error))
        total, mass = total + (rate is not None) * np.log(mass.sum()), mass / mass.sum()
        means.append(mass @ z)
    return total, means[50:]


@pytest.mark.parametrize("jumps", [False, True])
def test_the_default_is_right_at_a_kink(jumps):
    solution = Floored(jumps).solve(level=2, verbose=False)
    rates = solution.simulate(40, seed=3, burn_in=20)["rate"] + 0.05 * np.random.default_rng(0).standard_normal(40)
    assert (rates < 0.1).sum() >= 5
    exact, means = on_a_grid(rates, 0.05, jumps)
    found = solution.filter({"rate": rates}, {"rate": 0.05}, sampling_error=0.15)
    assert found.sampling_error <= 0.15
    assert found.log_likelihood == pytest.approx(exact, abs=0.45)
    assert_allclose(found.filtered["z"], means, atol=0.25)
    if jumps:
        with pytest.raises(ValueError, match=r"Gaussian filter cannot be used: .* Markov chain"):
            solution.filter({"rate": rates}, {"rate": 0.05}, method="gaussian")
    else:
        assert abs(solution.filter({"rate": rates}, {"rate": 0.05}, method="gaussian").log_likelihood - exact) > 2


@dataclass(frozen=True)
class Crises(Floored):
    """The higher z is, the likelier a crisis, which lowers it."""

    def markov(self):
        return MarkovChain(shift=[0, -3])

    def markov_probabilities(self, s, x):
        return [1 / (1 + np.exp(s.z - 1)), 1 / (1 + np.exp(1 - s.z))]

    def transition(self, s, x, e):
        return {"z": 0.7 * s.z + e.e + e.shift}


def test_a_chain_may_depend_on_the_economy():
    solution = Crises().solve(level=2, verbose=False)
    z = solution.simulate(30, start={"z": 0.0}, markov_state=0)["z"]
    crisis, news = 1 / (1 + np.exp(1 - z[:-1])), z[1:] - 0.7 * z[:-1]
    found = solution.filter({"z": np.append(np.nan, z[1:])}, start={"z": 0.0})
    exact = np.log((1 - crisis) * norm.pdf(news) + crisis * norm.pdf(news + 3)).sum()
    assert found.log_likelihood == pytest.approx(exact, abs=0.01)


def test_data_beyond_the_box_are_told():
    solution = Floored().solve(level=2, bounds={"z": (-4, 4)}, verbose=False)
    with pytest.warns(SolveWarning, match="put z outside the region that was solved in 50%"):
        solution.filter({"rate": [1.0, 3.0, 6.0, 7.0]}, {"rate": 0.1})


def test_threads_and_files_change_nothing(tmp_path):
    solution, data = Floored(True).solve(level=2, verbose=False), {"rate": [1.0, 0.0, 2.5, 0.3]}
    solution.save(tmp_path / "floored.npz")
    found = []
    for threads, each in ((1, solution), (3, sparsegrid.load(tmp_path / "floored.npz"))):
        with sparsegrid.use_threads(threads):
            found.append(each.filter(data, {"rate": 0.1}, particles=1024).log_likelihood)
    assert found[0] == found[1]


@dataclass(frozen=True)
class Machine(BellmanModel):
    """It wears, and may be replaced, in each of eight periods."""

    def states(self):
        return {"wear": (0, 8)}

    def horizon(self):
        return 8

    def shocks(self):
        return {"use": Discrete([0, 1], [0.4, 0.6])}

    def choices(self):
        return ["keep", "replace"]

    def taste_scale(self):
        return 1.0

    def discount_factor(self, s):
        return 0.9

    def terminal_value(self, s):
        return 0.0

    def reward(self, s, x):
        return -0.6 * s.wear if s.choice == "keep" else -2.5

    def transition(self, s, x, e):
        return {"wear": np.minimum((s.wear if s.choice == "keep" else 0) + e.use, 8)}


def test_choices_have_a_likelihood_with_the_states_seen_or_hidden():
    wear, value, chances = np.arange(9), np.zeros(9), []
    keep = 0.4 * np.eye(9) + 0.6 * np.eye(9)[np.minimum(wear + 1, 8)]
    moves = np.array([keep, keep[[0] * 9]])
    for _ in range(8):
        worth = np.array([-0.6 * wear, np.full(9, -2.5)]) + 0.9 * moves @ value
        value = np.logaddexp(*worth)
        chances.insert(0, np.exp(worth - value))
    solution, choices, seen = (
        Machine().solve(level=4, verbose=False),
        [0, 0, 0, 1, 0, 0, 1, 0],
        [0, 1, 2, 2, 1, 2, 3, 0],
    )
    found = solution.filter({"period": np.arange(8), "wear": seen, "choice": np.array(["keep", "replace"])[choices]})
    assert found.log_likelihood == pytest.approx(np.log(np.array(chances)[range(8), choices, seen]).sum(), abs=1e-6)
    mass = np.eye(9)[0]
    for period, choice in enumerate(choices):
        mass = mass * chances[period][choice] @ moves[choice]
    hidden = solution.filter({"choice": choices}, start={"wear": 0}, sampling_error=0.02)
    assert hidden.log_likelihood == pytest.approx(np.log(mass.sum()), abs=0.06)


def test_a_sampling_error_that_stays_large_is_told(growth, monkeypatch):
    monkeypatch.setattr("sparsegrid.solvers.filtering.likelihood._MOST_MOVES", 10_000)
    with pytest.warns(SolveWarning, match="has a sampling error of"):
        growth.filter(kalman.sample(GROWTH, {"log_y": 1e-4}, 40), {"log_y": 1e-4}, method="bootstrap")
