"""Solutions at other parameters, against closed forms."""

import gc
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegrid as sg
from sparsegrid.solvers import (
    BellmanModel,
    EquilibriumModel,
    HJBModel,
    MarkovChain,
    ModelError,
    Normal,
    SolveWarning,
    State,
    Unknown,
    parameter,
    read_dynare,
)
from sparsegrid.solvers.again import correctors, watch
from sparsegrid.solvers.equilibrium import system

pytestmark = pytest.mark.filterwarnings("error::sparsegrid.solvers.SolveWarning")


@dataclass(frozen=True)
class Economy:
    """Brock and Mirman's: the share alpha beta of output is saved. The box follows the parameters."""

    alpha: float = parameter(0.3, above=0, below=1)
    beta: float = parameter(0.9, above=0, below=1)
    high: float = 1.1
    levels: int = 2

    def states(self):
        steady = (self.alpha * self.beta) ** (1 / (1 - self.alpha))
        return {"k": (0.5 * steady, 2 * steady)}

    def markov(self):
        return MarkovChain(np.full((self.levels,) * 2, 1 / self.levels), z=np.linspace(self.high, 0.9, self.levels))

    def saving(self, s):
        return {"c": Unknown(0.6 * s.z * s.k**self.alpha, lower=1e-6, upper=0.99 * s.z * s.k**self.alpha)}

    def transition(self, s, x, e):
        return {"k": s.z * s.k**self.alpha - x.c}

    def exact(self, k):
        return (1 - self.alpha * self.beta) * self.high * k**self.alpha


@dataclass(frozen=True)
class Euler(Economy, EquilibriumModel):
    def unknowns(self, s):
        return self.saving(s)

    def expected(self, s, x):
        return {"payoff": self.alpha * s.z * s.k ** (self.alpha - 1) / x.c}

    def equations(self, s, x, E):
        return {"c": 1 - self.beta * x.c * E.payoff}


@dataclass(frozen=True)
class Planner(Economy, BellmanModel):
    def discount_factor(self, s):
        return self.beta

    def controls(self, s):
        return self.saving(s)

    def reward(self, s, x):
        return np.log(x.c)


@dataclass(frozen=True)
class Mortal(Planner):
    def horizon(self):
        return 3

    def terminal_value(self, s):
        return self.alpha / (1 - self.alpha * self.beta) * np.log(s.k)


@dataclass(frozen=True)
class Continuous(HJBModel):
    """With risk aversion equal to the capital share, consumption is linear in capital."""

    alpha: float = 0.3
    beta: float = 0.9

    def states(self):
        return {"k": (0.02, 0.8)}

    def discount_rate(self, s):
        return 1 - self.beta

    def controls(self, s, dV):
        return {"c": dV.k ** (-1 / self.alpha)}

    def payoff(self, s, x):
        return x.c ** (1 - self.alpha) / (1 - self.alpha)

    def drift(self, s, x):
        return {"k": s.k**self.alpha - s.k - x.c}

    def guess(self, s):
        return s.k ** (1 - self.alpha)

    def increasing_states(self):
        return ["k"]

    def exact(self, k):
        return ((2 - self.beta) / self.alpha - 1) * k


@dataclass(frozen=True)
class Claim(EquilibriumModel):
    """Its price is a sum that is finite only if beta < 1."""

    beta: float = 0.9
    sigma: float = 0.1
    mean: float = 0.0

    def states(self):
        return {"z": State(guess=self.mean)}

    def shocks(self):
        return {"e": Normal(self.sigma)}

    def unknowns(self, s):
        return {"price": Unknown(5.0)}

    def transition(self, s, x, e):
        return {"z": self.mean + 0.5 * (s.z - self.mean) + e.e}

    def expected(self, s, x):
        return {"payoff": x.price + np.exp(s.z)}

    def equations(self, s, x, E):
        return {"price": x.price - self.beta * E.payoff}

    def exact(self, z):
        t = np.arange(1, 3000)
        return (self.beta**t * np.exp(self.mean + 0.5**t * (z - self.mean) + self.sigma**2 * (1 - 0.25**t) / 1.5)).sum()


