import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import output_of, run_script

import sparsegrid as sg

SQUARE = [0, 0], [1, 1]
X = np.random.default_rng(0).random((400_000, 2))


def ridge(x):
    return 1 / (np.abs(0.5 - x[:, 0] ** 4 - x[:, 1] ** 4) + 0.1)


@pytest.mark.filterwarnings("ignore:refinement stopped")
def test_the_papers_example_and_each_point_is_seen_once():
    seen = []
    f = sg.approximate(lambda x: seen.append(x.copy()) or ridge(x), *SQUARE, refine=1e-2, max_level=16)
    assert len(f.grid) == len(np.concatenate(seen)) == len(np.unique(np.concatenate(seen), axis=0)) == 4411
    assert len(sg.Grid(*SQUARE, level=16)) == 311_297
    errors = np.abs(f(X) - ridge(X))
    # No worse than Tasmanian 8.3 at these same queries. Small samples miss the ridge, and give a lower mean square.
    assert np.sqrt((errors**2).mean()) < 9.55e-3 and np.median(errors) < 1.15e-3


def test_relative_thresholds_and_one_for_each_output():
    def two(x):
        return np.column_stack([1e6 * np.exp(x[:, 0]), np.exp(x[:, 1])])

    relative = sg.approximate(two, *SQUARE, refine=1e-4, relative=True)
    each = sg.approximate(two, *SQUARE, refine=[1e2 * np.e, 1e-4 * np.e])
    assert_array_equal(relative.grid.points, each.grid.points)
    assert_allclose(each(X), two(X), rtol=1e-4)
    assert len(np.unique(sg.approximate(two, *SQUARE, refine=[np.inf, 1e-4]).grid.points[:, 0])) <= 5


def test_a_criterion_of_the_users():
    f = sg.approximate(
        lambda x: x[:, 0] ** 2,
        [0],
        [1],
        refine=1e-4,
        criterion=lambda f: abs(f.surpluses) * (f.grid.points[:, 0] < 0.5),
    )
    assert (f.grid.points > 0.5).sum() == 2 and (f.grid.points < 0.5).sum() > 30


def test_directions_that_need_nothing_get_nothing():
    def function(x):
        return np.abs(x[:, 0] - 0.3) + np.exp(x[:, 1])

    x = np.random.default_rng(0).random((1000, 8))
    plain, directional = (
        sg.approximate(function, np.zeros(8), 1, refine=1e-4, directional=flag) for flag in (False, True)
    )
    assert len(directional.grid) < len(plain.grid) / 3
    assert_allclose(directional(x), function(x), atol=2e-4)


def test_a_budget_is_met_reported_and_well_spent():
    with pytest.warns(RuntimeWarning, match="max_points=1,537"):
        f = sg.approximate(ridge, *SQUARE, refine=1e-6, max_points=1537)
    assert (len(f.grid), f.stopped_at) == (1537, "max_points")
    assert np.abs(f(X) - ridge(X)).mean() < np.abs(sg.Grid(*SQUARE, level=9).fit(ridge)(X) - ridge(X)).mean() / 2


def test_coarsening_keeps_the_accuracy():
    f = sg.Grid(*SQUARE, level=11).fit(lambda x: np.abs(x[:, 0] - 0.3) * x[:, 1])
    coarse = f.coarsened(1e-9)
    assert len(coarse.grid) < 60
    assert_allclose(coarse(X), f(X), atol=1e-12)


def test_the_stepwise_form_survives_a_file_between_steps(tmp_path):
    def bump(x):
        return np.exp(-5 * (x**2).sum(axis=1))

    refinement = sg.Refinement(*SQUARE, refine=1e-3)
    while not refinement.done:
        refinement.save(tmp_path / "state.npz")
        refinement = sg.load(tmp_path / "state.npz")
        with pytest.raises(ValueError, match="must be finite"):
            refinement.give(np.full(len(refinement.needed), np.nan))
        refinement.give(bump(refinement.needed))
    assert_array_equal(refinement.interpolant(X), sg.approximate(bump, *SQUARE, refine=1e-3)(X))


def test_a_singularity_ends_with_distinct_points():
    with pytest.warns(RuntimeWarning, match="the finest"):
        f = sg.approximate(lambda x: np.log(np.maximum(x[:, 0], 1e-14)), [0], [0.6], max_level=40)
    points = f.grid.points[:, 0]
    assert len(set(points)) == len(points) < 2000 and (points.min(), points.max()) == (0, 0.6)


def test_the_interior_basis_cannot_fit_a_constant():
    with pytest.warns(RuntimeWarning, match="max_level=10.*try 'boundary' or 'modified'"):
        f = sg.approximate(lambda x: np.ones(len(x)), *SQUARE, basis="interior", max_level=10)
    assert f.stopped_at == "max_level"


def test_half_a_million_points_take_few_rounds():
    rounds = []
    with pytest.warns(RuntimeWarning):
        f = sg.approximate(
            lambda x: rounds.append(len(x)) or ridge(x), *SQUARE, refine=1e-6, max_level=26, max_points=500_000
        )
    assert len(f.grid) == sum(rounds) == 500_000 and len(rounds) < 40


def test_ranks_share_the_calls(tmp_path):
    script = """
        import numpy as np, sparsegrid as sg
        from mpi4py import MPI
        calls = []
        function = lambda x: calls.append(len(x)) or np.exp(-5 * (x**2).sum(axis=1))
        f = sg.approximate(function, [0, 0], [1, 1], comm=MPI.COMM_WORLD)
        assert sum(calls) < 0.6 * len(f.grid) and MPI.COMM_WORLD.allreduce(sum(calls)) == len(f.grid)
        print(np.array_equal(f.surpluses, sg.approximate(function, [0, 0], [1, 1]).surpluses))
    """
    assert output_of(run_script(script, tmp_path, ranks=2)).count("True") == 2
