"""Take out the unknowns that a static equation gives by a formula. They then need no grid, and keep their kinks."""

import numpy as np

from sparsegrid.solvers.dynare.algebra.isolation import is_written_for
from sparsegrid.solvers.dynare.algebra.slopes import slopes_at
from sparsegrid.solvers.dynare.expressions import Dated, Node, walk
from sparsegrid.solvers.dynare.reduction.core import Core
from sparsegrid.solvers.dynare.reduction.fluctuations import Fluctuations

# Errors in the unknowns pass into a formula. Investment as the difference of two capital stocks would magnify them.
_MOST_MAGNIFIED = 6.0


def take_out_statics(core: Core, fluctuations: Fluctuations) -> None:
    names, steady = core.variables[:], core.system.steady
    std = np.array([fluctuations.std(Dated(name)) for name in names])
    floor = np.array([fluctuations.least_std(name) for name in names])
    candidates = []
    for equation in core.equations:
        for column, name in enumerate(names):
            if Dated(name) in equation.whole.dated and (formula := core.formula(equation, name)):
                found = slopes_at(formula, steady)
                slopes = np.array([found.get(Dated(other), 0.0) for other in names])
                kinked = _has_kink(formula) and is_written_for(equation, name)
                if np.isfinite(slopes).all() and (kinked or fluctuations.is_defined(formula)):
                    magnified = np.abs(slopes) @ std / (std[column] + floor[column])
                    rank = (not kinked, not is_written_for(equation, name), round(magnified, 6), column)
                    candidates.append((rank, equation, formula, slopes))
    total, uses = np.eye(len(names)), np.eye(len(names), dtype=bool)  # of each variable on the remaining unknowns
    for (smooth, *_, column), equation, formula, slopes in sorted(candidates, key=lambda each: each[0]):
        name = names[int(column)]
        if equation not in core.equations or name not in core.variables or len(core.variables) == 1:
            continue
        own_uses = uses[[Dated(other) in formula.dated for other in names]].sum(axis=0) > 0
        trial = total + np.outer(total[:, column], slopes @ total)
        trial[:, column] = 0
        if own_uses[column] or (smooth and (np.abs(trial) @ std > _MOST_MAGNIFIED * (std + floor)).any()):
            continue
        total, uses = trial, uses | np.outer(uses[:, column], own_uses)
        uses[:, column] = False
        core.take_out(equation, name, formula)


def _has_kink(formula: Node) -> bool:
    return any(node.op in ("maximum", "minimum", "fabs") for node in walk([formula]))
