"""Choose the next grid by looking ahead: solve the model once at the grid's children, and keep those that matter.

A point's *size* is the surplus that it would have, as a share of the output's own size, times the root mean square of
its basis function over the states that count. Polynomials have one set of degrees for all Markov states (Gerstner and
Griebel 2003). Piecewise functions have a grid for each, since their kinks lie apart.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.fused.product import product
from sparsegrid.limits import MAX_TOTAL_LEVEL
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.automatic.mesher import Mesh, Mesher, Surveyed
from sparsegrid.solvers.iteration.bases import continued, described, regular_grid, top_level
from sparsegrid.solvers.iteration.sums import basis_sums
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.specification.domain import Domain

_ROUNDS = 4  # generations of children
_EXPLORED = 3.0  # children that are solved, for each that may be kept
_LEAST_GROWTH = 0.4
_HIGHEST = {"uniform": 41, "extended": 31, "normal": 11}  # levels; the normal's points are then five deviations out
_DEEPEST = 20  # levels of a piecewise grid, plus one for each state
_UNVISITED = 0.02  # what a region that is not judged counts for: a grid must still be sound there
_ROUNDING = 1e-12
_MODEST = 0.35  # a gain that takes about as many new terms as there are old ones
_UNSEEN = 0.2  # the power of a greater gain by which to aim beyond it, since terms that were not tried then count
_RISK = 0.03  # of a value's size: if the shocks move it more, as they do a portfolio, no estimate may leave them out
_LEFT_OUT = 0.2  # of the error that is aimed at: what products of two states that are not tried may add up to

_Explored = tuple[list[Any], list[FloatArray], list[BoolArray]]


def grown(mesher: Mesher, survey: Surveyed, gain: float, most: int) -> Mesh:
    """Grids with enough new points to multiply the error by `gain`, but with at `most` so many."""
    old = [piece.grid for piece in survey.policy]
    if old[0].kind == "smolyak":
        finer = regular_grid(survey.problem.space.domain, level := top_level(old[0]) + 1, "smolyak")
        return {"level": level, "grids": None, "basis": "smolyak"} if len(finer) <= 1.5 * most else {}
    kind = _ManyStates if survey.system.is_large else _Growth
    grids = kind(mesher, survey, gain).grids(most - max(map(len, old)))
    more = sum(map(len, grids)) * len(old) // len(grids) > sum(map(len, old))
    return {"grids": [described(grid) for grid in grids], **_REGULAR} if more else {}


def regridded(mesher: Mesher, survey: Surveyed, domain: Domain) -> Mesh:
    """Piecewise grids on another domain, which resolve the solution about as well as its own."""
    grids, before, columns = [], survey.problem.space.domain, mesher.resolved(survey.problem)
    for index, piece in enumerate(survey.policy):

        def sizes(f: Interpolant, domain: Domain, index: int = index) -> FloatArray:
            sample = Sample(domain.states(f.grid.points), np.full(len(f.grid), index))
            relative = np.abs(f.surpluses / mesher.stored_scales(survey, sample, f.values))[:, columns].max(axis=1)
            volumes = f.grid.support_volumes() * np.prod(f.grid.upper - f.grid.lower)
            return relative * np.sqrt(
                volumes * (domain.per_position(sample.states) / before.per_position(sample.states)).prod(axis=1)
            )

        old, least = piece.grid, 3 * np.median(sizes(piece, before)[~piece.grid.has_children()])
        grid = Grid(*domain.box, min(top_level(old), 5 if old.dimensions <= 2 else 3), old.basis, old.degree)
        while len(grid) < len(old):
            finer = _refined(
                grid, sizes(grid.fit(continued(piece, before.coordinates(domain.states(grid.points)))), domain) > least
            )
            if len(finer) == len(grid):
                break
            grid = finer
        grids.append(described(grid))
    return {"grids": grids}


_REGULAR = {"refine": None, "max_points": None, "criterion": "surplus"}


class _Growth:
    def __init__(self, mesher: Mesher, survey: Surveyed, gain: float) -> None:
        self._mesher, self._survey, self._problem, self._policy = mesher, survey, survey.problem, survey.policy
        self._system, self._gain = survey.system, gain
        self._shared, self._coverage = survey.policy[0].grid.kind == "leja", 1.0 if survey.covers_box else _UNVISITED
        self._shares = survey.problem.space.chain.rough_shares() + self._coverage / len(survey.policy)

    def grids(self, most: int) -> list[Any]:
        old = [piece.grid for piece in self._policy][: 1 if self._shared else None]
        grids, values, fresh = self._opening(old, most)
        sizes, room = self._sizes(grids, values), int(_EXPLORED * self._likely(most)) + 8
        for done in range(_ROUNDS):
            limit = room if done == _ROUNDS - 1 else 2 * room // 3
            finer = [_children(*each, limit) for each in zip(grids, sizes, fresh, strict=True)]
            finer, values = self._solve(grids, finer, values)
            fresh = [grid.find(own) < 0 for grid, own in zip(grids, finer, strict=True)]
            room -= max(int(each.sum()) for each in fresh)
            grids, sizes = finer, self._sizes(finer, values)
            if room < self._likely(most) / 4 or not any(each.any() for each in fresh):
                break
        return self._survey.team.on_master(lambda: _chosen(old, grids, sizes, self._wanted, most))

    def _likely(self, most: int) -> int:
        """How many points may come to be kept."""
        return most

    def _wanted(self, offered: FloatArray) -> int:
        """How many of the new points, whose sizes these are, from the largest."""
        left = np.cumsum(offered[::-1], axis=0)[::-1].max(axis=1)
        return int((left > self._gain**2 * left[0]).sum())

    def _opening(self, old: list[Any], most: int) -> _Explored:
        """The grids, their values, and the points whose children are to be tried."""
        return list(old), [piece.values for piece in self._policy], [np.ones(len(grid), dtype=bool) for grid in old]

    def _updated(self, sample: Sample) -> FloatArray:
        return self._system.updated(sample, self._system.stored(sample))

    @cached_property
    def _scales(self) -> FloatArray:
        """For each Markov state. A polynomial's term is as large everywhere, so the middle stands for the region."""
        middle = self._system.centres
        return self._mesher.stored_scales(self._survey, middle, self._system.stored(middle))

    def _swept(self, grids: list[Any], values: list[FloatArray], new: list[IntArray]) -> list[FloatArray]:
        """With the `new` rows of each Markov state solved."""
        problem, values = self._problem, [own.copy() for own in values]
        markov, points = np.repeat(np.arange(len(new)), [len(part) for part in new]), np.concatenate(new)

        def work(rows: slice) -> FloatArray:
            own = [grids[k % len(grids)].points_at(points[rows][markov[rows] == k]) for k in np.unique(markov[rows])]
            sample = Sample(problem.space.domain.states(np.vstack(own)), markov[rows])
            return self._updated(sample)

        found = self._survey.team.sweep(len(points), problem.stored_count, work) if len(points) else values[0][:0]
        for index, (own, rows) in enumerate(zip(values, new, strict=True)):
            own[rows] = found[markov == index]
        return values

    def _solve(
        self, grids: list[Any], finer: list[Any], values: list[FloatArray]
    ) -> tuple[list[Any], list[FloatArray]]:
        """The finer grids without the points that cannot be solved, and their values in each Markov state."""
        team, count = self._survey.team, len(values)
        finer = team.on_master(lambda: finer) if team.size > 1 else finer
        places = [grid.find(own) for grid, own in zip(grids, finer, strict=True)] * (count // len(grids))
        values = [own[rows] for own, rows in zip(values, places, strict=True)]
        values = self._swept(finer, values, [np.flatnonzero(rows < 0) for rows in places])
        sound = [np.isfinite(own).all(axis=1) for own in values]
        if self._shared:  # a term goes along with its parent
            sound = [_with_sound_parents(finer[0], np.all(sound, axis=0))] * count
        kept = [grid.subset(mask) for grid, mask in zip(finer, sound, strict=False)]
        return kept, [own[mask] for own, mask in zip(values, sound, strict=True)]

    def _sizes(self, grids: Sequence[Any], values: list[FloatArray]) -> list[FloatArray]:
        """Squared, (points, outputs)."""
        survey, space, squares = self._survey, self._problem.space, []
        for index, (grid, own) in enumerate(zip([*grids] * (len(values) // len(grids)), values, strict=True)):
            if self._shared:
                scales = self._scales[index]
            else:
                sample = Sample(space.domain.states(grid.points), np.full(len(own), index))
                scales = self._mesher.stored_scales(survey, sample, own)
            squares.append((grid.hierarchize(own) / scales)[:, self._mesher.resolved(self._problem)] ** 2)
        if self._shared:
            return [sum(map(np.multiply, self._shares, squares)) * grids[0].norms()[:, None] ** 2]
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


class _ManyStates(_Growth):
    """Polynomials whose points are not solved: a smooth model's are only estimated, each from one residual.

    Many small terms can add up to an error of low degree, and that lasts the longest. So a term's size is its share
    in the error after all periods, by the central slopes.

    At a kink, a point on one side of the centre misleads without one on the other side. So degrees then rise by twos.
    """

    def __init__(self, mesher: Mesher, survey: Surveyed, gain: float) -> None:
        super().__init__(mesher, survey, gain * (gain / _MODEST) ** _UNSEEN)
        self._sweep = self._system.estimated if survey.is_smooth_and_large else self._system.updated
        self._units = (self._scales / np.sqrt(self._shares)[:, None])[:, self._system.columns].ravel()
        self._amplifiers: dict[int, FloatArray] = {}

    def _opening(self, old: list[Any], most: int) -> _Explored:
        """With products of two states. Few of those matter, but their parents do not tell which."""
        stored, grid = [piece.values for piece in self._policy], old[0]
        every = [np.arange(len(grid))] * len(stored)
        values = self._swept(old, stored, every)  # a surplus is a difference of such values
        if (
            self._survey.is_smooth_and_large
            and not (np.abs(np.subtract(values, stored)) < _RISK * self._scales[:, None]).all()
        ):
            self._sweep = self._system.stepped
            values = self._swept(old, stored, every)
        values = [np.where(np.isfinite(new), new, own) for new, own in zip(values, stored, strict=True)]
        offsets, dims, degrees = grid.sparse_degrees()
        root, own, d = grid.levels.argmin(), np.flatnonzero(grid.levels == 2), grid.dimensions
        rows, known = np.full(d, -1), offsets[:-1][(grid.levels == 3) & (np.diff(offsets) == 2)]
        rows[dims[offsets[own]]] = own
        missing = np.triu(np.outer(rows >= 0, rows >= 0), 1)
        missing[dims[known], dims[known + 1]] = False
        pairs, moves = np.argwhere(missing), grid.points_at(rows) - (centre := grid.points_at([root]))
        amplifier = self._amplifier(2) * grid.norms()[rows[0]] ** 2

        def work(some: slice) -> FloatArray:
            (first, second), surpluses = rows[pairs[some]].T, []
            states = self._problem.space.domain.states(centre + moves[pairs[some, 0]] + moves[pairs[some, 1]])
            for index, (now, new) in enumerate(zip(stored, values, strict=True)):
                found = self._sweep(Sample(states, np.full(len(states), index)), now[first] + now[second] - now[root])
                surpluses.append(found - new[first] - new[second] + new[root])
            return np.nan_to_num(product(self._side_by_side(surpluses), amplifier) ** 2).sum(axis=1, keepdims=True)

        sizes = self._survey.team.sweep(len(pairs), 1, work)[:, 0]
        order = np.argsort(sizes, kind="stable")
        needed = order[np.cumsum(sizes[order]) > (_LEFT_OUT * self._gain * self._survey.least_error) ** 2]
        pairs = pairs[np.sort(needed[-(2 * most if self._survey.is_smooth_and_large else most // 2 + 1) :])]
        more = offsets[-1] + 2 * np.arange(1, len(pairs) + 1), pairs, np.ones(pairs.size, np.int64)
        finer = grid.from_sparse_degrees(
            grid.lower, grid.upper, *map(np.append, (offsets, dims, degrees), more), grid.weight
        )
        grids, values = self._solve(old, [finer], values)
        return grids, values, [grids[0].levels > 2]

    def _updated(self, sample: Sample) -> FloatArray:
        return self._sweep(sample, self._system.stored(sample))

    def _solve(
        self, grids: list[Any], finer: list[Any], values: list[FloatArray]
    ) -> tuple[list[Any], list[FloatArray]]:
        return super()._solve(grids, finer if self._survey.is_smooth_and_large else [_evened(finer[0])], values)

    def _sizes(self, grids: Sequence[Any], values: list[FloatArray]) -> list[FloatArray]:
        return [self._survey.team.on_master(lambda: self._needs(grids[0], values))]

    def _likely(self, most: int) -> int:
        usual = int(len(self._policy[0].grid) * _MODEST / self._gain)
        return min(most, usual) if self._survey.is_smooth_and_large else most

    def _wanted(self, offered: FloatArray) -> int:
        return int((offered >= 1).sum())

    def _needs(self, grid: Any, values: list[FloatArray]) -> FloatArray:
        """Each term's share in an output's error, over the least that this output cannot do without: the largest."""
        is_new = self._policy[0].grid.find(grid) < 0
        shares = self._shares_of_error(grid, values, is_new)
        if not self._survey.is_smooth_and_large:
            sums = np.zeros((counts := np.bincount(blocks := _blocks(grid))).shape + shares.shape[1:])
            np.add.at(sums, blocks, shares)
            shares = (sums / counts[:, None])[blocks]
        if not is_new.any():
            return shares.max(axis=1, keepdims=True)
        rising = np.sort(shares[is_new].T, axis=1)
        left = np.cumsum(rising, axis=1)
        aim = self._gain**2 * left[:, -1].max()
        least = np.where(left[:, -1] > aim, rising[np.arange(len(left)), (left > aim).argmax(axis=1)], aim)
        return (shares / np.maximum(least, _ROUNDING**2)).max(axis=1, keepdims=True)

    def _shares_of_error(self, grid: Any, values: list[FloatArray], is_new: BoolArray) -> FloatArray:
        def amplified(table: FloatArray, transposed: bool = False) -> FloatArray:
            found = np.empty_like(table)
            for level in np.unique(grid.levels):
                own, amplifier = grid.levels == level, self._amplifier(level - 1)
                found[own] = table[own] @ (amplifier.T if transposed else amplifier)
            return found

        surpluses = self._side_by_side([grid.hierarchize(own) for own in values])
        new = surpluses * is_new[:, None]
        together = new * grid.orthonormal(amplified(amplified(grid.orthonormal(new)), True), True)
        net = np.abs(together.sum(axis=0))  # terms that cancel each other must go in together, so signs do not count
        together = np.abs(together, out=together) * (net / (together.sum(axis=0) + 1e-300))
        return np.maximum(together, (amplified(surpluses) * grid.norms()[:, None]) ** 2)

    def _side_by_side(self, surpluses: list[FloatArray]) -> FloatArray:
        return np.hstack([own[:, self._system.columns] for own in surpluses]) / self._units

    def _amplifier(self, degree: int) -> FloatArray:
        """About what J⁻¹ does to a residual of this degree, which fades as so many typical states do."""
        if degree not in self._amplifiers:
            found = np.eye(len(self._units))
            for leap in self._survey.leaps:
                fading = min(np.linalg.norm(leap.motion) / np.sqrt(len(leap.motion)), 1.0) ** degree
                found = found + fading * product(found, leap.weights)
            self._amplifiers[degree] = found * self._units[:, None] / self._units
        return self._amplifiers[degree]


def _evened(grid: Any) -> Any:
    """With one degree more wherever a term's is odd."""
    while len(finer := grid.deepened(np.flatnonzero(grid.sparse_degrees().degrees % 2))) > len(grid):
        grid = finer
    return grid


def _blocks(grid: Any) -> IntArray:
    """A number for each term, which it shares with those that are the same once odd degrees are rounded up."""
    offsets, dims, degrees = grid.sparse_degrees()
    owners = np.repeat(np.arange(len(grid)), np.diff(offsets))
    keys = np.zeros((len(grid), np.diff(offsets).max()), np.int64)
    keys[owners, np.arange(len(dims)) - offsets[owners]] = dims + grid.dimensions * ((degrees + 1) // 2)
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _refined(grid: Grid, mask: BoolArray) -> Grid:
    return grid.refined(mask, min(_DEEPEST + grid.dimensions, MAX_TOTAL_LEVEL), ancestors=True)


def _with_sound_parents(grid: Any, sound: BoolArray) -> BoolArray:
    owners = np.repeat(np.arange(len(grid)), np.diff(grid.sparse_degrees().offsets))
    while len(orphans := owners[sound[owners] & ~sound[grid.parent_rows()]]):
        sound[orphans] = False
    return sound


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


def _chosen(
    old: list[Any], grids: list[Any], sizes: list[FloatArray], enough: Callable[[FloatArray], int], most: int
) -> list[Any]:
    """The old points, and the largest of the new ones with their ancestors."""
    is_new = [before.find(grid) < 0 for before, grid in zip(old, grids, strict=True)]
    offered = np.vstack([own[mask] for own, mask in zip(sizes, is_new, strict=True)])
    offered = offered[np.argsort(-offered.max(axis=1), kind="stable")]
    offered = offered[offered.max(axis=1) > _ROUNDING**2]
    if not len(offered):
        return old
    wanted = max(enough(offered), int(_LEAST_GROWTH * sum(map(len, old))), 1)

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
