"""Turn what users pass into the arrays that the kernels trust, or say in one line what is wrong with it."""

import operator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsegrid.limits import MAX_DIMENSIONS, MAX_LEVEL, check_values

FloatArray = NDArray[np.float64]
IntArray = NDArray[Any]
BoolArray = NDArray[np.bool_]
Array = TypeVar("Array", bound=NDArray[Any])


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def as_floats(data: ArrayLike, name: str) -> FloatArray:
    """C-ordered float64, copied only if need be. Masked and missing entries become NaN."""
    try:
        array = np.asarray(data)
        if array.dtype.kind in "cmMUS":
            raise TypeError(f"found {array.dtype}")
        if type(data) is not np.ndarray and np.ma.is_masked(data):
            array = np.where(np.ma.asarray(data).mask, np.nan, array)
        array = np.asarray(array, np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({str(error).splitlines()[0]})") from None
    return array if array.flags.aligned else array.copy()


def as_integer(value: Any, name: str, lowest: int, highest: int) -> int:
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or not lowest <= number <= highest:
        shown = value if isinstance(value, np.generic) else repr(value)
        raise ValueError(f"{name} is {shown}; it must be a whole number from {lowest:,} to {highest:,}")
    return number


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r}; it must be True or False")
    return bool(value)


def as_levels(level: ArrayLike, dimensions: int, name: str = "level", highest: int = MAX_LEVEL) -> IntArray:
    """One level for each dimension, from one for all or one for each."""
    given = np.asarray(level, dtype=object)
    if given.ndim == 0:
        return np.full(dimensions, as_integer(given.item(), name, 1, highest), np.int32)
    if given.shape != (dimensions,):
        raise ValueError(f"{name} has shape {given.shape}; give one number, or one for each of {dimensions} dimensions")
    return np.array([as_integer(entry, f"{name}[{k}]", 1, highest) for k, entry in enumerate(given)], np.int32)


def as_mask(mask: ArrayLike, shape: tuple[int, ...], name: str) -> BoolArray:
    array = np.asarray(mask, order="C")
    if array.dtype != bool or array.shape != shape:
        raise ValueError(f"{name} must be booleans of shape {shape}, not {array.dtype} of shape {array.shape}")
    return array


def as_box(lower: ArrayLike, upper: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """Read-only copies of the bounds. A single number serves every dimension."""
    low, high = as_floats(lower, "lower"), as_floats(upper, "upper")
    shape = low.shape or high.shape or (1,)
    if len(shape) != 1 or high.shape not in (shape, ()) or shape == (0,):
        raise ValueError(f"lower has shape {low.shape} and upper {high.shape}; give each one number per dimension")
    if shape[0] > MAX_DIMENSIONS:
        raise ValueError(f"the box has {shape[0]:,} dimensions, and the limit is {MAX_DIMENSIONS:,}")
    low, high = np.full(shape, low), np.full(shape, high)
    with np.errstate(over="ignore", invalid="ignore"):
        width = high - low
    for k in np.flatnonzero(~(np.isfinite(width) & (width > 1e-290)))[:1]:
        advice = "lower must be below upper" if np.isfinite(width[k]) else "both, and their distance, must be finite"
        raise ValueError(f"dimension {k} has lower bound {low[k]} and upper bound {high[k]}; {advice}")
    return read_only(low), read_only(high)


def as_rows(data: ArrayLike, count: int, name: str) -> FloatArray:
    """A row for each of `count` points: shape (count,) or (count, m)."""
    if isinstance(data, np.ndarray) and data.ndim == 2 and len(data) == count:  # a view or a mapped file may be vast
        check_values(count, data.shape[1])
    array = as_floats(data, name)
    if array.ndim not in (1, 2) or len(array) != count or array.shape[1:] == (0,):
        raise ValueError(f"{name} have shape {array.shape}; {count} points need ({count},) or ({count}, outputs)")
    return array


def first_nonfinite_row(array: FloatArray) -> int | None:
    finite = np.isfinite(array)
    return None if finite.all() else int(np.argmin(finite.reshape(len(array), -1).all(axis=1)))


def nonfinite_error(name: str, row: FloatArray, point: FloatArray) -> ValueError:
    """For the values `row`, one of which is NaN or infinite, at `point`."""
    outputs = np.ravel(row)
    output = int(np.argmin(np.isfinite(outputs)))
    which = f"output {output}" if len(outputs) > 1 else "the one"
    return ValueError(f"{name} must be finite, but {which} at the point {show_point(point)} is {outputs[output]}")


def show_point(point: FloatArray) -> str:
    """On one line. Of many coordinates, only the first and last few."""
    texts = [repr(coordinate) for coordinate in point.tolist()]
    return f"[{', '.join(texts if len(texts) <= 12 else [*texts[:8], '...', *texts[-3:]])}]"
