"""The ufuncs that are not operations of a tape themselves, in terms of those that are."""

import math
from collections.abc import Callable
from typing import Any

from sparsegrid.solvers.tracing import refusals
from sparsegrid.solvers.tracing.values import UFUNCS, Traced, is_test, select

_OWN = dict(UFUNCS)
_log, _log1p, _and, _not = (_OWN[name] for name in ("log", "log1p", "logical_and", "logical_not"))


def _on_tests(function: Callable[..., Any]) -> Callable[..., Any]:
    """On whole numbers these operators work bit by bit, and on floats NumPy refuses them."""

    def apply(*operands: Any) -> Any:
        if not all(is_test(a) or (not isinstance(a, Traced) and len(operands) == 2 and a in (0, 1)) for a in operands):
            raise TypeError(refusals.BITS)
        return function(*operands)

    return apply


def _xor(a: Any, b: Any) -> Any:
    return _not(a) != _not(b)


def _times_log(x: Any, logarithm: Any, y: Any) -> Any:
    """x times the logarithm of y, which is 0 at x = 0 unless y is NaN."""
    return select(y != y, y, select(_and(x == 0, _not(abs(logarithm) < math.inf)), 0, x * logarithm))


def _box_cox(logarithm: Any, power: Any) -> Any:
    curved = _OWN["divide"](_OWN["expm1"](power * logarithm), power)
    return select(
        abs(power) < 1e-19, logarithm + select(abs(logarithm) < math.inf, power * logarithm**2 / 2, 0), curved
    )


COMPOSED: dict[str, Callable[..., Any]] = {
    "absolute": _OWN["fabs"],
    "float_power": _OWN["power"],
    "fmax": lambda a, b: select(_OWN["logical_or"](a >= b, b != b), a, b),
    "fmin": lambda a, b: select(_OWN["logical_or"](a <= b, b != b), a, b),
    "clip": lambda a, low, high: _OWN["minimum"](_OWN["maximum"](a, low), high),
    "heaviside": lambda a, at_zero: select(a == 0, at_zero, _OWN["maximum"](_OWN["sign"](a), 0)),
    "greater": lambda a, b: _OWN["less"](b, a),
    "greater_equal": lambda a, b: _OWN["less_equal"](b, a),
    "logical_xor": _xor,
    "bitwise_and": _on_tests(_and),
    "bitwise_or": _on_tests(_OWN["logical_or"]),
    "bitwise_xor": _on_tests(_xor),
    "invert": _on_tests(_not),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: _OWN["divide"](1, a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "xlogy": lambda x, y: _times_log(x, _log(y), y),
    "xlog1py": lambda x, y: _times_log(x, _log1p(y), y),
    "boxcox": lambda x, power: _box_cox(_log(x), power),
}
