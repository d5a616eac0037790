"""Choose the next adaptive grid. Grids only grow, so refinement always ends."""

from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.iteration.options import Options


def refine_by_surplus(piece: Interpolant, options: Options) -> Any:
    """The paper's rule: a point gets its children when its largest absolute surplus is at least `refine`.

    A function as `criterion` maps the surpluses (n, m) to the sizes (n,) that are compared instead. Under
    `max_points`, the largest go first.
    """
    grid = piece.grid
    if callable(options.criterion):
        sizes = np.asarray(options.criterion(piece.surpluses), dtype=np.float64)
        if sizes.shape != (len(grid),) or np.isnan(sizes).any():
            raise ValueError(f"criterion must return one number for each of the {len(grid)} points, and no NaN")
    else:
        sizes = np.abs(piece.surpluses).max(axis=1)
    wanted = np.flatnonzero(sizes >= (options.refine or 0) if options.refine else sizes > 0)
    order = wanted[np.argsort(-sizes[wanted], kind="stable")]

    def refined(count: int) -> Any:
        mask = np.zeros(len(grid), dtype=bool)
        mask[order[:count]] = True
        return grid.refined(mask, options.max_level)

    if options.max_points is None:
        return refined(len(order))
    budget = min(options.max_points, 2 * len(grid) + 2 * grid.dimensions)  # by doubling, so that fine points compete
    fits, too_many = 0, len(order) + 1
    while too_many - fits > 1:
        middle = (fits + too_many) // 2
        fits, too_many = (middle, too_many) if len(refined(middle)) <= budget else (fits, middle)
    return refined(fits)
