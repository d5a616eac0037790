import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.solvers import GaussHermite, MarkovChain, ModelError, Monomial, QuasiMonteCarlo, SparseGaussHermite


@pytest.mark.parametrize("shocks", [1, 2, 4])
@pytest.mark.parametrize(
    ("rule", "degree"),
    [(GaussHermite(3), 5), (Monomial(), 3), (Monomial(5), 5), (SparseGaussHermite(3), 5), (SparseGaussHermite(4), 7)],
)
def test_a_rule_is_exact_to_its_degree(rule, degree, shocks):
    nodes, weights = rule.rule(shocks)
    for powers in itertools.product(range(degree + 1), repeat=shocks):
        if sum(powers) <= degree:
            moment = math.prod(0 if p % 2 else math.prod(range(p - 1, 0, -2)) for p in powers)
            assert weights @ (nodes**powers).prod(axis=1) == pytest.approx(moment, abs=1e-11)


def test_quasi_monte_carlo_integrates_a_kink():
    nodes, weights = QuasiMonteCarlo(4096).rule(2)
    assert weights @ nodes.max(axis=1) == pytest.approx(1 / math.sqrt(math.pi), abs=1e-3)  # random draws: 1e-2


def test_too_many_nodes_are_refused():
    with pytest.raises(ModelError, match="9,765,625 nodes"):
        GaussHermite(5).rule(10)


@pytest.mark.parametrize(
    ("make", "states", "tolerance"), [(MarkovChain.rouwenhorst, 5, 1e-12), (MarkovChain.tauchen, 51, 0.02)]
)
def test_a_chain_has_the_moments_of_its_process(make, states, tolerance):
    chain = make("z", states, rho=0.9, sigma=0.1, mean=2)
    weights, z = chain.stationary(), chain.table[:, 1] - 2
    assert_allclose(
        [weights @ z**2, weights @ (z * (chain.matrix @ z))], np.array([1, 0.9]) * 0.01 / 0.19, rtol=tolerance
    )


@pytest.mark.parametrize(("paths", "periods"), [(1, 40_000), (400, 100)])
def test_draws_follow_the_matrix(paths, periods):
    matrix = np.array([[0.7, 0.3, 0], [0.1, 0.5, 0.4], [0, 0.2, 0.8]])
    states = MarkovChain(matrix).draw(np.random.default_rng(0), paths, periods)
    counts = np.bincount((3 * states[:, :-1] + states[:, 1:]).ravel(), minlength=9).reshape(3, 3)
    assert_allclose(counts / counts.sum(axis=1, keepdims=True), matrix, atol=0.025)
    assert counts[0, 2] == counts[2, 0] == 0
