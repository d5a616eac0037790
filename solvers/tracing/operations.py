"""The scalar operations that a tape may hold. A saved file names them, so a name never changes its meaning.

Each has its C form in operations.h, and its slopes in derivatives.py.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

# Leaves. `input` holds (group, element), `constant` an index into the constants, `integer` its own value.
LEAVES = ("input", "constant", "integer")

# Those whose result is true or false, held as 1 or 0.
TESTS = ("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or", "logical_not")

# Those that SciPy computes, in compiled models too.
SPECIAL = (
    *("erf", "erfc", "erfcx", "erfinv", "ndtr", "log_ndtr", "ndtri"),
    *("expit", "log_expit", "logit", "gamma", "gammaln", "psi"),
)

_NUMPYS = (
    *("negative", "sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p"),
    *("sign", "fabs", "floor", "ceil", "trunc", "rint"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
    *("add", "subtract", "multiply", "divide", "power", "remainder", "fmod", "floor_divide"),
    *("arctan2", "hypot", "logaddexp", "copysign", "maximum", "minimum", *TESTS),
)


class Operation(NamedTuple):
    numeric: Callable[..., Any]  # on arrays of floats
    operands: int


def _special(name: str) -> Operation:
    return Operation(lambda a: getattr(import_module("scipy.special"), name)(a), 1)  # it is slow to import


OPERATIONS: dict[str, Operation] = {
    **{name: Operation(getattr(np, name), getattr(np, name).nin) for name in _NUMPYS},
    **{name: _special(name) for name in SPECIAL},
    # The second operand where the first is true, and exactly 0 elsewhere, even if the second is NaN there.
    "only_if": Operation(lambda test, a: np.where(test != 0, a, 0.0), 2),
    # The same with -0, which leaves every number as it is when added. np.where is the sum of two branches.
    "branch": Operation(lambda test, a: np.where(test != 0, a, -0.0), 2),
    # A product in which an exact zero wins over infinity and NaN.
    "absorbing_multiply": Operation(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), 2),
    # The first operand if it is a position in a table whose length is the second, and else NaN.
    "index": Operation(lambda i, n: np.where((i >= 0) & (i < n) & (i == np.floor(i)), i, np.nan), 2),
}
