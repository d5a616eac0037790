"""Discrete exogenous states, and the two usual ways to get them from an AR(1) process."""

from __future__ import annotations

import math
from bisect import bisect_right
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.specification.variables import Variable, Variables


class MarkovChain:
    """`MarkovChain(matrix, income=[0.5, 1.5])`: row i of the matrix holds the probabilities of moving from state i.

    Each keyword gives a variable's value in each state, (n,) or (n, size). The model reads today's as `s.income`, and
    tomorrow's, in `transition`, as `e.income`. `s.markov_state` and `e.markov_state` are the indices themselves.
    """

    def __init__(self, matrix: ArrayLike, **values: ArrayLike) -> None:
        self.matrix: FloatArray = np.array(matrix, dtype=np.float64)
        if self.matrix.ndim != 2 or not 0 < len(self.matrix) == self.matrix.shape[1]:
            raise ModelError(f"the Markov matrix has shape {self.matrix.shape}; it must be square")
        self._check_rows()
        self._thresholds = np.cumsum(self.matrix, axis=1)[:, :-1]
        columns = {"markov_state": np.arange(len(self), dtype=np.float64)}
        for name, value in values.items():
            column = columns[name] = np.array(value, dtype=np.float64)
            if column.ndim not in (1, 2) or len(column) != len(self) or not np.isfinite(column).all():
                raise ModelError(f"Markov variable {name!r} needs one finite value for each of the {len(self)} states")
        self.variables = Variables(tuple(Variable.fitting(name, column[0]) for name, column in columns.items()))
        self.table: FloatArray = np.column_stack(list(columns.values()))  # row i: i, then the values in state i

    def __len__(self) -> int:
        return len(self.matrix)

    def _check_rows(self) -> None:
        for index, row in enumerate(self.matrix):
            if not (row >= 0).all():
                raise ModelError(f"row {index} of the Markov matrix holds {row.min()}, which is no probability")
            if abs(row.sum() - 1) > 1e-8:
                raise ModelError(f"row {index} of the Markov matrix sums to {row.sum():.10g}; each row must sum to 1")

    def stationary(self) -> FloatArray:
        """The long-run probability of each state."""
        system = np.vstack([self.matrix.T - np.eye(len(self)), np.ones(len(self))])
        weights = np.linalg.lstsq(system, np.eye(len(self) + 1)[-1], rcond=None)[0].clip(0)
        return weights / weights.sum()

    def following(self, states: IntArray, random: np.random.Generator) -> IntArray:
        """Draw the next state for each of `states`."""
        return (random.random((len(states), 1)) >= self._thresholds[states]).sum(axis=1)

    def draw(self, random: np.random.Generator, paths: int, periods: int, first: ArrayLike | None = None) -> IntArray:
        """Paths of states (paths, periods), each starting from `first`, or from the stationary distribution."""
        states = np.zeros((paths, periods), dtype=np.int32)
        if len(self) == 1:
            return states
        states[:, 0] = random.choice(len(self), size=paths, p=self.stationary()) if first is None else first
        if paths > 1:
            for period in range(1, periods):
                states[:, period] = self.following(states[:, period - 1], random)
            return states
        thresholds, draws = self._thresholds.tolist(), random.random(periods - 1).tolist()
        states[0] = list(accumulate(draws, lambda state, u: bisect_right(thresholds[state], u), initial=states[0, 0]))
        return states

    def with_values(self, matrix: ArrayLike | None = None, **more: ArrayLike) -> MarkovChain:
        """The chain with another matrix, or with more variables."""
        values = self.variables.split(self.table)
        del values["markov_state"]
        return MarkovChain(self.matrix if matrix is None else matrix, **values, **more)

    @staticmethod
    def rouwenhorst(name: str, states: int, rho: float, sigma: float, mean: float = 0.0) -> MarkovChain:
        """Rouwenhorst's (1995) chain for z' = mean + rho (z - mean) + sigma e. It has the same variance and rho."""
        spread = _long_run_std(states, rho, sigma) * math.sqrt(states - 1)
        stay = (1 + rho) / 2
        # State i is i coins showing heads, out of states - 1. Each coin keeps its face with probability `stay`.
        matrix = np.zeros((states, states))
        for heads in range(states):
            row = np.ones(1)
            for coin in range(states - 1):
                row = np.convolve(row, [1 - stay, stay] if coin < heads else [stay, 1 - stay])
            matrix[heads] = row
        return MarkovChain(matrix, **{name: mean + np.linspace(-spread, spread, states)})

    @staticmethod
    def tauchen(name: str, states: int, rho: float, sigma: float, mean: float = 0.0, width: float = 3.0) -> MarkovChain:
        """Tauchen's (1986) chain for the same process, spanning `width` long-run standard deviations each way."""
        values = np.linspace(-width, width, states) * _long_run_std(states, rho, sigma)
        edges = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])
        below = np.vectorize(math.erfc)((rho * values[:, None] - edges) / (sigma * math.sqrt(2))) / 2
        return MarkovChain(np.diff(below, axis=1), **{name: mean + values})


def _long_run_std(states: int, rho: float, sigma: float) -> float:
    if states < 2 or not -1 < rho < 1 or not sigma > 0:
        raise ModelError(f"a chain needs states >= 2, -1 < rho < 1 and sigma > 0; found {states}, {rho} and {sigma}")
    return sigma / math.sqrt(1 - rho**2)
