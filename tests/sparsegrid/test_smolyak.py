import itertools
import pickle

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from numpy.testing import assert_allclose

import sparsegrid as sg


def dense_interpolant(levels, points, values):
    """On [-1, 1]^d, by a dense solve in the polynomials that the definition lists."""

    def level(degree):
        return 1 if degree == 0 else 2 if degree <= 2 else (degree - 1).bit_length() + 1

    ranges = [range(2 ** (top - 1) + 1 if top > 1 else 1) for top in levels]
    degrees = [each for each in itertools.product(*ranges) if sum(level(n) - 1 for n in each) < max(levels)]

    def matrix(x):
        return np.array(
            [np.prod([chebval(x[:, k], np.eye(n + 1)[n]) for k, n in enumerate(each)], 0) for each in degrees]
        ).T

    coefficients = np.linalg.solve(matrix(points), values)
    return lambda x: matrix(x) @ coefficients


@pytest.mark.parametrize("levels", [[1], [6], [4, 4], [5, 2, 3], [3, 1, 3, 3], [1, 1]], ids=str)
def test_it_matches_a_dense_solve(levels):
    rng = np.random.default_rng(len(levels))
    grid = sg.SmolyakGrid([-1] * len(levels), 1, levels)
    values, x = rng.normal(size=(len(grid), 3)), rng.uniform(-1, 1, (50, len(levels)))
    f = pickle.loads(pickle.dumps(grid.fit(values)))
    assert_allclose(f(x), dense_interpolant(levels, grid.points, values)(x), atol=1e-11)
    assert_allclose(f.values, values, atol=1e-12)
    assert_allclose(grid.quadrature_weights() @ values, f.integral(), atol=1e-12)
    x = np.vstack([1.3 * x, np.zeros(len(levels))])
    for outside in ("extrapolate", "clip"):
        slopes = [(f(x + h, outside=outside) - f(x - h, outside=outside)) / 2e-7 for h in 1e-7 * np.eye(len(levels))]
        assert_allclose(f.gradient(x, outside=outside), np.stack(slopes, axis=-1), atol=1e-5, rtol=1e-6)


def test_the_points_are_the_chebyshev_extrema():
    assert_allclose(np.sort(sg.SmolyakGrid([0], [2], 4).points[:, 0]), 1 - np.cos(np.pi * np.arange(9) / 8), atol=1e-15)


def test_a_smooth_function_and_its_integral():
    f = sg.SmolyakGrid([0, 1, 0], [1, 3, 2], level=8).fit(lambda x: np.exp(x.sum(axis=1) / 3))
    assert_allclose(f([0.3, 2.2, 0.1]), np.exp(2.6 / 3), rtol=1e-12)
    assert_allclose(f.integral(), 27 * np.expm1(1 / 3) * (np.e - np.exp(1 / 3)) * np.expm1(2 / 3), rtol=1e-13)


def test_a_grid_too_large_for_a_dense_solve():
    grid = sg.SmolyakGrid(np.zeros(40), 1, level=4)
    x = np.random.default_rng(0).random((5, 40))
    assert len(grid) == 88_721
    assert_allclose(grid.fit(lambda x: x.sum(axis=1) ** 3)(x), x.sum(axis=1) ** 3, rtol=1e-10)


def test_it_follows_the_tangent_beyond_the_box():
    assert_allclose(sg.SmolyakGrid([-1], [1], level=3).fit(lambda x: x[:, 0] ** 4)([[2], [-3]]), [5, 9])
