"""Constraints that hold exactly: multipliers where they are slack, and expectations that are interpolated."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.solvers import Discrete, EquilibriumModel, MarkovChain, ModelError, Normal, Unknown


@dataclass(frozen=True)
class Ceiling(EquilibriumModel):
    """y would be exp(z), but may not exceed a ceiling: 1.1, or that plus a share of tomorrow's z."""

    share: float = 0.0
    sign: float = 1.0
    unit: float = 1.0

    def states(self):
        return {"z": (-1, 1)}

    def shocks(self):
        return {"e": Normal(0.1)}

    def unknowns(self, s):
        return {"y": Unknown(1.0), "mu": Unknown(0.0, **{"lower" if self.sign > 0 else "upper": 0})}

    def transition(self, s, x, e):
        return {"z": 0.5 * s.z + e.e}

    def expected(self, s, x):
        return {"z": s.z}

    def equations(self, s, x, E):
        slack = 1.1 + self.share * E.z - x.y
        return {"y": x.y - np.exp(s.z) + self.sign * x.mu / self.unit, "mu": self.sign * slack}


@pytest.mark.parametrize("model", [Ceiling(), Ceiling(share=0.5), Ceiling(sign=-1.0), Ceiling(unit=1e4)])
@pytest.mark.parametrize("grid", [{"level": 4}, {"basis": "smolyak", "level": 4}])
def test_a_multiplier_is_zero_just_where_its_constraint_is_slack(model, grid):
    solution = model.solve(**grid, verbose=False)
    path, z = solution.simulate(2000), np.linspace(-1, 1, 2001)
    for states, mu in ((z, solution(z[:, None])[:, 1]), (path["z"], path["mu"])):
        excess = np.exp(states) - 1.1 - model.share * 0.5 * states
        assert (mu[excess < -0.01] == 0).all()
        assert (model.sign * mu[excess > 0.01] > 0).all()
    assert_allclose(solution(path.states)[:, 1], path["mu"], rtol=1e-9)


@dataclass(frozen=True)
class Saver(EquilibriumModel):
    """One who cannot borrow, under risks that are not just added to the state."""

    risk: str

    def states(self):
        return {"cash": (0.4, 4)}

    def shocks(self):
        return {"r": Normal(0.1), "luck": Discrete([0.0, 0.2], [0.5, 0.5])}

    def markov(self):
        matrix = None if self.risk == "chances" else [[0.7, 0.3], [0.2, 0.8]]
        return MarkovChain(matrix, income=[0.5, 1.0]) if self.risk in ("chain", "chances") else None

    def unknowns(self, s):
        return {"saving": Unknown(0.2 * s.cash, lower=0)}

    def transition(self, s, x, e):
        income = e.income if self.risk in ("chain", "chances") else 0.8
        return {"cash": x.saving * np.exp(e.r) + income + e.luck}

    def expected(self, s, x, s0, x0, e):
        weight = {"own": 1 - 0.01 * x0.saving, "today": 1 - 0.01 * s0.cash}.get(self.risk, 1)
        return {"marginal": weight * np.exp(e.r) / (s.cash - x.saving)}

    def equations(self, s, x, E):
        return {"saving": 1 - 0.9 * E.marginal * (s.cash - x.saving)}


class Insured(Saver):
    def markov_probabilities(self, s, x):
        low = 0.5 / (1 + np.exp(x.saving))
        return [low, 1 - low]


def dense_saving(risk, cash):
    """By endogenous points: a row for each Markov state."""
    a, (r, weights) = 5 * np.linspace(0, 1, 2000) ** 2, np.polynomial.hermite_e.hermegauss(15)
    returns, incomes = np.exp(0.1 * r)[:, None], [0.5, 1.0] if risk in ("chain", "chances") else [0.8]
    low = 0.5 / (1 + np.exp(a))
    matrix = {"chain": [[0.7, 0.3], [0.2, 0.8]], "chances": [[low, 1 - low]] * 2}.get(risk, [[1]])
    knots = [2 * a + 1] * len(incomes)
    for _ in range(60):
        tomorrow = [np.array([a * returns + income + luck for luck in (0, 0.2)]) for income in incomes]
        terms = [returns / (m - np.interp(m, own, a)) for m, own in zip(tomorrow, knots, strict=True)]
        means = [(weights @ term).mean(axis=0) / weights.sum() * (1 - 0.01 * a * (risk == "own")) for term in terms]
        knots = [a + 1 / (0.9 * sum(p * mean for p, mean in zip(row, means, strict=True))) for row in matrix]
    return np.array([np.interp(cash, own, a) for own in knots])


@pytest.mark.parametrize("model", [Saver("returns"), Saver("chain"), Saver("own"), Insured("chances")])
def test_expectations_are_interpolated_under_any_shocks(model):
    solution, cash = model.solve(interpolate="expectation", verbose=False), np.linspace(0.4, 4, 200)
    exact = dense_saving(model.risk, cash)
    found = np.array([solution(cash[:, None], j)[:, 0] for j in range(len(exact))])
    assert solution.accurate
    assert np.abs((found - exact) / (cash - exact)).mean() < 1e-4
    assert ((found == 0) == (exact == 0)).mean() > 0.99


def test_expectations_that_need_more_than_the_post_decision_state_are_refused():
    with pytest.raises(ModelError, match=r"expected\(\) uses today's state or unknowns"):
        Saver("today").solve(interpolate="expectation", level=3, verbose=False)


def test_a_query_whose_equations_have_no_root_is_interpolated():
    class Gap(Ceiling):
        def equations(self, s, x, E):
            return {"y": x.y - 1 - s.z + 0 * E.z + 1e-30 * np.log(np.abs(s.z - 0.3) - 0.001), "mu": x.mu + 1}

    solution = Gap().solve(interpolate="expectation", level=3, verbose=False)
    assert_allclose(solution([0.3]), [1.3, 0])
    assert_allclose(solution.simulate(2, start=[0.3])["y"][0], 1.3)
