"""Sparse grids of local basis functions, regular and adaptive."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsegrid.arrays import Array, BoolArray, FloatArray, IntArray, as_integer, as_levels, as_mask, read_only
from sparsegrid.base import BASIS_NUMBERS, FlatGrid, Kernel, Packed, Paths
from sparsegrid.fitting import FittingGrid
from sparsegrid.kernels._evaluate import SectionEvaluator
from sparsegrid.kernels.evaluation import Evaluation
from sparsegrid.kernels.hierarchization import Hierarchization
from sparsegrid.limits import MAX_LEVEL, MAX_TOTAL_LEVEL
from sparsegrid.tree import coordinates
from sparsegrid.tree.coordinates import SparseCoordinates
from sparsegrid.tree.point_set import PointSet

BASES = BASIS_NUMBERS[:3]


class Grid(FittingGrid):
    """A sparse grid of piecewise polynomials. It is immutable.

    Parameters
    ----------
    lower, upper : array_like, (d,)
        The corners of the box.
    level : int or array_like
        How fine the grid is, from 1, the centre alone. Each point has a level l in each dimension, and the grid holds
        those with 1 + sum(l - 1) <= `level`. Given a level for each dimension, the largest bounds that sum, and each
        bounds its own dimension.
    basis : {"boundary", "modified", "interior"}
        "boundary" has points on the boundary. "modified" has none, and extrapolates towards it. "interior" is zero on
        it.
    degree : {1, 2, 3}
        Of the polynomial pieces. 1 is piecewise linear.

    Examples
    --------
    >>> Grid([0], [8], level=3).points.ravel().tolist()
    [4.0, 0.0, 8.0, 2.0, 6.0]
    """

    kind = "local"

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, level: ArrayLike = 3, basis: str = "boundary", degree: int = 1
    ) -> None:
        self._define(lower, upper, basis, degree)
        self._regular_levels: IntArray | None = as_levels(level, self.dimensions)
        self._check_resolution(np.arange(self.dimensions), self._regular_levels)
        self._set = PointSet.regular(BASES.index(basis), self._regular_levels)

    def _define(self, lower: ArrayLike, upper: ArrayLike, basis: str, degree: int) -> None:
        super().__init__(lower, upper)
        if not isinstance(basis, str) or basis not in BASES:
            other = f"; for polynomials, use {basis.title()}Grid" if str(basis) in ("smolyak", "leja") else ""
            raise ValueError(f"basis is {basis!r}; choose 'boundary', 'modified' or 'interior'{other}")
        self._basis, self._degree = basis, as_integer(degree, "degree", 1, 3)
        self._regular_levels = None
        self._ranks: IntArray | None = None  # each row's rank in the point set, if the two orders differ

    @classmethod
    def from_sparse_coordinates(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        offsets: ArrayLike,
        dims: ArrayLike,
        levels: ArrayLike,
        cells: ArrayLike,
        basis: str = "boundary",
        degree: int = 1,
    ) -> Grid:
        """The grid of any distinct points, in the given order.

        Parameters
        ----------
        lower, upper, basis, degree
            As for `Grid`.
        offsets, dims, levels, cells : array_like of int
            The points, as `sparse_coordinates` gives them.

        Returns
        -------
        Grid
            Any such grid can be fitted, even if some points' parents are missing.
        """
        self = cls.__new__(cls)
        self._define(lower, upper, basis, degree)
        given = coordinates.checked(BASES.index(basis), self.dimensions, offsets, dims, levels, cells)
        self._set, self._ranks = coordinates.encode(BASES.index(basis), given)
        self._check_resolution(*self._set.subspaces.entries[1:, 1:].T)
        return self

    @property
    def basis(self) -> str:
        """The family of functions: "boundary", "modified" or "interior"."""
        return self._basis

    @property
    def degree(self) -> int:
        """The degree of the polynomial pieces."""
        return self._degree

    @cached_property
    def levels(self) -> IntArray:
        """Each point's total level, 1 + sum(l - 1), (n,)."""
        return read_only(self._by_row(self._set.spread(self._set.subspaces.total_levels.astype(np.int64))))

    @cached_property
    def finest_levels(self) -> IntArray:
        """The highest level in each dimension at which floating point still keeps the box's points well apart."""
        spacing = np.spacing(np.maximum(np.abs(self._lower), np.abs(self._upper)))
        digits = np.floor(np.log2((self._upper - self._lower) / spacing))
        return read_only(np.clip(digits - 2, 1, MAX_LEVEL).astype(np.int32))

    def __len__(self) -> int:
        return len(self._set)

    def __repr__(self) -> str:
        return f"<Grid of {len(self):,} points in {self.dimensions} dimension(s), {self._basis}, degree {self._degree}>"

    def points_at(self, rows: ArrayLike | slice) -> FloatArray:
        index: Any = rows if isinstance(rows, slice) else np.atleast_1d(rows) if np.size(rows) else slice(0)
        positions = self._set.positions[index if self._ranks is None else self._ranks[index]]
        tree = self._set.subspaces
        return tree.trie.locate(*tree.split(positions), self._lower, self._upper)

    def sparse_coordinates(self) -> SparseCoordinates:
        """The points as four arrays of integers: `offsets`, `dims`, `levels` and `cells`.

        Point i is at the centre, except in the dimensions `dims[offsets[i]:offsets[i + 1]]`. The same slices of the
        other two give its level in each, and its place among that level's points, from 0.
        """
        return coordinates.decode(self._set.subspaces, self._by_row(self._set.positions))

    def support_volumes(self) -> FloatArray:
        return self._by_row(self._set.subspaces.trie.volumes(*self._set.split(), self._degree, self.dimensions))

    def unit_weights(self) -> FloatArray:
        return self._by_row(self._hierarchization.transposed(self._by_rank(self.support_volumes())[:, None]))[:, 0]

    def hierarchize(self, values: FloatArray) -> FloatArray:
        return self._by_row(self._hierarchization.surpluses(self._by_rank(values).copy()))

    def dehierarchize(self, surpluses: FloatArray) -> FloatArray:
        return self._by_row(self._hierarchization.values(self._by_rank(surpluses).copy()))

    def kernel(self, surpluses: FloatArray) -> Kernel:
        return self._evaluation.bind(self._by_rank(surpluses))

    def section_kernel(self, surpluses: FloatArray, rows: IntArray, starts: IntArray) -> SectionEvaluator:
        """Internal. The evaluator of weighted sums of layers. Layer k is surpluses[starts[k]:starts[k + 1]]."""
        return self._evaluation.bind_layers(surpluses, rows if self._ranks is None else self._ranks[rows], starts)

    @property
    def subspace_count(self) -> int:
        """Internal. How many combinations of levels its points have. An evaluation takes a step for each at most."""
        return len(self._set.subspaces)

    def paths(self) -> Paths:
        return Paths(BASES.index(self._basis), self._degree, *self.sparse_coordinates())

    def flat(self) -> FlatGrid:
        points, tree = self._set, self._set.subspaces
        rows = None if self._ranks is None else self._by_rank(np.arange(len(self)))
        return FlatGrid(tree.basis, self._degree, tree.entries, tree.offsets, points.starts, points.positions, rows)

    # The grids below list their points subspace by subspace, ancestors first. `find` maps rows between any two grids.

    def refined(
        self, mask: ArrayLike, max_level: ArrayLike, directions: ArrayLike | None = None, ancestors: bool = False
    ) -> Grid:
        """Add the children of some points: their neighbours one level finer, in each dimension.

        Parameters
        ----------
        mask : array_like of bool, (n,)
            The points that get children.
        max_level : int or array_like
            The highest level of a child, in the sense of `level`.
        directions : array_like of bool, (n, d), optional
            The dimensions in which each point gets children. By default, all.
        ancestors : bool
            Also add every missing ancestor.

        Returns
        -------
        Grid
            The old and the new points, in a new order. `find` maps the rows.
        """
        limits = as_levels(max_level, self.dimensions, "max_level", MAX_TOTAL_LEVEL)
        rows = np.flatnonzero(as_mask(mask, (len(self),), "mask") & (self.levels < limits.max()))
        if directions is not None:
            directions = as_mask(directions, (len(self), self.dimensions), "directions")[rows]
        ranks = rows if self._ranks is None else self._ranks[rows]
        points = self._set.refined(ranks, directions, np.minimum(limits, self.finest_levels))
        points = points.completed()[0] if ancestors else points
        return self if len(points) == len(self) else self._with_points(points)

    def subset(self, mask: ArrayLike) -> Grid:
        """Keep some of the points.

        Parameters
        ----------
        mask : array_like of bool, (n,)
            The points to keep.

        Returns
        -------
        Grid
            Those points, in their present order.
        """
        mask = as_mask(mask, (len(self),), "mask")
        kept = self._by_rank(mask)
        grid = self._with_points(self._set.subset(np.flatnonzero(kept)))
        if self._ranks is not None:
            grid._ranks = (np.cumsum(kept) - 1)[self._ranks[mask]]
        return grid

    def union(self, other: Grid) -> Grid:
        """Join two grids.

        Parameters
        ----------
        other : Grid
            A grid with as many dimensions, and with points on the boundary just if this one has.

        Returns
        -------
        Grid
            The points of both, on this grid's box.
        """
        self._check_comparable(other)
        return self._with_points(self._set.union(other._set))

    def with_ancestors(self) -> Grid:
        """This grid with each point's parents, their parents, and so on."""
        points = self._set.completed()[0]
        return self if len(points) == len(self) else self._with_points(points)

    def has_children(self) -> BoolArray:
        """Whether each point is the parent of another, (n,)."""
        result = np.zeros(len(self) + 1, bool)  # the last is for missing parents
        result[self.parent_rows()] = True
        return result[:-1]

    def parent_rows(self) -> IntArray:
        """For each entry of `sparse_coordinates`, the row of the point's parent in that dimension, or -1."""
        return self._rows_of(self._set.ranks_at(self._set.subspaces.parents(self._by_row(self._set.positions))))

    def find(self, other: Grid) -> IntArray:
        """Look up another grid's points in this one.

        Parameters
        ----------
        other : Grid
            Its points are compared by their place in the box.

        Returns
        -------
        ndarray of int
            This grid's row for each point of `other`, or -1.
        """
        self._check_comparable(other)
        return self._rows_of(other._by_row(self._set.find(other._set)))

    def pack(self) -> Packed:
        metadata = {"basis": self._basis, "degree": self._degree}
        arrays: dict[str, NDArray[Any]] = {"lower": self._lower, "upper": self._upper}
        if self._regular_levels is not None:
            return metadata, arrays | {"level": self._regular_levels}
        return metadata, arrays | self.sparse_coordinates()._asdict()

    @classmethod
    def unpack(cls, metadata: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Grid:
        lower, upper, basis, degree = arrays["lower"], arrays["upper"], metadata["basis"], metadata["degree"]
        if "level" in arrays:  # so the order of a regular grid's points is part of the file format
            return cls(lower, upper, arrays["level"], basis, degree)
        offsets, dims, levels, cells = (arrays[name] for name in SparseCoordinates._fields)
        return cls.from_sparse_coordinates(lower, upper, offsets, dims, levels, cells, basis, degree)

    @cached_property
    def _hierarchization(self) -> Hierarchization:
        return Hierarchization(self._set, self.dimensions, self._degree)

    @cached_property
    def _evaluation(self) -> Evaluation:
        return Evaluation(self._set, self._lower, self._upper, self._degree)

    def _with_points(self, points: PointSet) -> Grid:
        grid = Grid.__new__(Grid)
        grid._lower, grid._upper, grid._basis, grid._degree = self._lower, self._upper, self._basis, self._degree
        grid._set, grid._ranks, grid._regular_levels, grid.finest_levels = points, None, None, self.finest_levels
        return grid

    def _by_row(self, by_rank: Array) -> Array:
        return by_rank if self._ranks is None else by_rank[self._ranks]  # type: ignore[return-value]

    def _by_rank(self, by_row: Array) -> Array:
        if self._ranks is None:
            return by_row
        by_rank = np.empty_like(by_row)
        by_rank[self._ranks] = by_row
        return by_rank

    def _rows_of(self, ranks: IntArray) -> IntArray:
        return ranks if self._ranks is None else np.where(ranks < 0, -1, self._by_rank(np.arange(len(self)))[ranks])

    def _check_resolution(self, dims: IntArray, levels: IntArray) -> None:
        for i in np.flatnonzero(levels > self.finest_levels[dims])[:1]:
            k = dims[i]
            raise ValueError(
                f"dimension {k}, from {self._lower[k]} to {self._upper[k]}, is too narrow for level {levels[i]}: "
                f"beyond level {self.finest_levels[k]} its points would merge in floating point; shift it towards 0"
            )

    def _check_comparable(self, other: Grid) -> None:
        if other.dimensions != self.dimensions or (other.basis == "boundary") != (self._basis == "boundary"):
            raise ValueError(f"the points of {self!r} and {other!r} cannot be compared")
