import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from brute_force import random_grid, random_queries
from numpy.testing import assert_allclose, assert_array_equal
from processes import output_of, run_script

import sparsegrid as sg

SQUARE = sg.Grid([0, 0], [1, 1])
PLANE = SQUARE.fit(SQUARE.points @ [1, 2])


@pytest.mark.parametrize(
    ("basis", "counts"),
    [
        ("boundary", [9, 29, 69, 1581, 1353801]),
        *((name, [15, 49, 111, 2001, 1394001]) for name in ("modified", "interior")),
    ],
)
def test_the_published_point_counts(basis, counts):
    assert [len(sg.Grid(np.zeros(d), 1, 4, basis)) for d in (1, 2, 3, 10, 100)] == counts


def test_levels_for_each_dimension():
    points = sg.Grid([0, 0], [1, 1], level=[4, 2]).points
    assert [len(np.unique(column)) for column in points.T] == [9, 3] and len(points) == 9 + 2 * 5


@pytest.mark.parametrize("basis", ["boundary", "modified"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_each_degree_converges_at_its_order_on_the_genz_functions(basis, degree):
    x = np.random.default_rng(0).random((4000, 2))
    for genz in (
        lambda x: np.cos(1 + x @ [2.0, 1.5]),
        lambda x: 1 / (1 + 4 * (x - [0.4, 0.6]) ** 2).prod(axis=1),
        lambda x: (1 + x @ [0.6, 0.9]) ** -3,
        lambda x: np.exp(-(((x - [0.4, 0.7]) * [2, 1.5]) ** 2).sum(axis=1)),
    ):
        errors = [
            np.abs(sg.Grid([0, 0], [1, 1], level, basis, degree).fit(genz)(x) - genz(x)).mean() for level in (9, 12)
        ]
        assert degree + 0.6 < np.log2(errors[0] / errors[1]) / 3 < degree + 1.4


def test_beyond_the_box_it_extends_clips_or_refuses():
    f = sg.Grid([0], [1]).fit(lambda x: 1 + x[:, 0])
    assert (f([1.5]), f([1.5], outside="clip")) == (2.5, 2)
    with pytest.raises(ValueError, match=r"\[1.5\], is outside"):
        f([1.5], outside="raise")


@pytest.mark.parametrize("dim", [0, 1])
def test_a_missing_parent_does_not_spoil_the_surpluses(dim):
    grid = sg.Grid.from_sparse_coordinates([0, 0], [1, 1], [0, 0, 1, 3], [dim, 0, 1], [2, 2, 2], [0, 0, 0])
    assert grid.fit(np.ones(3)).surpluses.tolist() == [1, 0, 0]


def test_integers_and_every_other_kind_of_array_read_as_floats():
    f = sg.Grid([0], [10]).fit(lambda x: x[:, 0] ** 2)
    assert f([5]) == f(np.array([[5]]))[0] == f([5.0]) == 25
    x = np.array([[0, 1], [1, 0], [1, 1]])
    read_only = x.astype(float)
    read_only.flags.writeable = False
    kinds = [x, x.astype(np.float32), np.asfortranarray(x, float), x.repeat(2, axis=1)[:, ::2], x.astype(">f8")]
    for given in (*kinds, read_only, x.tolist(), pd.DataFrame(x)):
        assert PLANE(given).tolist() == [2, 1, 3]
        assert PLANE.gradient(given).tolist() == [[1, 2]] * 3
    assert PLANE(np.zeros((0, 2))).shape == PLANE([]).shape == (0,)
    assert SQUARE.fit(pd.DataFrame(SQUARE.points))([0.2, 0.3]) == pytest.approx([0.2, 0.3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sg.Grid([1], [0]), "lower must be below upper"),
        (lambda: sg.Grid([0, np.nan], [1, 1]), "dimension 1 has lower bound nan"),
        (lambda: sg.Grid([0], [1], level=0), "level is 0"),
        (lambda: sg.Grid([0], [1], degree=4), "degree is 4"),
        (lambda: sg.Grid([0], [1], basis="smolyak"), "use SmolyakGrid"),
        (lambda: sg.Grid(np.zeros(100), 1, level=6), r"would have 2,7\d\d,\d\d\d,\d\d\d points"),
        (lambda: sg.SmolyakGrid([0], [1], level=13), "from 1 to 12"),
        (lambda: SQUARE.fit(np.ones(12)), r"13 points need \(13,\)"),
        (lambda: SQUARE.fit(lambda x: np.where(x[:, 0] == 1, np.inf, 0)), r"at the point \[1.0, 0.5\] is inf"),
        (lambda: PLANE([[0, np.nan]]), r"query 0 is \[0.0, nan\]"),
        (lambda: PLANE([0, 1, 2]), "the grid has 2 dimension"),
        (lambda: PLANE([0, 1], outside="wrap"), "outside is 'wrap'"),
        (lambda: PLANE([0, 1], device="tpu"), "device is 'tpu'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_indices_hold_at_level_30_and_in_1000_dimensions():
    with pytest.warns(RuntimeWarning, match="max_level=30"):
        f = sg.approximate(lambda x: np.sign(x[:, 0] - 0.9), [0], [1], refine=0.1, max_level=30)
    assert f([[0.9 - 1e-8], [0.9 + 1e-8]]).tolist() == [-1, 1]
    x = np.random.default_rng(0).random((3, 1000))
    assert_allclose(sg.Grid(np.zeros(1000), 1, 2).fit(lambda x: x @ np.arange(1000))(x), x @ np.arange(1000))


def test_no_result_depends_on_threads_batches_or_copies():
    rng = np.random.default_rng(0)
    grid = random_grid(rng, "modified", 2, 4)
    f, x = grid.fit(rng.normal(size=(len(grid), 5))), random_queries(rng, grid, 5000)
    with sg.use_threads(1):
        expected = f(x)
    with sg.use_threads(3), ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda g: g(x), [f, f, copy.deepcopy(f), pickle.loads(pickle.dumps(f))]):
            assert_array_equal(result, expected)
    assert_array_equal([f(row) for row in x[:50]], expected[:50])


def test_a_forked_pool_does_not_hang(tmp_path):
    script = """
        import multiprocessing, numpy as np, sparsegrid as sg
        f, x = sg.Grid([0, 0], [1, 1], level=9).fit(lambda x: x[:, 0] * x[:, 1]), np.random.rand(100_000, 2)
        expected = f(x)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(np.array_equal(np.concatenate(pool.map(f, np.split(x, 4))), expected))
    """
    assert output_of(run_script(script, tmp_path, timeout=60, OMP_NUM_THREADS=2)) == "True\n"
