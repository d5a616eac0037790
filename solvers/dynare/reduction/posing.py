"""The reduced model, in the terms of `EquilibriumModel`: states, unknowns, expected terms and residuals."""

from __future__ import annotations

from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy import optimize

from sparsegrid.solvers.dynare.algebra.expectations import Terms, separate
from sparsegrid.solvers.dynare.algebra.first_order import FirstOrder
from sparsegrid.solvers.dynare.algebra.slopes import slopes_at
from sparsegrid.solvers.dynare.algebra.system import System
from sparsegrid.solvers.dynare.expressions import ONE, Dated, Node, shift, substitute, variable
from sparsegrid.solvers.dynare.language.equations import Equation
from sparsegrid.solvers.dynare.reduction.core import Core
from sparsegrid.solvers.dynare.reduction.fluctuations import Fluctuations
from sparsegrid.solvers.dynare.reduction.reports import take_out_constants, take_out_reports
from sparsegrid.solvers.dynare.reduction.states import choose_states
from sparsegrid.solvers.dynare.reduction.statics import take_out_statics


class Condition(NamedTuple):
    equation: Equation
    terms: Terms
    size: float  # the residual is divided by this, to make it free of units


@dataclass(frozen=True)
class Posed:
    states: dict[str, Dated]
    conditions: dict[str, Condition]  # for each unknown
    transition: dict[str, Node]  # in today's variables and tomorrow's shocks
    derived: dict[str, Node]  # the other variables that today's state and unknowns give, in terms of those alone
    tracked: dict[str, Node]  # those that need yesterday's variables or today's shocks too

    @property
    def expected(self) -> list[Node]:
        return list(dict.fromkeys(term for each in self.conditions.values() for term in each.terms if term is not ONE))

    @property
    def is_factored(self) -> bool:
        """Whether tomorrow's state and unknowns give every expected term."""
        known = {*self.states.values(), *map(Dated, (*self.conditions, *self.derived))}
        return all(dated.later(-1) in known for term in self.expected for dated in term.dated)


def reduced(system: System, linear: FirstOrder) -> tuple[Core, list[Dated]]:
    """The equations that need a grid, and their states."""
    core = Core(system, system.equations[:], system.variables[:])
    take_out_constants(core, linear)
    take_out_reports(core)
    return core, choose_states(core)


def pose(core: Core, states: list[Dated], fluctuations: Fluctuations) -> Posed:
    core, system = core.copy(), core.system
    take_out_statics(core, fluctuations)
    given = {*states, *map(Dated, core.variables)}
    formulas = written_out({name: each for name, each in core.formulas.items() if Dated(name) not in given})
    derived = {name: formula for name, formula in formulas.items() if formula.dated <= given}
    carried = {state.later() for state in states if state.lead}
    return Posed(
        {system.name_of(state): state for state in states},
        {
            name: Condition(equation, separate(equation.residual, carried, system.steady), size)
            for name, (equation, size) in _paired(core, fluctuations).items()
        },
        {system.name_of(state): _next(state, core) for state in states},
        derived,
        {name: formula for name, formula in formulas.items() if name not in derived},
    )


def written_out(formulas: dict[str, Node]) -> dict[str, Node]:
    """So that none refers to today's value of another."""
    done: dict[Dated, Node] = {}
    needs = {Dated(name): sorted(formula.dated) for name, formula in formulas.items()}
    for dated in TopologicalSorter(needs).static_order():
        if dated in needs:
            done[dated] = substitute(formulas[dated.name], done.get)
    return {name: done[Dated(name)] for name in formulas}


def _next(state: Dated, core: Core) -> Node:
    node = variable(*state.later())
    while ahead := {dated for dated in node.dated if dated.lead and dated.name in core.formulas}:
        node = substitute(node, {dated: shift(core.formulas[dated.name], 1) for dated in ahead}.get)
    return node


def _paired(core: Core, fluctuations: Fluctuations) -> dict[str, tuple[Equation, float]]:
    """Give each unknown the equation that bounds it, or else one that it moves much; and that equation's size."""
    steady, weights, sizes = core.system.steady, [], []
    for equation in core.equations:
        slopes = {dated: abs(slope) for dated, slope in slopes_at(equation.residual, steady).items() if slope == slope}
        effects = np.zeros(len(core.variables))
        for dated in (dated for dated in slopes if dated.name in core.variables):
            effects[core.variables.index(dated.name)] += slopes[dated] * fluctuations.std(dated) / (1 + abs(dated.lead))
        weights.append(np.log(effects / (effects.max() or 1) + 1e-9))
        if equation.bounded is not None:
            weights[-1][core.variables.index(equation.bounded)] = 1e6
        sizes.append(max((slope * (abs(steady[dated.name]) or 1) for dated, slope in slopes.items()), default=1) or 1)
    rows = optimize.linear_sum_assignment(np.transpose(weights), maximize=True)[1]
    return {name: (core.equations[row], sizes[row]) for name, row in zip(core.variables, rows, strict=True)}
