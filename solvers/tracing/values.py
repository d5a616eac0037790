"""The values that the user's methods are handed. They act like floats and NumPy arrays, and record what is done.

NumPy hands each call that involves one of them to `_ufunc` or `_function`. What those do not find in their tables is
refused, so nothing runs whose result on traced values has not been compared with NumPy's.
"""

from __future__ import annotations

import numbers
import sys
import traceback
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NoReturn

import numpy as np

from sparsegrid.solvers.tracing import refusals
from sparsegrid.solvers.tracing.builder import ZERO, Builder
from sparsegrid.solvers.tracing.operations import OPERATIONS, TESTS

# What each ufunc of NumPy or SciPy does to single numbers, by its name. elementwise.py adds to it.
UFUNCS: dict[str, Callable[..., Any]] = {}
# What each of NumPy's other functions does. functions.py and linear_algebra.py fill it.
FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}


def step_of(builder: Builder, value: Any) -> int:
    """The step that holds a traced or a plain number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Traced):
        if value.recorder is not builder:
            raise TypeError("a value kept from another method was used; pass values as arguments, do not store them")
        return value.step
    if not isinstance(value, float | numbers.Real | np.bool_):
        raise TypeError(f"expected a number, found {value!r}")
    if value == 0 or (isinstance(value, int | np.integer | np.bool_) and abs(int(value)) < 2**31):
        return builder.record("integer", int(float(value)), 0)
    return builder.constant(float(value))


def is_test(value: Any) -> bool:
    """Whether NumPy would hold this value as true or false."""
    return isinstance(value, TracedTest | bool | np.bool_)


def _primitive(op: str) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        a, b = operands[0], operands[-1]
        tests = is_test(a) and is_test(b)
        if tests and op == "add":
            raise TypeError(refusals.SUM_OF_TESTS)
        test = op in TESTS or (tests and op in ("multiply", "maximum", "minimum", "fabs"))
        if not isinstance(a, Traced) and not isinstance(b, Traced):
            with np.errstate(all="ignore"):
                result = OPERATIONS[op].numeric(*map(np.float64, operands))
            return bool(result) if test else float(result)
        builder = (a if isinstance(a, Traced) else b).recorder
        steps = [step_of(builder, operand) for operand in operands]
        if ZERO in steps and op in ("divide", "floor_divide", "power", "arctan2", "copysign", "branch"):
            steps = [_signed_zero(builder, *pair) for pair in zip(operands, steps, strict=True)]
        return (TracedTest if test else Traced)(builder, builder.combine(op, steps[0], steps[-1]))

    return apply


def _signed_zero(builder: Builder, value: Any, step: int) -> int:
    negative = step == ZERO and isinstance(value, float) and np.signbit(value)
    return builder.record("negative", ZERO, ZERO) if negative else step


UFUNCS.update({op: _primitive(op) for op in OPERATIONS})


def select(test: Any, a: Any, b: Any) -> Any:
    """np.where, for single numbers."""
    if not isinstance(test, Traced):
        return a if test else b
    kept = [(case, value) for case, value in ((test, a), (UFUNCS["logical_not"](test), b)) if not _is_zero(value)]
    result = reduce(add, [UFUNCS["branch" if len(kept) == 2 else "only_if"](*pair) for pair in kept], 0)
    return (TracedTest if is_test(a) and is_test(b) else Traced)(test.recorder, step_of(test.recorder, result))


def _is_zero(value: Any) -> bool:
    return value.step == ZERO if isinstance(value, Traced) else value == 0 and not np.signbit(float(value))


def as_traced(value: Any) -> Any:
    """An array of traced values, or the one value of a 0-d array."""
    array = np.asarray(value, dtype=object)
    return array.view(TracedArray) if array.ndim else array.item()


def as_array(value: Any) -> Any:
    """An array whose operations come back to us, even if it has no axes or holds plain numbers alone."""
    return np.asarray(value, dtype=object).view(TracedArray)


def as_numbers(value: Any) -> Any:
    """An array in which true and false have become 1 and 0."""
    return as_array(np.frompyfunc(lambda a: 1 * a if is_test(a) else a, 1, 1)(np.asarray(value, dtype=object)))


def holds_traced(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_traced, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(element, Traced) for element in value.flat)
    return isinstance(value, Traced)


def pick(table: Any, index: Any, from_end: bool = True) -> Any:
    """`table[index]`, for an index or an array of them that may be traced. Negative ones count `from_end`."""
    table, indices = np.asarray(table, dtype=object), np.asarray(index, dtype=object)
    if indices.ndim:
        return as_traced([np.asarray(pick(table, i, from_end), dtype=object).tolist() for i in indices])
    index = indices.item()
    if is_test(index):
        raise TypeError(refusals.MASK)
    if not isinstance(index, Traced):
        if index != int(index) or not -len(table) * from_end <= index < len(table):
            raise IndexError(f"index {index} is not in a table of length {len(table)}")
        return as_traced(table[int(index)])
    position = UFUNCS["index"](select(index < 0, index + len(table), index) if from_end else index, len(table))
    if not len(table):
        raise IndexError("the table is empty")
    rows = [np.where(position == i, table[i], 0) for i in range(len(table))]
    return np.not_equal(sum(rows), 0) if all(map(is_test, table.flat)) else sum(rows)


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    name, out = ufunc.__name__, options.pop("out", (None,))[0]
    # `floats += traced` cannot change the floats, and rebinds the name. Only if nothing else sees them is that right.
    if isinstance(out, np.ndarray) and out.dtype != object:
        holders = (sys.getrefcount(out), 0 if out.base is None else sys.getrefcount(out.base))
        if isinstance(self, _Probe):
            return holders
        shared = any(found > least for found, least in zip(holders, _Probe.least(), strict=True))
        if out is not inputs[0] or shared or _is_lent(out):
            raise TypeError(refusals.INTO_FLOATS)
    dtype = options.pop("dtype", None)
    if dtype is not None and np.dtype(dtype) not in (np.float64, object):
        raise TypeError(f"{name} cannot take dtype={np.dtype(dtype)} here; a model computes with 64-bit floats")
    if method == "at":
        raise TypeError(f"{name}.at cannot be traced; write a loop")
    mask = options.pop("where", True) if method == "__call__" else True
    counts = dtype is not None or (method in ("reduce", "accumulate", "reduceat") and name in ("add", "multiply"))
    arrays = inputs[: 1 if method == "reduceat" else None]
    operands = [np.asarray(as_numbers(value) if counts else value, dtype=object) for value in arrays]
    if ufunc is np.matmul:
        result = np.matmul(*operands, **options)
    elif name not in UFUNCS or ufunc.nout != 1:
        raise TypeError(refusals.unknown_function(name))
    else:
        if name.startswith("logical") and method != "__call__":
            operands = [np.asarray(as_array(operand) != 0, dtype=object) for operand in operands]
        elementwise = np.frompyfunc(UFUNCS[name], ufunc.nin, 1, **_identity(ufunc))
        with np.errstate(all="ignore"):
            result = getattr(elementwise, method)(*operands, *inputs[len(arrays) :], **options)
    if mask is not True:
        if out is None:
            raise TypeError(f"{name}(where=...) leaves some results unset; write np.where(test, a, b)")
        result = np.where(as_array(mask), result, out)
    if out is None:
        return as_traced(result)
    if out.dtype != object:
        return as_traced(np.broadcast_to(np.asarray(result, dtype=object), out.shape).copy())
    out[...] = result
    return out


def _is_lent(array: Any) -> bool:
    """Whether several callers have a name for it. From Python 3.14 on, an argument need not count as a reference."""
    if sys.version_info < (3, 14):  # and before 3.13, to read a frame's names would itself add references
        return False
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()) if frame.f_globals is not globals())
    return sum(value is array for frame in frames for value in frame.f_locals.values()) > 1


def _identity(ufunc: np.ufunc) -> dict[str, Any]:
    """Even an identity of None tells NumPy that it may reduce over several axes."""
    reorderable = ufunc.identity is not None or ufunc.__name__ in ("maximum", "minimum", "fmax", "fmin")
    return {"identity": ufunc.identity} if reorderable else {}


class _Probe:
    __array_ufunc__ = _ufunc

    @classmethod
    def least(cls) -> Any:
        """How many references this Python counts to an array in `+=`, and to its base, if it has a single name."""
        floats: Any = np.zeros(1)[:]
        floats += cls()
        return floats


def _function(self: Any, func: Callable[..., Any], types: Any, args: Any, kwargs: Any) -> Any:
    if func not in FUNCTIONS:
        raise TypeError(refusals.unknown_function(f"{func.__module__}.{func.__name__}"))
    return FUNCTIONS[func](*args, **kwargs)


def _astype(self: Any, dtype: Any, copy: bool = True) -> Any:
    kind = np.dtype(dtype)
    if kind in (np.float64, object):
        return as_traced(np.array(as_numbers(self) if kind == np.float64 else self, dtype=object))
    if kind in (np.int64, np.int32, np.bool_):
        return np.not_equal(self, 0) if kind == np.bool_ else np.trunc(as_numbers(self))
    raise TypeError(f"a model variable cannot become {kind}; a model computes with 64-bit floats")


class TracedArray(np.ndarray):
    """An array of traced values. NumPy itself does the indexing, reshaping and broadcasting."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function
    astype: Any = _astype

    def __getitem__(self, index: Any) -> Any:
        if not holds_traced(index):
            return super().__getitem__(index)
        parts = index if isinstance(index, tuple) else (index,)
        if len(parts) == 1:
            return pick(self, parts[0])
        if not all(isinstance(part, Traced | slice | int | np.integer) for part in parts):
            raise TypeError("beside a traced index, the others must be single numbers or slices")
        result: Any = self
        for axis in reversed(range(len(parts))):
            part = parts[axis]
            result = (
                np.take(result, part, axis) if isinstance(part, Traced) else result[(slice(None),) * axis + (part,)]
            )
        return result

    def __setitem__(self, index: Any, value: Any) -> None:
        if not holds_traced(index):
            super().__setitem__(index, value)
        elif np.shape(index) == self.shape and all(map(is_test, as_array(index).flat)) and not np.ndim(value):
            super().__setitem__(..., np.where(index, value, self))
        else:
            raise TypeError("a traced index cannot be assigned to; write np.where(np.arange(n) == index, new, old)")


