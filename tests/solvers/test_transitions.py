"""Transitions and paths that clear markets, against closed forms and a dense solver."""

import json
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from closed_forms import LogGrowth
from households import Planner, Saver, back, forward, settled
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import sparsegrid as sg
from sparsegrid.solvers import (
    BellmanModel,
    HJBModel,
    MarkovChain,
    Normal,
    NotSettled,
    State,
    Unknown,
    clear_path,
    read_dynare,
    stationary_distribution,
)
from sparsegrid.solvers.results.transitions.endogenous import Endogenous

FADING = 0.8 ** np.arange(15)
BETAS = 0.95 - 0.2 * FADING
GRID = {"level": 9, "degree": 2, "verbose": False}


def saving_rates(betas, alpha=0.36, last=0.95):
    """Under log utility and full depreciation, rate / (1 - rate) = alpha beta / (1 - tomorrow's rate)."""
    rates = [alpha * last]
    for beta in betas[::-1]:
        rates.insert(0, alpha * beta / (1 - rates[0] + alpha * beta))
    return np.array(rates[:-1])


@dataclass(frozen=True)
class Growth(BellmanModel):
    beta: float = 0.95
    sigma: float = 0.0
    technology: float = 1.0

    def states(self):
        return {"y": (0.2, 1.2)}

    def shocks(self):
        return {"e": Normal(self.sigma)}

    def discount_factor(self, s):
        return self.beta

    def controls(self, s):
        return {"c": Unknown(0.6 * s.y, lower=1e-3, upper=0.99 * s.y)}

    def reward(self, s, x):
        return np.log(x.c)

    def transition(self, s, x, e):
        return {"y": self.technology * np.exp(e.e) * (s.y - x.c) ** 0.36}


@dataclass(frozen=True)
class Branching(Saver):
    """Its code cannot be traced with parameters as inputs."""

    def cash(self, s):
        paid = math.exp(math.log(self.wage)) * s.e
        return (1 + self.r) * s.a + (paid + self.transfer if self.transfer > 0 else paid)


@dataclass(frozen=True)
class WithMultiplier(Saver):
    def unknowns(self, s):
        return {"a_next": Unknown(0.9 * s.a, upper=self.cash(s) - 1e-6), "mu": Unknown(0.0, lower=0)}

    def equations(self, s, x, E):
        return {"a_next": super().equations(s, x, E)["a_next"] - x.mu, "mu": x.a_next - self.limit}


@pytest.mark.parametrize(
    ("kind", "is_fast"), [(Saver, True), (Planner, True), (Branching, True), (WithMultiplier, False)]
)
def test_a_saver_under_dated_prices_and_limits_matches_a_dense_solver(kind, is_fast):
    dated = {
        "r": 0.01 + 0.03 * FADING,
        "wage": 1 + 0.3 * FADING,
        "transfer": 0.2 * (FADING > 0.5),
        "limit": 0.1 * FADING,
    }
    a, models = 12 * np.linspace(0, 1, 1200) ** 2, [kind(**{n: v[t] for n, v in dated.items()}) for t in range(15)]
    (c, mass), policies, expected = settled(kind(), a), [], []
    for today, tomorrow in reversed(list(zip(models, [*models[1:], kind()], strict=True))):
        policies.insert(0, back(today, tomorrow, a, c))
        c = policies[0][1]
    for model, (saving, c) in zip(models, policies, strict=True):
        expected.append([(mass * a).sum(), (mass * c).sum()])
        mass = forward(model, a, saving, mass)
    path = kind().solve(**GRID).transition_path(dated)
    assert isinstance(path._policies, Endogenous) == is_fast
    assert_allclose(np.transpose([path.mean("a"), path.mean("c")]), expected, rtol=1e-3)
    assert_allclose(path.simulate(paths=5000)["a"].mean(axis=0), path.mean("a"), rtol=0.03)


