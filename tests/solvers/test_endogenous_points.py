"""Endogenous grid points, against dense solvers and closed forms that share no code with them."""

from dataclasses import dataclass

import numpy as np
import pytest
from households import Planner, Saver, settled
from numpy.testing import assert_allclose, assert_array_equal

import sparsegrid as sg
from sparsegrid import files
from sparsegrid.solvers import BellmanModel, MarkovChain, ModelError, Normal, Unknown, stationary_distribution
from sparsegrid.solvers.endogenous import checks

pytestmark = pytest.mark.filterwarnings("error::sparsegrid.solvers.SolveWarning")

ASSETS = 12 * np.linspace(0, 1, 4000) ** 2
CHAIN, INCOMES = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([1.0, 0.4])


def solved(model, **options):
    return model.solve(endogenous_points=True, verbose=False, **options)


@pytest.fixture(scope="module")
def dense():
    return settled(Saver(), ASSETS)


@pytest.fixture(scope="module")
def planner():
    return Planner().solve(accuracy=1e-5, verbose=False)


class WithMultiplier(Saver):
    def unknowns(self, s):
        return {"a_next": Unknown(0.9 * s.a), "mu": Unknown(0.0, lower=0)}

    def equations(self, s, x, E):
        return {"a_next": (self.cash(s) - x.a_next) ** -2 - self.beta * E.marginal - x.mu, "mu": x.a_next}


class WithBudget(Planner):
    def controls(self, s):
        return {"spent": Unknown(s.e, lower=1e-6), "a_next": Unknown(0.9 * s.a, lower=0)}

    def constraints(self, s, x):
        return {"budget": x.spent + x.a_next == self.cash(s)}

    def reward(self, s, x):
        return -1 / x.spent


class WithRatio(Saver):
    def expected(self, s, x, s0, x0, e):
        return {"marginal": (1 + self.r) * ((self.cash(s) - x.a_next) / (self.cash(s0) - x0.a_next)) ** -2}

    def equations(self, s, x, E):
        return {"a_next": 1 - self.beta * E.marginal}


class Recursive(Saver):
    """Epstein and Zin's utility, with a risk aversion at which it is the usual one."""

    def unknowns(self, s):
        return super().unknowns(s) | {"v": Unknown(1.0, lower=1e-6)}

    def expected(self, s, x):
        return super().expected(s, x) | {"v": 1 / x.v}

    def equations(self, s, x, E):
        return super().equations(s, x, E) | {"v": x.v - 1 / (0.05 / (self.cash(s) - x.a_next) + self.beta * E.v)}


@pytest.mark.parametrize("kind", [Saver, Planner, WithMultiplier, WithBudget, WithRatio, Recursive])
def test_each_way_of_writing_a_saver_is_found_and_knows_its_error(kind, dense):
    solution, a = kind().solve(verbose=False), np.linspace(0, 12, 500)
    found = np.array([solution.derived(a, state)["c"] for state in range(3)])
    error = np.abs(found / [np.interp(a, ASSETS, c) for c in dense[0]] - 1).mean()
    assert solution.options["endogenous_points"] and solution.accurate and error < 3 * solution.record.verdict.error
    saved = solution([0.0], 0)[solution.output_names.index("a_next")]
    assert saved == pytest.approx(0, abs=1e-12)
    if kind is WithMultiplier:
        assert solution([0.0], 0)[1] > 0 and solution([3.0], 0)[1] == 0


@dataclass(frozen=True)
class Household(BellmanModel):
    """Each variant gives its reward by the assets that are kept, for the brute force too."""

    periods: int | None = 6
    least: float = 0.0

    def states(self):
        return {"a": (self.least, 6)}

    def markov(self):
        return MarkovChain(CHAIN, y=INCOMES)

    def horizon(self):
        return self.periods

    def discount_factor(self, s):
        return 0.85

    def cash(self, a, y, choice=None):
        return 1.1 * a + y

    def utility(self, c, choice=None):
        return np.log(c)

    def controls(self, s):
        cash = self.cash(s.a, s.y, s.choice if self.choices() else None)
        return {"c": Unknown((cash - self.least) / 2, lower=1e-8, upper=cash - self.least)}

    def reward(self, s, x):
        return self.utility(x.c, s.choice if self.choices() else None)

    def transition(self, s, x, e):
        return {"a": self.cash(s.a, s.y, s.choice if self.choices() else None) - x.c}

    def brute_force(self):
        """The value on a dense grid, in the first period."""
        a = self.least + np.r_[0:1:0.004, 1:9:0.0125]
        value, rewards = np.zeros((2, len(a))), []
        for choice in self.choices() or [None]:
            c = self.cash(a, INCOMES[:, None], choice)[:, :, None] - a
            rewards.append(np.where(c > 0, self.utility(np.abs(c) + 1e-300, choice), -np.inf))
        for _ in range(self.periods or 70):
            each = np.array([(reward + 0.85 * (CHAIN @ value)[:, None]).max(axis=2) for reward in rewards])
            scale = self.taste_scale()
            value = scale * np.logaddexp(*each / scale) if scale else each.max(axis=0)
        return a[a < 6], value[:, a < 6]