def _operator(name: str, reflected: bool = False) -> Callable[[Traced, Any], Any]:
    def apply(self: Traced, other: Any) -> Any:
        is_array = isinstance(other, np.ndarray | list | tuple)
        function = getattr(np, name) if is_array else UFUNCS[name]
        return function(other, self) if reflected else function(self, other)

    return apply


def _unary(name: str) -> Callable[[Traced], Any]:
    return lambda self: UFUNCS[name](self)


class Traced:
    """One number that is not known until the model is solved."""

    __slots__ = ("recorder", "step")
    __array_ufunc__ = _ufunc
    __array_function__ = _function
    astype = _astype
    shape, ndim, size = (), 0, 1

    def __init__(self, recorder: Builder, step: int) -> None:
        self.recorder = recorder
        self.step = step

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __xor__ = __rxor__ = _operator("bitwise_xor")
    __lt__, __gt__ = _operator("less"), _operator("less", True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", True)
    __neg__, __pos__, __abs__, __invert__ = _unary("negative"), _unary("positive"), _unary("fabs"), _unary("invert")
    __floor__, __ceil__, __trunc__ = _unary("floor"), _unary("ceil"), _unary("trunc")
    copy = item = _unary("positive")

    def __eq__(self, other: object) -> Any:
        return _operator("equal")(self, other)

    def __ne__(self, other: object) -> Any:
        return _operator("not_equal")(self, other)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __round__(self, decimals: int = 0) -> Any:
        return FUNCTIONS[np.round](self, decimals)

    def __deepcopy__(self, memo: object) -> Traced:
        return self

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On an array made by `np.array([s.k, s.z])`, NumPy calls `element.exp()` for `np.exp`, and so on."""
        if name not in UFUNCS:
            raise AttributeError(f"this value is a single number, and has no attribute {name!r}")
        return lambda *others: UFUNCS[name](self, *others)

    def __bool__(self) -> NoReturn:
        raise TypeError(refusals.BRANCH)

    def __float__(self) -> NoReturn:
        raise TypeError(refusals.FLOAT)

    def __index__(self) -> NoReturn:
        raise TypeError(refusals.INDEX)

    def __repr__(self) -> str:
        return "<traced number>"


class TracedTest(Traced):
    """The result of a comparison: true or false."""

    __slots__ = ()


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: FUNCTIONS[function](self, *args, **kwargs)


# NumPy's own methods go straight to C, past the tables.
for _name in (
    *("sum", "prod", "cumsum", "cumprod", "mean", "var", "std", "max", "min", "any", "all", "argmax", "argmin"),
    *("clip", "round", "dot", "take", "choose", "searchsorted", "trace"),
):
    for _kind in (Traced, TracedArray):
        setattr(_kind, _name, _method(getattr(np, _name)))
