"""Evaluate the expressions of the macro processor: booleans, reals, strings, tuples and arrays."""

import math
import operator
from collections import ChainMap
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass
from itertools import product
from typing import Any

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
                inner = ChainMap({}, scope)
                return self._counted([self.evaluate(parts[0], inner) for _ in self.turns(parts[1].children, inner)])
            case "selection" if is_rule(parts[0], "member"):
                return list(self.turns([*parts[0].children, parts[1]], ChainMap({}, scope)))
        values = [self.evaluate(part, scope) for part in parts]
        match tree.data:
            case "member":
                self.spend(len(values[1]) // 20)
                return values[0] in values[1]
            case "range":
                first, last, step = values[0], values[-1], values[1] if len(values) == 3 else 1.0
                self.spend(count := max(math.floor((last - first) / step + 1e-10) + 1, 0))
                return [first + step * index for index in range(count)]
            case "item":
                return self._counted(_item(values[0], values[1] if len(values) == 2 else values[1:]))
            case "tuple" | "array":
                return self._counted(tuple(values) if tree.data == "tuple" else values)
        raise ValueError("`when` must follow `NAME in ARRAY`")

    def turns(self, loop: list[Any], scope: Scope) -> Iterator[Any]:
        """Bind the loop's names in `scope` to each element that meets the condition."""
        targets, array, condition = loop
        names = [targets] if isinstance(targets, Token) else targets.children
        elements = self.evaluate(array, scope)
        if not isinstance(elements, list) or not all(map(is_name, names)):
            raise ValueError("a loop needs names and an array, as in `i in 1:3`")
        for element in elements:
            self.spend(1)
            if len(names) > 1 and not (isinstance(element, tuple) and len(element) == len(names)):
                raise ValueError(f"the loop has {len(names)} names, but the element is {shown(element)}")
            scope.update(zip(map(str, names), element if len(names) > 1 else [element], strict=True))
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
        values = [self.evaluate(argument, scope) for argument in arguments]
        if isinstance(function := scope.get(name), MacroFunction):
            if len(values) != len(function.formals):
                raise ValueError(f"{name} takes {len(function.formals)} argument(s), not {len(values)}")
            return self.evaluate(function.body, ChainMap(dict(zip(function.formals, values, strict=True)), scope))
        if name not in _FUNCTIONS:
            raise ValueError(unknown_name("macro function", name, _FUNCTIONS))
        result = _FUNCTIONS[name](*values)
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
            return a + [y for y in b if y not in a] if sign == "|" else [x for x in a if (x in b) == (sign == "&")]
        reals = isinstance(a, float | bool) and isinstance(b, float | bool)
        if sign not in _BINARY or not (reals or sign in ("==", "!=") or (type(a) is type(b) and sign not in "-*/^")):
            raise ValueError(f"`{sign}` cannot join {shown(a)[:30]!r} and {shown(b)[:30]!r}")
        return _BINARY[sign](*((float(a), float(b)) if reals else (a, b)))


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


def _item(values: Any, index: Any) -> Any:
    if isinstance(index, list):
        chosen = [_item(values, one) for one in index]
        return "".join(chosen) if isinstance(values, str) else chosen
    if index != int(index) or not 1 <= index <= len(values):
        raise ValueError(f"the index {shown(index)} is not among 1 to {len(values)}")
    return values[int(index) - 1]


def _single(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def _is(kind: type) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, kind)


def _normal(x: float, mean: float = 0.0, std: float = 1.0) -> tuple[float, float]:
    z = (x - mean) / std
    return math.exp(-z * z / 2) / std / math.sqrt(2 * math.pi), math.erfc(-z / math.sqrt(2)) / 2


_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow},
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge},
}
_UNARY: dict[str, Callable[[Any], Any]] = {
    "+": lambda value: 0.0 + value,
    "-": lambda value: 0.0 - value,
    "!": lambda value: not truth(value),
    "bool": lambda value: value.lower() not in ("false", "0") if isinstance(value, str) else truth(_single(value)),
    "real": lambda value: float(_single(value)),
    "string": shown,
    "tuple": lambda value: tuple(value) if isinstance(value, list | tuple) else (value,),
    "array": lambda value: list(value) if isinstance(value, list | tuple) else [value],
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "cbrt", "floor", "ceil", "trunc")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "erf", "erfc")},
    **{"gamma": math.gamma, "lgamma": math.lgamma, "ln": math.log, "mod": math.fmod},
    **{"abs": abs, "min": min, "max": max, "sum": sum, "length": len},
    **{"isboolean": _is(bool), "isreal": _is(float), "isstring": _is(str), "istuple": _is(tuple), "isarray": _is(list)},
    "isempty": lambda value: len(value) == 0,
    "sign": lambda value: (value > 0) - (value < 0),
    "round": lambda value: math.copysign(math.floor(abs(value) + 0.5), value),
    "normpdf": lambda *values: _normal(*values)[0],
    "normcdf": lambda *values: _normal(*values)[1],
}
