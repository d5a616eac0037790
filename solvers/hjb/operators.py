"""All the differences that a model needs on one grid, stacked.

Arrays over the points and Markov states are (n, M). The unknowns are the piecewise-linear surpluses of V.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsegrid import Grid
from sparsegrid.differences import Difference, Differences
from sparsegrid.differences.hierarchy import WeightedSum
from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.hjb.equation import Equation
from sparsegrid.solvers.hjb.product import axes_of
from sparsegrid.solvers.hjb.terms import VALUE, Term


class Operators:
    """`terms[0]` is V itself. `plain` are the grid's differences without any conditions.

    One-sided slopes are of the grid's order, or of the first if `first_order` says so.
    """

    solver: Any = None  # of their linear systems; it is handed on with them

    def __init__(self, problem: Equation, plain: Differences, first_order: bool = False) -> None:
        terms, grid, count = problem.terms, plain.grid, len(problem.space.chain)
        self.terms, self.grid = [VALUE, *terms], grid
        self.hierarchy = plain.hierarchy
        varying = problem.tapes["boundaries"].depends("value", "markov").any()
        conditioned = [plain.with_boundaries(problem.conditions(index)) for index in range(count if varying else 1)]
        orders = [1 if first_order and term.kind != "second" else min(grid.degree, 2) for term in terms]
        table = [[_difference(each, *pair) for each in conditioned] for pair in zip(terms, orders, strict=True)]
        self.differences = [row[0] for row in table]
        # Rows that are fixed on a face differ from their neighbours across it, so V is kept exact in that direction.
        across = next((dim for dim, kinds in enumerate(problem.structure.faces) if "dirichlet" in kinds), 0)
        self.dims = np.array([across, *(row[0].dim for row in table)], dtype=np.int64)
        matrices = [self.hierarchy.lines[across].values, *(row[0].along_lines for row in table)]
        self.along_lines = stacked(matrices)
        self._diagonals = np.abs([matrix.diagonal() for matrix in matrices])[:, :, None]
        self._scales, self._offsets = (
            {t: np.column_stack(columns) for t, columns in enumerate(found, 1) if np.any(np.array(columns) != neutral)}
            for found, neutral in (
                ([[each.scale for each in row] for row in table], 1),
                ([[each.offset for each in row] for row in table], 0),
            )
        )

    def __call__(self, surpluses: FloatArray) -> FloatArray:
        """Each term's values, (terms, n, M)."""
        values = self.linear(surpluses)
        for t, scale in self._scales.items():
            values[t] *= scale
        for t, offset in self._offsets.items():
            values[t] += offset
        return values

    def sizes(self, coefficients: FloatArray) -> FloatArray:
        """How strongly each equation of sum_t coefficients_t term_t responds to its own point's surplus."""
        parts = (np.abs(term) * diagonal for term, diagonal in zip(coefficients, self._diagonals, strict=True))
        return sum(parts, np.zeros(1))

    def scaled(self, coefficients: FloatArray) -> FloatArray:
        """The coefficients of the terms as `linear` gives them."""
        coefficients = coefficients.copy() if self._scales else coefficients
        for t, scale in self._scales.items():
            coefficients[t] *= scale
        return coefficients

    def linear(self, surpluses: FloatArray) -> FloatArray:
        """The terms before the faces' conditions scale and shift them."""
        along_lines = (self.along_lines @ surpluses).reshape(len(self.terms), *surpluses.shape)
        return self.hierarchy.dehierarchize(along_lines, self.dims, in_place=True)

    @cached_property
    def weighted_sum(self) -> WeightedSum:
        """Of the terms as `linear` gives them."""
        return WeightedSum(self.hierarchy, self.along_lines, self.dims)

    @cached_property
    def stencils(self) -> Any:
        """On a product grid: the matrices from V's values to each term as `linear` gives it, one below the other."""
        return stacked([sparse.eye_array(len(self.grid)), *(difference.plain() for difference in self.differences)])


class Blend(Operators):
    """On a product grid: the `first` operators at some `points` for each dimension, (d, n), and else the `second`."""

    def __init__(self, first: Operators, second: Operators, points: BoolArray) -> None:
        self.terms, self.grid, self.hierarchy, self.dims = second.terms, second.grid, second.hierarchy, second.dims
        self._first, self._second, self._points = first, second, points[self.dims, :, None]

    def __call__(self, surpluses: FloatArray) -> FloatArray:
        return np.where(self._points, self._first(surpluses), self._second(surpluses))

    def sizes(self, coefficients: FloatArray) -> FloatArray:
        return self._first.sizes(coefficients)

    def scaled(self, coefficients: FloatArray) -> FloatArray:
        return np.where(self._points, self._first.scaled(coefficients), self._second.scaled(coefficients))

    @cached_property
    def stencils(self) -> Any:
        rows = self._points.ravel()
        both = stacked([self._first.stencils, self._second.stencils])
        return stacked([both[np.arange(len(rows)) + len(rows) * ~rows]])


class GridOperators:
    """The operators of one grid, of either order, each built when it is first needed. That takes as long as several
    steps, so a solve hands them on to the next if that has the same grid and the same conditions on the faces."""

    def __init__(self, problem: Equation, grid: Grid) -> None:
        self.plain, self.is_product = Differences(grid), axes_of(grid) is not None
        self._identity, self._built = _identity(problem), dict[bool, Operators]()

    def fit(self, problem: Equation, grid: Grid) -> bool:
        return grid is self.plain.grid and _identity(problem) == self._identity

    def of_order(self, problem: Equation, first_order: bool) -> Operators:
        if first_order not in self._built:
            self._built[first_order] = Operators(problem, self.plain, first_order)
        return self._built[first_order]


def _identity(problem: Equation) -> tuple[Any, ...]:
    """All that operators depend on, but for the grid."""
    tape, space = problem.tapes["boundaries"], problem.space
    arrays = tape.constants, space.chain.table, space.domain.origins
    return problem.terms, problem.structure.faces, tape.structure, *(array.tobytes() for array in arrays)


def _difference(differences: Differences, term: Term, order: int) -> Difference:
    if term.kind == "second":
        return differences.second(term.dims[0], order) if len(set(term.dims)) == 1 else differences.mixed(*term.dims)
    if term.kind == "central":
        return differences.central(*term.dims)
    return (differences.forward if term.kind == "forward" else differences.backward)(term.dims[0], order)


def stacked(matrices: Sequence[Any]) -> Any:
    stack = sparse.vstack(matrices, format="csr")
    if stack.nnz >= 2**31:
        raise ValueError(f"the differences have {stack.nnz:,} entries, and the limit is {2**31:,}; use fewer points")
    stack.indices, stack.indptr = (array.astype(np.intc, copy=False) for array in (stack.indices, stack.indptr))
    return stack
