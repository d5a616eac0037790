import itertools
import json
import math
import pickle

import numpy as np
import pytest

import sparsegrid
from sparsegrid import LejaGrid

WEIGHTS = ["uniform", "normal"]
LOWER, UPPER = np.array([-1.0, 0.5, 2.0, -3.0]), np.array([2.0, 1.5, 2.5, 1.0])


def dense_degrees(grid):
    offsets, dims, degrees = grid.sparse_degrees()
    dense = np.zeros((len(grid), grid.dimensions), int)
    dense[np.repeat(np.arange(len(grid)), np.diff(offsets)), dims] = degrees
    return dense


def random_grid(weight, rng, rounds=6):
    grid = LejaGrid(LOWER, UPPER, 2, weight)
    for _ in range(rounds):
        grid = grid.grown(rng.random(len(grid)) < 0.4)
    return grid


def monomials(powers, x):
    return (((x - LOWER) / (UPPER - LOWER))[:, None] ** powers).prod(axis=2)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_each_point_is_as_far_as_it_can_be_from_those_before(weight):
    edge = 1 if weight == "uniform" else 4
    points = LejaGrid([-edge], [edge], 30, weight).points[:, 0]
    trial = np.linspace(-1, 1, 20001) * (1 if weight == "uniform" else 15)

    def merit(x, before):
        return np.abs(x[:, None] - before).prod(axis=1) * (1 if weight == "uniform" else np.exp(-(x**2) / 4))

    for n in range(1, 30):
        assert merit(points[n : n + 1], points[:n])[0] >= (1 - 1e-4) * merit(trial, points[:n]).max()
    closed_form = [0, 1, -1, 1 / math.sqrt(3)] if weight == "uniform" else [0, math.sqrt(2)]
    np.testing.assert_allclose(points[: len(closed_form)], closed_form, atol=1e-3)


@pytest.mark.parametrize("weight", [*WEIGHTS, "extended"])
@pytest.mark.parametrize("seed", range(3))
def test_any_polynomial_of_the_grids_degrees_is_reproduced(weight, seed):
    rng = np.random.default_rng(seed)
    grid = random_grid(weight, rng)
    powers, coefficients = dense_degrees(grid), rng.normal(size=(len(grid), 5))
    f = grid.fit(lambda x: monomials(powers, x) @ coefficients)
    x = rng.uniform(LOWER, UPPER, (20, 4)) if weight == "uniform" else rng.uniform(LOWER - 0.2, UPPER + 0.2, (20, 4))
    x = np.vstack([x, grid.points[:9]])  # where basis functions are 0 and their slopes are not
    np.testing.assert_allclose(f(x), monomials(powers, x) @ coefficients, atol=1e-10)
    for k, step in enumerate(np.eye(4, dtype=int)):
        slope = monomials(np.maximum(powers - step, 0), x) * powers[:, k] @ coefficients / (UPPER - LOWER)[k]
        np.testing.assert_allclose(f.gradient(x)[:, :, k], slope, atol=1e-9)
    integral = (1 / (powers + 1)).prod(axis=1) @ coefficients * np.prod(UPPER - LOWER)
    np.testing.assert_allclose(f.integral(), integral, atol=1e-10)
    np.testing.assert_allclose(grid.quadrature_weights() @ f.values, integral, atol=1e-10)
    np.testing.assert_allclose(f.values, monomials(powers, grid.points) @ coefficients, atol=1e-11)


def test_the_uniform_weight_follows_the_tangent_beyond_the_box():
    f = LejaGrid([-1], [1], 5).fit(lambda x: x[:, 0] ** 4)
    np.testing.assert_allclose(f([[2], [-3]]), [5, 9])
    np.testing.assert_allclose(f.gradient([[2], [-3]]), [[4], [-4]])


@pytest.mark.parametrize(("weight", "edge"), [("uniform", 1), ("normal", 4)])
def test_the_highest_degree_is_stable(weight, edge):
    f = LejaGrid([-edge], [edge], 101, weight).fit(lambda x: np.cos(3 * x[:, 0]))
    x = np.linspace(-edge, edge, 101)
    np.testing.assert_allclose(f(x), np.cos(3 * x), atol=1e-10)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_norms_are_root_mean_squares_under_the_weight(weight):
    grid = LejaGrid([-4, -4], [4, 4], 4, weight)
    line = (np.arange(300) + 0.5) / 150 - 1
    x = np.array(list(itertools.product(line * (4 if weight == "uniform" else 9), repeat=2)))
    density = np.ones(len(x)) if weight == "uniform" else np.exp(-(x**2).sum(axis=1) / 2)
    basis = sparsegrid.Interpolant(grid, np.eye(len(grid)))
    np.testing.assert_allclose(grid.norms(), np.sqrt(density @ basis(x) ** 2 / density.sum()), rtol=1e-3)
    np.testing.assert_allclose(np.diag(basis(grid.points)), 1)


