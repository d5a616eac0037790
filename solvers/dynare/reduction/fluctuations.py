"""How far the variables move in the linear solution, and what that does to the expressions that hold them."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare.algebra.first_order import FirstOrder
from sparsegrid.solvers.dynare.algebra.system import System
from sparsegrid.solvers.dynare.expressions import Dated, Node, Values, walk

_DRAWS = 200
_WIDER = 1.5  # a grid reaches further out than a short simulation does
_SLIGHT = 1e-6  # draws of this size give first-order effects


class Fluctuations:
    def __init__(self, system: System, linear: FirstOrder, factor: FloatArray) -> None:
        self._steady = system.steady
        width, count = linear.spread.shape[1], factor.shape[1]
        both = np.hstack([linear.spread, np.zeros((len(linear.spread), count))])  # and tomorrow's shocks
        today = np.hstack([linear.by_past, linear.by_shock]) @ both
        shocks = [np.eye(count, width + count, k) for k in (width - count, width)]
        rows: dict[tuple[Any, ...], Any] = {
            (0, *system.variables): today,
            (1, *system.variables): linear.by_past @ today[linear.lagged] + linear.by_shock @ shocks[1],
            (-1, *(system.variables[index] for index in linear.lagged)): both[: len(linear.lagged)],
            **{(lead, *system.shocks): factor @ shocks[lead] for lead in (0, 1)},
        }
        self._loadings: dict[Dated, Any] = {
            Dated(name, lead): row
            for (lead, *names), block in rows.items()
            for name, row in zip(names, block, strict=True)
        }
        draws = _WIDER * np.random.default_rng(0).standard_normal((width + count, _DRAWS))
        self._drawn = Values(lambda dated: self._steady[dated.name] + self._loading(dated) @ draws)
        self._nudged = Values(lambda dated: self._steady[dated.name] + _SLIGHT * np.append(self._loading(dated), 0))

    def std(self, dated: Dated) -> float:
        return float(np.linalg.norm(self._loading(dated)))

    def least_std(self, name: str) -> float:
        """A variable such as price dispersion moves only at second order."""
        return 1e-4 * abs(self._steady[name]) + 1e-12

    def is_defined(self, node: Node) -> bool:
        """Whether an expression is finite, and divides by nothing that changes sign, at draws from the long run."""
        divisors = [np.atleast_1d(self._drawn(part.args[1])) for part in walk([node]) if part.op == "divide"]
        return bool(np.isfinite(self._drawn(node)).all()) and all(each.min() * each.max() > 0 for each in divisors)

    def log_std(self, node: Node) -> float:
        """The standard deviation of a positive expression, relative to its steady value."""
        *moved, steady = np.atleast_1d(self._nudged(node))
        return float(np.linalg.norm(np.array(moved) / steady - 1) / _SLIGHT) if steady > 1e-300 else 0.0

    def _loading(self, dated: Dated) -> FloatArray:
        return self._loadings[dated if dated in self._loadings else Dated(dated.name)]
