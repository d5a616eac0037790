"""The rules that refine a Bellman model's grids.

"surplus" and "difference" look at the choices' values, in their own units (Brumm and Scheidegger 2017, section 5).
"error" looks at the mistakes in values and controls that a point has put right, which are free of units.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.bellman.mistakes import mistakes
from sparsegrid.solvers.bellman.operator import Operator, Queries
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.iteration.iterate import Iterate
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.refiner import Shortfall, refine_by_surplus, shortfall
from sparsegrid.solvers.parallel.team import Team

_SPREAD = 0.5  # a mistake is weighed by this power of the share of the box that it affects, so that a jump has an end
_COARSE = 8  # with more cells than this across a state, a mistake in V does more harm through its slope
_TRICKLE = 1.02  # grids that would grow by less than this are not worth another round


def refined(
    problem: BellmanProblem, operator: Operator, iterate: Iterate, period: int, options: Options, team: Team
) -> list[Grid]:
    """The next grid for each Markov state. The operator has tomorrow's values set."""
    pieces = _values(problem, iterate)
    if options.criterion != "error":
        options = replace(options, criterion=_gap) if options.criterion == "difference" else options
        return [refine_by_surplus(piece, options) for piece in pieces]
    sizes, grids = _put_right(problem, operator, iterate, period, team), []
    for piece, rows in zip(pieces, iterate.points.rows, strict=True):
        own = replace(options, criterion=lambda _, rows=rows: sizes[rows])
        finer = refine_by_surplus(piece, own)
        whole = finer.with_ancestors()
        grids.append(whole if options.max_points is None or len(whole) <= options.max_points else finer)
    return grids if sum(map(len, grids)) > _TRICKLE * len(iterate.points) else list(iterate.points.grids)


def values_shortfall(problem: BellmanProblem, iterate: Iterate, options: Options) -> Shortfall | None:
    """A choice's stored value jumps where it becomes infeasible. That is no shortfall, unless it is taken there."""
    pieces = []
    for piece, whole in zip(_values(problem, iterate), iterate.policy, strict=True):
        values = whole.values[:, : problem.choice_count]
        idle = problem.sometimes_ruled_out & (values < values.max(axis=1, keepdims=True))
        pieces.append(Interpolant.adopt(piece.grid, np.where(idle, 0.0, piece.surpluses)))
    return shortfall(pieces, options, problem.space)


def _values(problem: BellmanProblem, iterate: Iterate) -> list[Interpolant]:
    count = problem.choice_count
    return [Interpolant.adopt(piece.grid, np.ascontiguousarray(piece.surpluses[:, :count])) for piece in iterate.policy]


def _gap(values: Interpolant) -> FloatArray:
    return np.min([np.abs(a - b) for a, b in combinations(values.surpluses.T, 2)], axis=0)


def _put_right(problem: BellmanProblem, operator: Operator, iterate: Iterate, period: int, team: Team) -> FloatArray:
    """For each point, the mistake that its ancestors alone would make there."""
    points, right = iterate.points, problem.from_stored(iterate.values)
    rough = problem.from_stored(iterate.values - np.concatenate([piece.surpluses for piece in iterate.policy]))
    yardstick = problem.yardstick(right[:, : problem.choice_count].max(axis=1), period)
    values, controls = mistakes(problem, operator, Queries(points.states, points.markov), rough, right, yardstick, team)
    cells = np.concatenate([_cells(grid, problem.steered_states) for grid in points.grids])
    values = np.maximum(values, np.minimum(values * cells / _COARSE, np.sqrt(values)))
    shares = np.concatenate([0.5 ** (grid.levels - 1.0) for grid in points.grids])
    return np.maximum(values, controls) * shares**_SPREAD


def _cells(grid: Grid, dimensions: BoolArray) -> FloatArray:
    """How many of each point's cells would span the box, along the finest of these dimensions."""
    offsets, dims, levels, _ = grid.sparse_coordinates()
    finest = np.ones(len(grid))
    np.maximum.at(finest, np.repeat(np.arange(len(grid)), np.diff(offsets)), np.where(dimensions[dims], levels, 1))
    return 2 ** (finest - 1)
