"""Evaluate the expressions of the macro processor: booleans, reals, strings, tuples and arrays."""

import math
import operator
from collections import ChainMap
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from lark import Token

from sparsegrid.solvers.dynare.language.parsing import is_name, is_rule, number
from sparsegrid.solvers.messages import unknown_name

MOST_STEPS = 1_000_000  # lines, turns of loops, operations and elements made, over the whole file

Scope = MutableMapping[str, Any]


@dataclass(frozen=True)
class MacroFunction:
    formals: list[str]
    body: Any


class MacroValues:
    """Raises ValueError, TypeError or ArithmeticError on a bad expression; the caller adds the place."""

    def __init__(self) -> None:
        self.used: set[str] = set()  # the names that were read or tested
        self._steps = 0

    def spend(self, steps: float) -> None:
        if not self._steps + steps <= MOST_STEPS:
            raise ValueError(f"the macros take more than the limit of {MOST_STEPS:,} steps")
        self._steps += int(steps)

    def evaluate(self, tree: Any, scope: Scope) -> Any:
        self.spend(1)
        if isinstance(tree, Token):
            return self._token(tree, scope)
        parts = tree.children
        match tree.data:
            case "either":
                return any(truth(self.evaluate(part, scope)) for part in parts)
            case "both":
                return all(truth(self.evaluate(part, scope)) for part in parts)
            case "chain":
                value = self.evaluate(parts[0], scope)
                for sign, part in zip(parts[1::2], parts[2::2], strict=True):
                    value = self._counted(self._binary(str(sign), value, self.evaluate(part, scope)))
                return value
            case "unary":
                return _UNARY[parts[0].strip("() \t")](self.evaluate(parts[1], scope))
            case "call":
                return self._call(str(parts[0]), parts[1:], scope)
            case "comprehension":
                return self._counted([self.evaluate(parts[0], scope) for _ in self.turns(parts[1].children, scope)])
            case "selection" if is_rule(parts[0], "member"):
                return list(self.turns([*parts[0].children, parts[1]], scope))
        values = [self.evaluate(part, scope) for part in parts]
        match tree.data:
            case "member":
                self.spend(len(values[1]) // 20)
                return _among(*values)
            case "range":
                first, last, step = _reals(values[0], values[-1], values[1] if len(values) == 3 else 1.0)
                found = []
                while step and (first <= last if step > 0 else first >= last):  # Dynare adds, so 0:0.1:0.3 ends at 0.2
                    self.spend(1)
                    found.append(first)
                    first += step
                return found
            case "item":
                indices = [index for each in values[1:] for index in _UNARY["array"](each)]
                chosen = self._counted([_item(values[0], index) for index in _reals(*indices)])
                return "".join(chosen) if isinstance(values[0], str) else chosen[0] if len(chosen) == 1 else chosen
            case "tuple" | "array":
                return self._counted(tuple(values) if tree.data == "tuple" else values)
        raise ValueError("`when` must follow `NAME in ARRAY`")

    def turns(self, loop: list[Any], scope: Scope) -> Iterator[Any]:
        """Bind the loop's names in `scope` to each element that meets the condition."""
        targets, array, condition = loop
        if not isinstance(elements := self.evaluate(array, scope), list):
            raise ValueError("a loop needs an array, as in `i in 1:3`")
        for element in elements:
            self.spend(1)
            bind(targets, element, scope)
            if condition is None or truth(self.evaluate(condition, scope)):
                yield element

    def _counted(self, value: Any) -> Any:
        if isinstance(value, str):
            self.spend(len(value) // 4)
        elif isinstance(value, list | tuple):
            self.spend(len(value))
            for element in value:
                self._counted(element)
        return value

    def _token(self, token: Token, scope: Scope) -> Any:
        if token.type != "NAME":
            return number(token) if token.type == "NUMBER" else token[1:-1]
        if token.lower() in ("true", "false"):
            return token.lower() == "true"
        if token not in scope:
            raise ValueError(f"{unknown_name('macro variable', str(token), scope)} (--define {token}=VALUE gives one)")
        self.used.add(str(token))
        return scope[token]

    def _call(self, name: str, arguments: list[Any], scope: Scope) -> Any:
        if name == "defined" and len(arguments) == 1 and is_name(arguments[0]):
            self.used.add(str(arguments[0]))
            return arguments[0] in scope
        if isinstance(function := scope.get(name), MacroFunction):
            if len(arguments) != len(function.formals):
                raise ValueError(f"{name} takes {len(function.formals)} argument(s), not {len(arguments)}")
            inner = ChainMap({}, scope)
            for formal, argument in zip(function.formals, arguments, strict=True):
                inner[formal] = self.evaluate(argument, inner)  # in Dynare, an argument sees those before it
            return self.evaluate(function.body, inner)
        values, name = [self.evaluate(argument, scope) for argument in arguments], name.lower()
        if name not in _FUNCTIONS:
            raise ValueError(unknown_name("macro function", name, _FUNCTIONS))
        result = _FUNCTIONS[name](*(values if name.startswith(("is", "length", "sum")) else _reals(*values)))
        return result if isinstance(result, bool) else float(result)

    def _binary(self, sign: str, a: Any, b: Any) -> Any:
        if isinstance(a, list) and sign == "^":
            result = a
            for _ in range(int(b) - 1):
                result = self._binary("*", result, a)
            return result
        if isinstance(a, list) and isinstance(b, list) and sign in ("*", "-", "|", "&"):
            self.spend(1 + len(a) * len(b) // (1 if sign == "*" else 20))
            if sign == "*":
                return [_UNARY["tuple"](x) + _UNARY["tuple"](y) for x, y in product(a, b)]
            if sign == "|":
                return a + [y for at, y in enumerate(b) if not _among(y, a + b[:at])]
            return [y for y in b if _among(y, a)] if sign == "&" else [x for x in a if not _among(x, b)]
        if sign in ("==", "!="):
            return _among(a, [b]) == (sign == "==")
        takes = {float: "+-*/^<=>=", str: "+<=>=", list: "+"}.get(type(a), "")
        if type(a) is not type(b) or sign not in takes:
            raise ValueError(f"`{sign}` cannot join {shown(a)[:30]!r} and {shown(b)[:30]!r}")
        return _BINARY[sign](a, b)


def bind(targets: Any, element: Any, scope: Scope) -> None:
    """Give a loop's names their values. As in Dynare, they keep them after the loop."""
    names = [targets] if isinstance(targets, Token) else targets.children
    if not all(map(is_name, names)) or (names[1:] and not (isinstance(element, tuple) and len(element) == len(names))):
        raise ValueError(f"the loop's names do not fit the element {shown(element)[:30]}")
    scope.update(zip(map(str, names), element if names[1:] else [element], strict=True))


def _among(value: Any, values: Any) -> bool:
    """Values of two types are never equal: `true` is not 1."""
    if not isinstance(values, list | tuple):
        raise ValueError("`in` needs an array or a tuple")
    return any(value == other and _types(value) == _types(other) for other in values)


def _types(value: Any) -> Any:
    return list(map(_types, value)) if isinstance(value, list | tuple) else type(value)


def _reals(*values: Any) -> tuple[float, ...]:
    for value in (value for value in values if not isinstance(value, float)):
        raise ValueError(f"a number is needed, not {shown(value)[:30]!r}")
    return values


def truth(value: Any) -> bool:
    if not isinstance(value, bool | float):
        raise ValueError(f"a condition must be a number, true or false, not {shown(value)[:30]!r}")
    return bool(value)


def shown(value: Any) -> str:
    """A value as `@{...}` writes it."""
    if isinstance(value, list | tuple):
        return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(map(shown, value)))
    return (
        str(value).lower() if isinstance(value, bool) else f"{value:.15g}" if isinstance(value, float) else str(value)
    )


def _item(values: Any, index: float) -> Any:
    if index != int(index) or not 1 <= index <= len(values):
        raise ValueError(f"the index {shown(index)} is not among 1 to {len(values)}")
    return values[int(index) - 1]


def _single(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def _as_bool(value: Any) -> bool:
    if isinstance(value, str):
        return value.lower() == "true" or (value.lower() != "false" and bool(float(value)))
    return truth(value)


def _is(kind: type) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, kind)


def _normal(x: float, mean: float = 0.0, std: float = 1.0) -> tuple[float, float]:
    z = (x - mean) / std
    return math.exp(-z * z / 2) / std / math.sqrt(2 * math.pi), math.erfc(-z / math.sqrt(2)) / 2


_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow},
    **{"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge},
}
_UNARY: dict[str, Callable[[Any], Any]] = {
    "+": lambda value: _reals(value)[0],
    "-": lambda value: -_reals(value)[0],
    "!": lambda value: not truth(value),
    "bool": lambda value: _as_bool(_single(value)),
    "real": lambda value: float(_single(value)),
    "string": shown,
    "tuple": lambda value: tuple(value) if isinstance(value, list | tuple) else (value,),
    "array": lambda value: list(value) if isinstance(value, list | tuple) else [value],
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "cbrt")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "erf", "erfc")},
    **{"gamma": math.gamma, "lgamma": math.lgamma, "ln": math.log, "mod": math.fmod},
    **{"abs": abs, "min": min, "max": max, "sum": lambda values: sum(_reals(*values)), "length": len},
    **{"isboolean": _is(bool), "isreal": _is(float), "isstring": _is(str), "istuple": _is(tuple), "isarray": _is(list)},
    "isempty": lambda value: len(value) == 0,
    "sign": lambda value: (value > 0) - (value < 0),
    "round": lambda value: math.copysign(math.floor(abs(value) + 0.5), value),
    "normpdf": lambda *values: _normal(*values)[0],
    "normcdf": lambda *values: _normal(*values)[1],
}
