"""The values that the user's methods are handed. They act like floats and NumPy arrays, and record what is done."""

from __future__ import annotations

import math
import numbers
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from types import FrameType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from sparsegrid.solvers.tracing.operations import OPERATIONS
from sparsegrid.solvers.tracing.tape import Step, Tape

_NOT_THE_USERS = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(np.__file__) + os.sep)


def is_users_file(filename: str) -> bool:
    return not filename.startswith(_NOT_THE_USERS)


class Recorder:
    """Collects the steps of one tape. Equal steps are kept once; floats never are, since they may be parameters."""

    def __init__(self, inputs: Mapping[str, int]) -> None:
        self._sizes = dict(inputs)
        self._steps: dict[Step, int] = {}
        self._origins: list[str] = []
        self._constants: list[float] = []
        self._zero = self.record("integer", 0, 0)

    def input(self, name: str) -> TracedArray:
        group = list(self._sizes).index(name)
        return as_traced([Traced(self, self.record("input", group, i)) for i in range(self._sizes[name])])

    def record(self, op: str, a: int, b: int) -> int:
        if (op, a, b) not in self._steps:
            self._steps[op, a, b] = len(self._steps)
            frame: FrameType | None = sys._getframe(1)
            while frame is not None and not is_users_file(frame.f_code.co_filename):
                frame = frame.f_back
            self._origins.append(f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "")
        return self._steps[op, a, b]

    def step_of(self, value: Any) -> int:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, Traced):
            if value.recorder is not self:
                raise TypeError(
                    "a value kept from another method was used; pass values as arguments, do not store them"
                )
            return value.step
        if not isinstance(value, numbers.Real | np.bool_):
            raise TypeError(f"expected a number, found {value!r}")
        # Zero is part of the structure, so that a matrix with zeros leaves the derivatives sparse.
        if value == 0 or (isinstance(value, numbers.Integral | np.bool_) and abs(int(value)) < 2**31):
            return self.record("integer", int(float(value)), 0)
        self._constants.append(float(value))
        return self.record("constant", len(self._constants) - 1, 0)

    def apply(self, op: str, *operands: Any) -> Traced:
        steps = [self.step_of(operand) for operand in operands]
        a, b = steps[0], steps[-1]
        if op == "add" and self._zero in (a, b):
            return Traced(self, b if a == self._zero else a)
        if op in ("multiply", "only_if") and self._zero in (a, b):
            return Traced(self, self._zero)
        return Traced(self, self.record(op, a, b))

    def operation_of(self, value: Any) -> tuple[str, Traced, Traced]:
        """The last operation of a value and, unless that is a leaf, its operands."""
        step = self.step_of(value)
        op, a, b = list(self._steps)[step]
        return op, Traced(self, a), Traced(self, b)

    def replay(self, tape: Tape, **inputs: Any) -> dict[str, Any]:
        """Call another tape on traced vectors, so that it becomes part of this one."""
        given = [inputs[name] for name in tape.inputs]
        steps: list[int] = []
        for op, a, b in tape.steps:
            if op == "input":
                steps.append(self.step_of(given[a][b]))
            elif op == "constant":
                self._constants.append(tape.constants[a])
                steps.append(self.record(op, len(self._constants) - 1, 0))
            else:
                steps.append(self.record(op, a, b) if op == "integer" else self.record(op, steps[a], steps[b]))
        return {name: as_traced([Traced(self, steps[i]) for i in ids]) for name, ids in tape.outputs.items()}

    def finish(self, outputs: Mapping[str, Iterable[Any]]) -> Tape:
        ids = {name: [self.step_of(value) for value in values] for name, values in outputs.items()}
        tape = Tape(self._sizes, ids, list(self._steps), np.array(self._constants, dtype=np.float64), self._origins)
        return tape.select(*ids)


def _primitive(op: str) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        for operand in operands:
            if isinstance(operand, Traced):
                return operand.recorder.apply(op, *operands)
        return float(OPERATIONS[op].numeric(*map(np.float64, operands)))

    return apply


def _select(test: Any, a: Any, b: Any) -> Any:
    if not isinstance(test, Traced):
        return a if test else b
    return _SCALAR["only_if"](test, a) + _SCALAR["only_if"](~test, b)


# What each NumPy or SciPy ufunc does to scalars, by its name.
_SCALAR: dict[str, Callable[..., Any]] = {op: _primitive(op) for op in OPERATIONS}
_SCALAR |= {
    "absolute": _SCALAR["fabs"],
    "float_power": _SCALAR["power"],
    "fmax": _SCALAR["maximum"],
    "fmin": _SCALAR["minimum"],
    "bitwise_and": _SCALAR["logical_and"],
    "bitwise_or": _SCALAR["logical_or"],
    "invert": _SCALAR["logical_not"],
    "greater": lambda a, b: _SCALAR["less"](b, a),
    "greater_equal": lambda a, b: _SCALAR["less_equal"](b, a),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: np.sign(a) * abs(a) ** (1 / 3),
    "exp2": lambda a: 2**a,
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))),
    "erfc": lambda a: 1 - _SCALAR["erf"](a),
    "ndtr": lambda a: (1 + _SCALAR["erf"](a / math.sqrt(2))) / 2,
    "expit": lambda a: (1 + np.tanh(a / 2)) / 2,
}


def as_traced(value: Any) -> Any:
    """An array of traced values, or the one value of a 0-d array."""
    array = np.asarray(value, dtype=object)
    return array.view(TracedArray) if array.ndim else array.item()


