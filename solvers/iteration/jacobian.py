"""The linearized model on a grid: J = I - dT, for values at the grid's points.

One solve with J turns an error of one period into its sum over all periods. For the residual T(v) - v, that is Newton's
step. For what a finer quadrature rule, a wider region or another parameter does to T, it is what they do to v.

With surpluses c, the values are `basis @ c` and dT is `ahead @ c`. Both matrices are sparse for piecewise functions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.iteration.iterate import Points
from sparsegrid.solvers.iteration.sums import Entries, basis_sums
from sparsegrid.solvers.iteration.system import Links, Sample, System

_MOST_FLOATS = 3e7  # in the matrix, and in all the links' weights: what memory allows
_FLOATS_AT_ONCE = 1 << 21  # of the links
_DENSE = 900  # unknowns, up to which a dense factorization is the quickest
_SPARSE = 1_500_000  # non-zeros, beyond which the factors' fill-in may exhaust memory
_RESTART, _MOST_RESTARTS = 80, 6  # of GMRES, which is given one round before a factorization is tried


def fits(system: System, grids: Sequence[Any]) -> bool:
    """Whether the matrix on these grids is small enough to build."""
    largest, points = max(grids, key=len), sum(map(len, grids))
    terms = largest.subspace_count if largest.kind == "local" else len(largest)
    in_a_row = min(system.links_each * terms, len(largest) * len(system.problem.space.chain), 8 * terms * len(grids))
    widest = points * max(in_a_row, system.links_each) * system.width**2
    return bool(widest < _MOST_FLOATS and all(getattr(grid, "basis", "") != "interior" for grid in grids))


class Jacobian:
    def __init__(
        self, system: System, points: Points, stored: FloatArray, seen: Callable[[Links], None] | None = None
    ) -> None:
        """At points where T gives `stored`. The links are shown to `seen`, a part at a time."""
        self._points, self._width = points, system.width
        sample, parts = Sample(points.states, points.markov), []
        size = max(int(_FLOATS_AT_ONCE / system.links_each / (self._width**2 + points.states.shape[1])), 1)
        for first in range(0, len(points), size):
            with np.errstate(all="ignore"):
                links = system.links(sample.at(slice(first, first + size)), stored[first : first + size])
            places = points.domain.coordinates(links.places.states)
            sound = np.isfinite(places).all(axis=1) & np.isfinite(links.weights).all(axis=(1, 2))
            order = np.flatnonzero(sound)[np.lexsort((links.rows[sound], links.places.pieces[sound]))]
            links = links._replace(rows=links.rows + first).at(order)
            parts += self._entries(links, places[order])
            if seen is not None:
                seen(links)
        self._ahead = self._matrix(parts, self._width)

    def apply(self, change: FloatArray) -> FloatArray:
        """J times a change in the values, (points, width)."""
        pairs = zip(self._points.grids, self._points.rows, strict=True)
        surpluses = np.concatenate([grid.hierarchize(np.ascontiguousarray(change[rows])) for grid, rows in pairs])
        return change - (self._ahead @ surpluses.ravel()).reshape(change.shape)

    def solve(self, residual: FloatArray, scale: FloatArray, tol: float = 1e-3) -> FloatArray:
        """The change for which `apply` gives `residual`, to the share `tol` of it. Not finite if J is singular.

        `scale` holds the sizes of the values, so that no unit matters.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        if residual.size <= _DENSE or "_factors" in vars(self):
            return self._factors(residual)
        shape = residual.shape
        scaled = LinearOperator(
            (residual.size,) * 2, lambda y: (self.apply(y.reshape(shape) * scale) / scale).ravel(), dtype=np.float64
        )
        found, target = None, (residual / scale).ravel()
        for restarts in (1, _MOST_RESTARTS):
            found, unfinished = gmres(scaled, target, found, rtol=tol, restart=_RESTART, maxiter=restarts)
            if not unfinished:
                break
            if self._ahead.data.size < _SPARSE:
                return self._factors(residual)
        return np.asarray(found).reshape(shape) * scale

    @cached_property
    def _factors(self) -> Callable[[FloatArray], FloatArray]:
        from scipy.linalg.lapack import dgetrf, dgetrs
        from scipy.sparse.linalg import splu

        points, own = self._points, np.broadcast_to(np.eye(self._width), (len(self._points), *[self._width] * 2))
        places = np.concatenate([grid.points for grid in points.grids])
        basis = self._matrix(
            self._entries(Links(np.arange(len(points)), Sample(places, points.markov), own), places), self._width
        )
        if basis.shape[0] <= _DENSE:
            matrix = basis.toarray() - self._ahead.toarray()
            sizes = np.abs(matrix).max(axis=1) + 1e-300
            factors, pivots, _ = dgetrf(matrix / sizes[:, None])
            return lambda b: (basis @ dgetrs(factors, pivots, b.ravel() / sizes)[0]).reshape(b.shape)
        try:  # the finest points come first, since the others are ancestors of many
            order = np.argsort(-np.concatenate([_levels(grid) for grid in points.grids]).repeat(self._width), kind="stable")
            sparse = splu((basis - self._ahead).tocsr()[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=1e-3)
        except RuntimeError:
            return lambda b: np.full(b.shape, np.nan)
        return lambda b: (basis @ sparse.solve(b.ravel()[order])[np.argsort(order)]).reshape(b.shape)

    def _entries(self, links: Links, places: FloatArray) -> list[Entries]:
        """The links are in order of their pieces, and then of their rows."""
        ends, found = np.searchsorted(links.places.pieces, np.arange(len(self._points.grids) + 1)), []
        for grid, rows, first, last in zip(self._points.grids, self._points.rows, ends, ends[1:], strict=False):
            if first < last:
                weights = links.weights[first:last].reshape(last - first, -1)
                entries = basis_sums(grid, links.rows[first:last], places[first:last], weights)
                found.append(entries._replace(points=entries.points + rows.start))
        return found

    def _matrix(self, parts: list[Entries], width: int) -> Any:
        from scipy.sparse import bsr_array

        none = Entries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, width**2)))
        rows, columns, values = map(np.concatenate, zip(none, *parts, strict=True))
        order, count = np.argsort(rows, kind="stable"), len(self._points)
        starts = np.append(0, np.cumsum(np.bincount(rows, minlength=count)))
        return bsr_array((values[order].reshape(-1, width, width), columns[order], starts), shape=(count * width,) * 2)


def _levels(grid: Any) -> Any:
    return np.zeros(len(grid)) if grid.kind == "smolyak" else grid.levels
