"""Searches that go by the post-decision value, and nodes that crowd around a floor."""

import numpy as np
import pytest
from firms import NAMED, Mill, Shop
from numpy.testing import assert_allclose
from scipy.stats import norm

from sparsegrid.solvers import BellmanModel, MarkovChain, Normal, Product, SolveWarning, Unknown
from sparsegrid.solvers.bellman.cuts import cut_of
from sparsegrid.solvers.bellman.problem import BellmanProblem


def test_a_guided_search_finds_the_highest_maximum():
    model, options = NAMED["guided"]
    solution, targets = model.solve(verbose=False, **options), np.linspace(-1, 10, 22_001)
    assert solution.problem.operator()._shortcuts[0] is not None
    (nodes, weights), chain = Product(9).rule(1), [[0.8, 0.2], [0.3, 0.7]]
    following = [solution(targets[:, None, None] - 1 - z - 0.3 * nodes, markov_state=z)[..., 0] for z in (0, 1)]
    for z, values in enumerate(-0.1 * targets**2 - 1.5 + 0.9 * np.array(chain) @ (following @ weights)):
        found = solution([3.0], markov_state=z).ravel()
        assert_allclose(found[1], values.max(), rtol=1e-6)
        assert_allclose(found[3], targets[values.argmax()], atol=1e-3)


def test_a_guided_search_keeps_to_whole_numbers():
    solution, (nodes, weights) = Mill().solve(verbose=False, **NAMED["whole"][1]), Product(7).rule(1)
    assert solution.problem.operator()._shortcuts[0] is not None
    paid = np.linspace(0.5, 4.25, 7501)
    values = np.log(paid)
    for customers, chance in ((1, 0.2), (2, 0.5), (3, 0.3)):
        cash = 4.25 - paid[:, None] + (1 + 0.3 * customers) * np.exp(0.1 * nodes.T)
        values = values + 0.9 * chance * solution(np.dstack([cash, 0 * cash + customers]))[..., 0] @ weights
    assert_allclose(solution([4.25, 2]), [values.max(), paid[values.argmax()]], rtol=3e-4)


@pytest.mark.parametrize("name", NAMED)
def test_a_checkpoint_resumes(name, tmp_path):
    model, options = NAMED[name]
    whole, options = model.solve(verbose=False, **options), options | {"verbose": False, "checkpoint": tmp_path / "c"}
    with pytest.warns(SolveWarning, match="max_iterations"):
        model.solve(max_iterations=whole.iterations - 3, **options)
    resumed = model.solve(**options)
    assert resumed.converged
    states = whole.problem.sample(50)[0]
    assert_allclose(resumed(states, markov_state=0)[:, 0], whole(states, markov_state=0)[:, 0], atol=1e-4)


def test_a_cut_may_have_fewer_numbers_than_the_state():
    class Volatile(Shop):
        def states(self):
            return {"stock": (-6, 12), "risk": (-1, 1), "passing": (-1, 1)}

        def transition(self, s, x, e):
            risk = 0.9 * s.risk + np.exp(s.risk) * e.e
            return {"stock": super().transition(s, x, e)["stock"], "risk": risk, "passing": e.e}

    transition, random = Volatile()._specify().tapes["transition0"], np.random.default_rng(0)
    cut, inputs = cut_of(transition), {name: random.random((9, size)) for name, size in transition.inputs.items()}
    after = cut.before.evaluate(**inputs)["value"]
    assert_allclose(after, np.column_stack([inputs["unknown"], inputs["state"][:, 1], np.zeros(9)]))
    assert_allclose(cut.after.evaluate(**inputs | {"state": after})["value"], transition.evaluate(**inputs)["value"])


