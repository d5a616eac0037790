"""Bellman models with no options, and in any units."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.stats import norm

import sparsegrid as sg
from sparsegrid.solvers import BellmanModel, MarkovChain, Normal, SolveWarning, State, Unknown


@dataclass(frozen=True)
class Cake(BellmanModel):
    gamma: float = 5.0
    shift: float = 0.0  # of the reward

    def states(self):
        return {"w": (1e-3, 2.5)}

    def discount_factor(self, s):
        return 0.96

    def controls(self, s):
        return {"c": Unknown(0.1 * s.w, lower=1e-12, upper=s.w)}

    def reward(self, s, x):
        return x.c ** (1 - self.gamma) / (1 - self.gamma) + self.shift

    def transition(self, s, x, e):
        return {"w": s.w - x.c}


@pytest.mark.parametrize(("gamma", "shift"), [(5.0, 0.0), (1.5, 2.0), (0.5, 0.0), (0.5, -4.0)])
def test_steep_values_match_their_closed_form(gamma, shift, tmp_path):
    Cake(gamma, shift).solve(verbose=False).save(tmp_path / "cake.npz")
    solution, w, share = sg.load(tmp_path / "cake.npz"), np.geomspace(2e-3, 2.5, 9), 1 - 0.96 ** (1 / gamma)
    value = share**-gamma * w ** (1 - gamma) / (1 - gamma) + shift / 0.04
    assert solution.accurate
    assert_allclose(solution(w), np.column_stack([value, share * w]), rtol=1e-2)
    assert_allclose(solution.policy[0](w[:, None]), solution(w))


@dataclass(frozen=True)
class Searcher(BellmanModel):
    """McCall's worker, with lognormal offers. Tomorrow's value has a kink, which five nodes miss."""

    def states(self):
        return {"z": (-2, 2)}

    def shocks(self):
        return {"e": Normal(0.5)}

    def discount_factor(self, s):
        return 0.95

    def reward(self, s, x):
        return 0.6

    def stopping_value(self, s):
        return np.exp(s.z) / 0.05

    def transition(self, s, x, e):
        return {"z": e.e}


def test_the_quadrature_is_made_finer_at_a_kink_and_the_options_repeat_the_solve():
    def gain(wage):
        d = np.log(wage) / 0.5
        return 0.6 + 0.95 / 0.05 * (np.exp(0.125) * norm.sf(d - 0.5) - wage * norm.sf(d)) - wage

    solution, right = Searcher().solve(accuracy=1e-3, verbose=False), brentq(gain, 0.5, 5) / 0.05
    assert solution.accurate and solution([-1.0])[0] == pytest.approx(right, rel=1e-3)
    assert Searcher().solve(level=5, verbose=False)([-1.0])[0] != pytest.approx(right, rel=5e-3)
    assert Searcher().solve(**solution.options, verbose=False)([-1.0]) == pytest.approx(solution([-1.0]), rel=1e-4)


def test_a_missed_accuracy_is_said_with_its_cause():
    with pytest.warns(SolveWarning, match="was not reached.*quadrature"):
        assert Searcher().solve(quadrature="GaussHermite(3)", verbose=False).accurate is False


@dataclass(frozen=True)
class Saver(BellmanModel):
    money: float = 1.0  # the units of the state, the control, the reward and the constraint
    control: float = 1.0
    utility: float = 1.0
    slack: float = 1.0
    periods: int = 0

    def states(self):
        return {"a": (0, 10 * self.money)}

    def markov(self):
        return MarkovChain([[0.9, 0.1], [0.1, 0.9]], y=[0.7, 1.3])

    def horizon(self):
        return self.periods or None

    def discount_factor(self, s):
        return 0.95

    def controls(self, s):
        return {"c": Unknown(s.y * self.control, lower=0.01 * self.control)}

    def saved(self, s, x):
        return 1.02 * s.a / self.money + s.y - x.c / self.control

    def constraints(self, s, x):
        return {"limit": self.slack * self.saved(s, x) >= 0}

    def reward(self, s, x):
        return -self.utility * (x.c / self.control) ** -2 / 2

    def transition(self, s, x, e):
        return {"a": self.money * self.saved(s, x)}


WEALTH = np.linspace(0, 10, 41)


def endogenous_grid(periods):
    """Consumption at WEALTH, for each income."""
    a, y, matrix = np.linspace(0, 3.5, 1500) ** 2, np.array([[0.7], [1.3]]), np.array([[0.9, 0.1], [0.1, 0.9]])
    c = 1.02 * a + y
    for _ in range(periods - 1 if periods else 400):
        today = (0.95 * 1.02 * matrix @ c**-3) ** (-1 / 3)
        c = np.minimum([np.interp(1.02 * a + y[i], a + today[i], today[i]) for i in (0, 1)], 1.02 * a + y)
    return np.array([np.interp(WEALTH, a, row) for row in c])


def in_plain_units(model, **options):
    solution = model.solve(verbose=False, **options)
    outputs = np.array([solution(WEALTH * model.money, state) for state in (0, 1)]) / [model.utility, model.control]
    return solution, outputs


@pytest.mark.parametrize("periods", [0, 4])
def test_the_answer_and_its_errors_are_the_same_in_any_units(periods):
    plain, right = in_plain_units(Saver(periods=periods), level=7, degree=2)
    for powers in [[8] * 4, [-8] * 4, *np.random.default_rng(0).uniform(-8, 8, (4, 4))]:
        solution, found = in_plain_units(Saver(*10.0 ** np.array(powers), periods), level=7, degree=2)
        assert_allclose(found, right, rtol=1e-4, err_msg=str(powers))
        assert solution.errors(samples=300).mean == pytest.approx(plain.errors(samples=300).mean, abs=0.02)


@pytest.mark.parametrize(("periods", "powers"), [(0, [8, -8, 3, -5]), (4, [-8, 6, -8, 8])])
def test_the_accuracy_is_that_of_consumption_in_any_units(periods, powers):
    solution, found = in_plain_units(Saver(*10.0 ** np.array(powers), periods), accuracy=2e-4)
    assert solution.accurate and np.abs(found[..., 1] / endogenous_grid(periods) - 1).mean() < 4e-4


def test_a_state_without_an_upper_bound_gets_one():
    model = type("Open", (Saver,), {"states": lambda self: {"a": State(0, guess=1)}})()
    solution = model.solve(verbose=False)
    assert solution.accurate
    assert_allclose(solution(WEALTH[:12], 1)[:, 1], endogenous_grid(0)[1, :12], rtol=5e-3)


def test_threads_do_not_change_what_is_chosen():
    one, two = (Saver(periods=2).solve(threads=threads, verbose=False) for threads in (1, 2))
    assert one.options == two.options
    assert_array_equal(one(WEALTH), two(WEALTH))


def test_a_transposed_table_of_markov_values_is_read_by_rows():
    class Target(BellmanModel):
        def states(self):
            return {"w": (0, 1)}

        def horizon(self):
            return 4

        def markov(self):
            return MarkovChain([[0.5, 0.5], [0.5, 0.5]], y=np.array([[0.0, 1.0], [2.0, 3.0]]).T)

        def discount_factor(self, s):
            return 1.0

        def controls(self, s):
            return {"c": Unknown(0.5, lower=-10, upper=10)}

        def reward(self, s, x):
            return 1 - (x.c - s.period - s.y[0]) ** 2

        def transition(self, s, x, e):
            return {"w": s.w}

        def terminal_value(self, s):
            return 100.0

    solution = Target().solve(verbose=False)
    assert solution.accurate
    assert_allclose([solution([0.5], 1, period=t) for t in (0, 3)], [[104, 1], [101, 4]], atol=1e-6)


def test_borrowing_without_limit_is_not_called_a_solution():
    class Ponzi(Cake):
        def states(self):
            return {"w": (-2, 2)}

        def controls(self, s):
            return {"c": Unknown(1.0)}

        def reward(self, s, x):
            return -((x.c - 10) ** 2)

    with pytest.warns(SolveWarning, match="Ponzi scheme"):
        assert Ponzi().solve(effort=0.1, verbose=False).accurate is False


def test_a_cake_that_leaves_the_box_borrows_nothing_from_beyond_it():
    class Narrow(Cake):
        def states(self):
            return {"w": (0.5, 20)}

        def controls(self, s):
            return {"c": Unknown(0.1 * s.w, lower=1e-6, upper=0.999 * s.w)}

    w = np.array([0.5, 2, 10])
    assert_allclose(Narrow(2.0).solve(verbose=False)(w)[:, 1], (1 - 0.96**0.5) * w, rtol=2e-3)
