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
from sparsegrid.solvers.dynare.matlab.functions import FUNCTIONS, SOLVERS
from sparsegrid.solvers.dynare.matlab.values import Missing, Unavailable
from sparsegrid.solvers.messages import ModelError

MOST_STEPS = 300_000  # operations, over the file and all that it calls


class OutOfSteps(Exception):
    """The budget of steps is spent."""


class Scope:
    """The variables of a script, or of one call of a function. A `pinned` one keeps its value when it is assigned."""

    def __init__(self, shared: dict[str, Any], own: Mapping[str, Any], pinned: Mapping[str, float] | None = None):
        self.shared, self.own, self.pinned = shared, dict(own), pinned or {}
        self.globals = {"M_", "oo_", "options_"}

    def get(self, name: str) -> Any:
        return (self.shared if name in self.globals else self.own).get(name)

    def set(self, name: str, value: Any) -> None:
        (self.shared if name in self.globals else self.own)[str(name)] = self.pinned.get(name, value)

    def copy(self, further: Mapping[str, Any]) -> Scope:
        scope = Scope(self.shared, self.own | dict(further))
        scope.globals = self.globals - set(further)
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
    def __init__(self, find_function: Callable[[str], Callable[..., Any] | None]) -> None:
        """`find_function` looks up the user's own functions."""
        self._find_function = find_function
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
            result = self._call(str(head), [self.value(argument, scope) for argument in arguments], scope)
            if head == "size" and count > 1:
                result = tuple(result)
        elif is_rule(tree, "call", "cell"):
            target = self.value(tree.children[0], scope)
            indices = self.indices(target, tree.children[1:], scope)
            result = target(*indices) if callable(target) else mv.pick(target, indices)
        else:
            result = self._single(tree, scope)
        found = tuple(map(mv.tidy, result if isinstance(result, tuple) else (result,)))
        for value in (value for value in found if not isinstance(value, float)):
            self.spend(5 + mv.limit(math.prod(mv.shape(value))) // 200)
        return found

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
        self.spend(5 + sum(max(mv.shape(each)) ** 3 // 50_000 for each in arguments if name in ("inv", "chol", "norm")))
        if name == "exist" and arguments[0] != "OCTAVE_VERSION" and arguments[1:] not in ([], ["var"]):
            raise Unavailable("it asks whether a file exists")
        if name == "exist":
            return float(scope.get(arguments[0]) is not None)
        if name == "get_param_by_name":
            return mv.pick(scope.get("M_")["params"], [scope.get("M_")["param_names"].index(arguments[0]) + 1.0])
        if name in SOLVERS:
            self.spend(0 if name == "feval" else 200 + math.prod(mv.shape(arguments[1])) ** 2)
            function = arguments[0] if callable(arguments[0]) else self._function(arguments[0])
            return SOLVERS[name](lambda *values: _first(function(*values)), *arguments[1:])
        return self._function(name)(*arguments)

    def _function(self, name: str) -> Callable[..., Any]:
        if (function := FUNCTIONS.get(name) or self._find_function(name) or FUNCTIONS.get(name.lower())) is None:
            raise Unavailable(f"`{name[:60]}` is not defined, or is a function that we do not know")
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
                return value.T if isinstance(value, np.ndarray) else value
            case "matrix" | "cells":
                rows = [[self.value(part, scope) for part in row.children] for row in parts]
                return mv.concatenate(rows) if tree.data == "matrix" else [item for row in rows for item in row]
            case "function":
                frozen, names = scope.copy({}), [str(name) for name in parts[:-1]]
                return lambda *given: self.value(parts[-1], frozen.copy(dict(zip(names, given, strict=True))))
            case "handle":
                return self._function(str(parts[0]))
        return mv.EVERYTHING


def _first(result: Any) -> Any:
    result = result[0] if isinstance(result, tuple) else result
    if isinstance(result, Missing):
        raise Unavailable(result.reason)
    return mv.tidy(result)