def test_a_chain_that_changes_with_time():
    @dataclass(frozen=True)
    class Jobs(Saver):
        finding: float = 0.5

        def markov(self):
            return MarkovChain([[1 - self.finding, self.finding], [0.1, 0.9]], e=[0.5 * self.wage, 1])

    finding, employed = 0.5 - 0.3 * FADING, [5 / 6]
    for rate in finding[:-1]:
        employed.append(0.9 * employed[-1] + rate * (1 - employed[-1]))
    path = Jobs().solve(**GRID).transition_path({"finding": finding, "wage": 1.2})
    assert_allclose(path.mean("e"), 0.6 + 0.4 * np.array(employed))


@pytest.mark.parametrize("sigma", [0, 0.05])
def test_growth_under_dated_patience_technology_and_risk(sigma):
    solution, rates, technology = Growth(sigma=sigma).solve(**GRID), saving_rates(BETAS), 1 + 0.5 * FADING
    dated = {"beta": BETAS, "technology": technology} | ({"sigma": sigma * (1 + FADING)} if sigma else {})
    path = solution.transition_path(dated, start=None if sigma else [0.3])
    assert isinstance(path._policies, Endogenous)
    logs = path.mean(lambda v: np.log(v.y))
    assert_allclose(logs[1:], np.log(technology * rates**0.36)[:-1] + 0.36 * logs[:-1], atol=2e-4)
    assert_allclose(path.mean(lambda v: v.c / v.y), 1 - rates, rtol=2e-4)
    if sigma:
        spread = path.distribution(1).std(lambda v: np.log(v.y))
        assert spread == pytest.approx(sigma * np.sqrt(4 + 0.36**2 / (1 - 0.36**2)), rel=0.01)
    else:
        values, utility = path.mean("value"), np.log(path.mean("c"))
        assert_allclose(values[:-1], utility[:-1] + BETAS[:-1] * values[1:], atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"log_scale": ["k", "c"]}, {"level": 8, "interpolate": "expectation", "log_scale": ["k"]}]
)
def test_two_states_under_given_shocks(options):
    solution = LogGrowth().solve(**{"level": 3, "basis": "leja", "tol": 1e-11, "verbose": False} | options)
    found = solution.transition_path({"beta": BETAS}, start=[0.2, 0]).simulate(shocks={"e": 0.01 * FADING})
    output = np.exp(found["z"]) * found["k"] ** 0.36
    assert_allclose(found["c"] / output, 1 - saving_rates(BETAS), rtol=1e-5 if "interpolate" in options else 1e-8)
    assert_allclose(found["k"][1:], (output - found["c"])[:-1])
    assert found["z"][2] == pytest.approx(0.9 * 0.01 + 0.008)


def test_a_dynare_file_and_a_loaded_solution(tmp_path):
    (tmp_path / "g.mod").write_text("""
        var c k z; varexo e; parameters beta push; beta = 0.95; push = 0;
        model; 1/c = beta*0.36*exp(z(+1))*k^(-0.64)/c(+1); c + k = exp(z)*k(-1)^0.36;
        z = 0.9*z(-1) + push + e; end;
        initval; k = 0.2; c = 0.35; end; shocks; var e; stderr 0.03; end; stoch_simul;""")
    read_dynare(tmp_path / "g.mod").solve(accuracy=1e-7, verbose=False).save(tmp_path / "s.npz")
    loaded, betas = sg.load(tmp_path / "s.npz"), np.array([0.93, 0.93, 0.94, 0.96])
    for model, message in ((None, "solution.model = g"), (read_dynare(tmp_path / "g.mod", beta=0.9), "beta is 0.95")):
        loaded.model = model
        with pytest.raises(ValueError, match=message):
            loaded.transition_path({"beta": betas})
    loaded.model = read_dynare(tmp_path / "g.mod")
    found = loaded.transition_path({"beta": betas}, start={"k_lag": 0.19}).simulate()
    assert_allclose(found["k"] / (found["k"] + found["c"]), saving_rates(betas), rtol=1e-5)
    found = loaded.transition_path({"push": [0, 0.01, 0.02]}, start={"k_lag": 0.19}).simulate(shocks={})
    assert_allclose(found["z"], [0, 0.01, 0.029], atol=1e-12)


