import numpy as np
import pytest
from brute_force import BASES, random_grid
from scipy import sparse

from sparsegrid import Grid
from sparsegrid.differences import AssetPricing, Differences, Dirichlet, Neumann, Reflecting
from sparsegrid.differences.hierarchy import WeightedSum

LOWER, UPPER = np.array([0.5, -1.0]), np.array([2.0, 1.0])


def smooth(p):
    return np.exp(0.7 * p[:, 0] + 0.4 * p[:, 1])


def error(difference, grid, factor, margin=0.0):
    """Against the exact derivative, `factor * smooth`, at the points that are not within `margin` of a face."""
    points = grid.points
    inside = ((points > LOWER + margin) & (points < UPPER - margin)).all(axis=1)
    return np.abs(difference(smooth(points)) - factor * smooth(points))[inside].max()


def plain_forward(grid, values):
    """Towards the nearest point on the right in dimension 0; NaN where there is none."""
    order = np.lexsort(grid.points.T)
    points, slopes = grid.points[order], np.full(len(grid), np.nan)
    same_line = np.flatnonzero(np.diff(points[:, 1]) == 0)
    slopes[order[same_line]] = np.diff(values[order])[same_line] / np.diff(points[:, 0])[same_line]
    return slopes


def full_grid(level):
    grid = Grid(LOWER, UPPER, 2 * level - 1)
    steps = (grid.points - LOWER) / (UPPER - LOWER) * 2 ** (level - 1)
    return grid.subset((steps == steps.round()).all(axis=1))


def test_plain_differences_do_not_converge_and_ours_do():
    plain, ours = [], []
    for level in (5, 8, 11):
        grid = Grid(LOWER, UPPER, level)
        values = smooth(grid.points)
        plain.append(np.nanmax(np.abs(plain_forward(grid, values) - 0.7 * values)))
        ours.append(error(Differences(grid).forward(0), grid, 0.7))
    assert min(plain) > 0.4 and plain[-1] > 0.9 * plain[0]
    assert ours[-1] < ours[0] / 30 and ours[-1] < 0.003


@pytest.mark.parametrize("basis", ["boundary", "modified"])
@pytest.mark.parametrize(
    ("name", "arguments", "factor", "order"),
    [
        ("forward", (0,), 0.7, 1),
        ("backward", (1,), 0.4, 1),
        ("forward", (1, 2), 0.4, 2),
        ("backward", (0, 2), 0.7, 2),
        ("central", (0,), 0.7, 2),
        ("second", (1,), 0.16, 2),
        ("mixed", (0, 1), 0.28, 2),
    ],
)
def test_each_operator_converges_at_its_order(basis, name, arguments, factor, order):
    """The order is that of the stencil, less the sparse grid's logarithm, at a fixed set of inner points."""
    coarse, errors = Grid(LOWER, UPPER, 4, "modified"), []
    for level in (9, 12):
        grid = Grid(LOWER, UPPER, level, basis)
        values = smooth(grid.points)
        found = grid.fit(getattr(Differences(grid), name)(*arguments)(values))(coarse.points)
        errors.append(np.abs(found - factor * smooth(coarse.points)).max())
    assert order - 0.3 < np.log2(errors[0] / errors[1]) / 3 < order + 0.3


@pytest.mark.parametrize("basis", ["boundary", "modified"])
def test_first_differences_converge_at_every_point(basis):
    for name in ("forward", "backward", "central"):
        grids = [Grid(LOWER, UPPER, level, basis) for level in (7, 10)]
        coarse, fine = (error(getattr(Differences(grid), name)(0), grid, 0.7, margin=-1) for grid in grids)
        assert fine < coarse / 6


def test_on_a_full_grid_they_are_the_plain_stencils_with_ghost_points():
    grid, (h, k) = full_grid(4), (UPPER - LOWER) / 8
    order = np.lexsort(grid.points.T[::-1])
    values = np.random.default_rng(0).normal(size=len(grid))
    table, y = values[order].reshape(9, 9), np.linspace(-1, 1, 9)

    def kappa(places):
        return 0.3 + places[:, 0] * places[:, 1]

    low, high = 0.3 + 0.5 * y, 0.3 + 2 * y
    for condition, ghosts in [
        (None, (2 * table[0] - table[1], 2 * table[8] - table[7])),
        (Reflecting(), (table[0], table[8])),
        (Neumann(kappa), (table[0] - h * low, table[8] + h * high)),
        (Dirichlet(kappa), (low, high)),
        (
            AssetPricing(kappa),
            (table[0] - (table[1] - table[0]) / (1 + low * h), table[8] + (table[8] - table[7]) / (1 - high * h)),
        ),
    ]:
        padded, operators = np.vstack([ghosts[0], table, ghosts[1]]), Differences(grid, {0: condition})
        for difference, expected in [
            (operators.forward(0), (padded[2:] - table) / h),
            (operators.backward(0), (table - padded[:-2]) / h),
            (operators.central(0), (padded[2:] - padded[:-2]) / (2 * h)),
            (operators.second(0), (padded[2:] - 2 * table + padded[:-2]) / h**2),
            (operators.mixed(0, 1), np.gradient(np.gradient(table, h, axis=0), k, axis=1)),
        ]:
            np.testing.assert_allclose(difference(values)[order].reshape(9, 9), expected, atol=1e-11)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("dimensions", [1, 2, 4])
