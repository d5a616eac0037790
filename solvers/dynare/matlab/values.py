"""MATLAB's values: a float, a matrix (always with two axes), text, a struct (a dict), cells (a list) or a function."""

import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

MOST_ELEMENTS = 250_000  # of a matrix, cells or text
# The file's own NaN. Any other may stand for a complex number, or for a value that was skipped.
NAN: float = np.int64(0x7FF8_0000_0000_0001).view(np.float64).item()
PARTIAL = {"": 0.0}  # marks a struct of which we know some fields only
EVERYTHING = slice(None)  # the index `:`


class Unavailable(Exception):
    """A value cannot be worked out here. The message says why."""


class Failure(Unavailable):
    """MATLAB is sure to raise an error here."""


class Row(list[Any]):
    """Cells side by side. A plain list is a column of them."""


@dataclass(frozen=True)
class Missing:
    """Stands for a variable that was set by code which we skipped."""

    reason: str


def limit(count: float) -> int:
    if not count <= MOST_ELEMENTS:
        raise Unavailable(f"an array has more than the limit of {MOST_ELEMENTS:,} elements")
    return int(count)


def matrix(value: Any) -> Any:
    if not isinstance(value, float | np.ndarray):
        raise Unavailable("a number is needed")
    return np.atleast_2d(value)


def tidy(value: Any) -> Any:
    """NumPy's result as one of our values. A matrix of booleans stays one, since it indexes differently."""
    if not isinstance(value, np.ndarray | np.generic | int):
        return value
    array = np.atleast_2d(value)
    return float(array.item()) if array.size == 1 else array if array.dtype == bool else array.astype(np.float64)


def known(value: Any) -> Any:
    """NaN may stand for a skipped value, so nothing may be decided by it."""
    if np.isnan(matrix(value)).any():
        raise Unavailable("a value is not a number")
    return value


def known_or_nan(value: Any) -> Any:
    array = matrix(value) * 1.0
    known(array[array.view(np.int64) & 1 == 0])
    return array


def is_true(value: Any) -> bool:
    array = matrix(known(value))
    return bool(array.size and array.all())


def shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, str | list):
        return (1, len(value)) if isinstance(value, str | Row) else (len(value), 1)
    return value.shape if isinstance(value, np.ndarray) else (1, 1)


