"""Taste shocks, infeasible choices and stopping, against plain iteration in NumPy."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logsumexp, softmax

import sparsegrid as sg
from sparsegrid.solvers import BellmanModel, Discrete, MarkovChain, ModelError, Unknown

STEPS = np.array([0.3919, 0.5953, 0.0128])


@dataclass(frozen=True)
class Bus(BellmanModel):
    """Rust (1987), Table IX, group 4."""

    scale: float = 1.0
    beta: float = 0.9999
    periods: int = 0
    bonus: float = 0.0

    def states(self):
        return {"mileage": (0, 89)}

    def shocks(self):
        return {"driven": Discrete([0, 1, 2], STEPS)}

    def choices(self):
        return ["keep", "replace"]

    def taste_scale(self):
        return self.scale

    def horizon(self):
        return self.periods or None

    def discount_factor(self, s):
        return self.beta

    def reward(self, s, x):
        return self.bonus + (-0.002293 * s.mileage if s.choice == "keep" else -10.075)

    def transition(self, s, x, e):
        return {"mileage": np.minimum((s.mileage if s.choice == "keep" else 0) + e.driven, 89)}


MILEAGE = np.arange(90)


def iterated(model, steps):
    """The choices' values (90, 2). Without a horizon their level is dropped."""
    value, following = np.zeros(90), np.minimum(MILEAGE[:, None] + [0, 1, 2], 89)
    for _ in range(steps):
        future = model.beta * value[following] @ STEPS
        choices = model.bonus + np.column_stack([future - 0.002293 * MILEAGE, np.full(90, future[0] - 10.075)])
        value = model.scale * logsumexp(choices / model.scale, axis=1)
        value -= 0 if model.periods else value[0]
    return choices


@pytest.fixture(scope="module")
def bus():
    return Bus().solve(verbose=False)


def test_machine_replacement_matches_iteration_on_the_log_sum(bus, tmp_path):
    bus.save(tmp_path / "bus.npz")
    found, right = sg.load(tmp_path / "bus.npz").choice_probabilities(MILEAGE), softmax(iterated(Bus(), 3000), axis=1)
    assert bus.accurate and found.shape == (90, 2) and bus.choice_probabilities([3.0]).shape == (2,)
    assert_allclose(found, right, atol=2e-4, rtol=0)
    assert_allclose(found, right, rtol=1e-2)
    assert_allclose(bus(MILEAGE)[:, 0], logsumexp(bus(MILEAGE)[:, 1:], axis=1))


def test_a_simulation_draws_from_the_probabilities(bus):
    paths = bus.simulate(400, paths=500, start=[60.0])
    chances, replaced = bus.choice_probabilities(paths["mileage"].ravel())[:, 1], paths["choice"] == 1
    assert abs(replaced.sum() - chances.sum()) < 4 * np.sqrt(chances.sum())
    assert (paths["mileage"][:, 1:][replaced[:, :-1]] <= 2).all()
    assert (np.diff(paths["mileage"])[~replaced[:, :-1]] >= 0).all()


def test_taste_shocks_with_a_horizon_and_huge_values_do_not_overflow():
    model = Bus(scale=2.0, beta=1.0, periods=12, bonus=1e4)
    solution = model.solve(level=5, refine=1e-5, degree=2, verbose=False)
    for period in (0, 9):
        right = iterated(model, 12 - period)
        assert_allclose(solution(MILEAGE, period=period)[:, 1:], right, atol=2e-3, rtol=0)
        assert_allclose(solution.choice_probabilities(MILEAGE, period=period), softmax(right / 2, axis=1), atol=1e-4)


def test_as_the_scale_vanishes_the_plain_maximum_comes_back():
    tiny, none = (Bus(scale, 0.995).solve(level=7, verbose=False) for scale in (1e-9, 0.0))
    assert_allclose(tiny(MILEAGE), none(MILEAGE), atol=1e-3)
    assert_array_equal(tiny.choice_probabilities(MILEAGE), none.choice_probabilities(MILEAGE))
    assert set(none.choice_probabilities(MILEAGE)[:, 1]) == {0, 1}


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"taste_scale": lambda self: -1}, "at least 0"),
        ({"taste_scale": lambda self: [1, 2]}, "one number"),
        ({"choices": lambda self: ["keep"]}, "name at least two"),
        ({"choices": lambda self: ["keep", "keep"]}, "its own name"),
    ],
)
def test_bad_taste_shocks_are_refused(methods, message):
    with pytest.raises(ModelError, match=message):
        type("Variant", (Bus,), methods)().check()


@dataclass(frozen=True)
class Buyer(BellmanModel):
    """What costs 1.1 cannot be bought with less, which is said in one of three ways."""

    how: str = "reward"
    scale: float = 0.0

    def states(self):
        return {"a": (-2, 2)}

    def choices(self):
        return ["wait", "buy"]

    def taste_scale(self):
        return self.scale

    def discount_factor(self, s):
        return 0.5

    def controls(self, s):
        return {"left": Unknown(0, 0, s.a - 1.1)} if (s.choice, self.how) == ("buy", "bounds") else {}

    def constraints(self, s, x):
        return {"cash": s.a >= 1.1} if (s.choice, self.how) == ("buy", "constraint") else {}

    def reward(self, s, x):
        if s.choice == "wait":
            return 0.0
        return np.where(s.a >= 1.1, 5.0, -np.inf) if self.how == "reward" else 5.0

    def transition(self, s, x, e):
        return {"a": s.a - (1.1 if s.choice == "buy" else 0)}


@pytest.mark.parametrize("how", ["reward", "constraint", "bounds"])
def test_an_infeasible_choice_is_never_taken_between_points(how):
    solution = Buyer(how).solve(level=6, verbose=False)
    assert_allclose(solution.simulate(3, start=[1.05])["a"], 1.05)
    assert_allclose(solution([[0.9], [1.5]])[:, 0], [0, 5], atol=1e-5)
    assert_array_equal(solution.choice_probabilities([[1.05], [1.15]]), [[1, 0], [0, 1]])


def test_an_infeasible_choice_adds_nothing_to_the_log_sum():
    solution, value = Buyer(scale=2.0).solve(level=6, tol=1e-9, verbose=False), 0.0
    for _ in range(100):
        value = 2 * np.logaddexp(0.5 * value / 2, 5 / 2)
    assert_allclose(solution([[0.9], [1.5]])[:, 0], [0, value], atol=1e-5)
    assert_allclose(solution.choice_probabilities([[1.05], [1.5]])[:, 1], [0, expit((5 - value / 2) / 2)], atol=1e-5)


def test_an_agent_who_has_stopped_stays_when_the_markov_state_changes():
    class Seller(BellmanModel):
        def states(self):
            return {"w": (0, 1)}

        def markov(self):
            return MarkovChain([[0.5, 0.5], [0.5, 0.5]], offer=[0.0, 100.0])

        def discount_factor(self, s):
            return 0.9

        def reward(self, s, x):
            return 0.0

        def stopping_value(self, s):
            return s.offer

        def transition(self, s, x, e):
            return {"w": 0.5 * s.w + 0.5}

    paths = Seller().solve(level=2, verbose=False).simulate(12, paths=20, start=[0.0], markov_state=0)
    waited = np.cumsum(np.cumsum(paths.markov_states, axis=1) == 0, axis=1)
    assert_allclose(paths["w"][:, 1:], 1 - 0.5 ** waited[:, :-1])