def test_continuous_time_under_dated_patience_and_returns():
    @dataclass(frozen=True)
    class Rentier(HJBModel):
        """With log utility, wealth over consumption is the discounted length of the future."""

        rho: float = 0.05
        r: float = 0.05

        def states(self):
            return {"a": State(0.01, 100, scale="log")}

        def discount_rate(self, s):
            return self.rho

        def controls(self, s, dV):
            return {"c": 1 / dV.a}

        def payoff(self, s, x):
            return np.log(x.c)

        def drift(self, s, x):
            return {"a": self.r * s.a - x.c}

        def guess(self, s):
            return np.log(0.05 * s.a) / 0.05

        def increasing_states(self):
            return ["a"]

        def time_step(self):
            return 1.0

    rho, r, lengths = 0.05 + 0.1 * FADING, 0.05 + 0.05 * FADING, [20.0]
    for each in rho[::-1]:
        lengths.insert(0, 1 / each + (lengths[0] - 1 / each) * np.exp(-each))
    path = Rentier().solve(level=9, verbose=False).transition_path({"rho": rho, "r": r}, start=[1.0])
    wealth = np.exp(np.cumsum([0, *(r - rho)[:-1]])) * lengths[:-1] / lengths[0]
    assert_allclose([path.mean("a"), path.mean("c")], [wealth, wealth / lengths[:-1]], rtol=2e-3)


def test_overlapping_cohorts():
    @dataclass(frozen=True)
    class Mortal(Growth):
        def horizon(self):
            return 3

        def terminal_value(self, s):
            return np.log(s.y)

    solution, betas = Mortal().solve(level=7, degree=3, verbose=False), BETAS[:5]
    path = solution.transition_path({"beta": betas}, start=stationary_distribution(solution, start=[0.5]))
    weight = 1 + 0.36 * betas[2] * (1 + 0.36 * betas[3])  # on log y at age 1, for those born at date 1
    eaten = 1 / (1 + 0.36 * betas[1] * weight)
    assert path([0.5], date=1, period=0)[1] == pytest.approx(0.5 * eaten, rel=1e-4)
    assert path.distribution(2).cohort(1).mean("y") == pytest.approx((0.5 * (1 - eaten)) ** 0.36, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"basis": b, "degree": d, "level": 4} for b, d in (("boundary", 1), ("boundary", 3), ("modified", 2))]
    + [{"basis": "smolyak", "level": 3}, {"basis": "leja", "level": 4, "region": "linear", "log_scale": ["k", "c"]}],
)
def test_a_model_that_calls_a_solution_gets_its_values(options):
    solution = LogGrowth().solve(**options, verbose=False)
    calling = type("Calling", (LogGrowth,), {"derived": lambda self, s, x: {"other": solution(s)[0]}})()
    states = np.random.default_rng(0).uniform([0.03, -0.25], [0.55, 0.25], (200, 2))
    found = calling._specify().tapes["derived"].evaluate(state=states, markov=[0], unknown=[0])["value"]
    assert_allclose(found, solution.problem.evaluate(solution.pieces, states, 0), rtol=1e-9)


def test_a_solution_as_the_terminal_value_leaves_the_policy_as_it_is():
    final = Planner().solve(level=6, degree=2, verbose=False)
    methods = {"horizon": lambda self: 2, "terminal_value": lambda self, s: final({"a": s.a}, s.markov_state)[0]}
    short = type("Short", (Planner,), methods)().solve(level=6, degree=2, verbose=False)
    assert_allclose(short([1.5, 6.0], 2, period=0), final([1.5, 6.0], 2), rtol=1e-4)


