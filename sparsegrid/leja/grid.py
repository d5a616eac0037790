"""The Leja grid: one point and one polynomial for each term of a downward-closed set of degrees."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsegrid.arrays import BoolArray, FloatArray, IntArray, as_levels, as_mask, read_only
from sparsegrid.base import FlatGrid, Kernel, Packed, Paths
from sparsegrid.compiled import require
from sparsegrid.fitting import FittingGrid
from sparsegrid.fused.polynomial import PolynomialKernel
from sparsegrid.fused.trie import Trie, trie_of
from sparsegrid.leja import sequence
from sparsegrid.leja.degrees import DegreeSet, SparseDegrees
from sparsegrid.limits import MAX_LEJA_LEVEL
from sparsegrid.threads import thread_count

_BASIS_NUMBERS = {"uniform": 4, "extended": 5, "normal": 5}  # as in basis.h: the last two have no tangent
_THREADED_FROM = 1 << 18  # multiply-adds


class LejaGrid(FittingGrid):
    """Sparse polynomials with one point for each term, for smooth functions of many variables. It is immutable.

    Parameters
    ----------
    lower, upper : array_like, (d,)
        The corners of the box.
    level : int or array_like
        The grid holds every polynomial of total degree `level` - 1. Given a level for each dimension, the largest
        bounds the total, and each bounds its own dimension. `grown` and `subset` give any other set of degrees.
    weight : {"uniform", "extended", "normal"}
        Where the fit should be good. "uniform" is the whole box: the points lie in it, and beyond it an interpolant
        follows its tangent. "extended" is the same, but an interpolant is a polynomial everywhere. So it is under
        "normal", a normal distribution for which the box is 4 standard deviations to each side. Its points of high
        degree lie outside the box.

    Examples
    --------
    >>> grid = LejaGrid([-1, -1], [1, 1], level=3)
    >>> grid.points.tolist()
    [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [1.0, 1.0], [0.0, -1.0]]
    >>> float(grid.fit(lambda x: x[:, 0] * x[:, 1])([0.5, -0.5]))
    -0.25
    """

    kind = basis = "leja"
    degree = 1  # of no meaning here; the kernels ask every grid for one

    def __init__(self, lower: ArrayLike, upper: ArrayLike, level: ArrayLike = 3, weight: str = "uniform") -> None:
        self._define(lower, upper, weight)
        self._set = DegreeSet.complete(as_levels(level, self.dimensions, highest=MAX_LEJA_LEVEL) - 1)

    def _define(self, lower: ArrayLike, upper: ArrayLike, weight: str) -> None:
        super().__init__(lower, upper)
        if not isinstance(weight, str) or weight not in sequence.WEIGHTS:
            raise ValueError(f"weight is {weight!r}; choose 'uniform', 'extended' or 'normal'")
        self._weight = weight

    @classmethod
    def from_sparse_degrees(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        offsets: ArrayLike,
        dims: ArrayLike,
        degrees: ArrayLike,
        weight: str = "uniform",
    ) -> LejaGrid:
        """The grid of the given terms, in the given order.

        Parameters
        ----------
        lower, upper, weight
            As for `LejaGrid`.
        offsets, dims, degrees : array_like of int
            As `sparse_degrees` gives them. They must be downward closed: with each term, they hold its parents.

        Returns
        -------
        LejaGrid
            One point for each term.
        """
        self = cls.__new__(cls)
        self._define(lower, upper, weight)
        self._set = DegreeSet.checked(self.dimensions, offsets, dims, degrees)
        return self

    @property
    def weight(self) -> str:
        """The weight that places the points: "uniform", "extended" or "normal"."""
        return self._weight

    @cached_property
    def levels(self) -> IntArray:
        """Each point's level, which is 1 more than its total degree, (n,)."""
        return read_only(self._set.totals + 1)

    def __len__(self) -> int:
        return len(self._set)

    def __repr__(self) -> str:
        return f"<LejaGrid of {len(self):,} points in {self.dimensions} dimension(s), {self._weight} weight>"

    def sparse_degrees(self) -> SparseDegrees:
        """Three arrays: term i has `degrees[offsets[i]:offsets[i + 1]]` in those `dims`, and 0 in the others."""
        return self._set.terms

    def parent_rows(self) -> IntArray:
        """For each entry of `sparse_degrees`, the row of the term that has one degree less in that dimension."""
        return self._set.parents

    def has_children(self) -> BoolArray:
        """Whether each point is the parent of another, (n,)."""
        return np.bincount(self._set.parents, minlength=len(self)) > 0

    def norms(self) -> FloatArray:
        """Each basis function's root mean square under the weight, (n,). Times its surplus, that is a term's size."""
        return np.sqrt(self._products(sequence.means(self._weight, self._highest, self._weight, power=2)))

    def orthonormal(self, table: FloatArray, transposed: bool = False) -> FloatArray:
        """Turn surpluses into the coefficients of the polynomials that are orthonormal under the weight.

        Parameters
        ----------
        table : ndarray, (n, m)
            The surpluses. The squares of the result add up to the interpolant's mean square.
        transposed : bool
            Apply the transpose of that linear map.

        Returns
        -------
        ndarray, (n, m)
            A row for each term's degrees.
        """
        parts = sequence.orthonormal_parts(self._weight, self._highest)
        updates, own = self._along_lines(parts / parts.diagonal()), self._products(parts.diagonal())[:, None]
        if transposed:
            return _updated(table * own, *(part[::-1].copy() for part in updates))
        return _updated(table, updates[1], updates[0], updates[2]) * own

    def mean_weights(self) -> FloatArray:
        """The weights w, (n,), for which `w @ values` is the interpolant's mean under the grid's `weight`."""
        return self._weights_of(self._products(sequence.means(self._weight, self._highest, self._weight)))

    def find(self, other: LejaGrid) -> IntArray:
        """Look up another grid's points in this one.

        Parameters
        ----------
        other : LejaGrid
            Its points are compared by their degrees.

        Returns
        -------
        ndarray of int
            This grid's row for each point of `other`, or -1.
        """
        if not isinstance(other, LejaGrid) or (other.dimensions, other.weight) != (self.dimensions, self._weight):
            raise ValueError(f"the points of {self!r} and {other!r} cannot be compared")
        return self._set.find(other._set)

    def grown(self, mask: ArrayLike, max_level: ArrayLike = MAX_LEJA_LEVEL, among: ArrayLike | None = None) -> LejaGrid:
        """With the children of some points: the terms that have one degree more in one dimension.

        A child is added only if all its parents are in the grid. The old points stay first, in their order, and keep
        their surpluses.

        Parameters
        ----------
        mask : array_like of bool, (n,)
            The points that get children.
        max_level : int or array_like
            The highest level of a child, in the sense of `level`.
        among : array_like of bool, (n,), optional
            Add only the children whose parents are all among these points.

        Returns
        -------
        LejaGrid
            The old points, and then the new.
        """
        highest = as_levels(max_level, self.dimensions, "max_level", MAX_LEJA_LEVEL) - 1
        among = None if among is None else as_mask(among, (len(self),), "among")
        return self._with_terms(self._set.grown(as_mask(mask, (len(self),), "mask"), highest, among))

    def deepened(self, entries: ArrayLike, max_level: ArrayLike = MAX_LEJA_LEVEL) -> LejaGrid:
        """With one degree more at some entries of `sparse_degrees`. Unlike `grown`, it adds any missing ancestors.

        Parameters
        ----------
        entries : array_like of int
            Places in `dims` and `degrees`. Each names a term and one of its dimensions.
        max_level : int or array_like
            The highest level of a new point, in the sense of `level`.

        Returns
        -------
        LejaGrid
            The old points and the new.
        """
        highest = as_levels(max_level, self.dimensions, "max_level", MAX_LEJA_LEVEL) - 1
        chosen, count = np.asarray(entries).ravel(), len(self._set.owners)
        if chosen.size and (chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= count):
            raise ValueError(f"entries must be integers from 0 to {count - 1}")
        return self._with_terms(self._set.deepened(chosen.astype(np.int64), highest))

    def closure(self, mask: ArrayLike) -> BoolArray:
        """Complete a choice of points, so that `subset` accepts it.

        Parameters
        ----------
        mask : array_like of bool, (n,)
            The chosen points.

        Returns
        -------
        ndarray of bool, (n,)
            The same, with their ancestors and the centre.
        """
        return self._set.closure(as_mask(mask, (len(self),), "mask"))

    def subset(self, mask: ArrayLike) -> LejaGrid:
        """Keep some of the points.

        Parameters
        ----------
        mask : array_like of bool, (n,)
            The points to keep. They must include their ancestors: see `closure`.

        Returns
        -------
        LejaGrid
            Those points, in their present order.
        """
        return self._with_terms(self._set.subset(as_mask(mask, (len(self),), "mask")))

    def points_at(self, rows: ArrayLike | slice) -> FloatArray:
        index: Any = rows if isinstance(rows, slice) else np.atleast_1d(rows) if np.size(rows) else slice(0)
        chosen, (_, dims, degrees) = np.arange(len(self))[index], self._set.terms
        entry, place = self._set.entries_of(chosen)
        unit, k, span = sequence.leja_points(self._weight, self._highest + 1), dims[entry], self._upper - self._lower
        points = np.tile(self._lower + span / 2, (len(chosen), 1))
        along = unit[degrees[entry]]
        points[place, k] = np.where(along == 1, self._upper[k], self._lower[k] + along * span[k])
        return points

    def hierarchize(self, values: FloatArray) -> FloatArray:
        targets, sources, factors = self._updates
        return _updated(values, targets, sources, -factors)

    def dehierarchize(self, surpluses: FloatArray) -> FloatArray:
        return _updated(surpluses, *(part[::-1].copy() for part in self._updates))

    def support_volumes(self) -> FloatArray:
        return self._products(sequence.means(self._weight, self._highest, "uniform"))

    def unit_weights(self) -> FloatArray:
        return self._weights_of(self.support_volumes())

    def kernel(self, surpluses: FloatArray) -> Kernel:
        return PolynomialKernel(self._trie, surpluses, self._upper)

    def paths(self) -> Paths:
        offsets, dims, degrees = self._set.terms
        return Paths(_BASIS_NUMBERS[self._weight], self.degree, offsets, dims, degrees + 1, None, self._recurrence)

    def flat(self) -> FlatGrid:
        """Each polynomial is a subspace of one point. The constant comes first."""
        terms, each = self._set, np.arange(len(self) + 1)
        rows = np.append(terms.root, np.flatnonzero(terms.lengths))
        last, ranks = terms.terms.offsets[rows[1:] + 1] - 1, np.argsort(rows)
        steps = np.column_stack([ranks[terms.prefixes[last]], terms.terms.dims[last], terms.terms.degrees[last]])
        entries = np.vstack([[0, -1, 0], steps])
        return FlatGrid(_BASIS_NUMBERS[self._weight], self.degree, entries, each, each, each, rows, self._recurrence)

    def pack(self) -> Packed:
        return {"weight": self._weight}, {"lower": self._lower, "upper": self._upper, **self._set.terms._asdict()}

    @classmethod
    def unpack(cls, metadata: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> LejaGrid:
        offsets, dims, degrees = (arrays[name] for name in SparseDegrees._fields)
        return cls.from_sparse_degrees(arrays["lower"], arrays["upper"], offsets, dims, degrees, metadata["weight"])

    @cached_property
    def _highest(self) -> int:
        return int(self._set.terms.degrees.max(initial=1))

    @property
    def _recurrence(self) -> FloatArray:
        return sequence.recurrence(self._weight, self._highest)

    @cached_property
    def _trie(self) -> Trie:
        return trie_of(self, np.zeros(self.dimensions, bool))

    @cached_property
    def _updates(self) -> tuple[IntArray, IntArray, FloatArray]:
        """Hierarchizing, as a list of `row[target] -= factor * row[source]`.

        One dimension after another, and from low degrees to high, each point loses what the lower polynomials of its
        line already give there.
        """
        unit = sequence.leja_points(self._weight, self._highest + 1)
        return self._along_lines(sequence.polynomials(self._weight, self._highest, unit))

    def _along_lines(self, factors: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
        """Each point, each point below it in one dimension, and `factors` at their two degrees there."""
        offsets, dims, degrees = self._set.terms
        place = np.arange(len(dims)) - offsets[self._set.owners]
        entry, source = np.arange(len(dims)), self._set.parents
        parts = [(entry, source, degrees - 1)]
        for down in range(2, self._highest + 1):
            deeper = degrees[entry] >= down
            entry = entry[deeper]
            source = self._set.parents[offsets[source[deeper]] + place[entry]]
            parts.append((entry, source, degrees[entry] - down))
        entry, source, below = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.lexsort((entry, degrees[entry], dims[entry]))
        return self._set.owners[entry[order]], source[order], factors[degrees[entry], below][order]

    def _weights_of(self, means: FloatArray) -> FloatArray:
        """From what a rule gives for each basis function to its weight on each value: hierarchizing, transposed."""
        targets, sources, factors = (part[::-1].copy() for part in self._updates)
        return _updated(means[:, None], sources, targets, -factors)[:, 0]

    def _products(self, by_degree: FloatArray) -> FloatArray:
        products = np.ones(len(self))
        np.multiply.at(products, self._set.owners, by_degree[self._set.terms.degrees])
        return products

    def _with_terms(self, terms: DegreeSet) -> LejaGrid:
        if len(terms) == len(self):
            return self
        grid = LejaGrid.__new__(LejaGrid)
        grid._lower, grid._upper, grid._weight, grid._set = self._lower, self._upper, self._weight, terms
        return grid


def _updated(table: FloatArray, targets: IntArray, sources: IntArray, factors: FloatArray) -> FloatArray:
    table = np.array(table, np.float64, order="C")
    threads = thread_count() if len(targets) * table.shape[1] >= _THREADED_FROM else 1
    require("sparsegrid.leja._updates").update_rows(table, targets, sources, factors, threads)
    return table