def _plain(value: Any) -> Any:
    """The same values in containers that NumPy will not hand back to us."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return np.asarray(value, dtype=object) if isinstance(value, Traced | TracedArray) else value


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    out = options.pop("out", None)
    options.pop("dtype", None)
    operands = [np.asarray(value, dtype=object) for value in inputs]
    if ufunc is np.matmul:
        result = np.matmul(*operands)
    elif ufunc.__name__ in _SCALAR:
        identity = {} if ufunc.identity is None else {"identity": ufunc.identity}
        elementwise = np.frompyfunc(_SCALAR[ufunc.__name__], ufunc.nin, 1, **identity)
        if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
            operands, options["axis"] = [operands[0].ravel()], 0
        result = getattr(elementwise, method)(*operands, **options)
    else:
        raise TypeError(f"{ufunc.__name__} cannot be differentiated here; build it from arithmetic, exp, log and where")
    if out is not None and out[0].dtype == object:
        out[0][...] = result
        return out[0]
    return as_traced(result)  # `floats += traced` rebinds the name, since floats cannot hold the result


def _norm(x: Any, ord: Any = None, axis: int | None = None) -> Any:
    size = abs(as_traced(x))
    if ord is not None and axis is None and np.ndim(size) > 1:
        raise TypeError("np.linalg.norm of a matrix takes no ord here; write out the sum")
    if ord == np.inf:
        return np.max(size, axis=axis)
    return np.sqrt(np.sum(size**2, axis=axis)) if ord in (None, 2) else np.sum(size**ord, axis=axis) ** (1 / ord)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    pieces = zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True)
    return fp[0] + sum((f1 - f0) / (x1 - x0) * (np.clip(x, x0, x1) - x0) for x0, x1, f0, f1 in pieces)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        a = a if bound is None else limit(a, bound)
    return a


_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.where: lambda *args: as_traced(np.frompyfunc(_select, 3, 1)(*(np.asarray(a, dtype=object) for a in args))),
    np.max: lambda a, axis=None: np.maximum.reduce(as_traced(np.atleast_1d(_plain(a))), axis=axis),
    np.min: lambda a, axis=None: np.minimum.reduce(as_traced(np.atleast_1d(_plain(a))), axis=axis),
    np.any: lambda a, axis=None: np.logical_or.reduce(as_traced(np.atleast_1d(_plain(a))), axis=axis),
    np.all: lambda a, axis=None: np.logical_and.reduce(as_traced(np.atleast_1d(_plain(a))), axis=axis),
    np.take: lambda a, index: np.asarray(a, dtype=object).view(TracedArray)[index],
    np.clip: _clip,
    np.interp: _interp,
    np.linalg.norm: _norm,
}
_FUNCTIONS |= {np.amax: _FUNCTIONS[np.max], np.amin: _FUNCTIONS[np.min]}


def _function(self: Any, func: Callable[..., Any], types: Any, args: Any, kwargs: Any) -> Any:
    if func in _FUNCTIONS:
        return _FUNCTIONS[func](*args, **kwargs)
    result = func(*_plain(args), **{name: _plain(value) for name, value in kwargs.items()})
    return as_traced(result) if isinstance(result, np.ndarray) and result.dtype == object else result


class TracedArray(np.ndarray):
    """An array of traced values. NumPy itself does the indexing, reshaping and broadcasting."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Traced):  # by a Markov state, say
            return sum(np.where(index == i, self[i], 0) for i in range(len(self)))
        return super().__getitem__(index)


def _operator(name: str, reflected: bool = False) -> Callable[[Traced, Any], Any]:
    def apply(self: Traced, other: Any) -> Any:
        function = getattr(np, name) if isinstance(other, np.ndarray | list | tuple) else _SCALAR[name]
        return function(other, self) if reflected else function(self, other)

    return apply


class Traced:
    """One number that is not known until the model is solved."""

    __slots__ = ("recorder", "step")
    __array_ufunc__ = _ufunc
    __array_function__ = _function

    def __init__(self, recorder: Recorder, step: int) -> None:
        self.recorder = recorder
        self.step = step

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __lt__, __gt__ = _operator("less"), _operator("less", True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", True)

    def __eq__(self, other: object) -> Any:
        return _operator("equal")(self, other)

    def __ne__(self, other: object) -> Any:
        return _operator("not_equal")(self, other)

    def __neg__(self) -> Traced:
        return self.recorder.apply("negative", self)

    def __pos__(self) -> Traced:
        return self

    def __abs__(self) -> Traced:
        return self.recorder.apply("fabs", self)

    def __invert__(self) -> Traced:
        return self.recorder.apply("logical_not", self)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On an array made by `np.array([s.k, s.z])`, NumPy calls `element.exp()` for `np.exp`, and so on."""
        if name not in _SCALAR:
            raise AttributeError(f"this value is a single number, and has no attribute {name!r}")
        return lambda *others: _SCALAR[name](self, *others)

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "Python cannot branch on a model variable: write np.where(test, a, b) for `if`, np.maximum(a, b) or "
            "np.minimum(a, b) for max and min, & and | for `and` and `or`, and np.stack([...]) for np.array([...])"
        )

    def __float__(self) -> NoReturn:
        raise TypeError(
            "a model variable is not a Python float: write np.exp, np.log or np.sqrt for math.exp and its kin, "
            "and build arrays with np.stack([...]) rather than by filling np.zeros"
        )

    def __index__(self) -> NoReturn:
        raise TypeError("a model variable cannot index a list or a plain array: write np.where(index == 0, a, b)")

    def __repr__(self) -> str:
        return "<traced number>"


def broadcast(value: Any, size: int | None) -> NDArray[np.object_]:
    """The elements of a value that should be a number (`size` None) or a vector; a number fills a vector."""
    array = np.asarray(value, dtype=object)
    if array.shape not in ((), (size or 1,)):
        raise ValueError(f"has shape {array.shape}, but should be " + (f"{size} long" if size else "a single number"))
    return np.broadcast_to(array, size or 1)
