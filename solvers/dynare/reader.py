"""From a `.mod` file to a calibrated system of equations.

1. `language` runs the macros, and parses the declarations and the model block.
2. `calibration` follows the other statements, with `matlab`, to the parameters, the shocks and the steady state.
3. `algebra` gives every equation one period of leads and lags, settles the constraints, and linearizes.
4. `reduction` chooses few states and unknowns, which `model.py` declares as an `EquilibriumModel`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare import expressions as ex
from sparsegrid.solvers.dynare.algebra.constraints import add_regime, settle_constraints, tagged
from sparsegrid.solvers.dynare.algebra.first_order import FirstOrder, first_order
from sparsegrid.solvers.dynare.algebra.system import System
from sparsegrid.solvers.dynare.calibration.program import Calibration, calibrate
from sparsegrid.solvers.dynare.language.mod_file import ModFile, Regime
from sparsegrid.solvers.dynare.reduction.core import Core
from sparsegrid.solvers.dynare.reduction.deflation import deflated
from sparsegrid.solvers.dynare.reduction.fluctuations import Fluctuations
from sparsegrid.solvers.dynare.reduction.posing import Posed, pose, reduced
from sparsegrid.solvers.messages import ModelError, unknown_name


@dataclass(frozen=True, eq=False)
class Reading:
    """A file at one calibration. Its shocks are their steady values plus `factor` times standard normals."""

    file: ModFile
    calibration: Calibration
    system: System
    factor: FloatArray  # (the shocks that move, the innovations)
    innovations: dict[str, int]  # each is named after the shock in this row of `factor`

    @classmethod
    def of(cls, file: ModFile, pinned: Mapping[str, float], shock_scale: float, calibrate: Any = calibrate) -> Reading:
        calibration = calibrate(file, pinned)
        whole = calibration.factor * shock_scale
        moving = [bool(row.any()) for row in whole]
        shocks = [name for name, moves in zip(calibration.shocks, moving, strict=True) if moves]
        factor = whole[moving][:, moving]
        innovations = {name: row for row, name in enumerate(shocks) if factor[row, row]}
        system = _system(file, calibration, shocks)
        return cls(file, calibration, system, factor[:, list(innovations.values())], innovations)

    @property
    def variables(self) -> list[str]:
        """The file's own, in its order."""
        return [name for name in self.file.names("var") if name not in self.file.added]

    @property
    def notes(self) -> list[str]:
        kinks = ("maximum", "minimum", "fabs")
        return self.calibration.notes + [
            f"{equation.piece.line}: a lead stands inside max, min or abs; as in Dynare, the expectation is taken of "
            "the whole equation. To take it first, give it a variable of its own"
            for equation in self.system.equations
            if any(node.op in kinks and node.lead for node in ex.walk([equation.residual]))
        ]

    @cached_property
    def linear(self) -> FirstOrder:
        return first_order(self.system, self.factor)

    @cached_property
    def fluctuations(self) -> Fluctuations:
        return Fluctuations(self.system, self.linear, self.factor)

    @cached_property
    def reduced(self) -> tuple[Core, list[ex.Dated]]:
        if self.linear.flaw:
            raise ModelError(f"{self.file.path}: {self.linear.flaw}")
        return reduced(self.system, self.linear)

    @property
    def wandering(self) -> list[str]:
        """The variables with a unit root that a grid would have to cover."""
        (core, states), std = self.reduced, self.linear.std
        names = dict.fromkeys([*(state.name for state in states), *core.variables])
        return [name for name in names if math.isnan(std.get(name, 0))]

    @cached_property
    def solvable(self) -> Reading:
        """Itself or, if that removes a unit root, the same in real terms."""
        if self.innovations and not self.linear.flaw and self.wandering and (system := deflated(self.system)):
            real = replace(self, system=system)
            return self if real.linear.flaw or real.wandering else real
        return self

    @cached_property
    def posed(self) -> Posed:
        return pose(*self.reduced, self.fluctuations)

    @property
    def shock_std(self) -> dict[str, float]:
        moving = dict(zip(self.system.shocks, np.linalg.norm(self.factor, axis=1).tolist(), strict=True))
        return {name: moving.get(name, 0.0) for name in self.calibration.shocks}


def _system(file: ModFile, calibration: Calibration, shocks: list[str]) -> System:
    """With numbers for the parameters, and for the exogenous variables that never move."""
    steady = {name: value for name, value in calibration.steady.items() if file.kinds[name] == "var" or name in shocks}

    def with_numbers(node: ex.Node) -> ex.Node:
        node = ex.with_numbers(node, calibration.parameters, calibration.steady)
        return ex.substitute(node, lambda at: None if at.name in steady else ex.number(calibration.steady[at.name]))

    equations = [equation.changed(with_numbers) for equation in file.equations if "static" not in equation.tags]
    for equation in equations:
        for name in (name for tag in ("bind", "relax") for name in tagged(equation, tag) if name not in file.regimes):
            raise equation.piece.error(f"`occbin_constraints` has an {unknown_name('regime', name, file.regimes)}")
    usual = [equation for equation in equations if not tagged(equation, "bind")]
    if len(usual) != len(steady) - len(shocks):
        raise ModelError(f"{file.path} needs one [dynamic] equation for each [static] one")
    system = System.of(usual, steady, shocks)
    for name, regime in file.regimes.items():
        conditions = {word: with_numbers(node) for word, node in regime.conditions.items()}
        binding = [equation for equation in equations if name in tagged(equation, "bind")]
        add_regime(system, name, Regime(regime.piece, conditions), binding)
    settle_constraints(system)
    return system