K = np.array([[0.13], [0.17], [0.22]])


@pytest.fixture(scope="module", params=[Euler, Planner, Mortal, Continuous, "curves", "curves with a horizon"])
def solved(request):
    kind = {"curves": Planner, "curves with a horizon": Mortal}.get(request.param, request.param)
    curves = kind is not request.param
    return kind().solve(accuracy=1e-6 if kind is Euler else 1e-4, endogenous_points=curves, verbose=False)


@pytest.fixture(scope="module")
def euler():
    return Euler().solve(accuracy=1e-6, verbose=False)


def test_nearby_it_keeps_the_mesh_and_is_right(solved):
    moved = solved.at(beta=0.902, alpha=0.301)
    assert moved.member.family is solved.member.family and moved.points == solved.points
    assert moved.problem.parameters["beta"] == moved.model.beta == 0.902 and solved.model.beta == 0.9
    assert_allclose(moved(K)[:, -1], moved.model.exact(K[:, 0]), rtol=3 * solved.record.verdict.target)
    assert moved.accurate and moved.record.verdict.target == solved.record.verdict.target


def test_there_and_back_is_the_same_solution(solved):
    assert_allclose(solved.at()(K), solved(K), rtol=1e-9)
    assert_allclose(solved.at(beta=0.901).at(beta=0.9)(K), solved(K), rtol=1e-8)


def test_differences_are_smooth_and_agree_with_the_exact_slope(solved):
    model, slopes = solved.model, solved.sensitivity(K, ["alpha", "beta"])
    assert slopes.shape == (3, len(solved.output_names), 2)
    for index, name in enumerate(["alpha", "beta"]):
        value = getattr(model, name)
        exact = (replace(model, **{name: value + 1e-7}).exact(K[:, 0]) - model.exact(K[:, 0])) / 1e-7
        assert_allclose(slopes[:, -1, index], exact, rtol=5e-3)
        for step in (1e-4, 1e-7):
            assert_allclose((solved.at(**{name: value + step})(K) - solved(K)) / step, slopes[..., index], rtol=5e-3)


def test_earlier_calls_change_the_work_and_not_the_answer(solved):
    wanted = {"beta": 0.9012, "alpha": 0.3002}
    solved.at().member.family.forget()
    plain = solved.at(**wanted)
    solved.member.family.forget()
    for beta, alpha in np.random.default_rng(0).uniform([0.899, 0.299], [0.902, 0.301], (12, 2)):
        solved.at(beta=beta, alpha=alpha)
    predicted = solved.at(**wanted)
    assert predicted.iterations < plain.iterations or solved.problem.horizon or "endogenous_points" in solved.options
    assert_allclose(predicted(K), plain(K), rtol=1e-8)


def test_a_prediction_that_leads_nowhere_is_dropped(euler):
    first = euler.at(beta=0.901)
    trail = first.member.family.trail
    trail.clear()
    trail.add(first.problem.parameters, first.member.root._replace(values=first.member.root.values * 1e200))
    assert_allclose(euler.at(beta=0.901)(K), first(K), rtol=1e-9)
    trail.clear()


@dataclass(frozen=True)
class Capped(Euler):
    def saving(self, s):
        return {"c": Unknown(0.4, lower=np.minimum(0.32, 0.8 * s.z * s.k**self.alpha), upper=0.45)}

    def equations(self, s, x, E):
        return {"c": self.beta * x.c * E.payoff - 1}


def test_kept_slopes_of_the_points_find_the_same_root(monkeypatch):
    first, kept = Capped().solve(level=8, degree=1, verbose=False), []
    plain, stepped = first.at(beta=0.88), system.Chords.stepped
    first.member.family.forget()
    monkeypatch.setattr(system, "_LINKS_FOR_CHORDS", 0)
    monkeypatch.setattr(system.Chords, "stepped", lambda *given: kept.append(stepped(*given)) or kept[-1].copy())
    assert_allclose(first.at(beta=0.88).member.root.values, plain.member.root.values, atol=1e-10)
    assert np.isfinite(kept[-1]).mean() > 0.95


