"""Work out a MATLAB expression."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from lark import Token

from sparsegrid.solvers.dynare.language.parsing import is_name, is_rule, number
from sparsegrid.solvers.dynare.matlab import values as mv
from sparsegrid.solvers.dynare.matlab.functions import FUNCTIONS, WITHOUT_ARGUMENTS
from sparsegrid.solvers.dynare.matlab.searches import SEARCHES
from sparsegrid.solvers.dynare.matlab.values import Failure, Missing, Row, Unavailable
from sparsegrid.solvers.messages import ModelError

MOST_STEPS = 300_000  # operations, over the file and all that it calls


class OutOfSteps(Exception):
    """The budget of steps is spent."""


class Scope:
    """The variables of a script, or of one call of a function. A `pinned` one keeps its value when it is assigned."""

    def __init__(self, shared: dict[str, Any], own: Mapping[str, Any], pinned: Mapping[str, float] | None = None):
        self.shared, self.own, self.pinned = shared, dict(own), pinned or {}
        self.globals: set[str] = set()
        self.functions: Mapping[str, Any] = {}  # those that only this file sees

    def get(self, name: str) -> Any:
        return (self.shared if name in self.globals else self.own).get(name)

    def set(self, name: str, value: Any) -> None:
        (self.shared if name in self.globals else self.own)[str(name)] = self.pinned.get(name, value)

    def copy(self, further: Mapping[str, Any]) -> Scope:
        scope = Scope(self.shared, self.own | dict(further))
        scope.globals, scope.functions = self.globals - set(further), self.functions
        return scope


@contextmanager
def attempting() -> Iterator[None]:
    """What would be an error in MATLAB, or is beyond us, is unavailable."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ModelError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError):
        raise Unavailable("it is not plain arithmetic") from None


