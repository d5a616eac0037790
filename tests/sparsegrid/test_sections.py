"""An interpolant that is evaluated by sections, against the whole one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparsegrid import Grid
from sparsegrid.sections import Sections


def adaptive_grid(basis, degree):
    grid = Grid([0, -1, 0, 0], [1, 2, 1, 3], level=4, basis=basis, degree=degree)
    for level in (6, 8):
        grid = grid.refined(np.arange(len(grid)) % 7 == 0, level)
    return grid


@pytest.mark.parametrize("outputs", [1, 3, 9])
@pytest.mark.parametrize(("basis", "degree"), [("boundary", 1), ("boundary", 2), ("modified", 3), ("interior", 1)])
def test_sections_give_what_the_whole_interpolant_gives(basis, degree, outputs):
    random, grid = np.random.default_rng(0), adaptive_grid(basis, degree)
    whole = grid.fit(np.abs(np.sin(grid.points @ random.normal(size=(4, outputs)))))
    for fixed in ([0, 1, 0, 1], [1, 0, 0, 0], [0, 1, 1, 1]):
        fixed = np.array(fixed, dtype=bool)
        queries = random.uniform(grid.lower - 0.1, grid.upper + 0.1, (6000, 4))
        queries[50:, fixed] = queries[np.where(np.arange(5950) % 5, 0, random.integers(50, size=5950))][:, fixed]
        evaluate = Sections(grid, fixed).bind(whole.surpluses)
        for outside in ("extrapolate", "clip"):
            expected = whole(queries, outside=outside)
            assert_allclose(evaluate(queries, outside == "clip"), expected, atol=1e-11 * np.abs(expected).max())
        assert_array_equal(evaluate(queries[40:60]), evaluate(queries)[40:60])  # whatever the batch
    assert evaluate(queries[:0]).shape == (0, outputs)
