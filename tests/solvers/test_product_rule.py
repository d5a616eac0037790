"""The quadrature rule with a number of nodes for each shock."""

import numpy as np
import pytest
from exact import Claim, queries, true_errors
from numpy.testing import assert_allclose
from scipy.stats import norm

import sparsegrid as sg
from sparsegrid.solvers import ModelError, Product
from sparsegrid.solvers.specification.quadrature import read_quadrature


def test_each_shock_gets_its_own_nodes():
    nodes, weights = Product((3, 201, 1)).rule(3)
    smooth, kinked, _ = nodes.T
    assert [len(np.unique(column)) for column in nodes.T] == [3, 201, 1]
    assert_allclose([weights @ smooth**power for power in range(6)], [1, 0, 1, 0, 3, 0], atol=1e-12)
    call = norm.pdf(0.7) - 0.7 * norm.sf(0.7)
    assert_allclose(weights @ (smooth**2 * np.maximum(kinked - 0.7, 0)), call, rtol=1e-3)


def test_it_is_an_option_and_a_saved_solution_repeats_it(tmp_path):
    model, options = Claim(), {"level": 9, "basis": "leja", "bounds": {"z": (-1.5, 1.5)}, "verbose": False}
    model.solve(quadrature=Product((31,)), **options).save(tmp_path / "claim.npz")
    again = model.solve(**sg.load(tmp_path / "claim.npz").options, verbose=False)
    assert again.options["quadrature"] == "Product(31)"
    assert true_errors(model, again, *queries(model))["price"].max() < 1e-4


@pytest.mark.parametrize(
    ("nodes", "message"),
    [((5,), "each of 2 shock"), ((5, 0), "whole number"), ((5, 2.5), "whole"), ((999, 999), "limits")],
)
def test_bad_numbers_of_nodes_are_refused(nodes, message):
    with pytest.raises(ModelError, match=message):
        Product(nodes).rule(2)


def test_nodes_may_reach_further():
    rule = read_quadrature("Product(3, 81:20)")
    nodes, weights = rule.rule(2)
    assert rule == Product((3, 81), reach=(6, 20)) == read_quadrature(rule.describe())
    assert weights @ np.exp(10 * nodes[:, 1] - 50) == pytest.approx(1, rel=1e-9)
    with pytest.raises(ModelError, match="from 1 to 36 for each shock"):
        Product((3, 81), reach=20)
    with pytest.raises(ModelError, match="give more"):
        Product((3, 81), reach=(20, 20))
