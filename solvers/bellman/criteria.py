"""The rules that refine a Bellman model's grids.

"surplus" and "difference" look at the choices' values, in their own units (Brumm and Scheidegger 2017, section 5).
"error" looks at the mistakes in values and controls that a point has put right, which are free of units.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.adaptive.selection import needed_directions
from sparsegrid.limits import MAX_POINTS, MAX_TOTAL_LEVEL
from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.automatic.yardstick import Yardstick
from sparsegrid.solvers.bellman.mistakes import mistakes
from sparsegrid.solvers.bellman.operator import Operator
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.sharing import Queries
from sparsegrid.solvers.bellman.visits import shares_near, visits
from sparsegrid.solvers.iteration.iterate import Iterate
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.refiner import Shortfall, refine_by_surplus, shortfall
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.specification.integers import levels_along, on_integers

_SPREAD = 0.5  # a mistake is weighed by this power of the share of agents that it affects, so that a jump has an end
_VISITS = 4000
_UNVISITED = 0.25  # the weight of the box itself, beside that of where agents are
_UNDECLARED = 0.03  # and that of a wider region, which matters only through tomorrow
_COARSE = 8  # with more cells than this across a state, a mistake in V does more harm through its slope
_TRICKLE = 1.02  # grids that would grow by less than this are not worth another round


def refined(
    problem: BellmanProblem, operator: Operator, iterate: Iterate, period: int, options: Options, team: Team
) -> list[Grid]:
    """The next grid for each Markov state. The operator has tomorrow's values set."""
    pieces = _values(problem, iterate)
    if options.criterion == "surplus" and pieces[0].grid.kind == "local":
        return [_finer(piece.grid, np.abs(piece.surpluses).max(axis=1), problem, options) for piece in pieces]
    if options.criterion != "error":
        options = replace(options, criterion=_gap) if options.criterion == "difference" else options
        return [on_integers(refine_by_surplus(piece, options), problem.space.domain) for piece in pieces]
    gains, points = _put_right(problem, operator, iterate, period, team), iterate.points
    if problem.solves_queries and problem.has_long_chain and len(set(points.grids)) == 1:
        sizes = np.sqrt(np.mean(gains.reshape(len(points.grids), -1) ** 2, axis=0))
        grids = [_finer(points.grids[0], sizes, problem, options)] * len(points.grids)
    else:
        grids = [
            _finer(each, gains[own], problem, options) for each, own in zip(points.grids, points.rows, strict=True)
        ]
    return grids if sum(map(len, grids)) > _TRICKLE * len(points) else list(points.grids)


def values_shortfall(problem: BellmanProblem, iterate: Iterate, options: Options) -> Shortfall | None:
    """A choice's stored value jumps where it becomes infeasible. That is no shortfall, unless it is taken there."""
    pieces = []
    for piece, whole in zip(_values(problem, iterate), iterate.policy, strict=True):
        values = whole.values[:, : problem.choice_count]
        idle = problem.sometimes_ruled_out & (values < values.max(axis=1, keepdims=True))
        pieces.append(Interpolant.adopt(piece.grid, np.where(idle, 0.0, piece.surpluses)))
    return shortfall(pieces, options, problem.space)