@pytest.mark.parametrize(
    ("dated", "message"),
    [
        ({"rr": FADING}, "unknown parameter 'rr'; did you mean 'r'"),
        ({"r": FADING, "wage": FADING[1:]}, "r has 15, wage has 14"),
        ({"beta": [0.9, 1.2, 0.9]}, "period 1 of the transition: parameter 'beta' is 1.2"),
        ({"earnings": FADING}, "one value of earnings for each period"),
        ({"transfer": [-5.0, 0.0]}, "period 0 of the transition cannot be solved"),
    ],
)
def test_bad_paths_are_refused(dated, message):
    with pytest.raises(ValueError, match=message):
        Saver().solve(level=5, verbose=False).transition_path(dated)


def test_several_markets_in_any_shape_and_without_a_pattern():
    target, mixing = np.array([1 + FADING, 1e4 * (2 - FADING)]), np.random.default_rng(0).normal(size=(15, 15))

    def excess(paths):
        first, second = paths[0] / target[0], paths[1] / target[1]
        return [np.cumsum(np.log(first)) + second - 1, 1e-6 * (second**3 - first)]

    guess = target[:, -1:] * np.ones(15)
    assert_allclose(clear_path(excess, guess), target, rtol=1e-6)
    assert_allclose(clear_path(lambda x: np.transpose(excess(x.T)), guess.T), target.T, rtol=1e-6)
    assert_allclose(
        clear_path(lambda x: excess([x["r"], x["w"]]), {"r": guess[0], "w": guess[1]})["w"], target[1], 1e-6
    )
    assert_allclose(clear_path(lambda x: mixing @ (np.exp(x) - target[0]), np.zeros(15)), np.log(target[0]), atol=1e-6)
    with pytest.raises(NotSettled, match=r"no path clears the market.*the excess is 1 in period 3"):
        clear_path(lambda x: np.where(np.arange(15) == 3, 1, x - FADING), np.ones(15))
    with pytest.raises(ValueError, match=r"shape \(14,\), and the guess \(15,\)"):
        clear_path(np.diff, np.ones(15))


@pytest.mark.parametrize("kind", [Saver, Planner])
def test_aiyagaris_tax_reform(shared, kind):
    data = json.loads((shared / "data" / "aiyagari.json").read_text())
    model = kind(beta=0.96, gamma=data["risk_aversion"], top=200, earnings=data["earnings"], matrix=data["matrix"])
    grid = {"level": 8, "degree": 3, "log_scale": {"a": -0.5}, "tol": 1e-8, "verbose": False}

    def prices(capital, tax):
        r = 0.36 * capital**-0.64 - 0.08
        return {"r": (1 - tax) * r, "wage": 0.64 * capital**0.36, "transfer": tax * r * capital}

    def equilibrium(tax):
        found = [None]

        def excess(capital):
            found[0] = replace(model, **prices(capital, tax)).solve(**grid, start_from=found[0])
            return stationary_distribution(found[0]).mean("a") - capital

        return brentq(excess, 7.1, 8.1, xtol=1e-5), found[0]

    (before, old), (after, new), calls = equilibrium(0), equilibrium(data["tax"]), []
    start = stationary_distribution(old)
    assert_allclose([before, after], [data["before"]["capital"], data["after"]["capital"]], rtol=1e-4)
    assert_allclose(
        [start.gini("a"), start.at_limit("a")], [data["before"][n] for n in ("gini", "share_at_limit")], atol=5e-4
    )

    def excess(capital):
        calls.append(capital)
        return new.transition_path(prices(capital, data["tax"]), start=start).mean("a") - capital

    path = clear_path(excess, np.full(300, after))
    assert_allclose(path[: len(data["capital_path"])], data["capital_path"], rtol=1e-4)
    assert len(calls) < 10 and (calls[-1] == path).all()
