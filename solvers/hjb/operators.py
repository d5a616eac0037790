"""All the differences that a model needs on one grid, stacked, and the linear systems that are made of them.

Arrays over the points and Markov states are (n, M). The unknowns are the piecewise-linear surpluses of V.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from sparsegrid import Grid
from sparsegrid.compiled import require
from sparsegrid.differences import Difference, Differences
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.hjb.upwind import VALUE, Term

if TYPE_CHECKING:
    from sparsegrid.solvers.hjb.problem import HJBProblem

_ilu = require("sparsegrid.solvers.hjb._ilu")

_DROPS = (0.03, 0.001)  # the preconditioner's threshold, and the one for a second try
_KRYLOV_VECTORS = 60


class Operators:
    """`terms[0]` is V itself."""

    def __init__(self, problem: HJBProblem, grid: Grid) -> None:
        terms = problem.terms
        self.terms, self._grid = [VALUE, *terms], grid
        plain, count = Differences(grid), len(problem.space.chain)
        self.hierarchy = plain.hierarchy
        varying = problem.tapes["boundaries"].depends("value", "markov").any()
        conditioned = [plain.with_boundaries(problem.conditions(index)) for index in range(count if varying else 1)]
        table = [[_difference(each, term, min(grid.degree, 2)) for each in conditioned] for term in terms]
        # Rows that are fixed on a face differ from their neighbours across it, so V is kept exact in that direction.
        across = next((dim for dim, kinds in enumerate(problem.structure.faces) if "dirichlet" in kinds), 0)
        self._dims = np.array([across, *(row[0].dim for row in table)], dtype=np.int64)
        matrices = [self.hierarchy.lines[across].values, *(row[0].along_lines for row in table)]
        self._lines = _stacked(matrices)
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
        values = self._linear(surpluses)
        for t, scale in self._scales.items():
            values[t] *= scale
        for t, offset in self._offsets.items():
            values[t] += offset
        return values

    def sizes(self, coefficients: FloatArray) -> FloatArray:
        """How strongly each equation of sum_t coefficients_t term_t responds to its own point's surplus."""
        return (np.abs(coefficients) * self._diagonals).sum(axis=0)

    def solve(
        self, coefficients: FloatArray, jumps: FloatArray, right_side: FloatArray, accuracy: float
    ) -> FloatArray | None:
        """The surpluses for which sum_t coefficients_t term_t + jumps V = right_side, without the conditions' values.

        `jumps` is (n, M, M). The residual falls by the factor `accuracy`; if GMRES cannot get near that, this is None.
        """
        shape, sizes, coefficients = right_side.shape, self.sizes(coefficients), coefficients.copy()
        for t, scale in self._scales.items():
            coefficients[t] *= scale
        for drop in _DROPS:
            factors = _ilu.IncompleteLU(*self._pattern, self._dims, coefficients, jumps, sizes, drop)

            def precondition(equations: FloatArray, factors: Any = factors) -> FloatArray:
                return factors.solve(self.hierarchy.hierarchize(equations.reshape(shape)))

            def apply(equations: FloatArray) -> FloatArray:
                values = self._linear(precondition(equations))
                result = np.einsum("tnm,tnm->nm", coefficients, values)
                return (result + np.einsum("nmk,nk->nm", jumps, values[0]) if shape[1] > 1 else result).ravel()

            system = LinearOperator((right_side.size,) * 2, apply, dtype=np.float64)
            with np.errstate(all="ignore"):
                found, failed = gmres(system, right_side.ravel(), rtol=accuracy, restart=_KRYLOV_VECTORS, maxiter=2)
            if not failed:
                return precondition(found)
        return None

    def _linear(self, surpluses: FloatArray) -> FloatArray:
        along_lines = (self._lines @ surpluses).reshape(len(self.terms), *surpluses.shape)
        return self.hierarchy.dehierarchize(along_lines, self._dims, in_place=True)

    @cached_property
    def _pattern(self) -> tuple[Any, ...]:
        """The order of elimination, finest first, and the two stacks of matrices."""
        hierarchizations = [self.hierarchy.hierarchization(dim) for dim in range(self._grid.dimensions)]
        return np.argsort(-self._grid.levels, kind="stable").astype(np.intc), self._lines, _stacked(hierarchizations)


def _difference(differences: Differences, term: Term, order: int) -> Difference:
    if term.kind == "second":
        return differences.second(term.dims[0], order) if len(set(term.dims)) == 1 else differences.mixed(*term.dims)
    if term.kind == "central":
        return differences.central(*term.dims)
    return (differences.forward if term.kind == "forward" else differences.backward)(term.dims[0], order)


def _stacked(matrices: Sequence[Any]) -> Any:
    stack = sparse.vstack(matrices, format="csr")
    if stack.nnz >= 2**31:
        raise ValueError(f"the differences have {stack.nnz:,} entries, and the limit is {2**31:,}; use fewer points")
    stack.indices, stack.indptr = (array.astype(np.intc, copy=False) for array in (stack.indices, stack.indptr))
    return stack
