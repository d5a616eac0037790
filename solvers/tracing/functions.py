"""NumPy's functions of whole arrays, on traced values."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from sparsegrid.solvers.tracing.values import as_array, as_numbers, as_traced, holds_traced, is_test, pick, select

# These only move elements about, or add and multiply them, so NumPy's own code is right on arrays of objects.
_MOVING = """
    append array_split atleast_1d atleast_2d atleast_3d block broadcast_arrays broadcast_to column_stack compress
    concatenate copy copyto delete diag diagflat diagonal dsplit dstack empty_like expand_dims fill_diagonal flip fliplr
    flipud full_like hsplit hstack insert meshgrid moveaxis ndim ones_like pad put ravel repeat reshape resize roll
    rollaxis rot90 shape size split squeeze stack swapaxes take_along_axis tile transpose tril triu unstack vsplit
    vstack zeros_like convolve correlate cross dot einsum inner kron outer tensordot vdot
"""
# The same, once true and false have become numbers.
_COUNTING = "cumprod cumsum ediff1d mean trace trapezoid trapz"


def plain(value: Any) -> Any:
    """The same values in containers that NumPy will not hand back to us."""
    if isinstance(value, list | tuple):
        return type(value)(map(plain, value))
    is_ours = hasattr(type(value), "__array_function__") and np.asarray(value).dtype == object
    return np.asarray(value, dtype=object) if is_ours else value


def by_numpy(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Run NumPy's own code, on arrays of objects."""
    if options.get("dtype") is not None and np.dtype(options["dtype"]) == np.float64:
        del options["dtype"]
    return _wrapped(function(*plain(args), **{name: plain(value) for name, value in options.items()}))


def _wrapped(result: Any) -> Any:
    if isinstance(result, list | tuple):
        return type(result)(map(_wrapped, result))
    return as_traced(result) if isinstance(result, np.ndarray) and result.dtype == object else result


def _counting(function: Callable[..., Any], a: Any, *args: Any, **options: Any) -> Any:
    return by_numpy(function, as_numbers(a), *args, **options)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, **options: ufunc.reduce(as_array(a), axis=axis, **options)


def _where(test: Any, *branches: Any) -> Any:
    if len(branches) != 2:
        raise TypeError("np.where needs both branches here, as in np.where(test, a, b)")
    return as_traced(np.frompyfunc(select, 3, 1)(*(np.asarray(a, dtype=object) for a in (test, *branches))))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    cases = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda otherwise, case: _where(*case, otherwise), cases, default)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        a = a if bound is None else limit(as_array(a), bound)
    return a


def _take(a: Any, indices: Any, axis: int | None = None, *, mode: str = "raise") -> Any:
    table, indices = np.asarray(a, dtype=object), as_numbers(indices)
    table, axis = (table.ravel(), 0) if axis is None else (table, axis)
    if mode != "raise":
        length = table.shape[axis]
        indices = {"clip": np.clip(indices, 0, length - 1), "wrap": indices % length}[mode]
    taken, added = np.asarray(pick(np.moveaxis(table, axis, 0), indices), dtype=object), np.ndim(indices)
    return as_traced(np.moveaxis(taken, range(added), range(axis % table.ndim, axis % table.ndim + added)))


def _choose(a: Any, choices: Any) -> Any:
    arrays = np.broadcast_arrays(*(np.asarray(value, dtype=object) for value in (as_numbers(a), *choices)))
    return _along(lambda line: pick(line[1:], line[0], from_end=False), np.stack(arrays), axis=0)


def _along(function: Callable[[list[Any]], Any], a: Any, axis: int | None, keepdims: bool = False) -> Any:
    """Apply a function from a list to a number along an axis, or to all elements."""
    array = np.asarray(a, dtype=object)
    lines = array.ravel() if axis is None else np.moveaxis(array, axis, -1)
    result = np.empty(lines.shape[:-1], dtype=object)
    for place in np.ndindex(result.shape):
        result[place] = function(list(lines[place]))
    kept = tuple(range(array.ndim)) if axis is None else axis
    return as_traced(np.expand_dims(result, kept) if keepdims else result)


