"""Bring the ways of writing a constraint into two forms: a variable's bounds, or a formula with `max` or `min`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparsegrid.solvers.dynare.algebra.isolation import isolate
from sparsegrid.solvers.dynare.algebra.slopes import slopes_at, value_at
from sparsegrid.solvers.dynare.algebra.system import System
from sparsegrid.solvers.dynare.expressions import ZERO, Dated, Node, Values, apply, substitute, variable
from sparsegrid.solvers.dynare.language.equations import Equation
from sparsegrid.solvers.dynare.language.mod_file import Regime

_NOT_ONE = "this regime is not one constraint"


def settle_constraints(system: System) -> None:
    """Afterwards every bound is a number, and no variable has two equations that bound it."""
    for row, equation in enumerate(system.equations[:]):
        if equation.bounded is None:
            equation = _from_minimum(equation, system)
        if equation.bounded is not None:
            system.equations[row] = _as_formula(equation, system.steady) or _with_fixed_bounds(equation, system)
    seen = set()
    for equation in (equation for equation in system.equations if equation.bounded):
        if equation.bounded in seen:
            raise equation.piece.error(f"{equation.bounded!r} is bounded by two equations; give one both bounds")
        seen.add(equation.bounded)


def _from_minimum(equation: Equation, system: System) -> Equation:
    """`min(mu, gap) = 0` says that `gap` is complementary to mu >= 0."""
    node = equation.left if equation.right is ZERO else equation.right if equation.left is ZERO else ZERO
    bounded = {other.bounded for other in system.equations}
    if node.op in ("minimum", "maximum") and not node.lead:
        for one, other in (node.args[::-1], node.args):
            if one.op == "variable" and not one.value.lead and one.value.name in set(system.variables) - bounded:
                lower, upper = (ZERO, None) if node.op == "minimum" else (None, ZERO)
                return replace(equation, left=other, right=ZERO, bounded=one.value.name, lower=lower, upper=upper)
    return equation


def _as_formula(equation: Equation, steady: Mapping[str, float]) -> Equation | None:
    """`r = rule ⟂ r > 0` is `r = max(rule, 0)`, whose kink needs no grid."""
    name, free = str(equation.bounded), replace(equation, bounded=None, lower=None, upper=None)
    if free.residual.lead or not slopes_at(free.residual, steady).get(Dated(name), 0) > 0:
        return None
    if (value := isolate(free, name, steady)) is None:
        return None
    for op, bound in (("maximum", equation.lower), ("minimum", equation.upper)):
        value = value if bound is None else apply(op, value, bound)
    return None if Dated(name) in value.dated else replace(free, left=variable(name), right=value)


def _with_fixed_bounds(equation: Equation, system: System) -> Equation:
    """A bound that moves becomes a bound of 0 on a new variable, the distance from it."""
    bounds = [bound for bound in (equation.lower, equation.upper) if bound is not None]
    if not any(bound.dated for bound in bounds):
        return equation
    if len(bounds) > 1 or bounds[0].lead:
        raise equation.piece.error("a bound that moves must be the variable's only one, and must be known today")
    name = system.add_variable(f"{equation.bounded}_slack", variable(str(equation.bounded)) - bounds[0], equation.piece)
    return replace(equation, bounded=name, lower=equation.lower and ZERO, upper=equation.upper and ZERO)


def add_regime(system: System, name: str, regime: Regime, binding: list[Equation]) -> None:
    """Join the two forms of an equation under OccBin.

    They are one constraint if the regime starts just where its own equation would be overshot, and ends just where
    the usual one would. Then one of the two residuals is 0, and the other is on its side of 0.
    """
    rows = [row for row, equation in enumerate(system.equations) if name in tagged(equation, "relax")]
    if len(rows) != 1 or len(binding) != 1:
        raise regime.piece.error(f"{_NOT_ONE}: it changes {max(len(rows), len(binding))} equations, and not one")
    usual, bound = system.equations[rows[0]], binding[0]
    if any(len(tagged(each, "bind") + tagged(each, "relax")) > 1 for each in (usual, bound)):
        raise regime.piece.error(f"{_NOT_ONE}: its equation changes under another regime too")
    if bound.residual.lead or "bind" not in regime.conditions:
        raise regime.piece.error(f"{_NOT_ONE}: it needs a `bind` condition, and an equation without leads")
    starts = _margin(regime.conditions["bind"], regime)
    ends = _margin(regime.conditions["relax"], regime) if "relax" in regime.conditions else -starts
    slack = bound.residual if value_at(bound.residual, system.steady) > 0 else -bound.residual
    sign = -_agreement(ends, usual.residual, bound, system) or _sign_of_a_floor(ends, slack, usual, system)
    if _agreement(starts, slack, usual, system) != -1 or not sign:
        raise regime.piece.error(
            f"{_NOT_ONE}: it does not start and end where its two equations cross; if they should, write them as one, "
            "with max(), min() or ⟂"
        )
    pull = usual.residual if sign > 0 else -usual.residual
    if pull.lead:
        gap = system.add_variable(f"{name}_slack" if name.isidentifier() else "slack", slack, bound.piece)
        system.equations[rows[0]] = Equation(pull, ZERO, usual.piece, bounded=gap, lower=ZERO)
        return
    for own in sorted(dated.name for dated in pull.dated & slack.dated if not dated.lead):
        sides = [slopes_at(node, system.steady)[Dated(own)] for node in (pull, slack)]
        values = [isolate(usual, own, system.steady), isolate(bound, own, system.steady, holds=False)]
        if values[0] and values[1] and sides[0] * sides[1] > 0:
            formula = apply("maximum" if sides[0] > 0 else "minimum", values[0], values[1])
            system.equations[rows[0]] = Equation(variable(own), formula, usual.piece)
            return
    system.equations[rows[0]] = Equation(apply("minimum", pull, slack), ZERO, usual.piece)


def _sign_of_a_floor(ends: Node, slack: Node, usual: Equation, system: System) -> int:
    """`relax r > 0` cannot hold while `r = 0`. It is meant to say that the usual equation would give r > 0."""
    if len(slack.dated) != 1 or _sampled_agreement([ends, slack], system.steady) != 1:
        return 0
    (own,) = slack.dated
    return int(np.sign(slopes_at(usual.residual, system.steady).get(own, 0) * slopes_at(slack, system.steady)[own]))


def tagged(equation: Equation, tag: str) -> list[str]:
    """The regimes in an equation's `bind` or `relax` tag."""
    return equation.tags.get(tag, "").replace(",", " ").split()


