"""The records that only a model in continuous time returns, and the one that a file keeps of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from sparsegrid.differences.conditions import AssetPricing, Condition, Dirichlet, Neumann
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.specification.markov import MarkovChain


@dataclass(frozen=True)
class StateConstraint(Condition):
    """The controls must keep the state inside the box, as at a borrowing limit."""

    value: Any = field(default=0.0, init=False, repr=False)


class PoissonChain(MarkovChain):
    """An exogenous state that jumps between n values in continuous time: `PoissonChain(rates, income=[0.5, 1.5])`.

    Parameters
    ----------
    rates : array_like, (n, n)
        `rates[i][j]` is the rate of jumps from state i to j. The diagonal is ignored, so a generator matrix will do.
    **values : array_like, (n,)
        Each variable's value in each state. The model reads the present one as `s.income`.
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
        """Internal. The chain of the Markov states that are seen at intervals of `time`."""
        return self.with_values(self._probabilities(time))

    def _probabilities(self, time: float) -> FloatArray:
        return expm(time * (self.rates - np.diag(self.rates.sum(axis=1)))).clip(0)


# A saved file names the conditions by these words.
CONDITIONS = {"neumann": Neumann, "dirichlet": Dirichlet, "asset_pricing": AssetPricing, "constraint": StateConstraint}


@dataclass(frozen=True)
class Structure:
    """What the tapes do not say, as JSON values. States are given by their dimension."""

    derivatives: list[list[int]]  # for each element of the input "derivative", the states that V is differentiated by
    loadings: list[list[int]]  # for each element of the output "volatility", its state and its Brownian motion
    steered: list[int]  # the states whose drift responds, through the controls, to the slope of V in them
    faces: list[list[str]]  # for each state, the kinds of condition at its lower and upper bound
    rates: list[list[float]]
    increasing: list[int]
    central: list[int]
    full: list[list[int]]  # a state, and its level
    time_step: float