class Evaluator:
    def __init__(self, find_function: Callable[[str, Scope], Callable[..., Any] | None]) -> None:
        """`find_function` looks up the user's own functions, and those that need the interpreter."""
        self._find_function = find_function
        self.knows_every_name = True  # until a skipped statement may have set some
        self._steps = 0
        self._ends: list[int] = []  # what `end` means in the indices that are being read

    def spend(self, steps: int = 1) -> None:
        self._steps += steps
        if self._steps > MOST_STEPS:
            raise OutOfSteps

    def value(self, tree: Any, scope: Scope) -> Any:
        value = self.values(tree, scope)[0]
        if isinstance(value, Missing):
            raise Unavailable(value.reason)
        return value

    def values(self, tree: Any, scope: Scope, count: int = 1) -> tuple[Any, ...]:
        """All that an expression returns, of which `count` are wanted."""
        self.spend()
        head, *arguments = tree.children if is_rule(tree, "call") else [tree]
        if is_name(head) and scope.get(head) is None:
            if head == "end" and self._ends:
                return (float(self._ends[-1]),)
            result = self._call(str(head), self.listed(arguments, scope), scope)
            if head == "size" and count > 1:
                result = tuple(result)
        elif is_rule(tree, "call", "cell"):
            target = self.value(tree.children[0], scope)
            if callable(target):
                result = target(*self.listed(arguments, scope))
            elif tree.data == "cell" and isinstance(target, list):
                result = tuple(mv.cells_at(target, self.indices(target, tree.children[1:], scope)))
            elif tree.data == "cell":
                raise Unavailable("only cells take an index in braces")
            else:
                result = mv.pick(target, self.indices(target, arguments, scope))
        else:
            result = self._single(tree, scope)
        found = tuple(map(mv.tidy, result if isinstance(result, tuple) else (result,)))
        for value in (value for value in found if not isinstance(value, float)):
            self.spend(5 + mv.limit(math.prod(mv.shape(value))) // 200)
        return found

    def listed(self, trees: list[Any], scope: Scope) -> list[Any]:
        """Arguments or elements, of which `c{:}` gives several."""
        found = (self.values(tree, scope)[: None if is_rule(tree, "cell") else 1] for tree in trees)
        return [_first((value,)) for values in found for value in values]

    def indices(self, target: Any, trees: list[Any], scope: Scope) -> list[Any]:
        found, size = [], mv.shape(target)
        for axis, tree in enumerate(trees):
            self._ends.append(math.prod(size) if len(trees) == 1 else (*size, 1)[min(axis, 2)])
            try:
                found.append(self.value(tree, scope))
            finally:
                self._ends.pop()
        return found

    def field_name(self, tree: Any, scope: Scope) -> str:
        return tree[1:] if isinstance(tree, Token) and tree.type == "FIELD" else str(self.value(tree, scope))

    def _call(self, name: str, arguments: list[Any], scope: Scope) -> Any:
        self.spend(
            5
            + sum(max(mv.shape(each)) ** 3 // 50_000 for each in arguments if name in ("inv", "chol", "norm", "rcond"))
        )
        if (own := self._find_function(name, scope)) is None and name in (*SEARCHES, "feval"):
            self.spend(0 if name == "feval" else 200 + math.prod(mv.shape(arguments[1])) ** 2)
            function = arguments[0] if callable(arguments[0]) else self._function(arguments[0], scope)
            if name == "feval":
                return function(*arguments[1:])
            return SEARCHES[name](lambda *values: _first(function(*values)), *arguments[1:])
        may_exist = arguments or name in WITHOUT_ARGUMENTS or name.endswith("_") or not self.knows_every_name
        return (own or self._function(name, scope, Unavailable if may_exist else Failure))(*arguments)

    def _function(self, name: str, scope: Scope, error: type[Unavailable] = Unavailable) -> Callable[..., Any]:
        """The user's own function wins over MATLAB's."""
        if (function := self._find_function(name, scope) or FUNCTIONS.get(name) or FUNCTIONS.get(name.lower())) is None:
            raise error(f"`{name[:60]}` is not defined, or is a function that we do not know")
        return function

    def _single(self, tree: Any, scope: Scope) -> Any:
        if isinstance(tree, Token):
            if tree.type == "STRING":
                return tree[1:-1].replace("''", "'")
            return number(tree) if tree.type == "NUMBER" else scope.get(tree)
        parts = tree.children
        match tree.data:
            case "chain":
                value = self.value(parts[0], scope)
                for sign, part in zip(parts[1::2], parts[2::2], strict=True):
                    value = mv.operate(str(sign), value, self.value(part, scope))
                    last = part.children[-1] if is_rule(part, "unary") else part
                    if sign[-1] == "^" and is_rule(last, "transpose") and not isinstance(value, float):
                        raise Unavailable("`a^b'` needs brackets round what is transposed")
                    self.spend(0 if isinstance(value, float) else value.size * max(value.shape) // 20_000)
                return value
            case "unary":
                value = self.value(parts[1], scope)
                return mv.operate(str(parts[0]), 0.0, value) if parts[0] in "+-" else mv.operate("==", value, 0.0)
            case "either" | "both":
                truths = (bool(mv.matrix(mv.known(self.value(part, scope))).item()) for part in parts)
                return any(truths) if tree.data == "either" else all(truths)
            case "range":
                first, *step, last = (float(self.value(part, scope)) for part in parts)
                count = mv.limit(max((last - first) / (step or [1.0])[0] + 1 + 1e-10, 0))
                return first + (step or [1.0])[0] * np.arange(count)
            case "field":
                name = self.field_name(parts[1], scope)
                if (value := self.value(parts[0], scope).get(name)) is None:
                    raise Unavailable(f"the field `{name[:60]}` is not known here")
                return value
            case "transpose":
                value = self.value(parts[0], scope)
                if isinstance(value, list):
                    return list(value) if isinstance(value, Row) else Row(value)
                return mv.matrix(value).T
            case "matrix" | "cells":
                rows = [self.listed(row.children, scope) for row in parts]
                if tree.data == "cells":
                    return mv.concatenate([[Row(row)] for row in rows]) if any(rows) else Row()
                return mv.concatenate(rows)
            case "function":
                frozen, names = scope.copy({}), [str(name) for name in parts[:-1]]
                return lambda *given: self.value(parts[-1], frozen.copy(dict(zip(names, given, strict=True))))
            case "handle":
                return self._function(str(parts[0]), scope)
        return mv.EVERYTHING


def _first(result: Any) -> Any:
    result = result[0] if isinstance(result, tuple) else result
    if isinstance(result, Missing):
        raise Unavailable(result.reason)
    return mv.tidy(result)
