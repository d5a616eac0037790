"""Markov chains whose probabilities depend on the economy, against a dense solver and closed forms."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegrid
from sparsegrid.solvers import (
    BellmanModel,
    EquilibriumModel,
    MarkovChain,
    ModelError,
    Normal,
    Unknown,
    stationary_distribution,
)

BETA, RETURN, INCOME, TOP = 0.95, 1.02, np.array([0.4, 1.0]), 3.0


def finding(effort):
    return 1 - 0.9 * np.exp(-effort)


@dataclass(frozen=True)
class Worker:
    """Effort finds a job. It is of some use to the employed too."""

    losing: float = 0.1

    def states(self):
        return {"a": (0, TOP)}

    def markov(self):
        return MarkovChain(income=INCOME, employed=[0, 1])

    def markov_probabilities(self, s, x):
        losing = self.losing * (1 - finding(x.effort))
        return [[1 - finding(x.effort), finding(x.effort)], [losing, 1 - losing]]

    def choose(self, s):
        return {"c": Unknown(s.income, lower=0.01, upper=RETURN * s.a + s.income), "effort": Unknown(0.5, lower=0)}

    def reward(self, s, x):
        return np.log(x.c) - x.effort**2 / 2

    def transition(self, s, x, e):
        return {"a": RETURN * s.a + s.income - x.c}


@dataclass(frozen=True)
class Search(Worker, BellmanModel):
    def controls(self, s):
        return self.choose(s)

    def discount_factor(self, s):
        return BETA


@dataclass(frozen=True)
class SearchConditions(Worker, EquilibriumModel):
    def unknowns(self, s):
        return {"value": Unknown(-2.0 + s.employed), **self.choose(s)}

    def expected(self, s, x):
        return {"marginal": 1 / x.c, "job": x.value * s.employed, "none": x.value * (1 - s.employed)}

    def equations(self, s, x, E):
        none = np.where(s.employed > 0, self.losing, 1) * (1 - finding(x.effort))
        return {
            "value": x.value - self.reward(s, x) - BETA * (E.job + E.none),
            "c": BETA * RETURN * E.marginal * x.c - 1,
            "effort": x.effort - BETA * none * (E.job / (1 - none) - E.none / none),
        }


@cache
def dense():
    """By endogenous points: the assets, and the value, consumption and effort (3, 2, points) there."""
    a = 1.5 * TOP * np.linspace(0, 1, 6000) ** 2
    cash, risk = RETURN * a + INCOME[:, None], 0.9 * np.array([[1], [Worker.losing]])
    c, value, effort = cash, np.log(cash), np.zeros_like(cash)
    for _ in range(400):
        for _ in range(2):  # effort, and all that follows, is a function of savings
            pull = BETA * risk * np.exp(-effort) * (value[1] - value[0])
            effort = effort - (effort - pull) / (1 + pull)
        none = risk * np.exp(-effort)
        spent = 1 / (BETA * RETURN * (none / c[0] + (1 - none) / c[1]))
        ahead = BETA * (none * value[0] + (1 - none) * value[1]) - effort**2 / 2
        saved = np.array([np.interp(cash[j], spent[j] + a, a) for j in (0, 1)])
        c = cash - saved
        value = np.log(c) + [np.interp(saved[j], a, ahead[j]) for j in (0, 1)]
    return a, np.array([value, c, [np.interp(saved[j], a, effort[j]) for j in (0, 1)]])


@cache
def solved(kind):
    return kind().solve(accuracy=3e-5, verbose=False)


both = pytest.mark.parametrize("kind", [Search, SearchConditions])


@both
def test_effort_finds_a_job_as_a_dense_solver_says(kind):
    solution, (a, exact), at = solved(kind), dense(), np.linspace(0, TOP, 301)
    assert solution.accurate
    for markov in (0, 1):
        errors = solution(at[:, None], markov).T / [np.interp(at, a, each[markov]) for each in exact] - 1
        assert np.abs(errors).mean(axis=1).max() < 1e-4


@both
def test_paths_and_the_distribution_follow_the_probabilities(kind):
    solution = solved(kind)
    paths, crowd = solution.simulate(200, paths=2000, burn_in=100), stationary_distribution(solution)
    idle = paths.markov_states[:, :-1] == 0
    assert_allclose(paths["employed"][:, 1:][idle].mean(), finding(paths["effort"][:, :-1][idle]).mean(), atol=0.01)
    assert_allclose([paths["employed"].mean(), paths["a"].mean()], [crowd.mean("employed"), crowd.mean("a")], rtol=0.01)
    assert solution.simulate(1, paths=2000)["employed"].mean() > 0.8  # not an even start
    assert solution.simulate(markov_states=[0, 0, 1, 0]).markov_states.tolist() == [0, 0, 1, 0]
    assert solution.errors().values.mean() < 1e-3


@both
def test_a_present_value_is_the_value(kind):
    solution, at = solved(kind), [[0.1], [1.0]]
    worth = solution.present_value(lambda v: np.log(v["c"]) - v["effort"] ** 2 / 2, discount=BETA)
    assert_allclose(worth(at, 0), solution(at, 0)[:, 0], rtol=1e-3)


@both
def test_a_transition_dates_the_probabilities(kind):
    solution = solved(kind)
    transition, later = solution.transition_path({"losing": np.repeat([0.3, 0.1], [3, 27])}), slice(1, 8)
    now = transition.distribution(0)
    moved = now.mean(lambda v: 1 - np.where(v["employed"] > 0, 0.3, 1) * (1 - finding(v["effort"])))
    assert_allclose(transition.mean("employed")[1], moved, rtol=1e-9)
    agents = transition.simulate(paths=20_000)
    assert_allclose(agents["employed"].mean(axis=0)[later], transition.mean("employed")[later], atol=0.01)
    assert_allclose(transition([0.5], 1, date=20), solution([0.5], 1), rtol=1e-3)


@both
def test_other_parameters_move_the_probabilities(kind):
    at, fresh = [[0.3], [2.0]], kind(losing=0.12).solve(verbose=False)
    assert_allclose(solved(kind).at(losing=0.12)(at, 1), fresh(at, 1), rtol=1e-3)


@both
def test_a_file_keeps_them(kind, tmp_path):
    solved(kind).save(tmp_path / "search.npz")
    paths = [each.simulate(200) for each in (solved(kind), sparsegrid.load(tmp_path / "search.npz"))]
    assert (paths[0].markov_states == paths[1].markov_states).all()


@both
def test_the_gpu_agrees(kind, any_gpu):
    cpu, gpu = (kind().solve(level=4, device=device, verbose=False) for device in ("cpu", "gpu"))
    assert_allclose(gpu([[0.3], [2.0]], 0), cpu([[0.3], [2.0]], 0), rtol=1e-4)


@dataclass(frozen=True)
class Crises(EquilibriumModel):
    """The risk of a crisis, which lasts for ever, is linear in debt. `risk` is that of one in two periods."""

    slope: float = 0.2
    missing: float = 0.0

    def states(self):
        return {"debt": (-1, 1)}

    def shocks(self):
        return {"e": Normal(0.05)}

    def markov(self):
        return MarkovChain(crisis=[0, 1])

    def markov_probabilities(self, s, x):
        p = np.where(s.crisis > 0, 1, 0.3 + self.slope * s.debt)
        return [1 - p - self.missing, p]

    def unknowns(self, s):
        return {"next": Unknown(0.5), "risk": Unknown(0.5), "calm": Unknown(0.0)}

    def transition(self, s, x, e):
        return {"debt": 0.5 * s.debt + e.e}

    def expected(self, s, x, s0, x0, e):
        return {"next": s.crisis, "risk": x.next, "calm": np.sqrt(s.crisis - s0.crisis)}  # NaN where it cannot happen

    def equations(self, s, x, E):
        return {"next": x.next - E.next, "risk": x.risk - E.risk, "calm": x.calm - E.calm}


def test_risk_that_rises_with_debt():
    solution, debt = Crises().solve(verbose=False), np.linspace(-1, 1, 7)
    p = 0.3 + 0.2 * debt
    assert_allclose(solution(debt[:, None], 0).T, [p, p + (1 - p) * (0.3 + 0.1 * debt), p], atol=1e-6)
    assert_allclose(solution([0.3], 1), [1, 1, 0], atol=1e-6)
    response = solution.impulse_response("e", 10, 2, paths=20_000, start=[0.0], markov_state=0)
    assert_allclose(response["crisis"], [0, 0.7 * 0.2 * 0.5], atol=0.01)
    with pytest.warns(match="outside"), pytest.raises(ModelError, match=r"in the simulation, .* debt=5"):
        solution.simulate(3, start=[5.0], markov_state=0)


class Lessons(BellmanModel):
    """Each lesson costs 0.3, and passes the exam with a probability that falls with age. Passing pays 1 at the end."""

    def states(self):
        return {"idle": (0, 1)}

    def markov(self):
        return MarkovChain(passed=[0, 1])

    def markov_probabilities(self, s, x):
        p = (0.8 - 0.3 * s.period) * (s.choice == "study")
        return [[1 - p, p], [0, 1]]

    def choices(self):
        return ["rest", "study"]

    def reward(self, s, x):
        return -0.3 * (s.choice == "study")

    def transition(self, s, x, e):
        return {"idle": 0.5}

    def horizon(self):
        return 3

    def terminal_value(self, s):
        return s.passed

    def discount_factor(self, s):
        return 1.0


def test_discrete_choices_under_a_horizon():
    solution = Lessons().solve(verbose=False)
    assert_allclose([solution([0.5], 0, period=t)[0] for t in range(3)], [0.54, 0.2, 0], atol=1e-9)
    paths = solution.simulate(3, paths=20_000, markov_state=0)
    assert_allclose(paths["passed"].mean(axis=0), [0, 0.8, 0.9], atol=0.01)


def changed(base, **methods):
    return type(base.__name__, (base,), methods)()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Crises(slope=0.5), "the probability of moving to Markov state 0 is 1.* at debt=-.*, Markov state 0"),
        (Crises(missing=0.1), "sum to 0.9 at debt="),
        (replace(Search(), losing=3), "with the guess, the probability .* at a=.*, Markov state 1"),
        (
            changed(
                Search,
                markov_probabilities=lambda _, s, x: [1 - x.effort, x.effort],
                reward=lambda _, s, x: np.log(x.c) - x.effort**2 / 4,
            ),
            "in the solution, the prob",
        ),
        (changed(Search, markov_probabilities=lambda _, s, x: [0.2, 0.3, 0.5]), r"has shape \(3,\); return 2 prob"),
        (changed(Search, markov_probabilities=lambda _, s, x: {"a": 1}), "is no list"),
        (changed(Search, markov_probabilities=BellmanModel.markov_probabilities), "this method is missing"),
        (changed(Search, markov=lambda _: MarkovChain(np.eye(2), income=INCOME)), "chain without a matrix"),
        (changed(Search, markov=lambda _: MarkovChain()), "needs a variable"),
    ],
)
def test_mistakes_are_named(model, message):
    with pytest.raises(ModelError, match=message):
        model.solve(verbose=False)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ModelError, match="depend on the economy"):
        Crises().linearize()
    with pytest.raises(ValueError, match="depends on the economy"):
        Crises().markov().stationary()
