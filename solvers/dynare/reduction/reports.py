"""Take out the variables on which nothing else depends: those that never move, and those that are only reported."""

import numpy as np

from sparsegrid.solvers.dynare.algebra.blocks import blocks
from sparsegrid.solvers.dynare.algebra.first_order import FirstOrder
from sparsegrid.solvers.dynare.algebra.slopes import Functions, value_at
from sparsegrid.solvers.dynare.expressions import Dated, number, shift
from sparsegrid.solvers.dynare.language.equations import Equation
from sparsegrid.solvers.dynare.reduction.core import Core
from sparsegrid.solvers.equilibrium.klein import UNIT_ROOT


def take_out_constants(core: Core, linear: FirstOrder) -> None:
    """A block that no shock reaches stays at its steady state, unless a later block's stability moves it."""
    moving, equations = set(core.system.shocks), core.equations[:]
    for rows, names in blocks([equation.whole.names for equation in equations], core.variables[:]):
        reached = any(equations[row].whole.names & moving for row in rows)
        is_off = any(abs(value_at(equations[row].whole, core.system.steady)) > 1e-5 for row in rows)  # under `nocheck`
        if reached or is_off or np.abs(linear.loadings[[linear.names.index(name) for name in names]]).max() > 1e-11:
            moving.update(names)
        else:
            for row, name in zip(rows, names, strict=True):
                core.take_out(equations[row], name, number(core.system.steady[name]))
    core.replace(set(core.formulas), lambda dated: core.formulas.get(dated.name))


def take_out_reports(core: Core) -> None:
    """Their lags are then no states, and their unit roots do no harm."""
    while take_out_last_blocks(core) or _write_out_a_lead(core):
        pass


def take_out_last_blocks(core: Core) -> bool:
    equations, count = core.equations[:], len(core.variables)
    for rows, names in reversed(blocks([equation.whole.names for equation in equations], core.variables[:])):
        own = [equations[row] for row in rows]
        others = {dated.name for other in core.equations if other not in own for dated in other.whole.dated}
        if others.isdisjoint(names) and not others.isdisjoint(core.system.shocks):
            solved = core.in_turn(own, names)
            if len(solved) == len(names) and not _explodes(core, own, names):
                for step in solved:
                    core.take_out(*step)
    return len(core.variables) < count


def _explodes(core: Core, equations: list[Equation], names: list[str]) -> bool:
    """An explosive stock, such as debt under the fiscal theory, restricts the rest though no equation there has it."""
    dated = frozenset().union(*(equation.residual.dated for equation in equations))
    own = [Dated(name, lead) for lead in (0, -1) for name in names]
    if dated.isdisjoint(own[len(names) :]):
        return False
    arguments = [*own, *sorted(dated - set(own))]
    at = np.array([core.system.steady[each.name] for each in arguments])
    slopes = Functions([equation.residual for equation in equations], arguments).slopes(at)
    present, past = np.split(slopes[:, : len(own)], 2, axis=1)
    return bool(np.abs(np.linalg.eigvals(np.linalg.pinv(present) @ past)).max() > 1 + UNIT_ROOT)


def _write_out_a_lead(core: Core) -> bool:
    """A return such as `R = (D + P) / P(-1)` needs no state if the other equations hold only R(+1)."""
    for equation in core.equations:
        dated = equation.whole.dated
        if equation.whole.lead or not any(lead < 0 for _, lead in dated):
            continue
        others = frozenset().union(*(other.whole.dated for other in core.equations if other is not equation))
        if {name for name, lead in others if not lead}.isdisjoint(core.system.shocks):
            continue
        for name in core.variables:
            only_ahead = (
                Dated(name, 1) in others and Dated(name) not in others and Dated(name, -1) not in others | dated
            )
            if only_ahead and (formula := core.formula(equation, name)):
                core.take_out(equation, name, formula)
                core.replace({name}, {Dated(name, 1): shift(formula, 1)}.get)
                return True
    return False
