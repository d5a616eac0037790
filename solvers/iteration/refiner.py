"""Choose the next adaptive grid by its surpluses. Grids only grow, so refinement always ends."""

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.adaptive.rule import Rule, Stop
from sparsegrid.solvers.iteration.options import Options


def refine_by_surplus(piece: Interpolant, options: Options) -> Grid:
    """The paper's rule: a point gets its children when its largest absolute surplus is at least `refine`.

    A function as `criterion`, and `max_points`, are as in `approximate`.
    """
    grid = piece.grid
    if options.max_points is not None and len(grid) >= options.max_points:
        return grid
    criterion = options.criterion if callable(options.criterion) else None
    threshold = np.finfo(float).tiny if options.refine is None else options.refine
    rule = Rule.checked(grid.dimensions, 1, threshold, options.max_level, False, False, options.max_points, criterion)
    finer = rule.apply(piece, piece.surpluses)
    return grid if isinstance(finer, Stop) else finer
