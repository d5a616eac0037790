"""What every kind of grid shares, and all that an `Interpolant` asks of its grid."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsegrid.arrays import FloatArray, IntArray, as_box, as_rows, first_nonfinite_row, nonfinite_error, read_only
from sparsegrid.limits import check_memory, check_values

Function = Callable[[FloatArray], ArrayLike]
Packed = tuple[dict[str, Any], dict[str, NDArray[Any]]]

BASIS_NUMBERS = ("boundary", "modified", "interior", "smolyak")  # as in basis.h
COORDINATES_AT_ONCE = 1 << 20  # handed to a user's function: 8 MB
_MANY, _FEW = 4096, 16  # points
_NO_RECURRENCE = read_only(np.zeros((1, 2)))


class Kernel(Protocol):
    """A grid and its surpluses, ready to evaluate at finite, C-ordered float64 queries (q, d), from any thread."""

    def evaluate(self, queries: FloatArray, clip: bool) -> FloatArray:
        """(q, m)."""

    def gradient(self, queries: FloatArray, clip: bool) -> FloatArray:
        """(q, m, d). With `clip`, it is 0 in each dimension in which the query is outside the box."""


class FlatGrid(NamedTuple):
    """A grid as a GPU searches it. tree/point_set.py explains subspaces, positions and ranks."""

    basis: int
    degree: int
    entries: IntArray  # (subspaces, 3): the prefix, the last dimension, and the level there (or the Chebyshev degree)
    offsets: IntArray  # the position at which each subspace starts, and the end
    starts: IntArray  # the rank at which it starts, and the end
    positions: IntArray
    rows: IntArray | None  # the row of each rank, if the two orders differ
    recurrence: FloatArray = _NO_RECURRENCE


class Paths(NamedTuple):
    """A grid as the fused evaluator reads it: for each point, the dimensions in which its level is above 1."""

    basis: int
    degree: int
    offsets: IntArray  # point i has the entries offsets[i]:offsets[i + 1] of the next three
    dims: IntArray
    levels: IntArray  # of a polynomial, its degree plus 1
    cells: IntArray | None  # polynomials have none
    recurrence: FloatArray = _NO_RECURRENCE  # of the Leja polynomials: see basis.h


class BaseGrid(ABC):
    """An immutable set of points in a box. Tables of values and surpluses are (n, m), C-ordered float64."""

    kind: ClassVar[str]  # its name in files: see files.GRIDS
    _of_the_box = ("_points", "_evaluation", "_trie", "finest_levels")  # what the grids work out from it, and keep

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self._lower, self._upper = as_box(lower, upper)

    @property
    def lower(self) -> FloatArray:
        """The box's lower corner, (d,)."""
        return self._lower

    @property
    def upper(self) -> FloatArray:
        """The box's upper corner, (d,)."""
        return self._upper

    @property
    def dimensions(self) -> int:
        """The number of dimensions, d."""
        return len(self._lower)

    @property
    def points(self) -> FloatArray:
        """The grid's points, (n, d), read-only. For a very large grid, pass a function to `fit` instead."""
        return self._points

    @cached_property
    def _points(self) -> FloatArray:
        what = f"{len(self):,} points in {self.dimensions} dimensions"
        check_memory(8 * len(self) * self.dimensions, what, "pass a function to fit(), which takes them in chunks")
        return read_only(self.points_at(slice(None)))

    @cached_property
    def tries(self) -> dict[bytes, Any]:
        """Internal. What fused/trie.py has built for these points."""
        return {}

    def on_box(self, lower: FloatArray, upper: FloatArray) -> Self:
        """Internal. The same points in another box. It shares all that does not depend on the box."""
        grid = object.__new__(type(self))
        vars(grid).update({name: part for name, part in vars(self).items() if name not in self._of_the_box})
        grid._lower, grid._upper, vars(grid)["tries"] = *as_box(lower, upper), self.tries
        return grid

    def quadrature_weights(self) -> FloatArray:
        """The weights w, (n,), for which `w @ values` is `fit(values).integral()`."""
        return self.unit_weights() * np.prod(self._upper - self._lower)

    def sample(
        self, func: Function, start: int = 0, stop: int | None = None, rows: IntArray | None = None
    ) -> FloatArray:
        """Internal. The values of `func` at the points from `start` to `stop`, among all or among `rows`. There must be
        one.
        """
        stop = len(self if rows is None else rows) if stop is None else stop
        step = max(COORDINATES_AT_ONCE // self.dimensions, 1)
        firsts, values = set(range(start, stop, step)), None
        if stop - start > _MANY:  # a few points first, which show whether all the outputs can be held
            firsts.add(start + min(step, _FEW))
        for first, last in pairwise([*sorted(firsts), stop]):
            part = slice(first, last)
            points = self.points_at(part if rows is None else rows[part])
            chunk = as_rows(func(points), len(points), "the function's values")
            if values is None:
                check_values(len(self), chunk[0].size)
                values = np.empty((stop - start, *chunk.shape[1:]))
            if chunk.shape[1:] != values.shape[1:]:
                raise ValueError(f"the function gave each point shape {values.shape[1:]}, and then {chunk.shape[1:]}")
            values[first - start :][: len(chunk)] = chunk
        assert values is not None
        return values

    def check_finite(self, table: FloatArray, name: str, rows: IntArray | None = None) -> None:
        """Internal. Raise a ValueError that names the first point whose row of the table is not finite."""
        if (row := first_nonfinite_row(table)) is not None:
            raise nonfinite_error(name, table[row], self.points_at([row if rows is None else rows[row]])[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).unpack, self.pack()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def points_at(self, rows: ArrayLike | slice) -> FloatArray:
        """Some of the points, without building the others.

        Parameters
        ----------
        rows : array_like of int, or slice
            Which ones.

        Returns
        -------
        ndarray, (q, d)
            `points[rows]`, as a new array.
        """

    @abstractmethod
    def hierarchize(self, values: FloatArray) -> FloatArray:
        """Internal. The surpluses of these values, as a new table."""

    @abstractmethod
    def dehierarchize(self, surpluses: FloatArray) -> FloatArray:
        """Internal. The values at the points, as a new table."""

    @abstractmethod
    def support_volumes(self) -> FloatArray:
        """The integral of each basis function over the unit box, (n,)."""

    @abstractmethod
    def unit_weights(self) -> FloatArray:
        """Internal. The quadrature weights for the unit box, (n,)."""

    @abstractmethod
    def kernel(self, surpluses: FloatArray) -> Kernel:
        """Internal. The compiled evaluator of these surpluses."""

    @abstractmethod
    def paths(self) -> Paths:
        """Internal. The grid as the solvers' evaluator reads it."""

    @abstractmethod
    def flat(self) -> FlatGrid:
        """Internal. The grid as a GPU reads it."""

    @abstractmethod
    def pack(self) -> Packed:
        """Internal. JSON metadata and arrays, from which `unpack` builds the same points in the same order."""

    @classmethod
    @abstractmethod
    def unpack(cls, metadata: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> BaseGrid:
        """Internal. Trusts nothing: it raises ValueError, KeyError or TypeError on damaged input."""
