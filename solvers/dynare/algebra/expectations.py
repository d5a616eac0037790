"""Write a residual as a sum of products of what is known today and what is expected of tomorrow.

An expectation that depends on tomorrow alone is cheaper to take, and can itself be interpolated.
"""

from collections.abc import Mapping

from sparsegrid.solvers.dynare.algebra.slopes import value_at
from sparsegrid.solvers.dynare.expressions import ONE, ZERO, Dated, Node, apply, number, walk

Terms = dict[Node, Node]  # each expected term, or ONE, and its factor

_MOST_TERMS = 8  # of a product of sums


def separate(root: Node, carried: set[Dated], steady: Mapping[str, float]) -> Terms:
    """`carried` are today's variables that tomorrow's state holds. A part that does not factor is one term."""
    found: dict[Node, Terms] = {}
    for node in walk([root]):
        if not node.lead:
            found[node] = {ONE: node}
        elif all(dated.lead > 0 or dated in carried for dated in node.dated):
            found[node] = {node: ONE}
        else:
            found[node] = _combined(node, found[node.args[0]], found[node.args[-1]], steady) or {node: ONE}
    return found[root]


def _combined(node: Node, a: Terms, b: Terms, steady: Mapping[str, float]) -> Terms | None:
    match node.op:
        case "negative":
            return {term: -factor for term, factor in a.items()}
        case "add" | "subtract":
            return {term: apply(node.op, a.get(term, ZERO), b.get(term, ZERO)) for term in a | b}
        case "multiply" | "divide" if len(b) == 1 or (
            node.op == "multiply" and len(a) * len(b) <= max(_MOST_TERMS, len(b))
        ):
            terms: Terms = {}
            for first, second in ((first, second) for first in a for second in b):
                term = apply(node.op, first, second)
                terms[term] = terms.get(term, ZERO) + apply(node.op, a[first], b[second])
            return terms
        case "exp" if all(term is ONE or not factor.dated for term, factor in a.items()):
            ahead = sum((factor * term for term, factor in a.items() if term is not ONE), ZERO)
            level = number(value_at(ahead, steady))
            return {apply("exp", ahead - level): apply("exp", a.get(ONE, ZERO) + level)}
        case "power" | "log" if len(a) == 1 and not (node.args[1:] and node.args[1].dated):
            ((term, factor),) = a.items()
            level = number(value_at(term, steady))  # so that neither part is negative, or overflows
            if level is ZERO:
                return None
            if node.op == "log":
                return {ONE: apply("log", factor * level), apply("log", term / level): ONE}
            return {(term / level) ** node.args[1]: (factor * level) ** node.args[1]}
    return None
