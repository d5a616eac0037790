import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom, norm

from sparsegrid.solvers import (
    Discrete,
    EvenlySpaced,
    GaussHermite,
    MarkovChain,
    ModelError,
    Monomial,
    Normal,
    QuasiMonteCarlo,
    SolveWarning,
    SparseGaussHermite,
)
from sparsegrid.solvers.specification.quadrature import RULES, quadrature_for_kinks, read_quadrature
from sparsegrid.solvers.specification.shocks import Shocks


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


@pytest.mark.parametrize(
    ("rule", "shocks"),
    [*((QuasiMonteCarlo(), n) for n in (1, 2, 7, 50, 128)), *((EvenlySpaced(), n) for n in (1, 2, 3))],
)
def test_rules_for_kinks_keep_independent_shocks_independent(rule, shocks):
    nodes, weights = rule.rule(shocks)
    assert len(weights) <= rule.nodes
    assert weights.min() > 0
    assert_allclose([weights.sum(), *weights @ nodes], [1] + [0] * shocks, atol=1e-12)
    assert_allclose(nodes.T @ (weights[:, None] * nodes), np.eye(shocks), atol=1e-8)
    assert np.array_equal(nodes, rule.rule(shocks)[0])


@pytest.mark.parametrize(("shocks", "count"), [(1, 41), (2, 200), (3, 1000)])
def test_even_spacing_prices_options_on_each_shock_and_on_their_sum(shocks, count):
    nodes, weights = EvenlySpaced(count).rule(shocks)
    strikes = np.linspace(-3.5, 3.5, 71)
    for asset in (*nodes.T, nodes.sum(axis=1) / math.sqrt(shocks)):
        gain = asset[:, None] - strikes
        assert_allclose(weights @ gain.clip(0), norm.pdf(strikes) - strikes * norm.sf(strikes), atol=2e-3)
        assert_allclose(weights @ (gain > 0), norm.sf(strikes), atol=0.05)
        assert weights @ np.exp(asset) == pytest.approx(math.exp(0.5), rel=2e-3)


def test_every_rule_is_rebuilt_from_its_description():
    for rule in [*(kind() for kind in RULES.values()), GaussHermite(np.int64(7)), quadrature_for_kinks(100, 64)]:
        assert read_quadrature(rule.describe()) == rule
    for text in ("Gauss(3)", "GaussHermite(level=3)", "GaussHermite(2.5)", "GaussHermite(0)", 5):
        with pytest.raises(ModelError):
            read_quadrature(text)
    with pytest.raises(ModelError, match="too few for 50 shocks; give it 256"):
        QuasiMonteCarlo(64).rule(50)


def test_another_rule_keeps_means_scales_and_discrete_shocks():
    declared = {"a": Normal(2, mean=1), "b": Discrete([0, 10], [0.9, 0.1]), "c": Normal(0, mean=3)}
    nodes, weights = Shocks.declared(declared, None).with_quadrature("EvenlySpaced(41)").rule
    assert len(weights) == 82
    assert_allclose([weights @ nodes, weights @ nodes**2], [[1, 1, 3], [5, 10, 9]])


def test_a_persistent_tauchen_chain_keeps_its_smallest_probabilities():
    with pytest.warns(SolveWarning, match="hardly ever moves"):
        chain = MarkovChain.tauchen("z", 3, 0.99, 0.01)
    top = 3 / math.sqrt(1 - 0.99**2)
    outwards, inwards = (math.erfc(gap / math.sqrt(2)) / 2 for gap in (top / 2, 0.49 * top))
    assert_allclose(chain.stationary(), np.array([outwards, inwards, outwards]) / (2 * outwards + inwards), rtol=1e-9)
    with pytest.raises(ModelError, match="never moves"):
        MarkovChain.tauchen("z", 3, 0.9999, 0.01)


@pytest.mark.parametrize("rho", [-0.9, 0, 0.99, 1 - 1e-13])
def test_rouwenhorsts_chain_is_binomial_in_the_long_run(rho):
    chain = MarkovChain.rouwenhorst("z", 60, rho, 0.1)
    z = chain.table[:, 1]
    assert_allclose(chain.stationary(), binom.pmf(range(60), 59, 0.5), rtol=1e-9)
    assert_allclose(chain.matrix @ z, rho * z, atol=1e-12 * z.max())


@pytest.mark.parametrize(
    ("matrix", "right"),
    [
        ([[1, 1e-20], [3e-20, 1]], [0.75, 0.25]),
        ([[0, 1], [1, 0]], [0.5, 0.5]),
        ([[1, 1e-30], [0, 1]], [0, 1]),
        ([[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]], [1 / 3] * 3),
        ([[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]], [0.5, 0, 0, 0.5]),
    ],
)
def test_the_long_run_of_slow_periodic_and_absorbing_chains(matrix, right):
    assert_allclose(MarkovChain(matrix).stationary(), right)


def test_a_chain_uses_labels_and_layout_or_refuses_them():
    pd = pytest.importorskip("pandas")
    matrix = pd.DataFrame({"high": [0.1, 0.7], "low": [0.9, 0.3]}, index=["low", "high"])
    chain = MarkovChain(matrix, y=pd.Series({"high": 2, "low": 1}), v=np.array([[0, 1], [2, 3]]).T)
    assert chain.matrix.tolist() == [[0.9, 0.1], [0.3, 0.7]]
    assert chain.table.ravel("K").tolist() == [0, 1, 0, 2, 1, 2, 1, 3]
    for values, message in [
        ({"y": pd.Series({"boom": 2, "bust": 1})}, "labels boom, bust"),
        ({"markov_state": [5, 6]}, "another name"),
        ({"y": np.array([1j, 2])}, "real numbers"),
    ]:
        with pytest.raises(ModelError, match=message):
            MarkovChain(matrix, **values)
    with pytest.raises(ModelError, match="transpose"):
        MarkovChain(chain.matrix.T)


def test_two_independent_chains_keep_their_own_laws():
    skill, job = MarkovChain.rouwenhorst("z", 3, 0.9, 0.1), MarkovChain([[0.9, 0.1], [0.4, 0.6]], employed=[1, 0])
    both = MarkovChain.independent(skill, job)
    z, employed = both.values["z"], both.values["employed"]
    assert_allclose(both.matrix @ (z * employed), 0.9 * z * np.where(employed, 0.9, 0.4), atol=1e-15)
    assert_allclose(both.stationary() @ (z**2 * employed), 0.1**2 / (1 - 0.9**2) * 0.8)
    for other, reason in ((skill, "both chains have a variable 'z'"), (MarkovChain(sick=[0, 1]), "with its matrix")):
        with pytest.raises(ModelError, match=reason):
            MarkovChain.independent(skill, other)
