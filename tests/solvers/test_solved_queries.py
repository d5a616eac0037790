"""Bellman solutions that maximize at each query, against a closed form."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import softmax

import sparsegrid as sg
from sparsegrid.solvers import BellmanModel, Normal, Unknown
from sparsegrid.solvers.bellman.cuts import cut_of
from sparsegrid.solvers.bellman.mesher import BellmanMesher
from sparsegrid.solvers.bellman.problem import BellmanProblem


@dataclass(frozen=True)
class Saver(BellmanModel):
    """Three periods at a constant wage. Borrowing is ruled out, so c has a kink at a = w."""

    def states(self):
        return {"a": (0.05, 4), "w": (0.5, 2)}

    def horizon(self):
        return 3

    def discount_factor(self, s):
        return 1.0

    def controls(self, s):
        return {"c": Unknown(s.a / 2, lower=1e-6, upper=s.a)}

    def reward(self, s, x):
        return np.log(x.c)

    def transition(self, s, x, e):
        return {"a": s.a - x.c + s.w, "w": s.w}


def consumption(states, left=3):
    a, w = np.moveaxis(states, -1, 0)
    return np.minimum(a, (a + (left - 1) * w) / left)


STATES = np.random.default_rng(0).uniform([0.05, 0.5], [4, 2], (500, 2))


def test_a_kink_along_no_axis_is_met_and_its_error_is_stated():
    solution = Saver().solve(endogenous_points=False, verbose=False)
    assert solution.accurate and solution.options["interpolate"] == "expectation"
    error = np.abs(solution(STATES)[:, 1] / consumption(STATES) - 1).mean()
    assert error < min(2 * solution.record.verdict.error, 2e-3)


def test_queries_simulations_and_files_agree(tmp_path):
    named = {"level": 7, "degree": 3, "log_scale": ["a"], "bounds": {"a": (0.05, 6)}, "verbose": False}
    solution = Saver().solve(interpolate="expectation", **named)
    poor = STATES[STATES[:, 0] < 0.8 * STATES[:, 1]]
    assert_allclose(solution(poor)[:, 1], poor[:, 0], rtol=1e-12)
    assert_allclose(solution.policy[1](STATES), solution(STATES, period=1))
    paths = solution.simulate(3, paths=len(STATES), start=STATES)
    assert_allclose(paths["c"][:, 1], solution(paths.states[:, 1], period=1)[:, 1], rtol=1e-6)
    assert_allclose(paths["a"][:, 1], STATES.sum(axis=1) - paths["c"][:, 0])
    solution.save(tmp_path / "saver.npz")
    assert_allclose(sg.load(tmp_path / "saver.npz")(STATES), solution(STATES))


class Patient(BellmanModel):
    """Two periods. A bill falls due between them, and what it leaves is topped up to a floor."""

    def states(self):
        return {"cash": (1, 20), "risk": (-1, 1)}

    def horizon(self):
        return 2

    def shocks(self):
        return {"passing": Normal(0.8)}

    def discount_factor(self, s):
        return 1.0

    def controls(self, s):
        return {"c": Unknown(s.cash / 2, lower=0.1, upper=s.cash)}

    def reward(self, s, x):
        return -1 / x.c

    def transition(self, s, x, e):
        risk = 0.5 * s.risk
        return {"cash": np.maximum(s.cash - x.c + 1.5 - np.exp(risk + e.passing), 1), "risk": risk}


def test_the_cut_composes_to_the_transition():
    transition = Patient()._specify().tapes["transition0"]
    cut, random = cut_of(transition), np.random.default_rng(0)
    inputs = {name: random.uniform(0, 3, (50, size)) for name, size in transition.inputs.items()}
    after = cut.before.evaluate(**inputs)["value"]
    assert_allclose(after[:, 0], inputs["state"][:, 0] - inputs["unknown"][:, 0] + 1.5)
    assert_allclose(cut.after.evaluate(**inputs | {"state": after})["value"], transition.evaluate(**inputs)["value"])


def test_rare_bills_that_meet_a_floor_match_a_dense_search():
    mesh = next(BellmanMesher(BellmanProblem.traced(Patient()), {}).starts(lambda: None)).mesh
    assert mesh["quadrature"].startswith("Product")
    solution, shocks = Patient().solve(**mesh | {"refine": 1e-4}, verbose=False), np.linspace(-6, 6, 2001)
    for cash, risk in ((3, 0), (8, -0.5), (15, 0.7)):
        c, bills = np.linspace(0.3, 1, 1001) * cash, np.exp(0.5 * risk + 0.8 * shocks)
        values = -1 / c - 1 / np.maximum(cash - c[:, None] + 1.5 - bills, 1) @ softmax(-(shocks**2) / 2)
        assert_allclose(solution([cash, risk]), [values.max(), c[values.argmax()]], rtol=5e-3)
