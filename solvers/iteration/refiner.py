"""Choose the next adaptive grid by its surpluses, and say why there is none. Grids only grow, so refinement ends."""

from typing import NamedTuple

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.adaptive.rule import Rule, Stop
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.specification.space import StateSpace

_FAR = 10  # a surplus this many times `refine` is worth a warning


class Shortfall(NamedTuple):
    """A limit ended the refinement before `refine` was met."""

    message: str
    serious: bool


def refine_by_surplus(piece: Interpolant, options: Options) -> Grid:
    """The paper's rule: a point gets its children when its largest absolute surplus is at least `refine`.

    A function as `criterion`, and `max_points`, are as in `approximate`.
    """
    if options.max_points is not None and len(piece.grid) >= options.max_points:
        return piece.grid
    finer = _rule(piece, options).apply(piece, piece.surpluses)
    return piece.grid if isinstance(finer, Stop) else finer


def shortfall(pieces: list[Interpolant], options: Options, space: StateSpace) -> Shortfall | None:
    """For the interpolants that a solve was refined by, once it has ended."""
    if not options.refine or options.criterion != "surplus":
        return None
    worst, message = options.refine, ""
    for index, piece in enumerate(pieces):
        grid, sizes = piece.grid, np.abs(piece.surpluses).reshape(len(piece.grid), -1).max(axis=1)
        full = options.max_points is not None and len(grid) >= options.max_points
        held = np.where(~grid.has_children() if full else grid.levels >= options.max_level, sizes, 0)
        if held.max() > worst:
            worst, limit = held.max(), "max_points" if full else "max_level"
            where = space.describe(space.domain.states(grid.points[held.argmax()]), index % len(space.chain))
            message = (
                f"{limit}={getattr(options, limit)} ended the refinement before refine={options.refine:g} was met: "
                f"a surplus of {worst:.2g} is left at {where}; raise {limit}, or refine"
            )
    return Shortfall(message, worst > _FAR * options.refine) if message else None


def _rule(piece: Interpolant, options: Options) -> Rule:
    criterion = options.criterion if callable(options.criterion) else None
    threshold = np.finfo(float).tiny if options.refine is None else options.refine
    limits = (options.max_level, False, False, options.max_points)
    return Rule.checked(piece.grid.dimensions, 1, threshold, *limits, criterion)
