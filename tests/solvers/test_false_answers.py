"""Fixed points that are no solution of an equilibrium model, and answers that must not depend on its units."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.models import IRBC
from sparsegrid.solvers import EquilibriumModel, MarkovChain, ModelError, Normal, SolveWarning, Unknown


class Exogenous(EquilibriumModel):
    def states(self):
        return {"r": (-0.1, 0.1)}

    def shocks(self):
        return {"e": Normal(0.01)}

    def transition(self, s, x, e):
        return {"r": 0.5 * s.r + e.e}


@dataclass(frozen=True)
class Fisher(Exogenous):
    """With a Taylor coefficient above 1, pi = r / (taylor - 0.5). Below 1 there are many bounded solutions."""

    taylor: float

    def unknowns(self, s):
        return {"pi": Unknown(0.0)}

    def expected(self, s, x):
        return {"pi": x.pi}

    def equations(self, s, x, E):
        return {"pi": self.taylor * x.pi - s.r - E.pi}


@dataclass(frozen=True)
class Tree(Exogenous):
    """The price of dividends that grow by `growth` + r. It is infinite if that outruns the discounting."""

    growth: float

    def unknowns(self, s):
        return {"ratio": Unknown(20.0)}

    def expected(self, s, x):
        return {"payoff": np.exp(self.growth + s.r) * (1 + x.ratio)}

    def equations(self, s, x, E):
        return {"ratio": 1 - 0.96 * E.payoff / x.ratio}


@pytest.mark.parametrize("options", [{"level": 3}, {}], ids=["named", "automatic"])
def test_a_passive_taylor_rule_is_reported(options):
    assert "1 stable eigenvalue(s) for 1 state(s)" in Fisher(1.5).check()
    assert_allclose(Fisher(1.5).solve(verbose=False, **options)([0.04]), 0.04, rtol=1e-4)
    with pytest.raises(ModelError, match=r"Blanchard-Kahn count is 2 stable eigenvalue\(s\) for 1 state"):
        Fisher(0.8).check()
    with pytest.warns(SolveWarning) as solving:
        solution = Fisher(0.8).solve(verbose=False, **options)
    with pytest.warns(SolveWarning) as simulating:
        solution.simulate(5)
    assert all(any("Blanchard-Kahn" in str(each.message) for each in caught) for caught in (solving, simulating))


@pytest.mark.parametrize("options", [{"level": 4, "degree": 2}, {"effort": 0.02}], ids=["named", "automatic"])
def test_an_infinite_price_is_no_solution(options):
    t = np.arange(1, 3000)
    variance = np.cumsum((0.01 * (1 - 0.5**t) / 0.5) ** 2)
    price = (0.96**t * np.exp(0.02 * t + variance / 2)).sum()
    assert_allclose(Tree(0.02).solve(verbose=False, **options)([0.0]), price, rtol=2e-3)
    with pytest.warns(SolveWarning):
        assert Tree(0.06).solve(verbose=False, **options).accurate is False


def test_an_unknown_keeps_to_its_bounds_between_the_points():
    solution = IRBC(irreversible=True).solve(level=3, degree=2, verbose=False)
    states = np.random.default_rng(0).uniform([0.8, 0.8, -0.16, -0.16], [1.2, 1.2, 0.16, 0.16], (1000, 4))
    assert solution.pieces[0](states)[:, 3:].min() < 0, "the interpolant itself overshoots"
    assert solution(states)[:, 3:].min() == solution.simulate(2000)["mu1"].min() == 0


def test_a_refinement_that_max_level_ends_says_so():
    with pytest.warns(SolveWarning, match="max_level=4 ended the refinement"):
        solution = IRBC(irreversible=True).solve(refine=1e-6, max_level=4, verbose=False)
    with pytest.warns(SolveWarning, match="max_level=4 ended the refinement"):
        solution.simulate(5)


@dataclass(frozen=True)
class Rescaled(EquilibriumModel):
    """Growth with log utility and full depreciation, in which c = (1 - 0.36 * 0.95) exp(z) k^0.36."""

    capital: float
    goods: float
    equation: float

    def states(self):
        return {"k": (0.12 * self.capital, 0.28 * self.capital), "z": (-0.2, 0.2)}

    def shocks(self):
        return {"e": Normal(0.02)}

    def output(self, s):
        return np.exp(s.z) * (s.k / self.capital) ** 0.36

    def unknowns(self, s):
        return {"c": Unknown(0.6 * self.goods * self.output(s), lower=0)}

    def transition(self, s, x, e):
        return {"k": (self.output(s) - x.c / self.goods) * self.capital, "z": 0.9 * s.z + e.e}

    def expected(self, s, x):
        return {"payoff": 0.36 * self.output(s) * self.capital / s.k / x.c}

    def equations(self, s, x, E):
        return {"c": self.equation * (0.95 * E.payoff - 1 / x.c)}


@pytest.mark.parametrize("options", [{"level": 5, "degree": 3}, {"accuracy": 1e-5}], ids=["named", "automatic"])
def test_the_answer_and_its_errors_are_the_same_in_any_units(options):
    states, errors = np.array([[0.17, -0.05], [0.21, 0.06]]), []
    for units in ([1, 1, 1], [1e-8, 1e8, 1e-8], [1e8, 1e-8, 1e8], [1e-8, 1e-8, 1e-8]):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            solution = Rescaled(*units).solve(verbose=False, **options)
        right = 0.658 * np.exp(states[:, 1]) * states[:, 0] ** 0.36
        assert_allclose(solution(states * [units[0], 1])[:, 0] / units[1], right, rtol=5e-5)
        errors.append(solution.errors(samples=500).mean)
    assert max(errors) < -5 and (np.ptp(errors) < 0.3 or max(errors) < -6)


@pytest.mark.parametrize(
    ("rho", "drift", "said"),
    [
        (0.5, 0, "1 stable eigenvalue(s) for 1 state(s), so there is one stable solution"),
        (1.0, 0, "0 stable eigenvalue(s) and 1 unit root(s) for 1 state(s), so the count settles nothing"),
        (1.0, 0.01, "steady state: none was found; a solve does not need one"),
    ],
)
def test_the_count_leaves_out_markov_variables_and_names_a_unit_root(rho, drift, said):
    class Walk(EquilibriumModel):
        def states(self):
            return {"k": (-1, 1)}

        def markov(self):
            return MarkovChain.rouwenhorst("z", 3, 0.9, 0.1)

        def unknowns(self, s):
            return {"p": Unknown(0.0)}

        def transition(self, s, x, e):
            return {"k": rho * s.k + drift}

        def expected(self, s, x):
            return {"p": x.p}

        def equations(self, s, x, E):
            return {"p": x.p - s.k - s.z - 0.9 * E.p}

    assert said in Walk().check()


@pytest.mark.parametrize(("floor", "is_at_kink"), [(0.0, True), (-0.5, False), (0.5, False)])
def test_the_count_is_not_trusted_at_a_kink(floor, is_at_kink):
    class Floored(EquilibriumModel):
        def states(self):
            return {"z": (-1, 1)}

        def unknowns(self, s):
            return {"p": Unknown(1.0, lower=floor)}

        def transition(self, s, x, e):
            return {"z": 0.5 * s.z}

        def expected(self, s, x):
            return {"p": x.p}

        def equations(self, s, x, E):
            return {"p": x.p - s.z - 0.9 * E.p}

    assert ("on one side only" in Floored().linearize().describe()) == is_at_kink
