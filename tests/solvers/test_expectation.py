"""The expectation kernel against sums over the nodes in plain NumPy."""

import numpy as np
import pytest
from drifting import CALM, GRIDS, by_hand, case
from numpy.testing import assert_allclose

from sparsegrid.solvers import GaussHermite


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("name", GRIDS)
def test_expectations_are_the_sums_over_the_nodes_whatever_shares_their_block(name, turned):
    problem, policy, *queries = case(name, turned)
    expectation = problem.point_solver(policy).expectation
    for rule in (problem.space.shocks.rule, problem.space.shocks.with_quadrature(GaussHermite(2)).rule):
        expectation.set_rule(rule)
        together = expectation(*queries)
        assert_allclose(together, by_hand(problem.space.domain, policy, rule, *queries), rtol=1e-12)
        for rows in (slice(0, 1), slice(3, 5), slice(5, 10), slice(None, None, -3)):
            assert (expectation(*(part[rows] for part in queries)) == together[rows]).all()


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("name", ["hats", "leja"])
def test_points_are_solved_whatever_shares_their_block(name, turned):
    problem, policy, states, markov, start = case(name, turned)
    solver = problem.point_solver(policy)
    x, rates = solver.solve(states, markov, start)
    expected = by_hand(problem.space.domain, policy, problem.space.shocks.rule, states, markov, x)
    assert np.abs(np.minimum(2 * x + expected - 1 + states[:, :CALM], x + 0.3)).max() < 1e-10
    assert (x == -0.3).any() and np.isfinite(rates).all()
    assert (solver.solve(states[::-5], markov[::-5], start[::-5])[0] == x[::-5]).all()
    nudged = np.where(x > -0.29, x + 1e-4, x)  # one step comes back only if the Jacobian at the centre is right
    back = solver.solve(states, markov, nudged, rates=np.full(len(x), 1e-9), error=1e-3)[0]
    assert np.median(np.abs(back - x).max(axis=1)) < 1e-6
