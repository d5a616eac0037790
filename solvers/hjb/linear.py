"""Solve the linear system of an implicit step: sum_t coefficients_t term_t + jumps V = right side.

On a product grid the unknowns are V's values, for which the stencils are narrow. On a sparse grid they are its
surpluses. Sparse LU is quickest on a product grid in one state. Elsewhere it is GMRES with an incomplete
factorization, and sparse LU where that stalls. Arrays over the points and Markov states are (n, M).
"""

from __future__ import annotations

from collections.abc import Callable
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
_PRODUCT_DROPS = (0.003, 0.0001)
_NEAR = 0.02  # factors serve again while the equations differ by less than this, on average
_KRYLOV_VECTORS = 60
_ACCURACY = 1e-3, 3e-2  # the least and the greatest factor by which GMRES lowers the residual
_LARGEST, _LARGEST_PLANE = 6_000, 100_000  # unknowns, beyond which LU fills in too much to fall back on


@dataclass(frozen=True)
class System:
    coefficients: FloatArray  # (terms, n, M)
    jumps: FloatArray  # (n, M, M)
    right_side: FloatArray
    scale: FloatArray  # of each equation
    enough: float = 0.0  # the share of the right side that may be left


class LinearSolver:
    def __init__(self, operators: Operators, is_product: bool) -> None:
        self._operators, self._hierarchy = operators, operators.hierarchy
        self._is_product = is_product
        self._direct = is_product and operators.grid.dimensions == 1
        self._kept: tuple[FloatArray, float, Any] | None = None  # the last factors, after what they were made from
        self._largest = _LARGEST_PLANE if is_product and operators.grid.dimensions == 2 else _LARGEST

    def __call__(self, system: System) -> FloatArray | None:
        """The surpluses that solve it, without the values of the faces' conditions. None if none can be found."""
        if not self._direct:
            if (found := self._iterate(system)) is not None:
                return found
            self._direct = system.right_side.size <= self._largest
        return self._factorize(system) if self._direct else None

    def _iterate(self, system: System) -> FloatArray | None:
        scale, right_side = system.scale, (system.right_side / system.scale).ravel()
        coefficients = self._operators.scaled(system.coefficients)
        sum_of_terms, accuracy = self._sum_of_terms(coefficients), float(np.clip(system.enough, *_ACCURACY))
        for drop in _PRODUCT_DROPS if self._is_product else _DROPS:
            precondition = self._preconditioner(system, coefficients, drop)

            def apply(equations: FloatArray, precondition: Any = precondition) -> FloatArray:
                result, values = sum_of_terms(precondition(equations.reshape(scale.shape) * scale))
                if scale.shape[1] > 1:
                    result += np.einsum("nmk,nk->nm", system.jumps, values)
                return (result / scale).ravel()

            matrix = LinearOperator((scale.size,) * 2, apply, dtype=np.float64)
            with np.errstate(all="ignore"):
                found, failed = gmres(matrix, right_side, rtol=accuracy, restart=_KRYLOV_VECTORS, maxiter=2)
            if not failed:
                return self._as_surpluses(precondition(found.reshape(scale.shape) * scale))
        return None

    def _preconditioner(
        self, system: System, coefficients: FloatArray, drop: float
    ) -> Callable[[FloatArray], FloatArray]:
        order, matrices, hierarchizations = self._pattern
        pattern = (order, matrices, hierarchizations, self._operators.dims)
        if not self._is_product:
            sizes = self._operators.sizes(system.coefficients)
            if not (self._kept and self._kept[1] == drop == _DROPS[0] and _are_near(sizes, self._kept[0])):
                self._kept = sizes, drop, _ilu.IncompleteLU(*pattern, coefficients, system.jumps, sizes, drop)
            factors = self._kept[2]
            return lambda equations: factors.solve(self._hierarchy.hierarchize(equations))
        sizes = np.einsum("tnm,tn->nm", np.abs(coefficients), self._diagonals)
        jumps = system.jumps / sizes[:, :, None]
        factors = _ilu.IncompleteLU(*pattern, coefficients / sizes, jumps, np.ones_like(sizes), drop)
        return lambda equations: factors.solve(equations / sizes)

    def _sum_of_terms(self, coefficients: FloatArray) -> Callable[[FloatArray], tuple[FloatArray, FloatArray]]:
        """A function from the unknowns to that sum, and to the first term, V."""

        def on_product(unknowns: FloatArray) -> tuple[FloatArray, FloatArray]:
            terms = (self._stencils @ unknowns).reshape(-1, *unknowns.shape)
            return np.einsum("tnm,tnm->nm", coefficients, terms), terms[0]

        return on_product if self._is_product else self._operators.weighted_sum.times(coefficients)

    def _as_surpluses(self, unknowns: FloatArray) -> FloatArray:
        return self._hierarchy.hierarchize(unknowns) if self._is_product else unknowns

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
        return self._as_surpluses(factors.solve(system.right_side.ravel() / sizes).reshape(count, width))

    @cached_property
    def _stencils(self) -> Any:
        """The matrices from the unknowns to each term, one below the other."""
        operators, count = self._operators, self._hierarchy.size
        if self._is_product:
            return operators.stencils
        matrices = []
        for term, dim in enumerate(operators.dims):
            matrix = operators.along_lines[term * count : (term + 1) * count]
            for other, lines in enumerate(self._hierarchy.lines):
                matrix = matrix if other == dim else lines.values @ matrix
            matrices.append(matrix)
        return stacked(matrices)

    @cached_property
    def _entries(self) -> tuple[Any, ...]:
        """The term, row, column and entry of each non-zero in them."""
        stack = self._stencils.tocoo()
        return *np.divmod(stack.row.astype(np.int64), self._hierarchy.size), stack.col.astype(np.int64), stack.data

    @cached_property
    def _diagonals(self) -> FloatArray:
        count = self._hierarchy.size
        return np.abs([self._stencils.diagonal(-term * count) for term in range(len(self._operators.terms))])

    @cached_property
    def _pattern(self) -> tuple[Any, ...]:
        """The order of elimination, and the preconditioner's two stacks of matrices."""
        grid = self._operators.grid
        if self._is_product:
            unchanged = stacked([sparse.eye_array(len(grid))] * grid.dimensions)
            return np.lexsort(grid.points.T).astype(np.intc), self._stencils, unchanged
        hierarchizations = stacked([self._hierarchy.hierarchization(dim) for dim in range(grid.dimensions)])
        return np.argsort(-grid.levels, kind="stable").astype(np.intc), self._operators.along_lines, hierarchizations


def _are_near(sizes: FloatArray, earlier: FloatArray) -> bool:
    return bool(np.mean(np.abs(sizes / earlier - 1)) < _NEAR)
