"""The expressions of a model block. Equal expressions are one object, so a shared part is worked on once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import special


class Dated(NamedTuple):
    """A variable or a shock, `lead` periods ahead: `k(-1)` is ("k", -1)."""

    name: str
    lead: int = 0

    def __str__(self) -> str:
        return f"{self.name}({self.lead:+d})" if self.lead else self.name

    def later(self, periods: int = 1) -> Dated:
        return Dated(self.name, self.lead + periods)


class Node:
    """`op` is "number", "parameter" or "variable", with a `value`; "steady"; or the name of a NumPy or SciPy ufunc."""

    __slots__ = ("__weakref__", "args", "dated", "op", "value")
    op: str
    args: tuple[Node, ...]
    value: Any
    dated: frozenset[Dated]  # the variables and shocks inside

    def __add__(self, other: Node) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Node) -> Node:
        return apply("subtract", self, other)

    def __mul__(self, other: Node) -> Node:
        return apply("multiply", self, other)

    def __truediv__(self, other: Node) -> Node:
        return apply("divide", self, other)

    def __pow__(self, other: Node) -> Node:
        return apply("power", self, other)

    def __neg__(self) -> Node:
        return apply("negative", self)

    @property
    def lead(self) -> int:
        """The furthest lead inside, or 0."""
        return max((dated.lead for dated in self.dated if dated.lead > 0), default=0)

    @property
    def names(self) -> set[str]:
        return {dated.name for dated in self.dated}


_NODES: WeakValueDictionary[tuple[str, tuple[Node, ...], Any], Node] = WeakValueDictionary()


def _node(op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
    if (node := _NODES.get((op, args, value))) is None:
        node = _NODES[op, args, value] = Node()
        node.op, node.args, node.value = op, args, value
        node.dated = frozenset([value] if op == "variable" else ()).union(*(arg.dated for arg in args))
    return node


def number(value: float) -> Node:
    return _node("number", value=float(value) + 0.0)


def parameter(name: str) -> Node:
    return _node("parameter", value=name)


def variable(name: str, lead: int = 0) -> Node:
    return _node("variable", value=Dated(name, lead))


ZERO, ONE = number(0), number(1)


def compute(op: str, *values: Any) -> Any:
    """An operation on floats or on traced values."""
    result = (getattr(np, op, None) or getattr(special, op))(*values)
    return float(result) if isinstance(result, np.generic) else result


def apply(op: str, *args: Node) -> Node:
    """An operation, simplified where an operand is 0 or 1: so `rho*z(-1)` holds no lag once rho is 0."""
    a, b = args[0], args[-1]
    if a.op == b.op == "number":
        with np.errstate(all="ignore"):
            return a if op == "steady" else number(compute(op, *(arg.value for arg in args)))
    if (op in ("add", "subtract") and b is ZERO) or (op in ("multiply", "divide", "power") and b is ONE):
        return a
    if (op == "add" and a is ZERO) or (op == "multiply" and a is ONE):
        return b
    if (op == "multiply" and ZERO in args) or (op == "divide" and a is ZERO) or (op == "subtract" and a is b):
        return ZERO
    if (op == "power" and (b is ZERO or a is ONE)) or (op == "divide" and a is b):
        return ONE
    if (op, a.op) in (("negative", "negative"), ("log", "exp"), ("exp", "log")):
        return a.args[0]
    return -b if op == "subtract" and a is ZERO else _node(op, args)


def walk(roots: Iterable[Node], known: Mapping[Node, Any] | None = None) -> Iterator[Node]:
    """Each node once, after its operands, and none that is `known`. A long sum is deep, so this does not recurse."""
    seen, stack = set(), [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen and not (known and node in known):
            seen.add(node)
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]


def rewrite(root: Node, rule: Callable[[Node], Node]) -> Node:
    """Apply a rule to each node, operands first. What the rule returns is left as it is."""
    done: dict[Node, Node] = {}
    for node in walk([root]):
        done[node] = rule(apply(node.op, *(done[arg] for arg in node.args)) if node.args else node)
    return done[root]


def substitute(root: Node, replacement: Callable[[Dated], Node | None]) -> Node:
    return rewrite(root, lambda node: (node.op == "variable" and replacement(node.value)) or node)


def shift(root: Node, periods: int) -> Node:
    return substitute(root, lambda dated: variable(*dated.later(periods))) if periods else root


class Values:
    """Evaluates expressions, given the value of each variable: floats, or traced values."""

    def __init__(self, value_of: Callable[[Dated], Any]) -> None:
        self._value_of = value_of
        self._known: dict[Node, Any] = {}

    def __call__(self, root: Node) -> Any:
        known = self._known
        with np.errstate(all="ignore"):
            for node in walk([root], known):
                if node.args:
                    known[node] = compute(node.op, *(known[arg] for arg in node.args))
                else:
                    known[node] = node.value if node.op == "number" else self._value_of(node.value)
        return known[root]


def with_numbers(root: Node, parameters: Mapping[str, float], steady: Mapping[str, float] | None = None) -> Node:
    """Put in the parameters and `STEADY_STATE(...)`. Without a steady state, that operator is dropped."""

    def rule(node: Node) -> Node:
        if node.op == "steady":
            return node.args[0] if steady is None else number(Values(lambda dated: steady[dated.name])(node.args[0]))
        return number(parameters.get(node.value, math.nan)) if node.op == "parameter" else node

    return rewrite(root, rule)