class DearCredit(Household):
    def cash(self, a, y, choice=None):
        return np.where(a < 0, 1.25, 1.05) * a + y


class Worker(Household):
    def choices(self):
        return ["work", "rest"]

    def cash(self, a, y, choice=None):
        return 1.1 * a + (y if choice == "work" else 0.2 + 0 * y)

    def utility(self, c, choice=None):
        return np.log(c) - 0.6 * (choice == "work")


class Moody(Worker):
    def taste_scale(self):
        return 0.1


class PovertyTrap(Household):
    def cash(self, a, y, choice=None):
        return 0.5 * a + 3 * a * abs(a) / (2 + a**2) + 0.3 * y


@pytest.mark.parametrize("model", [DearCredit(least=-1), Worker(), Moody(), PovertyTrap(), PovertyTrap(None)], ids=repr)
def test_kinks_and_several_maxima_match_brute_force(model):
    (a, value), solution = model.brute_force(), solved(model)
    found = np.array([solution(a, state)[:, 0] for state in range(2)])
    assert solution.accurate and np.abs(found - value).mean() < 3e-4 and np.abs(found - value).max() < 5e-3


class MeansTested(Household):
    def cash(self, a, y, choice=None):
        return 1.1 * a + y + 0.1 * (a < 1.5)


class Capped(Household):
    def controls(self, s):
        return {"c": Unknown(0.3, lower=1e-8, upper=np.minimum(self.cash(s.a, s.y), 1.5))}


class Craving(Household):
    def utility(self, c, choice=None):
        return np.log(c) + 0.08 * np.tanh(7 * (c - 1.4))


@pytest.mark.parametrize("kind", [MeansTested, Capped, Craving])
def test_what_first_order_conditions_would_get_wrong_is_left_to_the_search(kind):
    with pytest.raises(ModelError, match="endogenous_points is True, but they do not suit"):
        solved(kind())


def test_the_search_then_takes_over():
    solution = MeansTested(1).solve(accuracy=0.02, verbose=False)
    assert "endogenous_points" not in solution.options
    assert_allclose(solution([[1.0], [4.0]])[:, 1], [2.2, 5.4], rtol=1e-2)


def test_a_better_maximum_that_the_conditions_cannot_see_is_found_by_trying(monkeypatch):
    class Bonus(Household):
        def utility(self, c, choice=None):
            return np.log(c) + 2 * (c < 0.5)

    monkeypatch.setattr(checks, "_STEPWISE", ())
    with pytest.raises(ModelError, match="miss a better choice"):
        solved(Bonus(2))


def test_labour_and_the_share_of_stocks_meet_their_closed_forms():
    class Investor(BellmanModel):
        def states(self):
            return {"m": (1, 20)}

        def shocks(self):
            return {"e": Normal(0.2)}

        def discount_factor(self, s):
            return 0.9

        def controls(self, s):
            shares = {name: Unknown(0.5, lower=0, upper=1) for name in ("share", "leisure")}
            return shares | {"c": Unknown(s.m / 10, lower=0, upper=s.m)}

        def reward(self, s, x):
            return np.log(x.c) + np.log(x.leisure) - 2.5 * x.leisure

        def transition(self, s, x, e):
            return {"m": 1.02 * (s.m - x.c) * (1 + x.share * (np.exp(e.e) - 1))}

    m = np.linspace(1, 20, 30)
    found = solved(Investor(), accuracy=1e-5)(m)[:, 1:]
    assert_allclose(found, np.column_stack([0.5 + 0 * m, 0.4 + 0 * m, 0.1 * m]), rtol=1e-5)