_ELEMENTWISE = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_COMPARISONS: dict[str, Any] = {
    **{"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge},
    **{"==": operator.eq, "~=": operator.ne, "!=": operator.ne, "&": np.logical_and, "|": np.logical_or},
}


def operate(sign: str, a: Any, b: Any) -> Any:
    if isinstance(a, float) and isinstance(b, float) and sign[-1] in _ELEMENTWISE:
        return float(_ELEMENTWISE[sign[-1]](a, b))
    if isinstance(a, str) and isinstance(b, str) and sign in ("==", "~=", "!="):
        a, b = (np.array(list(map(ord, text))) for text in (a, b))
    a, b = matrix(a) * 1.0, matrix(b) * 1.0
    limit(max(a.shape[0], b.shape[0]) * max(a.shape[1], b.shape[1]))
    if sign in _COMPARISONS:
        return tidy(_COMPARISONS[sign](known(a), known(b)))
    if sign == "*" and a.size > 1 and b.size > 1:
        return tidy(a @ b)
    if sign == "\\":
        return tidy(b / a if a.size == 1 else np.linalg.solve(a, b))
    if sign == "/" and b.size > 1:
        return tidy(np.linalg.solve(b.T, a.T).T)
    if sign == "^":
        if b.size > 1 or not (b.item().is_integer() and abs(b.item()) <= 1000):
            raise Unavailable("only whole powers of a matrix are worked out")
        return tidy(np.linalg.matrix_power(a, int(b.item())))
    return tidy(_ELEMENTWISE[sign[-1]](a, b))


def concatenate(rows: list[list[Any]]) -> Any:
    rows = [row for row in ([part for part in row if all(shape(part))] for row in rows) if row]
    parts = [part for row in rows for part in row]
    limit(sum(math.prod(shape(part)) for part in parts))
    if any(isinstance(part, list) for part in parts):
        columns = [[item for part in row for item in (part if isinstance(part, list) else [part])] for row in rows]
        if len(rows) == 1 and all(shape(part)[0] == 1 for part in parts):
            return Row(columns[0])
        if any(len(row) > 1 or (isinstance(row[0], Row) and len(row[0]) > 1) for row in rows):
            raise Unavailable("cells with several rows and columns are not worked out")
        return [item for column in columns for item in column]
    if parts and all(isinstance(part, str) for part in parts):
        return "".join(parts) if len(rows) == 1 else ["".join(row) for row in rows]
    return tidy(np.block([[matrix(part) for part in row] for row in rows])) if rows else np.zeros((0, 0))


def _positions(index: Any, size: int) -> Any:
    if index is EVERYTHING:
        return np.arange(size)
    flat = matrix(index).ravel(order="F")
    if flat.dtype == bool:
        return np.flatnonzero(flat)
    if flat.size > 1 and (flat == 1).all():
        raise Unavailable("an index of ones may also be a mask")
    if not ((flat >= 1) & (flat == np.floor(flat))).all():
        raise Unavailable("an index is not a positive whole number")
    limit(flat.max(initial=0))
    return flat.astype(int) - 1


def cells_at(value: Any, indices: list[Any]) -> list[Any]:
    """The cells, or the letters of a text, that the indices name."""
    *others, index = indices if isinstance(value, str | Row) else indices[::-1]
    if any(other is not EVERYTHING and other != 1.0 for other in others):
        raise Unavailable("cells with several rows and columns are not worked out")
    return [value[i] for i in _positions(index, len(value))]


def pick(value: Any, indices: list[Any]) -> Any:
    """`value(indices)`. One of a list of names is that name, whether Dynare keeps them as cells or as rows of text."""
    if not indices or (isinstance(value, dict) and indices == [1.0]):
        return value
    if isinstance(value, list | str):
        chosen = cells_at(value, indices)
        if isinstance(value, str) or (len(chosen) == 1 and isinstance(chosen[0], str)):
            return "".join(chosen)
        return chosen if indices == [EVERYTHING] else type(value)(chosen)
    array = matrix(value)
    if len(indices) > 1:
        rows, columns = (_positions(index, size) for index, size in zip(indices, array.shape, strict=True))
        limit(len(rows) * len(columns))
        return tidy(array[np.ix_(rows, columns)])
    flat, form = array.ravel(order="F")[_positions(indices[0], array.size)], shape(indices[0])
    if (min(form) > 1 or form == (0, 0)) and indices[0].dtype != bool:
        return tidy(flat.reshape(form, order="F"))
    is_vector = 1 in array.shape and array.size > 1 and min(form) == 1
    as_row = indices[0] is not EVERYTHING and (array.shape if is_vector else form)[0] == 1
    return tidy(flat[None] if as_row else flat[:, None])


def put(value: Any, indices: list[Any], new: Any) -> Any:
    """A copy of `value` after `value(indices) = new`. It grows as needed."""
    if isinstance(value, list):
        (at,) = _positions(indices[0] if len(indices) == 1 else None, len(value))
        cells = [*value[:at], *[Missing("an empty cell")] * (at - len(value)), new, *value[at + 1 :]]
        return Row(cells) if len(value) < 2 else type(value)(cells)
    array, new = np.zeros((0, 0)) if value is None else matrix(value), matrix(new)
    if array.dtype == bool:
        raise Unavailable("a mask is changed, and may stay one")
    if len(indices) == 1 and min(array.shape) > 1:
        flat = array.flatten(order="F") * 1.0
        flat[_positions(indices[0], flat.size)] = new.ravel(order="F")
        return flat.reshape(array.shape, order="F")
    if len(indices) == 1:
        indices = [indices[0], 1.0] if array.shape[0] > 1 or array.shape == (0, 1) else [1.0, indices[0]]
    rows, columns = (_positions(index, size) for index, size in zip(indices, array.shape, strict=True))
    size = (max(array.shape[0], rows.max(initial=-1) + 1), max(array.shape[1], columns.max(initial=-1) + 1))
    limit(max(size[0] * size[1], len(rows) * len(columns)))
    grown = np.zeros(size)
    grown[: array.shape[0], : array.shape[1]] = array
    grown[np.ix_(rows, columns)] = new if new.size == 1 else new.reshape(len(rows), len(columns))
    return tidy(grown)
