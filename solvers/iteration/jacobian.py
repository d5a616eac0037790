"""The linearized model on a grid: J = I - dT, for values at the grid's points.

One solve with J turns an error of one period into its sum over all periods. For the residual T(v) - v, that is Newton's
step. For what a finer quadrature rule, a wider region or another parameter does to T, it is what they do to v.

With surpluses c, the values are `basis @ c` and dT is `ahead @ c`. Both matrices are sparse for piecewise functions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.iteration.iterate import Points
from sparsegrid.solvers.iteration.sums import Entries, basis_sums, multiplier
from sparsegrid.solvers.iteration.system import Links, Sample, System

_MOST_FLOATS = 3e7  # in the matrix, and in all the links' weights: what memory allows
_FLOATS_AT_ONCE = 1 << 21  # of the links
_COARSE = 500  # unknowns
_DENSE = 900  # unknowns, up to which a dense factorization is the quickest
_MOST_DENSE, _SOLVES_FOR_DENSE = 4000, 12  # unknowns of a kept matrix; solves by GMRES that cost as much as its factors
_SPARSE = 1_500_000  # non-zeros, beyond which the factors' fill-in may exhaust memory
_PLAIN = 40  # steps of GMRES, before the coarsest points' own system is made to help it
_RESTART, _MOST_RESTARTS = 80, 6  # of those, which get one round before a sparse factorization is tried


def fits(system: System, grids: Sequence[Any]) -> bool:
    """Whether the matrix on these grids is small enough to build."""
    largest, points = max(grids, key=len), sum(map(len, grids))
    terms = largest.subspace_count if largest.kind == "local" else len(largest)
    in_a_row = min(system.links_each * terms, len(largest) * len(system.problem.space.chain), 8 * terms * len(grids))
    widest = points * max(in_a_row * system.read.sum(), system.links_each * system.width) * system.width
    return bool(widest < _MOST_FLOATS and all(getattr(grid, "basis", "") != "interior" for grid in grids))


def links_at(system: System, points: Points, stored: FloatArray) -> Iterator[Links]:
    """Those of points at which T gives `stored`, a part at a time, without those that are not finite."""
    sample = Sample(points.states, points.markov)
    size = max(int(_FLOATS_AT_ONCE / system.links_each / (system.width**2 + points.states.shape[1])), 1)
    for first in range(0, len(points), size):
        with np.errstate(all="ignore"):
            links = system.links(sample.at(slice(first, first + size)), stored[first : first + size])
        sound = np.isfinite(points.domain.positions(links.places.states)).all(axis=1)
        yield links._replace(rows=links.rows + first).at(sound & np.isfinite(links.weights).all(axis=(1, 2)))


class Jacobian:
    _dense, _solves_left = _DENSE, 0

    def __init__(self, points: Points, read: BoolArray, links: Iterable[Links]) -> None:
        """Only the values that are `read` tomorrow are unknown. No point may have links in two of the parts."""
        self._points, self._read, parts, self._is_triangular = points, read, [], True
        for part in links:
            self._is_triangular &= bool((part.places.pieces > points.markov[part.rows]).all())
            part = part._replace(weights=part.weights[:, :, read]).at(np.lexsort((part.rows, part.places.pieces)))
            parts += self._entries(part, points.domain.coordinates(part.places.states))
        self._ahead = self._matrix(parts, (len(read), int(read.sum())))
        self._times_ahead = multiplier(self._ahead)

    @classmethod
    def of(cls, system: System, points: Points, stored: FloatArray) -> Jacobian:
        """At points where T gives `stored`."""
        return cls(points, system.read, links_at(system, points, stored))

    def kept(self) -> Jacobian:
        """Itself, for many solves: factorized if memory allows, or once that would have been the cheaper way."""
        self._solves_left = _SOLVES_FOR_DENSE if len(self._points) * self._read.sum() <= _MOST_DENSE else 0
        if self._ahead.data.size < _SPARSE:
            self._factors  # noqa: B018
        return self

    def discounted(self, factor: float) -> Jacobian:
        """With dT times this factor."""
        if factor == 1:
            return self
        other = Jacobian(self._points, self._read, ())
        other._ahead, other._is_triangular, other._basis = self._ahead * factor, self._is_triangular, self._basis
        other._times_ahead = lambda surpluses: factor * self._times_ahead(surpluses)
        return other

    def ahead(self, change: FloatArray) -> FloatArray:
        """dT, for a change in the values that are read."""
        return self._times_ahead(self._surpluses(change)).reshape(len(change), -1)

    def solve(self, residual: FloatArray, scale: FloatArray, tol: float = 1e-3) -> FloatArray:
        """J⁻¹ times `residual`, (points, width), to the share `tol` of it. Not finite if J is singular.

        `scale` holds the sizes of the values, so that no unit matters.
        """
        read = self._read
        with np.errstate(all="ignore"):
            change = self._solve(residual[:, read], scale[:, read], tol)
            if read.all():
                return change
            if "_factors" not in vars(self):
                return residual + self.ahead(change)
            found = residual.copy()
            found[:, read] = change
            found[:, ~read] += (self._ahead_of_unread @ self._surpluses(change)).reshape(len(change), -1)
            return found

    @cached_property
    def _ahead_of_unread(self) -> Any:
        return self._rows_of(~self._read)

    def _rows_of(self, columns: BoolArray) -> Any:
        """The part of dT that gives these columns."""
        from scipy.sparse import bsr_array

        whole, shape = self._ahead, (len(self._points) * int(columns.sum()), self._ahead.shape[1])
        return bsr_array((whole.data.compress(columns, axis=1), whole.indices, whole.indptr), shape=shape)

    def _surpluses(self, values: FloatArray) -> FloatArray:
        pairs = zip(self._points.grids, self._points.rows, strict=True)
        return np.concatenate([grid.hierarchize(np.ascontiguousarray(values[rows])) for grid, rows in pairs]).ravel()

    def _solve(self, residual: FloatArray, scale: FloatArray, tol: float) -> FloatArray:
        from scipy.sparse.linalg import LinearOperator, gmres

        def times(scaled: FloatArray) -> FloatArray:
            return scaled - (self.ahead(scaled.reshape(scale.shape) * scale)[:, self._read] / scale).ravel()

        if self._is_triangular:
            return self._backwards(residual)
        self._solves_left -= 1
        if self._solves_left == 0:
            self._dense = _MOST_DENSE
        if residual.size <= self._dense or "_factors" in vars(self):
            return self._factors(residual)

        def coarse(scaled: FloatArray) -> FloatArray:
            return scaled + (self._coarse(scaled.reshape(scale.shape) * scale) / scale).ravel()

        def by_gmres(first: Callable[[FloatArray], FloatArray], steps: int, rounds: int) -> tuple[FloatArray, bool]:
            operator = LinearOperator((residual.size,) * 2, lambda x: times(first(x)), dtype=np.float64)
            found, unfinished = gmres(operator, (residual / scale).ravel(), rtol=tol, restart=steps, maxiter=rounds)
            return first(found).reshape(scale.shape) * scale, not unfinished

        if "_coarse" not in vars(self) and (plain := by_gmres(lambda x: x, _PLAIN, 1))[1]:
            return plain[0]
        is_small = self._ahead.data.size < _SPARSE
        found, is_solved = by_gmres(coarse, _RESTART, 1 if is_small else _MOST_RESTARTS)
        return self._factors(residual) if is_small and not is_solved else found

    @cached_property
    def _basis(self) -> Any:
        """From surpluses to values, for one column."""
        points = self._points
        places = np.concatenate([grid.points for grid in points.grids])
        own = Links(np.arange(len(points)), Sample(places, points.markov), np.ones((len(points), 1, 1)))
        return self._matrix(self._entries(own, places), (1, 1)).tocsr()

    @cached_property
    def _system(self) -> tuple[Any, Any, IntArray]:
        """From surpluses to values, and to J times them; and the unknowns from the finest to the coarsest."""
        from scipy.sparse import bsr_array

        points, width, each = self._points, int(self._read.sum()), self._basis
        ahead = self._rows_of(self._read)
        basis = bsr_array((each.data[:, None, None] * np.eye(width), each.indices, each.indptr), shape=ahead.shape)
        order = np.argsort(-np.concatenate([_levels(grid) for grid in points.grids]).repeat(width), kind="stable")
        return basis, ahead, order

    @cached_property
    def _coarse(self) -> Callable[[FloatArray], FloatArray]:
        """What J⁻¹ adds to a residual on the coarsest points alone, which hold the slow, smooth directions."""
        basis, ahead, order = self._system
        kept = np.sort(order[-_COARSE:])
        spread, own = basis.tocsr()[:, kept], basis.tocsr()[kept][:, kept].toarray()
        plain, solved = _dense(own), _dense(own - ahead.tocsr()[kept][:, kept].toarray())
        return lambda b: (spread @ (solved(b.ravel()[kept]) - plain(b.ravel()[kept]))).reshape(b.shape)

    def _backwards(self, residual: FloatArray) -> FloatArray:
        """In one pass, if every link leads to a later piece, as under a horizon."""
        found, surpluses = residual.copy(), np.zeros_like(residual)
        for grid, rows, ahead in reversed(self._by_piece):
            found[rows] += (ahead @ surpluses.ravel()).reshape(len(grid), -1)[:, self._read]
            surpluses[rows] = grid.hierarchize(found[rows])
        return found

    @cached_property
    def _by_piece(self) -> list[tuple[Any, slice, Any]]:
        ahead, width = self._ahead.tocsr(), len(self._read)
        pairs = zip(self._points.grids, self._points.rows, strict=True)
        return [(grid, rows, ahead[rows.start * width : rows.stop * width]) for grid, rows in pairs]

    @cached_property
    def _factors(self) -> Callable[[FloatArray], FloatArray]:
        from scipy.sparse.linalg import splu

        (basis, ahead, order), each = self._system, self._basis
        if basis.shape[0] <= self._dense:
            solved = _dense((basis - ahead).tocsr().toarray())
            return lambda b: each @ solved(b.ravel()).reshape(b.shape)
        # The finest points come first, since the others are ancestors of many. In one state that leaves a band.
        try:
            sparse = splu((basis - ahead).tocsr()[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=1e-3)
        except RuntimeError:
            return lambda b: np.full(b.shape, np.nan)
        back = np.argsort(order)
        return lambda b: each @ sparse.solve(b.ravel()[order])[back].reshape(b.shape)

    def _entries(self, links: Links, places: FloatArray) -> list[Entries]:
        """The links are in order of their pieces, and then of their rows."""
        ends, found = np.searchsorted(links.places.pieces, np.arange(len(self._points.grids) + 1)), []
        for grid, rows, first, last in zip(self._points.grids, self._points.rows, ends, ends[1:], strict=False):
            if first < last:
                weights = links.weights[first:last].reshape(last - first, -1)
                entries = basis_sums(grid, links.rows[first:last], places[first:last], weights)
                found.append(entries._replace(points=entries.points + rows.start))
        return found

    def _matrix(self, parts: list[Entries], block: tuple[int, int]) -> Any:
        from scipy.sparse import bsr_array

        none = Entries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, block[0] * block[1])))
        rows, columns, values = map(np.concatenate, zip(none, *parts, strict=True))
        order: Any = np.argsort(rows, kind="stable") if (np.diff(rows) < 0).any() else slice(None)
        count = len(self._points)
        starts = np.append(0, np.cumsum(np.bincount(rows, minlength=count)))
        shape = count * block[0], count * block[1]
        return bsr_array((values[order].reshape(-1, *block), columns[order], starts), shape=shape)


def _dense(matrix: FloatArray) -> Callable[[FloatArray], FloatArray]:
    from scipy.linalg.lapack import dgetrf, dgetrs

    sizes = np.abs(matrix).max(axis=1) + 1e-300
    factors, pivots, _ = dgetrf(matrix / sizes[:, None])
    return lambda b: dgetrs(factors, pivots, b / sizes)[0]


def _levels(grid: Any) -> Any:
    return np.zeros(len(grid)) if grid.kind == "smolyak" else grid.levels