def _finer(grid: Grid, sizes: FloatArray, problem: BellmanProblem, options: Options) -> Grid:
    """New points bring all their ancestors: gaps leave ripples in V, which the search for a maximum would climb.

    Both values of a switch get the same points, since one is interpolated from the other.
    """
    if options.max_points is not None and len(grid) >= options.max_points:
        return grid
    domain, large = problem.space.domain, sizes >= (options.refine or np.finfo(float).tiny)
    directions = (needed_directions(grid, large, int(np.max(options.level))) | domain.whole) & ~problem.switches
    while large.any():
        finer = on_integers(grid.refined(large, options.max_level, directions, ancestors=True), domain)
        for k in np.flatnonzero(problem.switches):
            along = np.tile(np.arange(grid.dimensions) == k, (len(finer), 1))
            finer = on_integers(finer.refined(levels_along(finer)[:, k] == 1, MAX_TOTAL_LEVEL, along), domain)
        if len(finer) <= (options.max_points or MAX_POINTS):
            return finer if len(finer) > len(grid) else grid  # which keeps all that was built for it
        order = np.flatnonzero(large)[np.argsort(-sizes[large], kind="stable")]  # the largest mistakes come first
        large[order[len(order) * 2 // 3 :]] = False
    return grid


def _values(problem: BellmanProblem, iterate: Iterate) -> list[Interpolant]:
    count = problem.choice_count
    return [Interpolant.adopt(piece.grid, np.ascontiguousarray(piece.surpluses[:, :count])) for piece in iterate.policy]


def _gap(values: Interpolant) -> FloatArray:
    return np.min([np.abs(a - b) for a, b in combinations(values.surpluses.T, 2)], axis=0)


def _put_right(problem: BellmanProblem, operator: Operator, iterate: Iterate, period: int, team: Team) -> FloatArray:
    """For each point, the mistake that its ancestors alone would make there."""
    points, right = iterate.points, problem.from_stored(iterate.values)
    rough = problem.from_stored(
        iterate.values - np.concatenate([_gains(each, problem.switches) for each in iterate.policy])
    )
    yardstick = problem.yardstick(right[:, : problem.choice_count].max(axis=1), period)
    found = mistakes(problem, operator, Queries(points.states, points.markov), rough, right, yardstick, team)
    values, controls = found.values.max(axis=1), found.controls.max(axis=1)
    today, taken = problem.today(points.states, points.markov, period), right[:, : problem.choice_count].argmax(axis=1)
    for index, (own, units) in enumerate(zip(problem.control_columns, problem.units, strict=True)):
        if (rows := taken == index).any() and not problem.solves_queries:
            errors = Yardstick.of(right[rows, own], units.controls / 30).errors(rough[:, own], right[:, own])
            errors *= problem.leverage(index, today, right[:, own]) * found.weights[:, index, None]
            controls = np.maximum(controls, errors.max(axis=1, initial=0))
    cells = np.concatenate([_cells(grid, problem.steered_states) for grid in points.grids])
    values = np.maximum(values, np.minimum(values * cells / _COARSE, np.sqrt(values)))
    shares = np.concatenate(
        [0.5 ** (levels_along(grid) - 1)[:, ~problem.switches].sum(axis=1) for grid in points.grids]
    )
    box = problem.space.declared_box
    shares *= np.where(box.is_outside(points.states).any(axis=1), _UNDECLARED, 1)
    if problem.horizon is None:  # else the earlier periods, which lead here, are not yet solved
        states, markov = visits(problem, iterate.policy, box, _VISITS, seed=3)
        places = problem.space.domain.coordinates(states)
        visited = np.concatenate([shares_near(grid, places[markov == k]) for k, grid in enumerate(points.grids)])
        shares = _UNVISITED * shares + (1 - _UNVISITED) * visited
    return np.maximum(values, controls) * shares**_SPREAD * ~problem.is_over[points.markov]


def _gains(piece: Interpolant, switches: BoolArray) -> FloatArray:
    """The surpluses, as if each value of a switch had a grid of its own."""
    gains, (offsets, dims, _, _) = piece.surpluses.copy(), piece.grid.sparse_coordinates()
    rows = np.repeat(np.arange(len(gains)), np.diff(offsets))
    for k in np.flatnonzero(switches):
        parents = piece.grid.parent_rows()
        own = (dims == k) & (parents >= 0)
        gains[rows[own]] += gains[parents[own]]
    return gains


def _cells(grid: Grid, dimensions: BoolArray) -> FloatArray:
    """How many of each point's cells would span the box, along the finest of these dimensions."""
    return 2.0 ** (levels_along(grid)[:, dimensions].max(axis=1, initial=1) - 1)
