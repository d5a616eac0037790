"""Models in many states, whose sectors all differ, against closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest

from sparsegrid import LejaGrid
from sparsegrid.fused.product import product
from sparsegrid.models import IRBC
from sparsegrid.solvers import EquilibriumModel, Normal, State, Unknown
from sparsegrid.solvers.iteration.central import CentralJacobian, Leap, summed_residuals
from sparsegrid.solvers.parallel.team import Team

N, BETA = 6, 0.96
_RANDOM = np.random.default_rng(5)
SHARES = 0.25 * np.eye(N) + 0.04 * _RANDOM.random((N, N))  # of each sector's capital in each one's output
RHO, SIGMA = np.linspace(0.7, 0.95, N), np.linspace(0.03, 0.015, N)
EXPOSURE = _RANDOM.uniform(-1, 1, N)


@dataclass(frozen=True)
class Sectors(EquilibriumModel):
    """Log utility and full depreciation, and a claim to a dividend that all the productivities move."""

    def states(self):
        return {"k": State(0.05, 0.4, size=N), "z": State(-0.3, 0.3, size=N)}

    def shocks(self):
        return {"e": Normal(1.0, size=N)}

    def unknowns(self, s):
        return {"k_next": Unknown(0.35 * self.output(s)), "price": Unknown(24.0)}

    def output(self, s):
        return np.exp(s.z + SHARES @ np.log(s.k))

    def transition(self, s, x, e):
        return {"k": x.k_next, "z": RHO * s.z + SIGMA * e.e}

    def expected(self, s, x):
        y = self.output(s)
        return {"returns": SHARES.T @ (y / (y - x.k_next)) / s.k, "payoff": np.exp(EXPOSURE @ s.z) + x.price}

    def equations(self, s, x, E):
        return {"k_next": 1 - BETA * E.returns * (self.output(s) - x.k_next), "price": x.price - BETA * E.payoff}


def exact(states):
    k, z = np.hsplit(states, 2)
    worth = BETA * np.linalg.solve(np.eye(N) - BETA * SHARES.T, SHARES.sum(axis=0))
    t = np.arange(1, 800)[:, None]
    variances = (SIGMA**2 * (1 - RHO ** (2 * t)) / (1 - RHO**2)) @ EXPOSURE**2
    price = np.exp(z @ (EXPOSURE * RHO**t).T + variances / 2) @ BETA ** t[:, 0]
    return np.column_stack([worth / (1 + worth) * np.exp(z + np.log(k) @ SHARES.T), price])


@pytest.mark.parametrize("accuracy", [1e-4, 3e-6])
def test_the_verdict_in_many_states_is_near_the_true_error(accuracy):
    solution = Sectors().solve(accuracy=accuracy, verbose=False)
    paths = solution.simulate(400, paths=20, burn_in=100, seed=1)
    states = np.column_stack([np.ravel(paths[name]) for name in solution.state_names])[::7]
    true = np.abs(solution(states) / exact(states) - 1).mean(axis=0).max()
    assert solution.accurate
    assert true < accuracy
    assert true / 1.6 < solution.record.verdict.error < 2.5 * true
    assert solution.iterations <= 8  # time iteration would take hundreds


def _linear_model():
    random = np.random.default_rng(0)
    weights = np.array([[0.9, 0.05], [-0.1, 0.6]])
    return Leap(weights, 0.7 * np.eye(3) + 0.1 * random.random((3, 3)), 0.1 * random.random(3), random.random((2, 3)))


def _quadratic(places):
    return np.column_stack([places[:, 0] * places[:, 1] + 1, places[:, 2] ** 2 - places[:, 0]])


def _period_by_period(leap, places):
    total, weights, covariance = 0, np.eye(2), np.zeros((3, 3))
    for _ in range(400):
        total += (_quadratic(places) + np.array([covariance[0, 1], covariance[2, 2]])) @ weights
        places, weights = leap.drift + places @ leap.motion, weights @ leap.weights
        covariance = leap.motion.T @ covariance @ leap.motion + leap.spread.T @ leap.spread
    return total


def test_doubling_adds_up_a_residual_over_all_periods():
    leap, grid = _linear_model(), LejaGrid([-4] * 3, [4] * 3, 3, "normal")
    leaps, true = leap.doublings(np.ones(2)), _period_by_period(leap, grid.points)
    leaps += [leaps[-1].doubled(), leaps[-1].doubled().doubled()]
    assert CentralJacobian(grid, leaps, Team()).solve(_quadratic(grid.points)) == pytest.approx(true, rel=1e-2)
    drawn = summed_residuals(leaps, _quadratic, grid.points.repeat(2000, axis=0), seed=0)
    assert drawn.reshape(2, len(grid), -1, 2).mean(axis=(0, 2)) == pytest.approx(true, rel=0.08, abs=0.5)
    assert leap._replace(weights=1.2 * leap.weights).doublings(np.ones(2)) == []


@pytest.mark.parametrize("weight", ["uniform", "normal"])
def test_orthonormal_coefficients_give_the_mean_square(weight):
    random, grid = np.random.default_rng(0), LejaGrid([-4, -4], [4, 4], [5, 3], weight)
    f, other = grid.fit(random.random((len(grid), 2))), random.random((len(grid), 2))
    rule = np.polynomial.hermite_e.hermegauss if weight == "normal" else np.polynomial.legendre.leggauss
    nodes, weights = rule(6)
    places = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) * (1 if weight == "normal" else 4)
    found = grid.orthonormal(f.surpluses)
    assert (found**2).sum(axis=0) == pytest.approx(
        np.outer(weights, weights).ravel() @ f(places) ** 2 / weights.sum() ** 2
    )
    assert (found * other).sum() == pytest.approx((f.surpluses * grid.orthonormal(other, transposed=True)).sum())


def test_no_row_of_a_product_depends_on_the_others():
    random = np.random.default_rng(0)
    rows, matrix = random.random((21, 37)) * (random.random((21, 37)) < 0.4), random.random((37, 13))
    assert product(rows, matrix) == pytest.approx(rows @ matrix)
    assert np.array_equal(product(rows, matrix), [product(row, matrix) for row in rows])


def test_kinks_in_many_states_are_judged_without_a_finer_grid():
    """Against a solution that has every product of two states, with degrees up to 2 in each."""
    model = IRBC(6, irreversible=True)
    solution = model.solve(verbose=False)
    assert solution.accurate and solution.record.options["interpolate"] == "expectation"
    assert len(solution.record.tries) == 2
    better = model.solve(level=3, basis="smolyak", interpolate="expectation", start_from=solution, verbose=False)
    states = np.random.default_rng(0).uniform(*solution.problem.space.box.box, (500, 12))
    distance = np.abs(solution(states)[:, :7] / better(states)[:, :7] - 1).mean(axis=0).max()
    assert distance / 1.6 < solution.record.verdict.error < 2.5 * distance
