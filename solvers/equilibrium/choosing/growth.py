"""Choose the next grid by looking ahead: solve the model once at the grid's children, and keep those that matter.

A point's *size* is the surplus that it would have, as a share of the output's own size, times the root mean square of
its basis function over the states that count. Polynomials have one set of degrees for all Markov states (Gerstner and
Griebel 2003). Piecewise functions have a grid for each, since their kinks lie apart.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.equilibrium.choosing.survey import Survey
from sparsegrid.solvers.equilibrium.choosing.work import FAILURE
from sparsegrid.solvers.equilibrium.system import updated
from sparsegrid.solvers.expectation.tables import Tables

_ROUNDS = 4  # generations of children
_EXPLORED = 3.0  # children that are solved, for each that may be kept
_MANY, _PAIRS = 16, 40  # states; and products of two states that may be solved, for each point that may be kept
_LEAST_GROWTH = 0.2
_HIGHEST = {"uniform": 41, "normal": 11}  # levels; under the normal weight, the points are then five deviations out
_DEEPEST = 14  # levels of a piecewise grid, plus one for each state
_ROUNDING = 1e-12


class Growth:
    def __init__(self, survey: Survey, coverage: float) -> None:
        """`coverage` is what the whole box counts for, if the states that a simulation visits count for 1."""
        self._survey, self._problem, self._policy, self._coverage = survey, survey.problem, survey.policy, coverage
        self._tables, self._shared = Tables.of(survey.policy), survey.policy[0].grid.kind == "leja"
        scales = self._problem.scales(
            np.vstack([piece.values for piece in self._policy]), self._problem.units(self._policy)
        )
        self._scale = np.median(scales, axis=0)
        self._columns = slice(len(self._problem.logs) if self._problem.solves_queries else 0, None)
        self.solved = 0  # points

    def grids(self, gain: float, most: int) -> list[Any]:
        """With enough new points to multiply the error by `gain`, but at most `most` more for each Markov state."""
        old = [piece.grid for piece in self._policy][: 1 if self._shared else None]
        grids, values = list(old), [piece.values for piece in self._policy]
        if self._shared and (quadratic := _with_all_pairs(old[0], _PAIRS * most)) is not None:
            grids, values = self._solve(grids, [quadratic], values)
            self.solved //= 3  # they lie near the centre, and start near their solutions
        fresh = [np.ones(len(grid), dtype=bool) for grid in grids]
        sizes, room = self._sizes(grids, values), int(_EXPLORED * most) + 8
        for done in range(_ROUNDS):
            limit = room if done == _ROUNDS - 1 else 2 * room // 3
            finer = [_children(*each, limit) for each in zip(grids, sizes, fresh, strict=True)]
            finer, values = self._solve(grids, finer, values)
            fresh = [grid.find(own) < 0 for grid, own in zip(grids, finer, strict=True)]
            room -= max(int(each.sum()) for each in fresh)
            grids, sizes = finer, self._sizes(finer, values)
            if room < most / 4 or not any(each.any() for each in fresh):
                break
        return self._survey.team.on_master(lambda: _chosen(old, grids, sizes, gain, most))

    def _solve(
        self, grids: list[Any], finer: list[Any], values: list[FloatArray]
    ) -> tuple[list[Any], list[FloatArray]]:
        """The finer grids without the points that cannot be solved, and their values in each Markov state."""
        problem, team, count = self._problem, self._survey.team, len(values)
        finer = team.on_master(lambda: finer) if team.size > 1 else finer
        places = [grid.find(own) for grid, own in zip(grids, finer, strict=True)] * (count // len(grids))
        new = [np.flatnonzero(rows < 0) for rows in places]
        markov, points = np.repeat(np.arange(count), [len(part) for part in new]), np.concatenate(new)

        def work(rows: slice) -> FloatArray:
            problem.point_solver(self._policy)
            own = [finer[k % len(finer)].points_at(points[rows][markov[rows] == k]) for k in np.unique(markov[rows])]
            states = problem.space.domain.states(np.vstack(own))
            start = problem.stored(self._policy, states, markov[rows])
            return updated(problem, self._tables, states, markov[rows], start, 1e-9)

        found = team.sweep(len(points), problem.stored_count, work) if len(points) else values[0][:0]
        self.solved += len(points) + FAILURE // 3 * int(np.isnan(found).any(axis=1).sum())
        values = [own[rows] for own, rows in zip(values, places, strict=True)]
        for index, (own, rows) in enumerate(zip(values, places, strict=True)):
            own[rows < 0] = found[markov == index]
        sound = [np.isfinite(own).all(axis=1) for own in values]
        sound = [np.all(sound, axis=0)] * count if self._shared else sound
        kept = [grid.subset(mask) for grid, mask in zip(finer, sound, strict=False)]
        return kept, [own[mask] for own, mask in zip(values, sound, strict=True)]

    def _sizes(self, grids: Sequence[Any], values: list[FloatArray]) -> list[FloatArray]:
        """Squared, (points, outputs)."""
        chain = self._problem.space.chain
        pairs = zip([*grids] * (len(values) // len(grids)), values, strict=True)
        squares = [(grid.hierarchize(own) / self._scale)[:, self._columns] ** 2 for grid, own in pairs]
        if self._shared:
            weights = chain.stationary() + self._coverage / len(chain)
            return [
                sum(weight * own for weight, own in zip(weights, squares, strict=True)) * grids[0].norms()[:, None] ** 2
            ]
        masses = [self._coverage / len(chain) * grid.support_volumes() for grid in grids]
        if not (self._survey.on_box or self._survey.runaway):
            states, markov = self._survey.visited.first(2000)
            coordinates = self._problem.space.domain.coordinates(states)
            for index, grid in enumerate(grids):
                masses[index] += _hits(grid, coordinates[markov == index]) / (2 * len(states))
        return [own * mass[:, None] for own, mass in zip(squares, masses, strict=True)]


def _with_all_pairs(grid: Any, limit: int) -> Any:
    """With every term of degree 2, if there are many states and no more than `limit` are missing. Else None.

    Few products of two states matter then, but the terms of degree 1 do not tell which.
    """
    d = grid.dimensions
    missing = (d + 1) * (d + 2) // 2 - np.count_nonzero(grid.levels <= 3)
    return grid.grown(grid.levels <= 2, 3) if d > _MANY and 0 < missing <= limit else None


def _children(grid: Any, sizes: FloatArray, fresh: BoolArray, limit: int) -> Any:
    """With the children of the largest of the `fresh` points: of as many as the limit allows."""
    order = np.flatnonzero(fresh)[np.argsort(-sizes.max(axis=1)[fresh], kind="stable")]

    def of_first(count: int) -> Any:
        mask = np.isin(np.arange(len(grid)), order[:count])
        if grid.kind == "leja":
            return grid.grown(mask, _HIGHEST[grid.weight])
        return grid.refined(mask, _DEEPEST + grid.dimensions, ancestors=True)

    count = min(max(limit // (2 * grid.dimensions), 1), len(order))
    finer = of_first(count)
    while count < len(order):
        count = min(int(count * np.clip(limit / (len(finer) - len(grid) + 1), 1.3, 3)) + 1, len(order))
        if len(more := of_first(count)) - len(grid) > 1.3 * limit and len(finer) > len(grid):
            break
        finer = more
    return finer


def _chosen(old: list[Any], grids: list[Any], sizes: list[FloatArray], gain: float, most: int) -> list[Any]:
    """The old points, and the largest of the new ones with their ancestors."""
    is_new = [before.find(grid) < 0 for before, grid in zip(old, grids, strict=True)]
    offered = np.vstack([own[mask] for own, mask in zip(sizes, is_new, strict=True)])
    offered = offered[np.argsort(-offered.max(axis=1), kind="stable")]
    offered = offered[offered.max(axis=1) > _ROUNDING**2]
    if not len(offered):
        return old
    left = np.cumsum(offered[::-1], axis=0)[::-1].max(axis=1)
    wanted = max(int((left > gain**2 * left[0]).sum()), int(_LEAST_GROWTH * sum(map(len, old))), 1)

    def with_first(count: int) -> list[Any]:
        least = offered[count - 1].max() * (1 - 1e-6)  # terms that are equal but for rounding go in together
        masks = [~new | (own.max(axis=1) >= least) for new, own in zip(is_new, sizes, strict=True)]
        pairs = zip(grids, masks, strict=True)
        return [g.subset(g.closure(mask)) if g.kind == "leja" else g.subset(mask).with_ancestors() for g, mask in pairs]

    def excess(count: int) -> int:
        return max(map(len, with_first(count))) - max(map(len, old))

    count = min(wanted, len(offered))
    if excess(count) > most:
        count = bisect_right(range(1, count + 1), most, key=excess)
    return with_first(count) if count else old


def _hits(grid: Grid, coordinates: FloatArray) -> FloatArray:
    """How many of these lie where each basis function is not zero."""
    offsets, dims, levels, _ = grid.sparse_coordinates()
    owners, span = np.repeat(np.arange(len(grid)), np.diff(offsets)), grid.upper - grid.lower
    reach = span[dims] * 0.5 ** (levels.astype(np.float64) - (grid.basis == "boundary"))
    factors, which = np.unique(np.column_stack([dims, grid.points[owners, dims], reach]), axis=0, return_inverse=True)
    along = coordinates.clip(grid.lower, grid.upper).T[factors[:, 0].astype(int)]
    inside = np.packbits(np.abs(along - factors[:, 1:2]) <= factors[:, 2:], axis=1)[which.ravel()]
    hits, some = np.full(len(grid), float(len(coordinates))), np.diff(offsets) > 0
    if len(coordinates):
        hits[some] = np.unpackbits(np.bitwise_and.reduceat(inside, offsets[:-1][some], axis=0), axis=1).sum(axis=1)
    return hits
