"""Random adaptive grids, with and without missing parents, against a brute-force sum over basis functions."""

import numpy as np
import pytest
from brute_force import FAMILIES, basis_matrix, random_grid, random_queries
from numpy.testing import assert_allclose


@pytest.fixture(params=[(*family, d, holes) for family in FAMILIES for d in (1, 2, 3, 6) for holes in (0, 1)], ids=str)
def case(request):
    basis, degree, dimensions, holes = request.param
    rng = np.random.default_rng([len(basis), ord(basis[0]), degree, dimensions, holes])
    grid = random_grid(rng, basis, degree, dimensions, rounds=7, holes=holes)
    values = rng.normal(size=(len(grid), rng.choice([1, 2, 3, 5, 19])))
    return rng, grid, values, grid.fit(values)


def test_the_interpolant_reproduces_its_values(case):
    _, grid, values, f = case
    assert_allclose(f(grid.points), values, atol=1e-10)
    assert_allclose(f.values, values, atol=1e-11)
    assert_allclose(basis_matrix(grid, grid.points) @ f.surpluses, values, atol=1e-10)


def test_it_is_the_sum_over_basis_functions_everywhere(case):
    rng, grid, _, f = case
    x = random_queries(rng, grid, 300)
    x = np.where(rng.random(x.shape) < 0.1, grid.points[rng.integers(len(grid), size=len(x))], x)
    x = np.where(rng.random(x.shape) < 0.03, grid.lower, np.where(rng.random(x.shape) < 0.03, grid.upper, x))
    assert_allclose(f(x), basis_matrix(grid, x) @ f.surpluses, atol=1e-11)


@pytest.mark.parametrize("outside", ["extrapolate", "clip"])
def test_the_gradient_matches_differences_inside_and_outside_the_box(case, outside):
    rng, grid, _, f = case
    margin = 0.1 * (grid.upper - grid.lower)
    x = rng.uniform(grid.lower - margin, grid.upper + margin, (20, grid.dimensions))
    steps = 1e-7 * np.eye(grid.dimensions)
    differences = np.stack([(f(x + h, outside=outside) - f(x - h, outside=outside)) / 2e-7 for h in steps], axis=-1)
    assert_allclose(f.gradient(x, outside=outside), differences, atol=1e-6 * max(np.abs(differences).max(), 1))


def test_quadrature_weights_give_the_integral(case):
    _, grid, values, f = case
    assert_allclose(grid.quadrature_weights() @ values, f.integral(), atol=1e-10)
