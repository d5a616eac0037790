"""States that stay on whole numbers, against recursions over those numbers."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import sparsegrid as sg
from sparsegrid.solvers import (
    BellmanModel,
    Discrete,
    MarkovChain,
    ModelError,
    SolveWarning,
    State,
    Unknown,
    stationary_distribution,
)

WAGES = np.array([1.0, 1.9, 1.2, 3.0, 2.2, 4.1])  # by years of school


@dataclass(frozen=True)
class Career(BellmanModel):
    years: float = 1.0

    def states(self):
        return {"school": State(0, 5, integer=self.years != 1), "experience": (0, 9), "enrolled": (0, 1)}

    def horizon(self):
        return 8

    def choices(self):
        return ["work", "study"]

    def taste_scale(self):
        return 0.5

    def discount_factor(self, s):
        return 0.9

    def reward(self, s, x):
        return np.take(WAGES, s.school) * (1 + np.sqrt(s.experience)) if s.choice == "work" else s.enrolled - 1

    def transition(self, s, x, e):
        studies = s.choice == "study"
        return {
            "school": np.minimum(s.school + self.years * studies, 5),
            "experience": np.minimum(s.experience + (not studies), 9),
            "enrolled": 1.0 * studies,
        }


@cache
def career_value(period, school, experience, enrolled):
    if period == 8:
        return 0.0
    work = WAGES[school] * (1 + experience**0.5) + 0.9 * career_value(period + 1, school, min(experience + 1, 9), 0)
    study = enrolled - 1 + 0.9 * career_value(period + 1, min(school + 1, 5), experience, 1)
    return 0.5 * logsumexp(np.array([work, study]) / 0.5)


def test_whole_numbers_are_found_and_solved_exactly(tmp_path):
    solution, states = Career().solve(verbose=False), list(np.ndindex(6, 10, 2))
    assert solution.accurate and solution.options["integer_states"] == ["school", "experience", "enrolled"]
    solution.save(tmp_path / "career.npz")
    for each in (solution, sg.load(tmp_path / "career.npz"), Career().solve(**solution.options, verbose=False)):
        assert_allclose(each(states, period=2)[:, 0], [career_value(2, *state) for state in states], atol=1e-11)
    visited = solution.simulate(8, paths=50).states
    assert_array_equal(visited, visited.round())
    with pytest.warns(SolveWarning, match="experience was solved on whole numbers"):
        solution([1, 2.5, 0])


class Shop(BellmanModel):
    def states(self):
        return {"stock": (0, 11)}

    def shocks(self):
        return {"demand": Discrete([0, 1, 3], [0.3, 0.5, 0.2])}

    def choices(self):
        return ["wait", "order"]

    def discount_factor(self, s):
        return 0.95

    def reward(self, s, x):
        return np.minimum(s.stock, 2) - 0.05 * s.stock - 2 * (s.choice == "order")

    def transition(self, s, x, e):
        return {"stock": np.clip(s.stock + 6 * (s.choice == "order") - e.demand, 0, 11)}


def test_an_infinite_horizon_with_its_distribution_and_present_value():
    stock, value, moves = np.arange(12), np.zeros(12), np.zeros((2, 12, 12))
    for order, (demand, chance) in ((k, pair) for k in (0, 1) for pair in ((0, 0.3), (1, 0.5), (3, 0.2))):
        moves[order, stock, np.clip(stock + 6 * order - demand, 0, 11)] += chance
    for _ in range(1000):
        values = np.minimum(stock, 2) - 0.05 * stock - [[0], [2]] + 0.95 * moves @ value
        value = values.max(axis=0)
    solution, matrix = Shop().solve(verbose=False), moves[values.argmax(axis=0), stock]
    assert solution.accurate
    assert_allclose(solution(stock)[:, 0], value, rtol=1e-7)
    assert_allclose(stationary_distribution(solution).mean("stock"), np.linalg.matrix_power(matrix, 999)[0] @ stock)
    worth = solution.present_value("stock", discount=0.9)(stock)
    assert_allclose(np.ravel(worth), np.linalg.solve(np.eye(12) - 0.9 * matrix, stock), rtol=1e-4)


class Eater(BellmanModel):
    """A cake, and an appetite that goes round a cycle."""

    def states(self):
        return {"cake": (0.1, 2), "day": (0, 5)}

    def horizon(self):
        return 4

    def discount_factor(self, s):
        return 1.0

    def controls(self, s):
        return {"c": Unknown(s.cake / 4, lower=1e-6, upper=s.cake)}

    def reward(self, s, x):
        return np.take(WAGES, s.day) * np.log(x.c)

    def transition(self, s, x, e):
        return {"cake": s.cake - x.c, "day": (s.day + 1) % 6}


@pytest.mark.parametrize("options", [{}, {"endogenous_points": False}], ids=["endogenous", "sparse"])
def test_whole_numbers_beside_a_continuous_state(options):
    solution, days = Eater().solve(verbose=False, **options), np.arange(6)
    assert len(solution.record.tries) <= 2
    assert solution.accurate and solution.options["integer_states"] == ["day"]
    shares = WAGES / sum(np.roll(WAGES, -k) for k in range(4))
    assert_allclose(solution({"cake": 1.3, "day": days})[:, 1], 1.3 * shares, rtol=3e-3)


def test_a_named_grid_is_left_as_it_is():
    assert Shop().solve(level=3, verbose=False).policy[0].grid.points.ravel().tolist() == [5.5, 0, 11, 2.75, 8.25]


def test_bad_declarations_are_named():
    with pytest.raises(ModelError, match="school is to be a whole number, but its next value is"):
        Career(years=0.5).solve(verbose=False)
    with pytest.raises(ValueError, match="needs the basis 'boundary'"):
        Shop().solve(integer_states=["stock"], basis="smolyak", verbose=False)
    with pytest.raises(ValueError, match="unknown state 'stok'"):
        Shop().solve(integer_states=["stok"], verbose=False)
    for state, message in ((State(0, 2.5, integer=True), "give whole numbers"), (State(0, integer=True), "two bounds")):
        with pytest.raises(ModelError, match=message):
            type("Bad", (Shop,), {"states": lambda self, state=state: {"stock": state}})().solve(verbose=False)


def test_other_parameters_keep_the_whole_numbers_only_if_the_model_does():
    @dataclass(frozen=True)
    class Bulk(Shop):
        lot: float = 6.0

        def transition(self, s, x, e):
            return {"stock": np.clip(s.stock + self.lot * (s.choice == "order") - e.demand, 0, 11)}

    solution, stock = Bulk().solve(verbose=False), np.arange(12)
    assert_allclose(solution.at(lot=5.0)(stock), Bulk(5.0).solve(verbose=False)(stock), rtol=1e-5)
    assert "integer_states" not in solution.at(lot=5.5).options


def test_a_markov_chain_may_be_all_that_moves():
    chain = MarkovChain([[0.9, 0.1], [0.3, 0.7]], price=[1.0, 2.0])

    class Firm(BellmanModel):
        def states(self):
            return {}

        def markov(self):
            return chain

        def discount_factor(self, s):
            return 0.9

        def controls(self, s):
            return {"output": Unknown(1.0)}

        def reward(self, s, x):
            return s.price * x.output - x.output**2 / 2

    solution, value = Firm().solve(verbose=False), np.linalg.solve(np.eye(2) - 0.9 * chain.matrix, [0.5, 2])
    assert solution.accurate
    assert_allclose(solution([], markov_state=[0, 1]), np.column_stack([value, [1, 2]]), rtol=1e-5)
    assert_allclose(solution({"price": 2.0}), [value[1], 2], rtol=1e-5)
