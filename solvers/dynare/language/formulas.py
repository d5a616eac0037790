"""Turn a parsed formula of the model block into an expression."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

from lark import Token

from sparsegrid.solvers.dynare import expressions as ex
from sparsegrid.solvers.dynare.expressions import ONE, ZERO, Node, apply
from sparsegrid.solvers.dynare.language.parsing import is_name, is_rule, number, position
from sparsegrid.solvers.dynare.language.source import Piece
from sparsegrid.solvers.messages import unknown_name

MOST_PERIODS = 200  # of a lead or a lag

_OPERATORS = {
    **{"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power", "==": "equal", "!=": "not_equal"},
    **{"<": "less", ">": "greater", "<=": "less_equal", ">=": "greater_equal"},
    **{".*": "multiply", "./": "divide", ".^": "power"},  # as in `1./x`
}
_RENAMED = {
    **{name: name for name in ("exp", "log", "log10", "sqrt", "cbrt", "sign", "erf", "erfc")},
    **{name + h: name + h for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{f"a{name}{h}": f"arc{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{"ln": "log", "abs": "fabs", "steady_state": "steady"},
}


def _normpdf(x: Node, mean: Node = ZERO, std: Node = ONE) -> Node:
    z = (x - mean) / std
    return apply("exp", ex.number(-0.5) * z * z) / (std * ex.number(math.sqrt(2 * math.pi)))


def _joined(op: str, a: Node, b: Node) -> Node:
    """Dynare computes with complex numbers, so log(a) - log(b) is real if both are negative."""
    if op == "subtract" and a.op == b.op == "log":
        return apply("log", a.args[0] / b.args[0])
    return apply(op, a, b)


# Each function, with the numbers of arguments that it takes.
_FUNCTIONS: dict[str, tuple[tuple[int, ...], Callable[..., Node]]] = {
    **{name: ((1,), lambda x, op=op: apply(op, x)) for name, op in _RENAMED.items()},
    "max": ((2,), lambda a, b: apply("maximum", b, a)),  # at a tie, Dynare takes the slope of b, and we of the first
    "min": ((2,), lambda a, b: apply("minimum", b, a)),
    "logncdf": ((1, 3), lambda x, mean=ZERO, std=ONE: apply("ndtr", (apply("log", x) - mean) / std)),
    "normcdf": ((1, 3), lambda x, mean=ZERO, std=ONE: apply("ndtr", (x - mean) / std)),
    "normpdf": ((1, 3), _normpdf),
    "diff": ((1,), lambda x: _joined("subtract", x, ex.shift(x, -1))),
}


class Formulas:
    def __init__(self, names: dict[str, Node], expectation: Callable[[Node, int, Piece], Node]) -> None:
        """`names` gives what each declared name stands for. `expectation` makes `EXPECTATION(date)(...)`."""
        self._names, self._expectation = names, expectation

    def read(self, tree: Any, piece: Piece) -> Node:
        if isinstance(tree, Token):
            if tree.type == "NUMBER" or (tree not in self._names and tree.lower() == "inf"):
                return ex.number(number(tree))
            if tree.type == "NAME" and tree in self._names:
                return self._names[tree]
            if tree.type == "NAME":
                raise piece.error(unknown_name("name", str(tree), self._names), position(tree))
        elif tree.data == "chain" and all(sign in _OPERATORS for sign in tree.children[1::2]):
            first, *operands = (self.read(part, piece) for part in tree.children[::2])
            steps = zip(tree.children[1::2], operands, strict=True)
            return reduce(lambda left, step: _joined(_OPERATORS[step[0]], left, step[1]), steps, first)
        elif tree.data == "unary" and tree.children[0] in "+-":
            operand = self.read(tree.children[1], piece)
            return -operand if tree.children[0] == "-" else operand
        elif tree.data == "call" and tree.children[0] == "adl" and "adl" not in self._names:
            return self._distributed_lag(tree.children[0], tree.children[1:], piece)
        elif tree.data == "call":
            return self._call(tree.children[0], tree.children[1:], piece)
        raise piece.error("syntax error: this is MATLAB, which a model block cannot hold", position(tree))

    def _call(self, head: Any, trees: list[Any], piece: Piece) -> Node:
        arguments = [self.read(tree, piece) for tree in trees]
        if not is_name(head):
            word, *dates = head.children if getattr(head, "data", "") == "call" else [""]
            if str(word).lower() != "expectation" or len(arguments) != 1:
                raise piece.error(
                    "syntax error: an operator is missing before a `(`", position(trees[0] if trees else head)
                )
            return self._expectation(
                arguments[0], self._periods([self.read(d, piece) for d in dates], word, piece), piece
            )
        if head in self._names:
            return ex.shift(self._names[head], self._periods(arguments, head, piece))
        if head.lower() not in _FUNCTIONS:
            message = unknown_name("variable or function", str(head), [*self._names, *_FUNCTIONS])
            raise piece.error(f"{message} (external functions are not run: write out the formula)", position(head))
        counts, function = _FUNCTIONS[head.lower()]
        if len(arguments) not in counts:
            raise piece.error(f"{head} takes {' or '.join(map(str, counts))} argument(s)", position(head))
        return function(*arguments)

    def _distributed_lag(self, head: Any, trees: list[Any], piece: Piece) -> Node:
        """`adl(x, 'c', [1 3])` is c_lag_1*x(-1) + c_lag_3*x(-3). One number n means the lags from 1 to n."""
        if len(trees) not in (2, 3) or getattr(trees[1], "type", "") != "STRING":
            raise piece.error("syntax error: write adl(x, 'name', [1 2])", position(head))
        given: Any = trees[2] if trees[2:] else Token("NUMBER", "1")
        parts = given.children[0].children if is_rule(given, "matrix") else [given]
        lags = [self._periods([self.read(part, piece)], head, piece) for part in parts]
        x, total = self.read(trees[0], piece), ZERO
        for lag in lags if is_rule(given, "matrix") else range(1, lags[0] + 1):
            total += self.read(head.update(value=f"{trees[1][1:-1]}_lag_{lag}"), piece) * ex.shift(x, -lag)
        return total

    def _periods(self, arguments: list[Node], name: Any, piece: Piece) -> int:
        if len(arguments) != 1 or arguments[0].op != "number" or not arguments[0].value.is_integer():
            raise piece.error(f"`{name}(...)` needs a whole number of periods; is a `*` missing?", position(name))
        if abs(arguments[0].value) > MOST_PERIODS:
            raise piece.error(f"this lead or lag is longer than the limit of {MOST_PERIODS} periods", position(name))
        return int(arguments[0].value)
