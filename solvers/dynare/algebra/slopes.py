"""Values and exact slopes of many expressions at once."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare.expressions import Dated, Node, Values, walk
from sparsegrid.solvers.tracing.derivatives import differentiate
from sparsegrid.solvers.tracing.traced import Recorder


class Functions:
    """Expressions as a function of one vector, whose elements are the `arguments`."""

    def __init__(self, nodes: Sequence[Node], arguments: Sequence[Dated]) -> None:
        recorder = Recorder({"at": len(arguments)})
        values = Values(dict(zip(arguments, recorder.input("at"), strict=True)).__getitem__)
        self._tape = recorder.finish({"value": [values(node) for node in nodes]})
        self._shape = (len(nodes), len(arguments))

    def __call__(self, at: FloatArray) -> FloatArray:
        return self.at_rows(at)[0]

    def at_rows(self, rows: FloatArray) -> FloatArray:
        return self._tape.evaluate(at=rows)["value"]

    def slopes(self, at: FloatArray) -> FloatArray:
        tape, [pattern] = self._derivative
        dense = np.zeros(self._shape)
        dense[pattern] = next(iter(tape.evaluate(at=at).values()))[0]
        return dense

    @cached_property
    def _derivative(self) -> Any:
        return differentiate(self._tape, [("value", "at")])


def value_at(node: Node, steady: Mapping[str, float]) -> float:
    return float(Values(lambda dated: steady[dated.name])(node))


def slopes_at(node: Node, steady: Mapping[str, float]) -> dict[Dated, float]:
    """The slope by each variable and shock inside, where every date of it has its steady value."""
    arguments = sorted(node.dated)
    if not arguments:
        return {}
    slopes = Functions([node], arguments).slopes(np.array([steady[dated.name] for dated in arguments]))
    return dict(zip(arguments, slopes[0].tolist(), strict=True))


def terms(root: Node) -> list[Node]:
    """What a sum adds or subtracts. Their sizes say what a small residual is."""
    found, waiting = {}, [root]
    while waiting:
        if (node := waiting.pop()) not in found:
            found[node] = node.op not in ("add", "subtract", "negative")
            waiting += () if found[node] else node.args
    return [node for node, is_term in found.items() if is_term]


def positive_parts(roots: Iterable[Node]) -> Iterator[Node]:
    """The expressions that can only be positive: exponentials, and what stands under a logarithm or a root."""
    for node in walk(roots):
        if node.op == "exp":
            yield node
        elif node.op in ("log", "log10", "sqrt") or (node.op == "power" and not _is_whole(node.args[1])):
            yield node.args[0]


def _is_whole(exponent: Node) -> bool:
    """Marginal utility, c^(-2), has a whole exponent too, but a pole at 0."""
    return exponent.op == "number" and exponent.value >= 0 and exponent.value.is_integer()