def test_few_nodes_integrate_over_a_floor():
    class Debtor(BellmanModel):
        """Tomorrow is worth a put on a lognormal bill, so its slope is the chance that the bill can be paid."""

        def states(self):
            return {"cash": (1, 9)}

        def shocks(self):
            return {"e": Normal(0.8, mean=0.2)}

        def horizon(self):
            return 1

        def discount_factor(self, s):
            return 1.0

        def controls(self, s):
            return {"kept": Unknown(s.cash, lower=0.1)}

        def reward(self, s, x):
            return -((x.kept - s.cash) ** 2)

        def transition(self, s, x, e):
            return {"cash": np.maximum(x.kept - 2 * np.exp(e.e), 0)}

        def terminal_value(self, s):
            return s.cash

    solution, cash = Debtor().solve(level=4, quadrature=Product(61), verbose=False), np.linspace(1, 9, 9)
    value, kept = solution(cash).T
    d = (np.log(kept / 2) - 0.2) / 0.8
    assert_allclose(value, kept * norm.cdf(d) - 2 * np.exp(0.52) * norm.cdf(d - 0.8) - (kept - cash) ** 2, rtol=1e-5)
    assert_allclose(2 * (kept - cash), norm.cdf(d), atol=1e-4)


def test_a_scan_keeps_to_a_budget_and_finds_the_higher_peak():
    class Lumpy(Mill):
        def horizon(self):
            return 1

        def controls(self, s):
            return {"paid": Unknown(0.9 * s.cash, lower=1e-3), "kept": Unknown(0.1 * s.cash, lower=0, upper=8)}

        def constraints(self, s, x):
            return {"budget": x.paid + x.kept == s.cash}

        def transition(self, s, x, e):
            return {"cash": x.kept, "customers": s.customers}

        def terminal_value(self, s):
            return 3 * np.exp(-2 * (s.cash - 5) ** 2)

    kept, found = np.linspace(0, 7.9, 79_001), Lumpy().solve(level=2, verbose=False)([8, 2])
    values = np.log(8 - kept) + 2.7 * np.exp(-2 * (kept - 5) ** 2)
    assert_allclose(found[[0, 2]], [values.max(), kept[values.argmax()]], rtol=1e-4)


def test_two_states_with_choices_get_a_full_grid():
    class Restless(Shop):
        """Its second state only adds to the reward."""

        def states(self):
            return {"stock": (-6, 12), "mood": (-1, 1)}

        def reward(self, s, x):
            return super().reward(s, x) + s.mood

        def transition(self, s, x, e):
            return super().transition(s, x, e) | {"mood": 0.5 * s.mood}

    solution, stock = Restless().solve(accuracy=0.03, verbose=False), np.linspace(-5, 11, 9)
    assert "full grid" in solution.record.tries[0]
    alone = Shop().solve(verbose=False)(stock, markov_state=0)[:, 0]
    assert_allclose(solution({"stock": stock, "mood": 0.4}, markov_state=0)[:, 0], alone + 0.4 / 0.55, rtol=5e-3)


def test_controls_that_matter_no_more_are_not_judged():
    class Mortal(Mill):
        def markov(self):
            return MarkovChain([[0.9, 0.1, 0], [0, 0, 1], [0, 0, 1]], alive=[1, 1, 0], ill=[0, 1, 0])

        def reward(self, s, x):
            return s.alive * super().reward(s, x)

    assert BellmanProblem.traced(Mortal()).is_over.tolist() == [False, False, True]
    assert not BellmanProblem.traced(Shop()).is_over.any()


def test_a_long_chain_shares_one_grid():
    class Earner(Mill):
        def states(self):
            return {"cash": (0.5, 8)}

        def shocks(self):
            return {}

        def markov(self):
            return MarkovChain(np.full((25, 25), 1 / 25), income=np.linspace(0.5, 2, 25))

        def horizon(self):
            return 2

        def transition(self, s, x, e):
            return {"cash": s.cash - x.paid + e.income}

    solution, paid = Earner().solve(endogenous_points=False, verbose=False), np.linspace(1, 4, 30_001)
    assert solution.accurate and len({len(piece.grid) for piece in solution.pieces[:25]}) == 1
    values = np.log(paid) + 0.9 * np.log(4 - paid[:, None] + np.linspace(0.5, 2, 25)).mean(axis=1)
    assert_allclose(solution([4.0], markov_state=3).ravel(), [values.max(), paid[values.argmax()]], rtol=1e-3)
