"""The operators E_j D_j H_j: hierarchize in all dimensions but j, take differences along each line in j, and undo the
hierarchization. Plain differences do not converge on a sparse grid, where a neighbour may be half the box away.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from sparsegrid.arrays import FloatArray, as_floats, as_integer, as_rows
from sparsegrid.differences import stencils
from sparsegrid.differences.conditions import AssetPricing, Condition, Dirichlet, Neumann
from sparsegrid.differences.hierarchy import Hierarchy
from sparsegrid.differences.lines import LEFT, RIGHT, VALUE, Matrix
from sparsegrid.grid import Grid

Faces = tuple[Condition | None, Condition | None]
Boundaries = Mapping[int, Condition | Faces | None]

_FREE: Faces = (None, None)


@dataclass(frozen=True, eq=False)
class Difference:
    """A derivative on a grid, as the methods of `Differences` give it: `D(values)` is `D.matrix @ values + D.offset`.

    Attributes
    ----------
    dim : int
        The dimension along which it differentiates.
    offset : ndarray, (n,)
        What the boundary conditions add.
    """

    _hierarchy: Hierarchy
    dim: int
    along_lines: Matrix  # from surpluses to differences that are still hierarchical in all other dimensions
    scale: FloatArray  # of each row; not 1 only on a face with an asset-pricing condition
    offset: FloatArray  # what the boundary conditions add
    plain: Callable[[], Matrix]  # builds the stencils alone; on a product grid, those times `scale` are `matrix`

    def __call__(self, values: ArrayLike) -> FloatArray:
        """Differentiate.

        Parameters
        ----------
        values : array_like, (n,) or (n, m)
            A function's values at the grid's points.

        Returns
        -------
        ndarray
            Its derivative at those points, in the same shape.
        """
        return (self._linear(as_rows(values, self._hierarchy.size, "values")).T + self.offset).T

    @cached_property
    def matrix(self) -> Matrix:
        """A SciPy CSR array (n, n). On deep grids it has hundreds of entries a row, and `linear_operator` is faster."""
        hierarchy, matrix = self._hierarchy, self.along_lines
        for dim, lines in enumerate(hierarchy.lines):
            matrix = matrix if dim == self.dim else lines.values @ matrix
        for dim in range(len(hierarchy.lines)):
            matrix = matrix @ hierarchy.hierarchization(dim)
        return sparse.csr_array(sparse.diags_array(self.scale) @ matrix)

    @property
    def linear_operator(self) -> LinearOperator:
        """`matrix`, without forming it."""
        return LinearOperator((self._hierarchy.size,) * 2, self._linear, matmat=self._linear, dtype=np.float64)

    def _linear(self, values: FloatArray) -> FloatArray:
        along_lines = self.along_lines @ self._hierarchy.hierarchize(values)
        return (self._hierarchy.dehierarchize(along_lines, self.dim).T * self.scale).T


class Differences:
    """Finite differences on a sparse grid.

    Parameters
    ----------
    grid : Grid
        It must hold its points' ancestors.
    boundaries : dict
        For a dimension, one condition for both its faces, or a pair (lower, upper). On a face without one, the function
        continues linearly.

    Examples
    --------
    >>> grid = Grid([0], [4], level=3)  # the points 2, 0, 4, 1 and 3
    >>> Differences(grid, {0: Neumann(9)}).forward(0)(grid.points[:, 0] ** 2).tolist()
    [5.0, 1.0, 9.0, 3.0, 7.0]
    """

    def __init__(self, grid: Grid, boundaries: Boundaries | None = None) -> None:
        if not isinstance(grid, Grid):
            raise ValueError(f"differences need a Grid, not {type(grid).__name__}")
        self.grid, self.hierarchy = grid, Hierarchy(grid)
        self._faces = {self._dimension(dim): _as_faces(dim, given) for dim, given in (boundaries or {}).items()}

    def forward(self, dim: int, order: int = 1) -> Difference:
        """The slope towards the right neighbour.

        Parameters
        ----------
        dim : int
            The dimension, from 0.
        order : {1, 2}
            2 corrects the slope for the curvature.

        Returns
        -------
        Difference
            The operator, to call on values at the grid's points.
        """
        return self._one_sided(dim, 1, order)

    def backward(self, dim: int, order: int = 1) -> Difference:
        """The slope towards the left neighbour.

        Parameters
        ----------
        dim : int
            The dimension, from 0.
        order : {1, 2}
            2 corrects the slope for the curvature.

        Returns
        -------
        Difference
            The operator, to call on values at the grid's points.
        """
        return self._one_sided(dim, 0, order)

    def central(self, dim: int) -> Difference:
        """The slope of the parabola through a point and its two neighbours.

        Parameters
        ----------
        dim : int
            The dimension, from 0.

        Returns
        -------
        Difference
            The operator, to call on values at the grid's points.
        """
        return self._operator(dim, stencils.central(self._lengths(dim)))

    def second(self, dim: int, order: int = 1) -> Difference:
        """The second derivative of the parabola through a point and its two neighbours.

        Parameters
        ----------
        dim : int
            The dimension, from 0.
        order : {1, 2}
            With 1, a Neumann condition holds half a step beyond a point on its face. With 2, it holds at the point.

        Returns
        -------
        Difference
            The operator, to call on values at the grid's points.
        """
        lengths = self._lengths(dim)
        if as_integer(order, "order", 1, 2) == 2:
            for side, condition in enumerate(self._faces.get(dim, ())):
                if isinstance(condition, Neumann):
                    lengths[side, self.hierarchy.lines[dim].on_face(side)] = 0
        return self._operator(dim, stencils.second(lengths), order, derivative=2)

    def mixed(self, first: int, second: int) -> Difference:
        """The product of two central differences. It ignores the conditions, which are not about a slope's slope.

        Parameters
        ----------
        first, second : int
            The two dimensions, from 0.

        Returns
        -------
        Difference
            The operator, to call on values at the grid's points.
        """
        if self._dimension(first) == self._dimension(second):
            return self.second(first)
        free = self.with_boundaries({})
        outer, inner = free.central(first), free.central(second)
        along_lines = outer.along_lines @ (self.hierarchy.hierarchization(second) @ inner.along_lines)
        return Difference(
            self.hierarchy, first, along_lines, outer.scale, outer.offset, lambda: outer.plain() @ inner.plain()
        )

    def with_boundaries(self, boundaries: Boundaries) -> Differences:
        """Internal. The operators of the same grid under other conditions. That is quicker than starting afresh."""
        other = copy(self)
        other._faces = {self._dimension(dim): _as_faces(dim, given) for dim, given in boundaries.items()}
        return other

    def _one_sided(self, dim: int, side: int, order: int) -> Difference:
        lines, order = self.hierarchy.lines[self._dimension(dim)], as_integer(order, "order", 1, 2)
        weights = stencils.one_sided(lines.lengths, side, order, ~(lines.first | lines.last))
        return self._operator(dim, weights, order)

    def _dimension(self, dim: int) -> int:
        return as_integer(dim, "the dimension", 0, self.grid.dimensions - 1)

    def _lengths(self, dim: int) -> FloatArray:
        lines = self.hierarchy.lines[self._dimension(dim)]
        lengths = lines.lengths.copy()
        for side, condition in enumerate(self._faces.get(dim, ())):
            ends = lines.ends(side)
            if self.grid.basis != "boundary" and isinstance(condition, Neumann):
                lengths[side, ends] *= 2  # the ghost is a mirror image in the face
            elif self.grid.basis == "boundary" and isinstance(condition, AssetPricing):
                lengths[1 - side, ends] = lengths[side, ends]
        return lengths

    def _operator(self, dim: int, weights: FloatArray, order: int = 1, derivative: int = 1) -> Difference:
        """Replace the slopes towards the ghost points, beyond the faces, by what the conditions make of them."""
        lines, faces, has_faces = self.hierarchy.lines[dim], self._faces.get(dim, _FREE), self.grid.basis == "boundary"
        scale, offset = np.ones(len(self.grid)), np.zeros(len(self.grid))
        for side in sorted((0, 1), key=lambda side: not isinstance(faces[side], AssetPricing)):
            condition, (outer, inner), inwards = faces[side], ((LEFT, RIGHT), (RIGHT, LEFT))[side], 1 - 2 * side
            if condition is None and not has_faces:
                continue
            ends = np.flatnonzero(lines.ends(side) & (weights[:, outer] != 0))
            ghost, rows = weights[ends, outer], lines.rows[ends]
            weights[ends, outer] = 0
            if condition is None:
                weights[ends, inner] += ghost
                continue
            value = self._on_face(condition, dim, side)
            if isinstance(condition, AssetPricing):
                if not has_faces and np.ptp(value) > 0:
                    raise ValueError("an AssetPricing value that varies over the face needs the basis 'boundary'")
                spacing = lines.lengths[side, ends] if has_faces else lines.lengths[:, ends].mean(axis=0)
                growth = inwards * value[rows] * spacing  # of the slope's logarithm, over one segment inwards
                if order == 2 and has_faces:  # from the inner segment's middle to the face
                    weights[ends, inner] = np.exp(-np.clip(growth / 2, -5, 5)) * value[rows] ** (derivative - 1)
                else:
                    weights[ends, inner] += ghost / np.where(growth > -0.9, 1 + growth, 0.1)  # keeps its sign
                if has_faces:  # a weight that varies over the face must multiply values, not surpluses
                    scale[rows], weights[ends, inner] = weights[ends, inner], 1
                continue
            if isinstance(condition, Dirichlet):  # the ghost's slope is inwards * (V - value) / length
                ghost /= -inwards * lines.lengths[side, ends]
                weights[ends, VALUE] -= ghost
            if value.any():
                offset[rows] += ghost * self.hierarchy.hierarchize(value, dim)[rows]
        offset = self.hierarchy.dehierarchize(offset, dim) if offset.any() else offset
        return Difference(self.hierarchy, dim, lines.combine(weights), scale, offset, lambda: lines.plain(weights))

    def _on_face(self, condition: Condition, dim: int, side: int) -> FloatArray:
        """The condition's value at the place where each point's line meets the face."""
        value, name = condition.value, f"the {type(condition).__name__} value in dimension {dim}"
        if callable(value):
            places = self.grid.points.copy()
            places[:, dim] = (self.grid.lower, self.grid.upper)[side][dim]
            value = value(places)
        array = as_floats(value, name)
        shapes = [(), (len(self.grid),)] if callable(condition.value) else [()]
        if array.shape not in shapes or not np.isfinite(array).all():
            raise ValueError(f"{name} must be a finite number, or a function that gives one for each place")
        return np.broadcast_to(array, len(self.grid))


def _as_faces(dim: int, given: Any) -> Faces:
    faces = tuple(given) if isinstance(given, tuple | list) else (given, given)
    if len(faces) != 2 or not all(
        face is None or isinstance(face, Neumann | Dirichlet | AssetPricing) for face in faces
    ):
        raise ValueError(f"dimension {dim} has the boundary {given!r}; give a condition, or a pair (lower, upper)")
    return faces[0], faces[1]