def test_one_sided_differences_are_the_slopes_of_the_interpolant(basis, dimensions):
    rng = np.random.default_rng(dimensions)
    grid = random_grid(rng, basis, 1, dimensions, rounds=6, holes=False)
    values = rng.normal(size=(len(grid), 2))
    f, operators = grid.fit(values), Differences(grid)
    for dim in range(dimensions):
        step = np.eye(dimensions)[dim] * (grid.upper - grid.lower) * 2.0**-14
        np.testing.assert_allclose(
            operators.forward(dim)(values), (f(grid.points + step) - values) / step[dim], atol=1e-6
        )
        np.testing.assert_allclose(
            operators.backward(dim)(values), (values - f(grid.points - step)) / step[dim], atol=1e-6
        )


@pytest.mark.parametrize("basis", BASES)
def test_the_matrix_and_the_linear_operator_agree_with_the_call(basis):
    rng = np.random.default_rng(1)
    grid = random_grid(rng, basis, 1, 3, holes=False)
    values = rng.normal(size=len(grid))
    operators = Differences(grid, {0: (Neumann(2), Dirichlet(lambda p: p[:, 1])), 1: AssetPricing(0.3)})
    for difference in (operators.backward(0, 2), operators.second(0), operators.central(1), operators.mixed(2, 0)):
        for linear in (difference.matrix, difference.linear_operator):
            np.testing.assert_allclose(linear @ values + difference.offset, difference(values), atol=1e-8)


@pytest.mark.parametrize("basis", ["boundary", "modified"])
@pytest.mark.parametrize("kind", ["neumann", "dirichlet", "asset"])
def test_a_boundary_value_problem_converges_under_each_condition(basis, kind):
    """V - V_xx - V_yy = 0.35 exp(0.7 x + 0.4 y), whose solution is `smooth`."""
    upper = {"neumann": Neumann(lambda p: 0.7 * smooth(p)), "dirichlet": Dirichlet(smooth), "asset": AssetPricing(0.7)}
    boundaries = {0: (Neumann(lambda p: 0.7 * smooth(p)), upper[kind]), 1: Neumann(lambda p: 0.4 * smooth(p))}
    errors = []
    for level in (4, 7):
        grid = Grid(LOWER, UPPER, level, basis)
        xx, yy = (Differences(grid, boundaries).second(dim) for dim in (0, 1))
        exact = smooth(grid.points)
        system = np.eye(len(grid)) - (xx.matrix + yy.matrix).toarray()
        errors.append(np.abs(np.linalg.solve(system, 0.35 * exact + xx.offset + yy.offset) / exact - 1).max())
    assert errors[1] < errors[0] / 5 and errors[1] < 0.05


def test_bad_input_is_named():
    grid = Grid(LOWER, UPPER, 3)
    orphans = grid.subset((grid.points != [1.25, -1]).any(axis=1))
    modified = Grid(LOWER, UPPER, 3, "modified")
    for action, message in [
        (lambda: Differences(orphans), "every ancestor"),
        (lambda: Differences(grid.points), "need a Grid"),
        (lambda: Differences(grid).forward(2), "dimension is 2"),
        (lambda: Differences(grid).forward(0, order=3), "order is 3"),
        (lambda: Differences(grid, {0: "reflecting"}), "give a condition"),
        (lambda: Differences(grid, {0: Neumann(np.nan)}).forward(0), "finite number"),
        (lambda: Differences(grid).central(0)(np.zeros(3)), "13 points need"),
        (lambda: Differences(modified, {0: AssetPricing(lambda p: p[:, 1])}).second(0), "basis 'boundary'"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()


@pytest.mark.parametrize("count", [1, 8, 11])
def test_a_weighted_sum_equals_its_operators_applied_one_by_one(count):
    random, grid = np.random.default_rng(count), Grid([0] * 3, [1, 2, 3], level=5)
    differences, values = Differences(grid), random.standard_normal((len(grid), 2))
    operators = [(differences.forward, differences.backward)[k % 2](k % 3) for k in range(count)]
    factors = random.standard_normal((count, *values.shape))
    stack = sparse.vstack([each.along_lines for each in operators], format="csr")
    summed = WeightedSum(differences.hierarchy, stack, np.array([each.dim for each in operators])).times(factors)
    total, first = summed(differences.hierarchy.hierarchize(values))
    singly = np.array([np.column_stack([each(column) for column in values.T]) for each in operators])
    assert total == pytest.approx((factors * singly).sum(axis=0), abs=1e-9)
    assert first == pytest.approx(singly[0], abs=1e-9)