def test_an_estimate_of_the_error_serves_a_short_way_off(monkeypatch):
    first, calls, residual = Euler().solve(accuracy=1e-5, verbose=False), [], watch.Probes.residual
    first.at(beta=0.901)
    monkeypatch.setattr(watch.Probes, "residual", lambda *given: calls.append(1) or residual(*given))
    first.at(beta=0.90101)
    assert not calls
    first.at(beta=0.902)
    assert calls


def test_polishing_the_points_at_a_kink_finds_the_same_root(monkeypatch):
    first = Capped().solve(level=8, degree=1, verbose=False)
    plain = first.at(beta=0.89)
    first.member.family.trail.clear()
    monkeypatch.setattr(correctors, "_DEAR", 0)
    monkeypatch.setattr(correctors, "_few_worst", lambda misses: np.flatnonzero(misses > 1e-6))
    polished = first.at(beta=0.89)
    assert_allclose(polished.member.root.values, plain.member.root.values, atol=1e-10)
    assert polished.iterations < plain.iterations


def test_far_away_it_is_right(solved):
    moved = solved.at(beta=0.75, alpha=0.36)
    assert moved.accurate
    assert_allclose(moved(K)[:, -1], moved.model.exact(K[:, 0]), rtol=5 * solved.record.verdict.target)


def test_a_chains_values_count(euler):
    assert_allclose(euler.at(high=1.11)(K)[:, 0], Euler(high=1.11).exact(K[:, 0]), rtol=3e-6)


@pytest.mark.parametrize("changes", [{"sigma": 0.101}, {"sigma": 0.5}, {"mean": 2.0}])
def test_it_follows_an_economy_that_moves_away(changes):
    moved = Claim().solve(accuracy=1e-6, verbose=False).at(**changes)
    z = moved.model.mean + moved.model.sigma
    assert_allclose(moved([z]), moved.model.exact(z), rtol=3e-6)


def test_the_verdict_waits_until_it_is_asked_for(euler, monkeypatch):
    calls, judged = [], watch.judged
    monkeypatch.setattr(watch, "judged", lambda *given: calls.append(1) or judged(*given))
    moved = euler.at(beta=0.9005)
    moved(K), moved.simulate(10).moments()
    assert not calls
    assert moved.accurate and moved.accurate and len(calls) == 1


def test_a_named_grid_stays_and_so_do_bounds_that_were_given():
    first = Euler().solve(level=6, degree=3, bounds={"k": (0.05, 0.4)}, verbose=False)
    moved = first.at(beta=0.8)
    assert moved.accurate is None and moved.options == first.options
    assert moved.summary()["bounds"] == first.summary()["bounds"]
    assert_allclose(moved(K)[:, 0], moved.model.exact(K[:, 0]), rtol=1e-4)


def test_its_options_give_the_same_solution(euler):
    moved = euler.at(beta=0.905)
    assert_allclose(moved.model.solve(**moved.options, verbose=False)(K), moved(K), rtol=1e-6)


@pytest.mark.parametrize("kind", [Euler, Planner])
def test_without_room_for_a_jacobian_it_iterates(kind, monkeypatch):
    slopes = kind().solve(level=6, degree=3, verbose=False).sensitivity(K, "beta")
    monkeypatch.setattr(correctors, "fits", lambda *_: False)
    first = kind().solve(level=6, degree=3, verbose=False)
    assert_allclose(first.sensitivity(K, "beta")[:, 0], slopes[:, 0], rtol=1e-3)
    assert_allclose(first.at(beta=0.91)(K)[:, -1], kind(beta=0.91).exact(K[:, 0]), rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bta": 0.9}, "unknown parameter 'bta'; did you mean 'beta'"),
        ({"beta": 1.5}, "'beta' is 1.5; it must be above 0 and below 1"),
        ({"beta": np.nan}, "'beta' is nan"),
        ({"beta": "high"}, "must be a number"),
        ({"levels": 3}, "levels=3 changes the size of Euler: its Markov states would be 3, and are 2"),
    ],
)
def test_bad_parameters_are_named(euler, changes, message):
    with pytest.raises(ModelError, match=message):
        euler.at(**changes)


