"""Exact sparse derivatives of a tape, as another tape.

Slopes are carried forward: each step keeps one for every input element that it depends on. So a branch that is not
taken is dropped together with its slopes, even if they are NaN. And a step that does not move, such as max(x, 0) at a
negative x, passes on no slope, even through a square root's infinite one. At a kink, the slope is the first operand's.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.tracing.builder import ONE, ZERO, Builder
from sparsegrid.solvers.tracing.operations import LEAVES, TESTS
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure
from sparsegrid.solvers.tracing.values import UFUNCS, Traced, select, step_of

Pattern = tuple[IntArray, IntArray]  # the row and the column of each non-zero, column by column
Slopes = dict[int, int]  # for each input element, the step that holds the slope by it

_LONGEST_REMEMBERED = 5000  # steps: a new calibration has the same derivatives

_exp, _log, _sqrt, _hypot, _times = (UFUNCS[op] for op in ("exp", "log", "sqrt", "hypot", "absorbing_multiply"))
_ROOT_PI, _ROOT_2PI = math.sqrt(math.pi), math.sqrt(2 * math.pi)


def _trigamma(a: Any) -> Any:
    """Reflect to x > 0, shift to x > 20, and sum the asymptotic series (Abramowitz and Stegun, section 6.4)."""
    x = select(a > 0, a, 1 - a)
    t = 1 / (x + 20)
    series = t + t**2 / 2 + t**3 * (1 / 6 - t**2 * (1 / 30 - t**2 * (1 / 42 - t**2 * (1 / 30 - t**2 * 5 / 66))))
    positive = sum(((x + i) ** -2 for i in reversed(range(20))), series)
    return select(a > 0, positive, (math.pi / UFUNCS["sin"](math.pi * UFUNCS["fmod"](a, 1))) ** 2 - positive)


def _power_by_base(y: Any, a: Any, b: Any) -> Any:
    op, exponent, _ = b.recorder.steps[b.step]
    return exponent * a ** (exponent - 1) if op == "integer" else _times(b, a ** (b - 1))


# The slope of the result y by each operand, for the operations that `_step_slopes` does not treat itself.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "power": (_power_by_base, lambda y, a, b: _times(y, _log(a))),
    "divide": (lambda y, a, b: 1 / b, lambda y, a, b: -_times(y, 1 / b)),
    "remainder": (lambda y, a, b: 1, lambda y, a, b: -(a // b)),
    "fmod": (lambda y, a, b: 1, lambda y, a, b: UFUNCS["rint"]((y - a) / b)),
    "hypot": (lambda y, a, b: _times(a, 1 / y), lambda y, a, b: _times(b, 1 / y)),
    "arctan2": (lambda y, a, b: b / _hypot(a, b) / _hypot(a, b), lambda y, a, b: -a / _hypot(a, b) / _hypot(a, b)),
    "logaddexp": (lambda y, a, b: _logistic(a - b), lambda y, a, b: _logistic(b - a)),
    "copysign": (lambda y, a, b: UFUNCS["sign"](a) * UFUNCS["sign"](y), lambda y, a, b: 0),
    "sqrt": (lambda y, a: 0.5 / abs(y),),
    "cbrt": (lambda y, a: 1 / (3 * y * y),),
    "fabs": (lambda y, a: UFUNCS["sign"](a),),
    "exp": (lambda y, a: y,),
    "exp2": (lambda y, a: y * math.log(2),),
    "expm1": (lambda y, a: _exp(a),),
    "log": (lambda y, a: 1 / a,),
    "log2": (lambda y, a: 1 / math.log(2) / a,),
    "log10": (lambda y, a: 1 / math.log(10) / a,),
    "log1p": (lambda y, a: 1 / (1 + a),),
    "sin": (lambda y, a: UFUNCS["cos"](a),),
    "cos": (lambda y, a: -UFUNCS["sin"](a),),
    "tan": (lambda y, a: 1 + y * y,),
    "sinh": (lambda y, a: UFUNCS["cosh"](a),),
    "cosh": (lambda y, a: UFUNCS["sinh"](a),),
    "tanh": (lambda y, a: UFUNCS["cosh"](a) ** -2,),
    "arcsin": (lambda y, a: 1 / _sqrt((1 - a) * (1 + a)),),
    "arccos": (lambda y, a: -1 / _sqrt((1 - a) * (1 + a)),),
    "arctan": (lambda y, a: 1 / (1 + a * a),),
    "arcsinh": (lambda y, a: 1 / _hypot(a, 1),),
    "arccosh": (lambda y, a: 1 / _sqrt(a - 1) / _sqrt(a + 1),),
    "arctanh": (lambda y, a: 1 / ((1 - a) * (1 + a)),),
    "erf": (lambda y, a: 2 / _ROOT_PI * _exp(-a * a),),
    "erfc": (lambda y, a: -2 / _ROOT_PI * _exp(-a * a),),
    "erfcx": (lambda y, a: select(a < 1e3, 2 * a * y - 2 / _ROOT_PI, (1.5 * a**-4 - a**-2) / _ROOT_PI),),
    "erfinv": (lambda y, a: _ROOT_PI / 2 * _exp(y * y),),
    "ndtr": (lambda y, a: _exp(-a * a / 2) / _ROOT_2PI,),
    "log_ndtr": (lambda y, a: 2 / _ROOT_2PI / UFUNCS["erfcx"](-a / math.sqrt(2)),),
    "ndtri": (lambda y, a: _ROOT_2PI * _exp(y * y / 2),),
    "expit": (lambda y, a: y * _logistic(-a),),
    "log_expit": (lambda y, a: _logistic(-a),),
    "logit": (lambda y, a: 1 / (a * (1 - a)),),
    "gamma": (lambda y, a: y * UFUNCS["psi"](a),),
    "gammaln": (lambda y, a: UFUNCS["psi"](a),),
    "psi": (lambda y, a: _trigamma(a),),
}
_FLAT = (*TESTS, "sign", "floor", "ceil", "trunc", "rint", "floor_divide", "index")


def _logistic(a: Any) -> Any:
    return 1 / (1 + _exp(-a))


def differentiate(tape: Tape, jacobians: Sequence[Sequence[str]]) -> tuple[Tape, list[Pattern]]:
    """A tape with one output for each (output, input) pair: the non-zeros of that Jacobian. And where they lie.

    (output, input, input) is the Hessian of a single number. The new tape's constants begin with the old one's.
    """
    return (_differentiated if len(tape.steps) > _LONGEST_REMEMBERED else _remembered)(
        tape, tuple(map(tuple, jacobians))
    )


def _differentiated(tape: Tape, jacobians: Sequence[Sequence[str]]) -> tuple[Tape, list[Pattern]]:
    builder = Builder(tape.inputs, tape.constants)
    moved = builder.copy(tape)
    known: dict[str, dict[int, Slopes]] = {name: {} for name in tape.inputs}
    outputs, patterns = {}, []
    for number, (output, *inputs) in enumerate(jacobians):
        height, entries = 1, [(0, row, moved[step]) for row, step in enumerate(tape.outputs[output])]
        for order, name in enumerate(inputs):
            slopes = _slopes(builder, [step for _, _, step in entries], list(tape.inputs).index(name), known[name])
            entries = sorted(
                (element, column * height + row, slope)
                for column, row, step in entries
                for element, slope in slopes[step].items()
            )
            height = len(tape.outputs[output]) * math.prod(tape.inputs[earlier] for earlier in inputs[:order])
        columns, rows, steps = np.array(entries, dtype=np.int64).reshape(-1, 3).T
        outputs[f"slopes{number}"] = steps.tolist()
        patterns.append((rows.copy(), columns.copy()))
    return builder.tape(outputs), patterns


_remembered = by_structure(_differentiated)


def jacobian(tape: Tape, output: str, by: str, /, **inputs: ArrayLike) -> FloatArray:
    """The slopes of an output by an input, (q, outputs, inputs), at rows of inputs as for `Tape.evaluate`."""
    slopes, [(rows, columns)] = differentiate(tape, [(output, by)])
    values = slopes.evaluate(**inputs)["slopes0"]
    dense = np.zeros((len(values), len(tape.outputs[output]), tape.inputs[by]))
    dense[:, rows, columns] = values
    return dense


def slopes_of(value: Any, by: str, builder: Builder) -> list[Traced]:
    """Of a number that is being traced, by each element of an input."""
    step = step_of(builder, value)
    found = _slopes(builder, [step], list(builder.sizes).index(by), {})[step]
    return [Traced(builder, found.get(element, ZERO)) for element in range(builder.sizes[by])]


def _slopes(builder: Builder, wanted: list[int], group: int, known: dict[int, Slopes]) -> dict[int, Slopes]:
    """Add the slopes of the wanted steps, and of all that they need, to `known`."""
    needed, waiting = set(), list(wanted)
    while waiting:
        step = waiting.pop()
        if step not in needed and step not in known:
            needed.add(step)
            op, a, b = builder.steps[step]
            waiting += () if op in LEAVES else (a, b)
    for step in sorted(needed):
        op, a, b = builder.steps[step]
        if op in LEAVES:
            known[step] = {b: ONE} if (op, a) == ("input", group) else {}
        elif op in _FLAT or not (known[a] or known[b]):
            known[step] = {}
        else:
            known[step] = _step_slopes(builder, step, known[a], known[b])
    return known


def _step_slopes(builder: Builder, step: int, by_a: Slopes, by_b: Slopes) -> Slopes:
    op, a, b = builder.steps[step]

    def scaled(how: str, factor: int, slopes: Slopes) -> Slopes:
        return {element: new for element, old in slopes.items() if (new := builder.combine(how, factor, old)) != ZERO}

    def plus(first: Slopes, second: Slopes) -> Slopes:
        both = {
            element: builder.combine("add", first[element], second[element]) for element in second if element in first
        }
        return first | second | both

    if op == "add":
        return plus(by_a, by_b)
    if op in ("subtract", "negative"):
        negated = {element: builder.combine("negative", old, old) for element, old in by_b.items()}
        return negated if op == "negative" else plus(by_a, negated)
    if op in ("multiply", "absorbing_multiply"):
        # A parameter has no zero or infinity to absorb, and the plain product is faster.
        how = (
            "multiply" if {builder.steps[a][0], builder.steps[b][0]} & {"constant", "integer"} else "absorbing_multiply"
        )
        return plus(scaled(how, b, by_a), scaled(how, a, by_b))
    if op in ("only_if", "branch"):
        return scaled("only_if", a, by_b)
    if op in ("maximum", "minimum"):
        second = builder.combine("less", *((a, b) if op == "maximum" else (b, a)))
        return plus(
            scaled("only_if", builder.combine("logical_not", second, second), by_a), scaled("only_if", second, by_b)
        )
    total: Slopes = {}
    operands = [Traced(builder, i) for i in (step, a, b)[: 1 + len(_PARTIALS[op])]]
    for partial, slopes in zip(_PARTIALS[op], (by_a, by_b), strict=False):
        if slopes:
            total = plus(total, scaled("absorbing_multiply", step_of(builder, partial(*operands)), slopes))
    return total
