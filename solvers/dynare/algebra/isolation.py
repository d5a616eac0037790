"""Solve one equation for one variable, by algebra."""

import math
from collections.abc import Mapping

from sparsegrid.solvers.dynare.algebra.slopes import value_at
from sparsegrid.solvers.dynare.expressions import ONE, ZERO, Dated, Node, apply, number, substitute, walk
from sparsegrid.solvers.dynare.language.equations import Equation

_INVERSES = {"exp": "log", "log": "exp", "negative": "negative"}


def isolate(equation: Equation, name: str, steady: Mapping[str, float], holds: bool = True) -> Node | None:
    """Today's value of a variable in terms of the rest, if a formula gives it.

    If the equation `holds` at the steady state, the formula must be right there.
    """
    target = Dated(name)
    inside, value = equation.left, equation.right
    if equation.bounded is not None or target not in equation.residual.dated:
        return None
    if target in value.dated:
        inside, value = (equation.residual, ZERO) if target in inside.dated else (value, inside)
    while inside.op != "variable":
        if sum(target in arg.dated for arg in inside.args) > 1:
            if (slope := _constant_slope(inside, target)) is None:
                return None
            value = (value - substitute(inside, lambda dated: ZERO if dated == target else None)) / slope
            if not abs(value_at(slope, steady)) > 1e-12:
                return None
            break
        if (step := _undo(inside, target in inside.args[0].dated, value, steady)) is None:
            return None
        inside, value = step
    is_right = math.isclose(value_at(value, steady), steady[name], rel_tol=1e-5, abs_tol=1e-7)
    return value if is_right or not holds else None


def is_written_for(equation: Equation, name: str) -> bool:
    """Whether the variable stands alone on the left, as in `y = ...` or `log(y) = ...`."""
    return equation.left.dated == {Dated(name)}


def _undo(node: Node, first: bool, value: Node, steady: Mapping[str, float]) -> tuple[Node, Node] | None:
    """From `node = value`, the operand that holds the variable, and what it equals."""
    inside, other = node.args[0 if first else -1], node.args[-1 if first else 0]
    if node.op in ("multiply", "divide", "power") and value_at(other, steady) == 0:
        return None
    match node.op:
        case "add":
            return inside, value - other
        case "subtract":
            return inside, value + other if first else other - value
        case "multiply":
            return (inside, value / other) if value is not ZERO else None  # or else the other factor may be the 0
        case "divide":
            return inside, value * other if first else other / value
        case "power" if not first:
            return inside, apply("log", value) / apply("log", other)
        case "power" if value_at(inside, steady) > 1e-9 and not _is_even(other):
            return inside, value ** (ONE / other)
        case "sqrt":
            return inside, value * value
    return (inside, apply(_INVERSES[node.op], value)) if node.op in _INVERSES else None


def _is_even(exponent: Node) -> bool:
    """Such a power has two roots, and the base may change its sign."""
    return exponent.op == "number" and exponent.value > 0 and exponent.value % 2 == 0


def _constant_slope(root: Node, target: Dated) -> Node | None:
    """The slope of an expression that is linear in the target."""
    slopes: dict[Node, Node] = {}
    for node in walk([root]):
        if target not in node.dated or not node.args:
            slopes[node] = number(target in node.dated)
            continue
        a, b = node.args[0], node.args[-1]
        if node.op in ("add", "subtract", "negative"):
            slopes[node] = apply(node.op, *(slopes[arg] for arg in node.args))
        elif node.op in ("multiply", "divide") and target not in b.dated:
            slopes[node] = apply(node.op, slopes[a], b)
        elif node.op == "multiply" and target not in a.dated:
            slopes[node] = a * slopes[b]
        else:
            return None
    return slopes[root]
