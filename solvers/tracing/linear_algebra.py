"""np.linalg on traced values: norms, and small systems by elimination, written out step by step."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from sparsegrid.solvers.tracing.functions import by_numpy
from sparsegrid.solvers.tracing.values import as_array, as_numbers, as_traced, holds_traced

_LARGEST = 20  # rows of a traced matrix: the steps grow as their cube, and the derivatives' faster still


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    size, over = as_array(abs(as_numbers(x))), {"axis": axis, "keepdims": keepdims}
    of_matrix = np.size(axis) > 1 or (axis is None and size.ndim > 1)
    if ord is None or ord == ("fro" if of_matrix else 2):
        return np.sqrt(np.sum(as_array(size**2), **over))
    if of_matrix:
        raise TypeError("np.linalg.norm of a matrix takes no ord here but 'fro'; write out the sum")
    if ord in (np.inf, -np.inf, 0):
        return np.sum(size != 0, **over) if ord == 0 else (np.max if ord > 0 else np.min)(size, **over)
    return np.power(np.sum(as_array(size**ord), **over), 1 if ord == 1 else 1 / ord)


def _square(a: Any) -> Any:
    a = as_numbers(a)
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise ValueError(f"expected one square matrix, found the shape {a.shape}")
    if len(a) > _LARGEST and holds_traced(a):
        raise ValueError(
            f"a matrix of model variables may have up to {_LARGEST} rows, and this has {len(a)}; "
            "make the system's solution an unknown of the model"
        )
    return a


def _eliminate(rows: list[Any]) -> Any:
    """Make the rows upper triangular, with the largest pivot at each step. Gives the sign of their reordering."""
    sign: Any = 1
    for column in range(len(rows)):
        for other in range(column + 1, len(rows)):
            swap = as_array(abs(rows[other][column]) > abs(rows[column][column]))
            pair = rows[column], rows[other]
            rows[column], rows[other] = np.where(swap, *pair[::-1]), np.where(swap, *pair)
            sign = np.where(swap, -sign, sign)
        pivot = as_array(rows[column][column])
        for other in range(column + 1, len(rows)):
            rows[other] = rows[other] - np.where(pivot == 0, 0, rows[other][column] / pivot) * rows[column]
    return sign


def _solve(a: Any, b: Any) -> Any:
    a, b = _square(a), as_numbers(b)
    if b.ndim not in (1, 2) or len(b) != len(a):
        raise ValueError(f"np.linalg.solve cannot match a matrix of shape {a.shape} with one of shape {b.shape}")
    if not holds_traced(a):
        np.linalg.inv(np.array(a.tolist(), dtype=float))  # raises if it is singular
    rows = list(np.column_stack([a, b]))
    _eliminate(rows)
    solution: dict[int, Any] = {}
    for i in reversed(range(len(a))):
        solution[i] = (rows[i][len(a) :] - sum(rows[i][j] * known for j, known in solution.items())) / rows[i][i]
    return np.stack([solution[i] for i in range(len(a))]).reshape(b.shape)


def _inv(a: Any) -> Any:
    return _solve(a, np.eye(len(_square(a)), dtype=int))


def _det(a: Any) -> Any:
    """Small ones by their formula, whose slopes are right at a singular matrix too."""
    a = _square(a)
    if 0 < len(a) <= 4:
        minors = (np.delete(a[1:], j, axis=1) for j in range(len(a)))
        return sum((-1) ** j * a[0, j] * _det(minor) for j, minor in enumerate(minors))
    rows = list(a)
    sign = _eliminate(rows)
    return reduce(np.multiply, [row[i] for i, row in enumerate(rows)], sign)


def _cholesky(a: Any) -> Any:
    a = _square(a)
    lower = as_traced(np.zeros(a.shape))
    for j in range(len(a)):
        column = a[j:, j] - lower[j:, :j] @ lower[j, :j]
        lower[j, j] = np.sqrt(column[0])
        lower[j + 1 :, j] = column[1:] / lower[j, j]
    return lower


LINEAR_ALGEBRA: dict[Callable[..., Any], Callable[..., Any]] = {
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: _inv,
    np.linalg.det: _det,
    np.linalg.cholesky: _cholesky,
    np.linalg.matrix_power: lambda a, n: by_numpy(np.linalg.matrix_power, _inv(a) if n < 0 else a, abs(n)),
    np.linalg.multi_dot: partial(by_numpy, np.linalg.multi_dot),
}