def test_a_lasting_shock_with_log_utility_and_full_depreciation():
    class Growth(BellmanModel):
        def states(self):
            return {"k": (0.05, 0.5), "z": (-0.3, 0.3)}

        def shocks(self):
            return {"e": Normal(0.05)}

        def discount_factor(self, s):
            return 0.95

        def controls(self, s):
            return {"c": Unknown(0.3, lower=0, upper=np.exp(s.z) * s.k**0.36)}

        def reward(self, s, x):
            return np.log(x.c)

        def transition(self, s, x, e):
            return {"k": np.exp(s.z) * s.k**0.36 - x.c, "z": 0.9 * s.z + e.e}

    solution, states = solved(Growth()), np.random.default_rng(0).uniform([0.05, -0.3], [0.5, 0.3], (500, 2))
    error = np.abs(solution(states)[:, 1] / ((1 - 0.36 * 0.95) * np.exp(states[:, 1]) * states[:, 0] ** 0.36) - 1)
    assert error.mean() < 3 * solution.record.verdict.error < 1e-3
    assert 0.1 < solution.error_at(states)["c"].mean() / error.mean() < 10


def test_it_is_an_ordinary_solution(planner, dense, tmp_path):
    planner.save(tmp_path / "saver.npz")
    loaded, a = sg.load(tmp_path / "saver.npz"), np.linspace(0, 12, 50)
    assert_array_equal(loaded(a, 1), planner(a, 1))
    assert_array_equal(Planner().solve(**planner.options, verbose=False)(a, 1), planner(a, 1))
    paths = loaded.simulate(50, paths=20)
    assert_allclose(paths["a_next"].ravel(), loaded(paths["a"].ravel(), paths.markov_states.ravel())[:, 1], atol=1e-14)
    assert_allclose(loaded.resolve(a, 2), loaded(a, 2), rtol=1e-3, atol=1e-4)
    assert_allclose(loaded.policy[1](a), loaded(a, 1))
    assert stationary_distribution(loaded).mean("a") == pytest.approx((dense[1] * ASSETS).sum(), rel=1e-3)
    assert loaded.errors(samples=200).mean < -5 and loaded.error_at(a)["c"].max() < 1e-3


def test_at_keeps_the_knots_nearby_and_is_right_far_away(planner):
    assert planner.at(r=0.0101).member.family is planner.member.family
    for r in (0.0101, 0.045):
        moved, a = planner.at(r=r), np.linspace(0, 12, 200)
        c = settled(Saver(r=r, top=60), 5 * ASSETS)[0][1]
        assert moved.accurate
        assert np.abs(moved.derived(a, 1)["c"] / np.interp(a, 5 * ASSETS, c) - 1).mean() < 2e-5


def test_a_checkpoint_and_a_start_are_used(planner, tmp_path):
    path = tmp_path / "checkpoint.npz"
    first = Planner().solve(checkpoint=path, verbose=False)
    assert_array_equal(sg.load(path)([1.0]), first([1.0]))
    assert_array_equal(Planner().solve(checkpoint=path, verbose=False)([1.0]), first([1.0]))
    with pytest.raises(ValueError, match="from another solve"):
        Planner(r=0.02).solve(checkpoint=path, verbose=False)
    assert Planner(r=0.02).solve(start_from=planner, verbose=False).points >= planner.points
    assert_allclose(Planner().solve(start_from=path, level=8, verbose=False)([1.0]), planner([1.0]), rtol=1e-2)


@pytest.mark.parametrize("damage", [lambda knots: knots[..., :-1], lambda knots: knots[:, :, 1:], np.ravel])
def test_damaged_curves_are_refused(planner, tmp_path, damage):
    planner.save(path := tmp_path / "saver.npz")
    kind, metadata, arrays = files.read(path)
    files.write(path, kind, metadata, arrays | {"curves.knots": damage(arrays["curves.knots"])})
    with pytest.raises(ValueError, match="damaged"):
        sg.load(path)


def test_the_option_is_used_or_refused():
    with pytest.raises(ModelError, match="the option level is for a sparse grid"):
        solved(Planner(), level=5)
    with pytest.raises(ValueError, match="endogenous_points is 'yes'"):
        Planner().solve(endogenous_points="yes")
