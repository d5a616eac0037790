"""The declaration of a model in continuous time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from sparsegrid.differences.conditions import Condition
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.modelling.model import Model
from sparsegrid.solvers.specification.markov import MarkovChain

if TYPE_CHECKING:
    from sparsegrid.solvers.results.solution import Solution


class HJBModel(Model):
    """The value V solves, with the controls x that maximize the right-hand side,

        discount_rate V = payoff + sum_j drift_j V_j + 1/2 sum_ij (volatility volatility')_ij V_ij + Poisson jumps.

    `markov()` returns a `PoissonChain`. The solution's outputs are `value`, and then the controls.
    """

    kind = "hjb"
    criteria = ("surplus", "relative", "product")

    def discount_rate(self, s: Any) -> Any:
        """Per unit of time."""
        raise NotImplementedError

    def controls(self, s: Any, dV: Any) -> Mapping[str, Any]:
        """The best controls, from their first-order conditions.

        `dV.k` is the slope of V in the state k, `dV.k_z` a second derivative, and `dV.value` V itself.
        """
        return {}

    def payoff(self, s: Any, x: Any) -> Any:
        """The flow payoff, per unit of time."""
        raise NotImplementedError

    def drift(self, s: Any, x: Any) -> Mapping[str, Any]:
        """The expected change of each state, per unit of time."""
        raise NotImplementedError

    def volatility(self, s: Any, x: Any) -> Mapping[str, Any]:
        """The states that diffuse. `{"z": sigma}` gives z a Brownian motion of its own.

        States share one by naming it: `{"k": {"market": 0.2 * s.k}, "z": {"market": 0.01, "own": 0.02}}`.
        """
        return {}

    def boundaries(self, s: Any) -> Mapping[str, Any]:
        """For any state, one condition for both its bounds, or a pair (lower, upper).

        The default, also for `None`, is a `StateConstraint` if the controls steer the state, and else `Reflecting`.
        """
        return {}

    def stopping_value(self, s: Any) -> Any:
        """What stopping pays, if one may stop at any time."""
        return None

    def guess(self, s: Any) -> Any:
        """A first value function. For a saver, u(income + rho * wealth) / rho is safe."""
        return 0.0

    def increasing_states(self) -> Sequence[str]:
        """The states in which V must increase. The solver checks it, and gives `controls` only positive slopes."""
        return ()

    def central_states(self) -> Sequence[str]:
        """States in which V is smooth, and that take central differences in place of upwind ones."""
        return ()

    def full_states(self) -> Mapping[str, int]:
        """States that keep this many evenly spaced points, 2^l + 1, at each point of a sparse grid in the others."""
        return {}

    def time_step(self) -> float:
        """The length of a period of `solution.simulate`."""
        return 1 / 12

    def solve(self, **options: Any) -> Solution:
        from sparsegrid.solvers.hjb.method import hjb_iteration

        return hjb_iteration(self, **options)

    def check(self, **options: Any) -> str:
        from sparsegrid.solvers.hjb.method import HJBIteration
        from sparsegrid.solvers.modelling.solving import check

        return check(self, HJBModel, HJBIteration, options)


@dataclass(frozen=True)
class StateConstraint(Condition):
    """The controls must keep the state inside the box, as at a borrowing limit."""

    value: Any = field(default=0.0, init=False, repr=False)


class PoissonChain(MarkovChain):
    """`PoissonChain(rates, income=[0.5, 1.5])`: `rates[i][j]` is the rate of jumps from Markov state i to j.

    The diagonal is ignored, so a generator matrix will do. The model reads the present value as `s.income`.
    """

    def __init__(self, rates: ArrayLike, **values: ArrayLike) -> None:
        self.rates: FloatArray = np.array(rates, dtype=np.float64)
        if self.rates.ndim != 2 or not 0 < len(self.rates) == self.rates.shape[1]:
            raise ModelError(f"the rates have shape {self.rates.shape}; they must form a square matrix")
        np.fill_diagonal(self.rates, 0)
        for i, j in np.argwhere(~((self.rates >= 0) & (self.rates < np.inf)))[:1]:
            raise ModelError(f"the rate from Markov state {i} to {j} is {self.rates[i, j]}; it must be 0 or more")
        super().__init__(self._probabilities(1.0), **values)

    def over(self, time: float) -> MarkovChain:
        """The chain of the Markov states that are seen at intervals of `time`."""
        return self.with_values(self._probabilities(time))

    def _probabilities(self, time: float) -> FloatArray:
        return expm(time * (self.rates - np.diag(self.rates.sum(axis=1)))).clip(0)
