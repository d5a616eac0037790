"""Whether `accurate` tells the truth, on models whose exact solutions are known."""

from dataclasses import dataclass

import numpy as np
import pytest
from exact import Borrower, Cake, Claim, Growth, Planner, Spender, Wave, queries, true_errors
from numpy.testing import assert_allclose

from sparsegrid.solvers import BellmanModel, EquilibriumModel, MarkovChain, Normal, SolveWarning, Unknown

pytestmark = pytest.mark.filterwarnings("error")

TARGETS = {"equilibrium": 1e-4, "bellman": 2e-3, "hjb": 1e-3}


def solved(model, **options):
    """The solution, and its worst output's true mean error over the declared box."""
    solution = model.solve(verbose=False, **options)
    return solution, max(errors.mean() for errors in true_errors(model, solution, *queries(model)).values())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", [Claim, Growth, Borrower, Cake, Planner, Spender, Wave])
def test_a_random_calibration_meets_the_default_target_and_knows_its_error(family, seed):
    """The verdict takes the worst period, Markov state and variable, V among them, so it may lie well above."""
    solution, true = solved(family.draw(np.random.default_rng(seed)))
    stated, target = solution.record.verdict.error, TARGETS[solution.problem.kind]
    assert solution.accurate and solution.record.verdict.target == target and true < target
    assert true < 3 * stated + 1e-12 and stated < 15 * true + 1e-6


@pytest.mark.parametrize("accuracy", [1e-3, 1e-6])
@pytest.mark.parametrize("family", [Claim, Borrower])
def test_the_stated_error_is_within_a_factor_of_three(family, accuracy):
    solution, true = solved(family.draw(np.random.default_rng(3)), accuracy=accuracy)
    assert solution.accurate and true < accuracy and true / 3 < solution.record.verdict.error < 3 * true


@pytest.mark.parametrize(
    ("model", "accuracy"),
    [
        (Claim(beta=0.998, rho=0.99, sigma=0.07, chance=0, edge=1.5), 1e-4),
        (Claim(rho=0.9, sigma=0.02, loadings=(-7, -7), chance=1e-3, drop=0.6, edge=0.2), 1e-4),
        (Claim(beta=0.9, loadings=(1, 8), stay=(1, 0.8), chance=0, edge=0.5), 1e-6),
        (Claim(beta=0.99, rho=0.99, sigma=0.03, chance=0, edge=0.1), 1e-4),
    ],
    ids=["errors that add up", "a rare disaster", "a Markov state that ends for good", "a box that is too small"],
)
def test_what_a_simulation_of_residuals_would_miss(model, accuracy):
    solution, true = solved(model, accuracy=accuracy)
    assert solution.accurate and true < 1.5 * accuracy


class Welfare(BellmanModel):
    """The standard deviation of z is over twice its bound."""

    def states(self):
        return {"z": (-0.2, 0.2)}

    def shocks(self):
        return {"e": Normal(0.063)}

    def discount_factor(self, s):
        return 0.99

    def reward(self, s, x):
        return -np.exp(-s.z)

    def transition(self, s, x, e):
        return {"z": 0.99 * s.z + e.e}


def test_a_value_that_rests_on_states_beyond_its_box():
    z, t = np.linspace(-0.2, 0.2, 9)[:, None], np.arange(4000)
    exact = -(0.99**t * np.exp(-(0.99**t) * z + 0.063**2 * (1 - 0.99 ** (2 * t)) / (1 - 0.99**2) / 2)).sum(axis=1)
    solution = Welfare().solve(verbose=False)
    assert solution.accurate
    assert_allclose(solution(z)[:, 0], exact, rtol=2e-3)


@pytest.mark.parametrize("constant", [0, 1e3])
def test_a_constant_in_the_reward_hides_no_error(constant):
    solution, true = solved(Cake(gamma=3, unit=50_000, constant=constant / 50_000**2))
    assert solution.accurate and true < 2e-3


