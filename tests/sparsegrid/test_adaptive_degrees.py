"""`approximate` with polynomials, against the functions themselves."""

import numpy as np
import pytest

import sparsegrid as sg

SLOPES = 0.5 ** np.arange(12)
X = np.random.default_rng(0).uniform(-1, 1, (500, 12))


def decaying(x):
    return np.exp(x @ SLOPES)


def fitted(func, d, **options):
    return sg.approximate(func, [-1] * d, [1] * d, basis="leja", **options)


@pytest.mark.parametrize("directional", [False, True])
def test_degrees_follow_the_dimensions_that_matter(directional):
    seen = []
    f = fitted(lambda x: seen.append(x) or decaying(x), 12, refine=1e-7, directional=directional)
    assert f.stopped_at == "tolerance"
    assert len(np.unique(np.vstack(seen), axis=0)) == sum(map(len, seen)) == len(f.grid)
    assert np.abs(f(X) - decaying(X)).mean() < 1e-5
    assert np.abs(f.gradient(X) - decaying(X)[:, None] * SLOPES).mean() < 1e-5
    assert f.integral() == pytest.approx(np.prod(2 * np.sinh(SLOPES) / SLOPES), rel=1e-6)
    _, dims, degrees = f.grid.sparse_degrees()
    assert degrees[dims == 0].max() >= 8 and degrees[dims == 11].max() <= 4
    coarse = f.coarsened(1e-4)
    assert len(coarse.grid) < len(f.grid) / 4 and 1e-5 < np.abs(coarse(X) - decaying(X)).mean() < 3e-3


@pytest.mark.parametrize("directional", [False, True])
@pytest.mark.parametrize(
    "func",
    [
        lambda x: np.sin(x[:, 0]),
        lambda x: np.sin(x[:, 0]) * np.sin(2 * x[:, 1]),
        lambda x: np.cos(x[:, 0] * x[:, 2]),
        lambda x: np.sin(x.sum(axis=1)),
    ],
)
def test_terms_that_vanish_by_symmetry_do_not_end_the_refinement(func, directional):
    f = fitted(func, 3, refine=1e-9, max_level=30, directional=directional)
    assert np.abs(f(X[:, :3]) - func(X[:, :3])).max() < 1e-6


def test_the_normal_weight_gives_the_mean_of_a_lognormal():
    f = fitted(lambda x: np.exp(x @ [1, 0.5, 0.2]), 3, refine=1e-11, weight="normal")
    assert f.grid.mean_weights() @ f.values == pytest.approx(np.exp((1 + 0.25 + 0.04) / 32), abs=1e-9)


def test_a_budget_is_kept_and_spent_better_than_on_a_complete_polynomial():
    complete = sg.LejaGrid([-1] * 12, [1] * 12, level=4).fit(decaying)
    with pytest.warns(RuntimeWarning, match="max_points=455"):
        f = fitted(decaying, 12, refine=1e-12, max_points=len(complete.grid))
    assert (len(f.grid), f.stopped_at) == (455, "max_points")
    assert np.abs(f(X) - decaying(X)).mean() < 0.1 * np.abs(complete(X) - decaying(X)).mean()


def test_a_kink_runs_into_max_level_and_says_so():
    with pytest.warns(RuntimeWarning, match="max_level"):
        f = fitted(lambda x: np.abs(x - 0.2).sum(axis=1), 2, refine=1e-6, max_level=[9, 4])
    _, dims, degrees = f.grid.sparse_degrees()
    assert (f.stopped_at, degrees[dims == 0].max(), degrees[dims == 1].max()) == ("max_level", 8, 3)


def test_a_saved_refinement_goes_on_to_the_same_result(tmp_path):
    steps = sg.Refinement([-1] * 12, [1] * 12, refine=1e-3, basis="leja", weight="normal")
    while not steps.done:
        steps.give(decaying(steps.needed))
        steps.save(tmp_path / "steps.npz")
        steps = sg.load(tmp_path / "steps.npz")
    assert (steps.interpolant(X) == fitted(decaying, 12, refine=1e-3, weight="normal")(X)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"basis": "leja", "degree": 2}, "chooses its own degrees"), ({"weight": "normal"}, "weight is for basis='leja'")],
)
def test_options_of_the_other_kind_of_grid_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sg.approximate(np.sin, [0], [1], **options)
