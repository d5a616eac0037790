"""Discrete exogenous states, and the two usual ways to get them from an AR(1) process."""

from __future__ import annotations

import math
import warnings
from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import ModelError, SolveWarning
from sparsegrid.solvers.specification.given import in_order_of, real_array, row_labels
from sparsegrid.solvers.specification.variables import Variable, Variables

MAX_STATES = 10_000  # of a chain made here: its matrix then takes 800 MB
LOTS = 2**31  # as in _paths.pyx


class MarkovChain:
    """A state that takes one of n values: `MarkovChain(matrix, income=[0.5, 1.5])`.

    The model reads today's value as `s.income`, and tomorrow's, in `transition`, as `e.income`. `s.markov_state` and
    `e.markov_state` are the indices themselves, from 0.

    Parameters
    ----------
    matrix : array_like, (n, n), optional
        Row i holds the probabilities of moving from state i to each state. Leave it out if they depend on the economy,
        and give them in the model's `markov_probabilities`.
    **values : array_like, (n,) or (n, size)
        Each variable's value in each state. Labels in pandas objects are matched with the matrix's rows.
    """

    def __init__(self, matrix: ArrayLike | None = None, **values: ArrayLike) -> None:
        self.endogenous = matrix is None  # the matrix is then even; see chances.py
        matrix = _even(values) if matrix is None else matrix
        labels = row_labels(matrix)
        if labels is not None and set(labels) == set(getattr(matrix, "columns", ())):
            matrix = cast(Any, matrix)[labels]
        self.matrix = real_array(matrix, "the Markov matrix")
        if self.matrix.ndim != 2 or not 0 < len(self.matrix) == self.matrix.shape[1]:
            raise ModelError(f"the Markov matrix has shape {self.matrix.shape}; it must be square")
        self._check_rows()
        self._thresholds = np.cumsum(self.matrix, axis=1)[:, :-1] / self.matrix.sum(axis=1, keepdims=True)
        if "markov_state" in values:
            raise ModelError("markov_state is the index of the Markov state; give your variable another name")
        columns = {"markov_state": np.arange(len(self), dtype=np.float64)}
        for name, value in values.items():
            what, labels = f"Markov variable {name!r}", labels or row_labels(value)
            column = columns[name] = real_array(in_order_of(labels, value, what), what)
            if column.ndim not in (1, 2) or len(column) != len(self) or not np.isfinite(column).all():
                advice = ", as rows; transpose it" if column.ndim == 2 and column.shape[1] == len(self) else ""
                raise ModelError(f"{what} needs one finite value for each of the {len(self)} states{advice}")
        self.variables = Variables(tuple(Variable.fitting(name, column[0]) for name, column in columns.items()))
        # Row i holds i, then the values in state i. The kernels read it row by row.
        self.table: FloatArray = np.ascontiguousarray(np.column_stack(list(columns.values())))

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def values(self) -> dict[str, FloatArray]:
        """Each variable's value in each state, by name. The probabilities are in `matrix`."""
        return {
            name: column for name, column in self.variables.split(self.table.copy()).items() if name != "markov_state"
        }

    def _check_rows(self) -> None:
        for index, row in enumerate(self.matrix):
            if not (row >= 0).all():
                raise ModelError(f"row {index} of the Markov matrix holds {row.min()}, which is no probability")
            if abs(row.sum() - 1) > 1e-8:
                advice = ". Its columns do, so transpose it" if np.allclose(self.matrix.sum(axis=0), 1) else ""
                raise ModelError(
                    f"row {index} of the Markov matrix sums to {row.sum():.10g}; each row must sum to 1{advice}"
                )

    def stationary(self) -> FloatArray:
        """The long-run probability of each state, (n,).

        If some states never reach others, as with permanent types, the long run depends on the start. This is then
        the long run from a start at which all states are equally likely.
        """
        if self.endogenous:
            raise ValueError("this chain's long run depends on the economy; take stationary_distribution(solution)")
        return self.rough_shares()

    def rough_shares(self) -> FloatArray:
        """Internal. The same; but if the probabilities depend on the economy, all states are equally likely."""
        from scipy.sparse.csgraph import connected_components

        moves = self.matrix > 0
        count, group = connected_components(moves, connection="strong")
        is_left = np.isin(group, group[(moves & (group[:, None] != group)).any(axis=1)])
        arriving, flows = np.full(len(self), 1 / len(self)), self.matrix.copy()
        for state in np.flatnonzero(is_left):  # hand its mass, and whatever flows into it, on to where it leads
            flows[state, state] = 0
            exits = flows[state] / flows[state].sum()
            arriving += arriving[state] * exits
            flows += np.outer(flows[:, state], exits)
            flows[:, state] = 0
        weights = np.zeros(len(self))
        for members in (np.flatnonzero((group == index) & ~is_left) for index in range(count)):
            if len(members):
                weights[members] = arriving[members].sum() * _balanced(self.matrix[np.ix_(members, members)])
        return weights / weights.sum()

    def following(self, states: IntArray, random: np.random.Generator) -> IntArray:
        """Internal. Draw the next state for each of `states`, or a lot as in `draw`."""
        if self.endogenous:
            return random.integers(-LOTS, 0, len(states))
        return (random.random((len(states), 1)) >= self._thresholds[states]).sum(axis=1)

    def draw(self, random: np.random.Generator, paths: int, periods: int, first: ArrayLike | None = None) -> IntArray:
        """Internal. Paths of states (paths, periods), each from `first`, or from the stationary distribution.

        If the probabilities depend on the economy, a state is not known until a path gets there. In its place stands a
        *lot*: a negative integer, such that 1 + lot / LOTS is uniform on [0, 1). `Problem.simulate` settles those.
        """
        if self.endogenous:
            lots = random.integers(-LOTS, 0, (paths, periods), dtype=np.int32)
            lots[:, 0] = lots[:, 0] if first is None else first
            return lots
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
        """Internal. A chain with the same variables, and with another `matrix` or `more` variables, or both."""
        return MarkovChain(self.matrix if matrix is None and not self.endogenous else matrix, **self.values, **more)

    @staticmethod
    def independent(first: MarkovChain, second: MarkovChain) -> MarkovChain:
        """One chain for two that move independently, with the variables of both.

        Parameters
        ----------
        first, second : MarkovChain
            Their states i and j together are the state `i * len(second) + j`.

        Returns
        -------
        MarkovChain
            To return from a model's `markov()`.
        """
        if any(type(chain) is not MarkovChain or chain.endogenous for chain in (first, second)):
            raise ModelError("only two of MarkovChain, each with its matrix, can be joined; write out the whole chain")
        for name in sorted(first.values.keys() & second.values.keys())[:1]:
            raise ModelError(f"both chains have a variable {name!r}; rename one")
        if (count := len(first) * len(second)) > MAX_STATES:
            raise ModelError(f"the two chains have {count:,} states together, and {MAX_STATES:,} is the most")
        indices = zip((first, second), np.divmod(np.arange(count), len(second)), strict=True)
        values = {name: column[rows] for chain, rows in indices for name, column in chain.values.items()}
        return MarkovChain(np.kron(first.matrix, second.matrix), **values)

    @staticmethod
    def rouwenhorst(name: str, states: int, rho: float, sigma: float, mean: float = 0.0) -> MarkovChain:
        """Rouwenhorst's (1995) chain for z' = mean + rho (z - mean) + sigma e, where e is standard normal.

        It has exactly the mean, variance and autocorrelation of z, however persistent z is.

        Parameters
        ----------
        name : str
            The name under which the model reads z.
        states : int
            The number of values that z takes.
        rho, sigma, mean : float
            The autocorrelation, the standard deviation of the innovation, and the long-run mean.

        Returns
        -------
        MarkovChain
            To return from a model's `markov()`.
        """
        spread = _long_run_std(states, rho, sigma) * math.sqrt(states - 1)
        stay, turn = (1 + rho) / 2, (1 - rho) / 2
        # State i is i coins showing heads, out of states - 1. Each coin keeps its face with probability `stay`.
        kept = [np.ones(1)]  # kept[n][j]: the chance that j of n coins keep their face
        for _ in range(states - 1):
            kept.append(np.convolve(kept[-1], [turn, stay]))
        matrix = [np.convolve(kept[heads], kept[states - 1 - heads][::-1]) for heads in range(states)]
        return MarkovChain(matrix, **{name: mean + np.linspace(-spread, spread, states)})

    @staticmethod
    def tauchen(name: str, states: int, rho: float, sigma: float, mean: float = 0.0, width: float = 3.0) -> MarkovChain:
        """Tauchen's (1986) chain for z' = mean + rho (z - mean) + sigma e, where e is standard normal.

        With few states and `rho` near 1 it moves far too seldom. Use `rouwenhorst` then.

        Parameters
        ----------
        name, states, rho, sigma, mean
            As for `rouwenhorst`.
        width : float
            The values reach this many long-run standard deviations each way from the mean.

        Returns
        -------
        MarkovChain
            To return from a model's `markov()`.
        """
        from scipy.special import ndtr

        std = _long_run_std(states, rho, sigma)
        if not 0 < width < math.inf:
            raise ModelError(f"Tauchen's chain has width {width}; give a number of standard deviations above 0")
        values = np.linspace(-width, width, states) * std
        edges = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])
        gaps = (edges - rho * values[:, None]) / sigma
        # A small probability is a difference of two small tails. As one of two numbers near 1, it would round to 0.
        matrix = np.where(gaps[:, :-1] > 0, -np.diff(ndtr(-gaps), axis=1), np.diff(ndtr(gaps), axis=1))
        moving = (matrix - np.diag(matrix.diagonal())).sum(axis=1)
        message = f"Tauchen's chain with {states} states and rho={rho:g} %s moves; use MarkovChain.rouwenhorst"
        if not moving.all():
            raise ModelError(message % "never")
        if moving.max() < 0.01 * (1 - rho):  # the process forgets its past at the rate 1 - rho
            warnings.warn(message % "hardly ever" + ", or more states", SolveWarning, stacklevel=2)
        return MarkovChain(matrix, **{name: mean + values})