def test_a_derivative_needs_a_float(euler):
    with pytest.raises(ModelError, match="'levels' is 2; a derivative needs"):
        euler.sensitivity(K, ["levels"])


def test_a_root_that_is_no_price_is_refused():
    with pytest.warns(SolveWarning, match="indeterminate"), pytest.raises(ModelError, match="no solution of Claim"):
        Claim().solve(verbose=False).at(beta=1.05)


def test_a_calibration_with_no_solution_is_named():
    with pytest.raises(ModelError, match=r"no solution of Euler was found at high=-1\.0: "):
        Euler().solve(level=4, verbose=False).at(high=-1)


def test_a_solution_that_did_not_converge_is_no_start():
    with pytest.warns(SolveWarning):
        failed = Euler().solve(level=3, max_iterations=1, verbose=False)
    with pytest.raises(ValueError, match="did not converge"):
        failed.at(beta=0.91)


def test_a_loaded_solution_asks_for_its_model(euler, tmp_path):
    euler.at(beta=0.901).save(tmp_path / "moved.npz")
    loaded = sg.load(tmp_path / "moved.npz")
    assert loaded.accurate
    with pytest.raises(ValueError, match=r"solution.model = Euler\(...\)"):
        loaded.at(beta=0.902)
    loaded.model = Euler()
    with pytest.raises(ValueError, match=r"whose beta is 0\.901"):
        loaded.at(beta=0.902)
    loaded.model = Euler(beta=0.901)
    assert_allclose(loaded.at(beta=0.902)(K), euler.at(beta=0.902)(K), rtol=1e-8)


@pytest.mark.parametrize("options", [{"accuracy": 1e-6}, {"level": 5}])
def test_start_from_with_the_same_options_is_the_same(options):
    first = Euler().solve(**options, verbose=False)
    moved = Euler(beta=0.901).solve(**options, start_from=first, verbose=False)
    assert_allclose(moved(K), first.at(beta=0.901)(K), rtol=1e-10)


@dataclass(frozen=True)
class Calibrated(Euler):
    """It looks for the beta at which this share of output is consumed."""

    share: float = 0.72

    def outer_parameters(self):
        return ["beta"]

    def outer_loop(self, solve):
        from scipy.optimize import newton

        def miss(beta):
            return solve(replace(self, beta=beta))([0.17])[0] / (self.high * 0.17**self.alpha) - self.share

        return {"found": float(newton(miss, self.beta, tol=1e-9))}


def test_an_outer_loop_settles_to_many_digits_and_runs_again():
    solution = Calibrated().solve(accuracy=1e-6, verbose=False)
    assert solution.found == pytest.approx(0.28 / 0.3, rel=1e-5)
    assert solution.at(share=0.721).found == pytest.approx(0.279 / 0.3, rel=1e-5)
    assert solution.sensitivity([0.17], "share") == pytest.approx(1.1 * 0.17**0.3, rel=1e-3)


def test_what_a_mod_file_computes_from_a_parameter_changes_too(tmp_path):
    Path(path := tmp_path / "growth.mod").write_text("""
        var c k z; varexo e; parameters alpha beta lambda;
        alpha = 0.3; lambda = 0.05; beta = 1 / (1 + lambda);
        model;
        1 / c = beta * alpha * exp(z(+1)) * k^(alpha - 1) / c(+1);
        c + k = exp(z) * k(-1)^alpha;
        z = 0.8 * z(-1) + e;
        end;
        steady_state_model; z = 0; k = (alpha * beta)^(1 / (1 - alpha)); c = k^alpha - k; end;
        shocks; var e; stderr 0.02; end;
        stoch_simul;""")
    first = read_dynare(path).solve(verbose=False)
    for rate in (0.051, 0.5):
        moved = first.at(**{"lambda": rate}).at(alpha=0.301)
        path = moved.simulate(50)
        assert_allclose(path["k"] / (path["k"] + path["c"]), 0.301 / (1 + rate), rtol=3e-4)


def test_a_chain_of_calls_holds_no_memory(euler):
    solution, counts = euler, []
    for call in range(60):
        solution = solution.at(beta=0.9 + 1e-3 * np.sin(call))
        if call in (19, 59):
            gc.collect()
            counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 40