class AnyShare(EquilibriumModel):
    """Brock and Mirman (1972), with capital's share as a state that never moves."""

    def states(self):
        return {"k": (0.05, 0.5), "z": (-0.2, 0.2), "alpha": (0.2, 0.45)}

    def shocks(self):
        return {"e": Normal(0.02)}

    def output(self, s):
        return np.exp(s.z) * s.k**s.alpha

    def unknowns(self, s):
        return {"saving": Unknown(0.3 * self.output(s))}

    def transition(self, s, x, e):
        return {"k": x.saving, "z": 0.9 * s.z + e.e, "alpha": s.alpha}

    def expected(self, s, x):
        return {"gain": s.alpha * self.output(s) / s.k / (self.output(s) - x.saving)}

    def equations(self, s, x, E):
        return {"saving": 1 - 0.95 * E.gain * (self.output(s) - x.saving)}


def test_a_state_that_never_moves_is_judged_over_its_range():
    solution = AnyShare().solve(accuracy=1e-5, verbose=False)
    assert solution.accurate
    for alpha in (0.21, 0.44):
        path = solution.simulate(200, start={"alpha": alpha})
        assert np.abs(path["saving"] / (alpha * 0.95 * np.exp(path["z"]) * path["k"] ** alpha) - 1).mean() < 3e-5


@dataclass(frozen=True)
class Household(EquilibriumModel):
    """The unknown is saving, which is large beside the consumption that matters."""

    def states(self):
        return {"a": (0, 600)}

    def markov(self):
        return MarkovChain([[0.6, 0.4], [0.04, 0.96]], y=[0.36, 2.6])

    def derived(self, s, x):
        return {"c": 1.01 * s.a + s.y - x.saving}

    def unknowns(self, s):
        return {"saving": Unknown(0.97 * s.a, lower=0, upper=1.01 * s.a + s.y)}

    def transition(self, s, x, e):
        return {"a": x.saving}

    def expected(self, s, x):
        return {"marginal": 1.01 / self.derived(s, x)["c"]}

    def equations(self, s, x, E):
        return {"saving": 1 - 0.99 * E.marginal * self.derived(s, x)["c"]}


def test_a_patient_household_consumes_what_the_endogenous_grid_method_gives():
    saving, income, matrix = 3000 * np.linspace(0, 1, 4000) ** 4, np.array([[0.36], [2.6]]), Household().markov().matrix
    c = income + 0.02 * saving
    for _ in range(1500):
        today = 1 / (0.99 * 1.01 * matrix @ (1 / c))
        wealth = (today + saving - income) / 1.01
        c = np.minimum([np.interp(saving, *pair) for pair in zip(wealth, today, strict=True)], 1.01 * saving + income)
    solution, some = Household().solve(verbose=False), saving < 600
    assert solution.accurate
    for markov in (0, 1):
        errors = np.abs(solution.derived(saving[some], markov)["c"] / c[markov, some] - 1)
        assert errors[saving[some] > 5].mean() < 1e-4 and errors.max() < 1e-2


@dataclass(frozen=True)
class Fisher(EquilibriumModel):
    """A Taylor rule that is passive in the second regime (Davig and Leeper 2007)."""

    stay: float

    def states(self):
        return {"r": (-0.05, 0.05)}

    def shocks(self):
        return {"e": Normal(0.005)}

    def markov(self):
        return MarkovChain([[0.99, 0.01], [1 - self.stay, self.stay]], phi=[2.0, 0.8])

    def unknowns(self, s):
        return {"p": Unknown(0.0)}

    def transition(self, s, x, e):
        return {"r": 0.5 * s.r + e.e}

    def expected(self, s, x):
        return {"p": x.p}

    def equations(self, s, x, E):
        return {"p": s.phi * x.p - E.p - s.r}


def test_a_rule_that_is_passive_for_long_has_many_solutions():
    """There is one only if the transition matrix, with each row over its phi, has no eigenvalue above 1."""
    with pytest.warns(SolveWarning, match="Markov"):
        assert Fisher(0.97).solve(effort=0.02, verbose=False).accurate is False
    solution = Fisher(0.6).solve(verbose=False)
    slopes = np.linalg.solve(np.diag([2.0, 0.8]) - 0.5 * Fisher(0.6).markov().matrix, [1, 1])
    assert solution.accurate
    assert_allclose(solution([[0.01], [0.01]], [0, 1])[:, 0], 0.01 * slopes, rtol=1e-4)