@pytest.mark.parametrize("seed", range(5))
def test_growing_finding_and_pruning_agree_with_sets_of_tuples(seed):
    rng = np.random.default_rng(seed)
    grid, steps = random_grid("uniform", rng, 4), np.eye(4, dtype=int)
    terms = dense_degrees(grid)
    mask, among, levels = rng.random(len(grid)) < 0.6, rng.random(len(grid)) < 0.9, np.array([7, 3, 7, 1])

    def parents(term):
        return {tuple(term - steps[k]) for k in np.flatnonzero(term)}

    wanted = {
        tuple(child)
        for child in (terms[mask][:, None] + steps).reshape(-1, 4)
        if parents(child) <= set(map(tuple, terms[among])) and (child < levels).all() and child.sum() < 7
    }
    grown = grid.grown(mask, levels, among)
    assert sorted(map(tuple, dense_degrees(grown)[len(grid) :])) == sorted(wanted - set(map(tuple, terms)))
    assert grown.find(grid).tolist() == list(range(len(grid)))
    assert (grid.find(grown)[len(grid) :] == -1).all()
    offsets, dims, _ = grid.sparse_degrees()
    assert (terms[grid.parent_rows()] == np.repeat(terms, np.diff(offsets), axis=0) - steps[dims]).all()
    few = rng.random(len(grid)) < 0.2
    below = (terms[:, None] <= terms[few]).all(axis=2).any(axis=1) | (terms.sum(axis=1) == 0)
    assert (dense_degrees(grid.subset(grid.closure(few))) == terms[below]).all()


def test_levels_give_complete_polynomials():
    assert len(LejaGrid(np.zeros(300), 1, 3)) == math.comb(302, 2)
    expected = [term for term in itertools.product(range(4), range(1), range(2)) if sum(term) < 4]
    assert sorted(map(tuple, dense_degrees(LejaGrid([0, 0, 0], 1, [4, 1, 2])))) == expected
    assert LejaGrid([0], [1], 1).fit([3.0])([0.2]) == 3


@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_grid_survives_files_pickles_json_and_any_order(weight, tmp_path):
    rng = np.random.default_rng(0)
    grid, x = random_grid(weight, rng), rng.uniform(LOWER, UPPER, (5, 4))
    f = grid.fit(np.cos)
    f.save(tmp_path / "f.npz")
    recorded = json.loads(json.dumps([part.tolist() for part in grid.sparse_degrees()]))
    again = LejaGrid.from_sparse_degrees(LOWER, UPPER, *recorded, weight).fit(np.cos)
    for copy in (sparsegrid.load(tmp_path / "f.npz"), pickle.loads(pickle.dumps(f)), again):
        assert (copy(x) == f(x)).all()
    terms = rng.permutation(dense_degrees(grid))
    offsets = np.append(0, np.cumsum((terms > 0).sum(axis=1)))
    shuffled = LejaGrid.from_sparse_degrees(LOWER, UPPER, offsets, terms.nonzero()[1], terms[terms > 0], weight)
    np.testing.assert_allclose(shuffled.fit(np.cos)(x), f(x), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LejaGrid([0], [1], weight="beta"), "choose 'uniform', 'extended' or 'normal'"),
        (lambda: LejaGrid([0], [1], 102), "from 1 to 101"),
        (lambda: LejaGrid(np.zeros(300), 1, 6), "the limit is 100,000,000"),
        (lambda: LejaGrid.from_sparse_degrees([0], [1], [0, 0, 1], [0], [2]), "downward closed"),
        (lambda: LejaGrid.from_sparse_degrees([0, 0], 1, [0, 0, 1, 3], [0, 0, 1], [1, 1, 1]), "downward closed"),
        (lambda: LejaGrid.from_sparse_degrees([0], [1], [0, 0, 1, 2], [0, 0], [1, 1]), "points 1 and 2"),
        (lambda: LejaGrid.from_sparse_degrees([0], [1], [0, 1], [0], [1]), "constant term"),
        (lambda: LejaGrid.from_sparse_degrees([0], [1], [0, 0, 1], [1], [1]), "dims must lie"),
        (lambda: LejaGrid([0], [1]).subset([True, False, True]), "downward closed"),
        (lambda: LejaGrid([0], [1]).grown([0, 1]), "mask must be booleans"),
        (lambda: LejaGrid([0], [1]).find(sparsegrid.Grid([0], [1])), "cannot be compared"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_extended_weight_has_the_uniform_points_and_stays_a_polynomial_outside(tmp_path):
    uniform, extended = (LejaGrid([0], [1], 4, weight) for weight in ("uniform", "extended"))
    np.testing.assert_array_equal(extended.points, uniform.points)
    extended.fit(lambda x: x**3).save(tmp_path / "cubic.npz")
    beyond = np.array([[-1.0], [2.0]])
    np.testing.assert_allclose(sparsegrid.load(tmp_path / "cubic.npz")(beyond), [[-1], [8]])
    np.testing.assert_allclose(uniform.fit(lambda x: x**3)(beyond), [[0], [4]], atol=1e-12)  # the tangents
