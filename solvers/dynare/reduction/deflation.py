"""Divide nominal variables by one of them, if the equations hold only their ratios.

Money, prices and wages then have a unit root that is no more than a choice of units. The model is solved in the ratios,
`w_per_m`, and in the growth of the deflator, `m_growth`. The file's own variables are recovered along a path.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from sparsegrid.solvers.dynare.algebra.slopes import slopes_at
from sparsegrid.solvers.dynare.algebra.system import System
from sparsegrid.solvers.dynare.expressions import ONE, Dated, Node, Values, number, substitute, variable
from sparsegrid.solvers.dynare.language.equations import Equation, fresh_name
from sparsegrid.solvers.dynare.reduction.core import Core
from sparsegrid.solvers.dynare.reduction.reports import take_out_last_blocks


def deflated(system: System) -> System | None:
    """The same model with the nominal variables only reported; None if it has no such variables."""
    core = Core(system, system.equations[:], system.variables[:])
    while take_out_last_blocks(core):
        pass
    degrees = _degrees(core)
    deflator = next((name for name in degrees if Dated(name, -1) in core.dated), None)
    if deflator is None or not all(_is_homogeneous(equation, degrees, system) for equation in core.equations):
        return None
    steady, piece = dict(system.steady), core.equations[0].piece
    ratios, powers = {}, {name: number(degree * degrees[deflator]) for name, degree in degrees.items()}
    for name, power in powers.items():
        stem = f"{name}_growth" if name == deflator else f"{name}_{'per' if power is ONE else 'times'}_{deflator}"
        ratios[name] = fresh_name(stem, steady)
        steady[ratios[name]] = steady[name] / steady[deflator] ** power.value
    growth = ratios[deflator]
    level = {-1: ONE / variable(growth), 0: ONE, 1: variable(growth, 1)}  # of the deflator, relative to today's

    def in_ratios(dated: Dated) -> Node | None:
        if dated.name not in ratios:
            return None
        ratio = ONE if dated.name == deflator else variable(ratios[dated.name], dated.lead)
        return ratio * level[dated.lead] ** powers[dated.name]

    equations = [
        each.changed(lambda node: substitute(node, in_ratios)) if each in core.equations else each
        for each in system.equations
    ]
    for name, ratio in ratios.items():
        unit = variable(deflator, -1) if name == deflator else variable(deflator) ** powers[name]
        equations.append(Equation(variable(name), variable(ratio) * unit, piece))
    return replace(system, equations=equations, variables=[*system.variables, *ratios.values()], steady=steady)


def _degrees(core: Core) -> dict[str, int]:
    """1 for each variable that grows in proportion along the one line of steady states, and -1 for one that shrinks."""
    names, steady = core.variables, core.system.steady
    slopes, sizes = np.zeros((len(names), len(names))), np.full(len(names), 1e-300)
    for row, equation in enumerate(core.equations):
        for (name, _), slope in slopes_at(equation.whole, steady).items():
            if name in names:
                slopes[row, names.index(name)] += (effect := slope * (steady[name] or 1))
                sizes[row] += abs(effect)
    lines = linalg.null_space(slopes / sizes[:, None], rcond=1e-9)
    if lines.shape[1] != 1 or not np.allclose(line := lines[:, 0] / np.abs(lines).max(), line.round(), atol=1e-5):
        return {}
    degrees = {name: round(degree) for name, degree in zip(names, line.tolist(), strict=True) if round(degree)}
    return degrees if all(steady[name] for name in degrees) else {}


def _is_homogeneous(equation: Equation, degrees: dict[str, int], system: System) -> bool:
    """Whether a change of units multiplies the residual by a constant, at random points near the steady state."""
    random = np.random.default_rng(0)
    points = {
        dated: system.steady[dated.name] + (abs(system.steady[dated.name]) or 0.1) * random.uniform(-0.03, 0.03, 30)
        for dated in sorted(equation.whole.dated)
    }
    own = Values(points.__getitem__)(equation.residual)
    for unit in (1e-3, 1e3):  # so far apart that a kink at a fixed nominal level shows
        other = Values(lambda dated: points[dated] * unit ** degrees.get(dated.name, 0))(equation.residual)  # noqa: B023
        with np.errstate(all="ignore"):
            factors = np.atleast_1d(other / own)[np.atleast_1d(np.isfinite(own) & (own != 0))]
        if not len(factors) or not np.allclose(factors, factors[0], rtol=1e-6, atol=0):
            return False
    return equation.bounded not in degrees
