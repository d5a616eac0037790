"""Choose the next grid by looking ahead: solve the model once at the grid's children, and keep those that matter.

A point's *size* is the surplus that it would have, as a share of the output's own size, times the root mean square of
its basis function over the states that count. Polynomials have one set of degrees for all Markov states (Gerstner and
Griebel 2003). Piecewise functions have a grid for each, since their kinks lie apart.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.limits import MAX_TOTAL_LEVEL
from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.automatic.mesher import Mesh, Mesher, Surveyed
from sparsegrid.solvers.iteration.bases import described, regular_grid, top_level
from sparsegrid.solvers.iteration.sums import basis_sums
from sparsegrid.solvers.iteration.system import Sample

_ROUNDS = 4  # generations of children
_EXPLORED = 3.0  # children that are solved, for each that may be kept
_MANY, _PAIRS = 16, 40  # states; and products of two states that may be solved, for each point that may be kept
_LEAST_GROWTH = 0.4
_HIGHEST = {"uniform": 41, "extended": 31, "normal": 11}  # levels; the normal's points are then five deviations out
_DEEPEST = 20  # levels of a piecewise grid, plus one for each state
_UNVISITED = 0.02  # what a region that is not judged counts for: a grid must still be sound there
_NEAR = 1e-2  # a point whose first step is shorter needs no second, to tell its size
_ROUNDING = 1e-12


def grown(mesher: Mesher, survey: Surveyed, gain: float, most: int) -> Mesh:
    """Grids with enough new points to multiply the error by `gain`, but with at `most` so many."""
    old = [piece.grid for piece in survey.policy]
    if old[0].kind == "smolyak":
        finer = regular_grid(survey.problem.space.domain, level := top_level(old[0]) + 1, "smolyak")
        return {"level": level, "grids": None, "basis": "smolyak"} if len(finer) <= 1.5 * most else {}
    grids = _Growth(mesher, survey).grids(gain, most - max(map(len, old)))
    more = sum(map(len, grids)) * len(old) // len(grids) > sum(map(len, old))
    return {"grids": [described(grid) for grid in grids], **_REGULAR} if more else {}


def regridded(mesher: Mesher, survey: Surveyed, box: FloatArray) -> Mesh:
    """Piecewise grids on another box of the same coordinates, which resolve the solution about as well as its own."""
    grids, domain, columns = [], survey.problem.space.domain, mesher.resolved(survey.problem)
    for index, piece in enumerate(survey.policy):

        def sizes(f: Interpolant, index: int = index) -> FloatArray:
            sample = Sample(domain.states(f.grid.points), np.full(len(f.grid), index))
            relative = np.abs(f.surpluses / mesher.stored_scales(survey, sample, f.values))[:, columns].max(axis=1)
            return relative * np.sqrt(f.grid.support_volumes() * np.prod(f.grid.upper - f.grid.lower))

        old, least = piece.grid, 3 * np.median(sizes(piece)[~piece.grid.has_children()])
        grid = Grid(box[0], box[1], min(top_level(old), 5 if old.dimensions <= 2 else 3), old.basis, old.degree)
        while len(grid) < len(old):
            finer = _refined(grid, sizes(grid.fit(piece)) > least)
            if len(finer) == len(grid):
                break
            grid = finer
        grids.append(described(grid))
    return {"grids": grids}


_REGULAR = {"refine": None, "max_points": None, "criterion": "surplus"}


class _Growth:
    def __init__(self, mesher: Mesher, survey: Surveyed) -> None:
        self._mesher, self._survey, self._problem, self._policy = mesher, survey, survey.problem, survey.policy
        self._system: Any = mesher.system(survey.problem, survey.policy)
        self._shared, self._coverage = survey.policy[0].grid.kind == "leja", 1.0 if survey.covers_box else _UNVISITED

    def grids(self, gain: float, most: int) -> list[Any]:
        old = [piece.grid for piece in self._policy][: 1 if self._shared else None]
        grids, values = list(old), [piece.values for piece in self._policy]
        if self._shared and (quadratic := _with_all_pairs(old[0], _PAIRS * most)) is not None:
            grids, values = self._solve(
                grids, [quadratic], values, partial(self._system.nearly_updated, distance=_NEAR)
            )
        fresh = [np.ones(len(grid), dtype=bool) for grid in grids]
        sizes, room = self._sizes(grids, values), int(_EXPLORED * most) + 8
        for done in range(_ROUNDS):
            limit = room if done == _ROUNDS - 1 else 2 * room // 3
            finer = [_children(*each, limit) for each in zip(grids, sizes, fresh, strict=True)]
            finer, values = self._solve(grids, finer, values, self._system.updated)
            fresh = [grid.find(own) < 0 for grid, own in zip(grids, finer, strict=True)]
            room -= max(int(each.sum()) for each in fresh)
            grids, sizes = finer, self._sizes(finer, values)
            if room < most / 4 or not any(each.any() for each in fresh):
                break
        return self._survey.team.on_master(lambda: _chosen(old, grids, sizes, gain, most))

    def _solve(
        self, grids: list[Any], finer: list[Any], values: list[FloatArray], sweep: Callable[..., FloatArray]
    ) -> tuple[list[Any], list[FloatArray]]:
        """The finer grids without the points that cannot be solved, and their values in each Markov state."""
        problem, team, count = self._problem, self._survey.team, len(values)
        finer = team.on_master(lambda: finer) if team.size > 1 else finer
        places = [grid.find(own) for grid, own in zip(grids, finer, strict=True)] * (count // len(grids))
        new = [np.flatnonzero(rows < 0) for rows in places]
        markov, points = np.repeat(np.arange(count), [len(part) for part in new]), np.concatenate(new)

        def work(rows: slice) -> FloatArray:
            own = [finer[k % len(finer)].points_at(points[rows][markov[rows] == k]) for k in np.unique(markov[rows])]
            sample = Sample(problem.space.domain.states(np.vstack(own)), markov[rows])
            return sweep(sample, self._system.stored(sample))

        found = team.sweep(len(points), problem.stored_count, work) if len(points) else values[0][:0]
        values = [own[rows] for own, rows in zip(values, places, strict=True)]
        for index, (own, rows) in enumerate(zip(values, places, strict=True)):
            own[rows < 0] = found[markov == index]
        sound = [np.isfinite(own).all(axis=1) for own in values]
        if self._shared:  # a term goes along with its parent
            sound = [_with_sound_parents(finer[0], np.all(sound, axis=0))] * count
        kept = [grid.subset(mask) for grid, mask in zip(finer, sound, strict=False)]
        return kept, [own[mask] for own, mask in zip(values, sound, strict=True)]

    def _sizes(self, grids: Sequence[Any], values: list[FloatArray]) -> list[FloatArray]:
        """Squared, (points, outputs)."""
        survey, space, squares = self._survey, self._problem.space, []
        for index, (grid, own) in enumerate(zip([*grids] * (len(values) // len(grids)), values, strict=True)):
            # A polynomial's term is as large everywhere, so the middle of the region stands for all of it.
            rows = [int(grid.levels.argmin())] if self._shared else slice(None)
            sample = Sample(space.domain.states(grid.points_at(rows)), np.full(len(own[rows]), index))
            scales = self._mesher.stored_scales(survey, sample, own[rows])
            squares.append((grid.hierarchize(own) / scales)[:, self._mesher.resolved(self._problem)] ** 2)
        if self._shared:
            weights = space.chain.rough_shares() + self._coverage / len(space.chain)
            return [np.tensordot(weights, squares, axes=1) * grids[0].norms()[:, None] ** 2]
        inside = (~survey.box.is_outside(space.domain.states(grid.points)).any(axis=1) for grid in grids)
        masses = [
            np.where(own, self._coverage, _UNVISITED) / len(space.chain) * grid.support_volumes()
            for grid, own in zip(grids, inside, strict=True)
        ]
        if survey.visited is not None:
            states, markov = survey.visited.at(slice(2000))
            coordinates = space.domain.coordinates(states)
            for index, grid in enumerate(grids):
                own = coordinates[markov == index].clip(grid.lower, grid.upper)
                sums = basis_sums(grid, np.zeros(len(own), np.int64), own, np.ones((len(own), 1)))
                masses[index][sums.points] += np.abs(sums.values[:, 0]) / len(states)
        return [own * mass[:, None] for own, mass in zip(squares, masses, strict=True)]


def _refined(grid: Grid, mask: BoolArray) -> Grid:
    return grid.refined(mask, min(_DEEPEST + grid.dimensions, MAX_TOTAL_LEVEL), ancestors=True)


def _with_sound_parents(grid: Any, sound: BoolArray) -> BoolArray:
    owners = np.repeat(np.arange(len(grid)), np.diff(grid.sparse_degrees().offsets))
    while len(orphans := owners[sound[owners] & ~sound[grid.parent_rows()]]):
        sound[orphans] = False
    return sound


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
        return _refined(grid, mask)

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