def _even(values: Mapping[str, ArrayLike]) -> FloatArray:
    """A matrix of equal probabilities, for as many states as the variables have values."""
    for name, value in values.items():
        if 1 < (count := len(np.atleast_1d(real_array(value, f"Markov variable {name!r}")))) <= MAX_STATES:
            return np.full((count, count), 1 / count)
    raise ModelError(
        "a Markov chain without a matrix needs a variable with a value for each of its states, which are at least 2, "
        "as in MarkovChain(employed=[0, 1])"
    )


def _long_run_std(states: int, rho: float, sigma: float) -> float:
    if not isinstance(states, int | np.integer) or not 2 <= states <= MAX_STATES:
        raise ModelError(f"a chain needs a whole number of states >= 2, and at most {MAX_STATES:,}; found {states!r}")
    if not -1 < rho < 1 or not sigma > 0:
        raise ModelError(f"a chain needs -1 < rho < 1 and sigma > 0; found rho={rho} and sigma={sigma}")
    return sigma / math.sqrt(1 - rho**2)


def _balanced(matrix: FloatArray) -> FloatArray:
    """The stationary distribution of a chain whose states all reach each other.

    Grassmann, Taksar and Heyman's (1985) elimination never subtracts, so the smallest probabilities keep their digits.
    """
    flows, count = matrix.copy(), len(matrix)
    exits = np.ones(count)
    for last in range(count - 1, 0, -1):
        exits[last] = max(flows[last, :last].sum(), np.finfo(float).tiny)
        flows[:last, :last] += np.outer(flows[:last, last], flows[last, :last] / exits[last])
    weights = np.ones(count)
    for state in range(1, count):
        inflow = weights[:state] @ flows[:state, state]
        weights[:state] *= exits[state] / (exits[state] + inflow)
        weights[state] = inflow / (exits[state] + inflow)
    return weights
