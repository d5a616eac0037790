"""Solve the linear system of an implicit step: sum_t coefficients_t term_t + jumps V = right side.

A product grid in one or two states has narrow stencils, and sparse LU is quickest. Elsewhere it is GMRES with an
incomplete factorization, and sparse LU where that stalls. Arrays over the points and Markov states are (n, M).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.hjb.operators import Operators, stacked

_ilu = require("sparsegrid.solvers.hjb._ilu")

_DROPS = (0.03, 0.001)  # the preconditioner's threshold, and the one for a second try
_KRYLOV_VECTORS = 60
_ACCURACY = 1e-3  # the factor by which GMRES lowers the residual
_LARGEST_SPARSE, _LARGEST_PRODUCT = 6_000, 30_000  # unknowns, beyond which LU fills in too much to fall back on


@dataclass(frozen=True)
class System:
    coefficients: FloatArray  # (terms, n, M)
    jumps: FloatArray  # (n, M, M)
    right_side: FloatArray
    scale: FloatArray  # of each equation


class LinearSolver:
    def __init__(self, operators: Operators, is_product: bool) -> None:
        self._operators, self._hierarchy = operators, operators.hierarchy
        self._is_product = is_product
        self._direct = self._is_product and operators.grid.dimensions <= 2

    def __call__(self, system: System) -> FloatArray | None:
        """The surpluses that solve it, without the values of the faces' conditions. None if none can be found."""
        if not self._direct:
            if (found := self._iterate(system)) is not None:
                return found
            self._direct = system.right_side.size <= (_LARGEST_PRODUCT if self._is_product else _LARGEST_SPARSE)
        return self._factorize(system) if self._direct else None

    def _iterate(self, system: System) -> FloatArray | None:
        operators, jumps, scale, shape = self._operators, system.jumps, system.scale, system.right_side.shape
        sizes, coefficients = operators.sizes(system.coefficients), operators.scaled(system.coefficients)
        for drop in _DROPS:
            factors = _ilu.IncompleteLU(*self._pattern, operators.dims, coefficients, jumps, sizes, drop)

            def precondition(equations: FloatArray, factors: Any = factors) -> FloatArray:
                return factors.solve(self._hierarchy.hierarchize(equations.reshape(shape) * scale))

            def apply(equations: FloatArray) -> FloatArray:
                values = operators.linear(precondition(equations))
                result = np.einsum("tnm,tnm->nm", coefficients, values)
                if shape[1] > 1:
                    result += np.einsum("nmk,nk->nm", jumps, values[0])
                return (result / scale).ravel()

            matrix = LinearOperator((scale.size,) * 2, apply, dtype=np.float64)
            with np.errstate(all="ignore"):
                right_side = (system.right_side / scale).ravel()
                found, failed = gmres(matrix, right_side, rtol=_ACCURACY, restart=_KRYLOV_VECTORS, maxiter=2)
            if not failed:
                return precondition(found)
        return None

    def _factorize(self, system: System) -> FloatArray | None:
        (count, width), coefficients = system.right_side.shape, self._operators.scaled(system.coefficients)
        terms, rows, columns, entries = self._entries
        own = np.arange(width)
        weights = coefficients[terms, rows] * entries[:, None]
        parts = [(weights, rows[:, None] * width + own, columns[:, None] * width + own)]
        value = terms == 0
        for source, target in np.argwhere(system.jumps.any(axis=0)):
            weights = system.jumps[rows[value], source, target] * entries[value]
            parts.append((weights, rows[value] * width + source, columns[value] * width + target))
        weights, equations, unknowns = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
        kept, sizes = weights != 0, self._operators.sizes(system.coefficients).ravel()
        places = (equations[kept], unknowns[kept])
        matrix = sparse.csc_array((weights[kept] / sizes[places[0]], places), shape=(count * width,) * 2)
        try:
            factors = splu(matrix, "MMD_AT_PLUS_A" if self._is_product else "COLAMD", diag_pivot_thresh=0.01)
        except RuntimeError:  # singular
            return None
        found = factors.solve(system.right_side.ravel() / sizes).reshape(count, width)
        return self._hierarchy.hierarchize(found) if self._is_product else found

    @cached_property
    def _entries(self) -> tuple[Any, ...]:
        """The term, row, column and entry of each non-zero. Columns are values on a product grid, else surpluses."""
        operators, count = self._operators, self._hierarchy.size
        if self._is_product:
            matrices = [sparse.eye_array(count), *(difference.plain() for difference in operators.differences)]
        else:
            matrices = []
            for term, dim in enumerate(operators.dims):
                matrix = operators.along_lines[term * count : (term + 1) * count]
                for other, lines in enumerate(self._hierarchy.lines):
                    matrix = matrix if other == dim else lines.values @ matrix
                matrices.append(matrix)
        stack = stacked(matrices).tocoo()
        return *np.divmod(stack.row.astype(np.int64), count), stack.col.astype(np.int64), stack.data

    @cached_property
    def _pattern(self) -> tuple[Any, ...]:
        """The order of elimination, finest first, and the two stacks of matrices."""
        grid = self._operators.grid
        hierarchizations = stacked([self._hierarchy.hierarchization(dim) for dim in range(grid.dimensions)])
        return np.argsort(-grid.levels, kind="stable").astype(np.intc), self._operators.along_lines, hierarchizations