def _position(beats: np.ufunc, a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    """argmax or argmin: the first of equals wins, and the first NaN wins over all."""

    def search(line: list[Any]) -> Any:
        best, position = line[0], 0
        for index, value in enumerate(line[1:], 1):
            better = beats(value, best) | ((value != value) & (best == best))
            best, position = select(better, value, best), select(better, index, position)
        return position

    return _along(search, a, axis, keepdims)


def _sorted(line: list[Any]) -> list[Any]:
    """By comparing neighbours in a fixed order. NaN goes last."""
    for end in range(1, len(line)):
        for i in reversed(range(end)):
            swap = (line[i] > line[i + 1]) | (line[i] != line[i])
            line[i], line[i + 1] = select(swap, line[i + 1], line[i]), select(swap, line[i], line[i + 1])
    return line


def _sort(a: Any, axis: int | None = -1) -> Any:
    array = np.array(a, dtype=object)
    lines = array.reshape(-1) if axis is None else np.moveaxis(array, axis, -1)
    for place in np.ndindex(lines.shape[:-1]):
        lines[place] = _sorted(list(lines[place]))
    return as_traced(lines if axis is None else array)


def _middle(line: list[Any]) -> Any:
    line, half = _sorted(line), len(line) // 2
    return select(line[-1] != line[-1], line[-1], line[half] if len(line) % 2 else (line[half - 1] + line[half]) / 2)


def _increasing(table: Any, what: str) -> Any:
    table = np.asarray(table, dtype=object)
    if table.ndim != 1 or not (holds_traced(table) or (np.diff(table.astype(float)) >= 0).all()):
        raise ValueError(f"{what} must be a vector in increasing order")
    return table


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    ahead = {"left": np.greater_equal, "right": np.greater}[side]
    table = _increasing(a, "the table of np.searchsorted, or the bins of np.digitize,")
    return len(table) - np.sum(ahead(table, as_array(v)[..., None]), axis=-1)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = as_array(x), as_array(_increasing(xp, "np.interp's xp")), as_array(fp)
    if xp.shape != fp.shape or not all(holds_traced(a) or np.isfinite(a) for a in (*xp, *fp)):
        raise ValueError("np.interp's xp and fp must be finite, and equally long")
    slopes = np.diff(fp) / np.diff(xp)
    result = fp[0] if left is None else left
    for knot, value, slope in zip(xp[:-1], fp[:-1], slopes, strict=True):
        result = _where(x >= knot, slope * (x - knot) + value, result)
    # At the last knot the value is exact, and the slope is the last piece's.
    last = _where(xp[-1] > xp[-2], slopes[-1] * (x - xp[-1]), 0) if len(xp) > 1 else 0
    result = _where(x == xp[-1], fp[-1] + last, result)
    result = _where(x > xp[-1], fp[-1] if right is None else right, result)
    return _where(x != x, x, result) if len(xp) > 1 else result


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    a = as_numbers(a)
    squares = np.sum(as_array(np.square(a - np.mean(a, axis, keepdims=True))), axis, keepdims=keepdims)
    return np.divide(squares, max(a.size // np.size(squares) - ddof, 0))


def _average(a: Any, axis: int | None = None, weights: Any = None) -> Any:
    a = as_numbers(a)
    if weights is None:
        return np.mean(a, axis)
    weights = as_numbers(weights)
    if weights.shape == a.shape:
        return np.sum(a * weights, axis) / np.sum(weights, axis)
    if axis is None or weights.shape != (a.shape[axis],):
        raise ValueError("np.average's weights must have the shape of the array, or the length of its axis")
    return np.moveaxis(a, axis, -1) @ weights / np.sum(weights)


def _diff(a: Any, *args: Any, **options: Any) -> Any:
    if all(map(is_test, as_array(a).flat)):
        raise TypeError("np.diff of tests is ambiguous; write np.diff(1 * tests)")
    return by_numpy(np.diff, a, *args, **options)


def _round(a: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return np.rint(a) if not decimals else np.rint(a * scale) / scale if decimals > 0 else np.rint(a / scale) * scale


def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(float).max
    limits = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([x != x, x == np.inf, x == -np.inf], limits, x)


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = as_array(a), as_array(b)
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    step = (as_array(stop) - start) / max(num - endpoint, 1)
    rows = [stop if endpoint and 0 < i == num - 1 else start + i * step for i in range(num)]
    return by_numpy(np.stack, [as_array(row) for row in np.broadcast_arrays(*rows)])


def _polyval(p: Any, x: Any) -> Any:
    return reduce(lambda total, coefficient: total * as_array(x) + coefficient, as_array(p), np.zeros(np.shape(x)))


def _numpys(names: str, run: Callable[..., Any]) -> dict[Callable[..., Any], Callable[..., Any]]:
    """Those that this version of NumPy has."""
    return {vars(np)[name]: partial(run, vars(np)[name]) for name in names.split() if name in vars(np)}


ARRAY_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    **_numpys(_MOVING, by_numpy),
    **_numpys(_COUNTING, _counting),
    **dict.fromkeys((np.max, np.amax), _reduction(np.maximum)),
    **dict.fromkeys((np.min, np.amin), _reduction(np.minimum)),
    **dict.fromkeys((np.round, np.around), _round),
    np.sum: _reduction(np.add),
    np.prod: _reduction(np.multiply),
    np.any: _reduction(np.logical_or),
    np.all: _reduction(np.logical_and),
    np.nanmax: _reduction(np.fmax),
    np.nanmin: _reduction(np.fmin),
    np.nansum: lambda a, axis=None: np.sum(_where(a != a, 0, a), axis),
    np.count_nonzero: lambda a, axis=None: np.sum(a != 0, axis),
    np.ptp: lambda a, axis=None: np.max(a, axis) - np.min(a, axis),
    np.var: _var,
    np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
    np.average: _average,
    np.median: lambda a, axis=None: _along(_middle, as_numbers(a), axis),
    np.argmax: partial(_position, np.greater),
    np.argmin: partial(_position, np.less),
    np.sort: _sort,
    np.searchsorted: _searchsorted,
    np.digitize: lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.take: _take,
    np.choose: _choose,
    np.interp: _interp,
    np.diff: _diff,
    np.nan_to_num: _nan_to_num,
    np.isclose: _isclose,
    np.linspace: _linspace,
    np.polyval: _polyval,
    np.real: lambda val: val,
}
