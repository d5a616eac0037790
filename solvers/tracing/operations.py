"""The scalar operations that a tape may hold. A saved file names them, so a name never changes its meaning."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Leaves. `input` holds (group, element), `constant` an index into the constants, `integer` its own value.
LEAVES = ("input", "constant", "integer")


class Operation(NamedTuple):
    numeric: Callable[..., Any]  # on arrays of floats
    symbolic: Callable[..., Any]  # takes the casadi module, then the operands
    operands: int


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _only_if(ca: Any, test: Any, a: Any) -> Any:
    return ca.SX.binary(ca.OP_IF_ELSE_ZERO, test, a)


def _larger(ca: Any, a: Any, b: Any, chosen_a: Any, chosen_b: Any) -> Any:
    """`chosen_a` where a >= b, else `chosen_b`. Unlike C's fmax, a NaN on either side gives NaN."""
    return _only_if(ca, ca.logic_not(a < b), chosen_a) + _only_if(ca, ca.logic_not(b <= a), chosen_b)


def _same(numpy_name: str, casadi_name: str, operands: int) -> Operation:
    return Operation(getattr(np, numpy_name), lambda ca, *args: getattr(ca, casadi_name)(*args), operands)


_SHARED_NAMES = (
    *("exp", "expm1", "log", "log1p", "sqrt", "sign", "floor", "ceil", "fabs"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
)

OPERATIONS: dict[str, Operation] = {
    **{name: _same(name, name, 1) for name in _SHARED_NAMES},
    "add": _same("add", "plus", 2),
    "subtract": _same("subtract", "minus", 2),
    "multiply": _same("multiply", "times", 2),
    "divide": _same("divide", "rdivide", 2),
    "power": _same("power", "power", 2),
    "arctan2": _same("arctan2", "atan2", 2),
    "less": _same("less", "lt", 2),
    "less_equal": _same("less_equal", "le", 2),
    "equal": _same("equal", "eq", 2),
    "not_equal": _same("not_equal", "ne", 2),
    "logical_and": _same("logical_and", "logic_and", 2),
    "logical_or": _same("logical_or", "logic_or", 2),
    "logical_not": _same("logical_not", "logic_not", 1),
    "negative": Operation(np.negative, lambda ca, a: -a, 1),
    "erf": Operation(_erf, lambda ca, a: ca.erf(a), 1),
    "maximum": Operation(np.maximum, lambda ca, a, b: _larger(ca, a, b, a, b), 2),
    "minimum": Operation(np.minimum, lambda ca, a, b: _larger(ca, b, a, a, b), 2),
    # The second operand where the first is true, and exactly 0 elsewhere, even if the second is NaN there.
    "only_if": Operation(lambda test, a: np.where(test != 0, a, 0.0), _only_if, 2),
}