def _margin(condition: Node, regime: Regime) -> Node:
    """What is positive where a comparison holds."""
    if condition.op not in ("less", "less_equal", "greater", "greater_equal"):
        raise regime.piece.error(f"{_NOT_ONE}: its conditions must be inequalities between variables and numbers")
    a, b = condition.args
    return b - a if condition.op.startswith("less") else a - b


def _agreement(margin: Node, other: Node, given: Equation, system: System) -> int:
    """1 or -1 if, wherever the given equation holds, two expressions have the same or opposite signs. Else 0.

    It is tested at random points. A variable in the margin may also stand for the formula that defines it.
    """
    defined = {
        equation.left.value: equation.right
        for equation in system.equations
        if equation.left.op == "variable" and not (equation.right.lead or tagged(equation, "relax"))
    }
    written_out = substitute(margin, lambda dated: None if dated in other.dated else defined.get(dated))
    names = sorted(dated.name for dated in given.residual.dated if not dated.lead)
    formulas = [(name, value) for name in names if (value := isolate(given, name, system.steady, holds=False))]
    for name, value in formulas or [("", ZERO)]:
        for node in (margin, written_out):
            pair = [substitute(each, {Dated(name): value}.get) for each in (node, other)]
            if sign := _sampled_agreement(pair, system.steady):
                return sign
    return 0


def _sampled_agreement(pair: list[Node], steady: Mapping[str, float]) -> int:
    random = np.random.default_rng(0)
    widths = np.geomspace(1e-3, 10, 400)
    points = {
        dated: steady[dated.name] + (abs(steady[dated.name]) + 0.1) * widths * random.standard_normal(len(widths))
        for dated in sorted(pair[0].dated | pair[1].dated)
    }
    a, b = (np.broadcast_to(Values(points.__getitem__)(node), widths.shape) for node in pair)
    clear = (np.abs(a) > 1e-5) & (np.abs(b) > 1e-5)  # files often leave a small gap between the two conditions
    signs = set(np.sign(a[clear] * b[clear]).tolist())
    return int(signs.pop()) if len(signs) == 1 and len(set(np.sign(a[clear]))) == 2 else 0
