"""Simulated paths, their moments, and generalized impulse responses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Interpolant
from sparsegrid.arrays import as_integer
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import unknown_name
from sparsegrid.solvers.results.table import Table, Tabular
from sparsegrid.solvers.runtime.problem import Paths, Problem

BURN_IN = 500  # periods after which a path has forgotten its start
_MOST_FLOATS = 2**30


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    """`simulation["k"]` is one variable over time: a state, an output, a derived or a Markov variable.

    With several paths, every array has them as its first axis.
    """

    states: FloatArray  # (periods, d)
    markov_states: IntArray  # (periods,)
    outputs: FloatArray  # (periods, m)
    variables: dict[str, FloatArray]  # each (periods,)
    outside: dict[str, float]  # for each state, the share of periods that it spends outside the box

    @classmethod
    def of(cls, problem: Problem, paths: Paths, index: tuple[int | slice, slice]) -> Simulation:
        states, markov, outputs = paths.states[index], paths.markov_states[index], paths.outputs[index]
        periods = np.arange(paths.states.shape[1])[index[1]]
        chain_names = problem.space.chain.variables.names if len(problem.space.chain) > 1 else ()
        variables: dict[str, FloatArray] = {}
        for group, names, array in (
            ("state", problem.space.states.names, states),
            ("output", problem.variables["output"].names, outputs),
            ("derived", problem.variables["derived"].names, problem.derived(states, markov, outputs, periods)),
            ("markov", chain_names, problem.space.chain.table[markov]),
        ):
            for column, name in enumerate(names):
                taken = name in variables or name in ("path", "period")
                variables[f"{name}_{group}" if taken else name] = array[..., column]
        for name, array in paths.further.items():
            variables[f"{name}_drawn" if name in variables else name] = array[index]
        return cls(states, markov, outputs, variables, problem.space.shares_outside(states))

    @property
    def names(self) -> list[str]:
        return list(self.variables)

    def __getitem__(self, name: str) -> FloatArray:
        if name not in self.variables:
            raise KeyError(unknown_name("variable", name, self.variables))
        return self.variables[name]

    def table(self) -> Table:
        """A row for each period of each path."""
        axes = ("path", "period")[-self.markov_states.ndim :]
        indices = dict(zip(axes, np.indices(self.markov_states.shape), strict=True))
        return Table({name: column.ravel() for name, column in (indices | self.variables).items()})

    def moments(self) -> Table:
        """A row for each variable, pooled over paths. The autocorrelation is of the first order."""
        rows = []
        with np.errstate(all="ignore"):  # a constant has no skewness
            for series in self.variables.values():
                deviation = series - series.mean()
                variance, products = (deviation**2).mean(), deviation[..., 1:] * deviation[..., :-1]
                shape = ((deviation**3).mean() / variance**1.5, (deviation**4).mean() / variance**2)
                lagged = products.sum() / np.float64(products.size) / variance
                rows.append((series.mean(), np.sqrt(variance), *shape, lagged, series.min(), series.max()))
        titles = ("mean", "std", "skewness", "kurtosis", "autocorrelation", "min", "max")
        return Table({"variable": self.names, **dict(zip(titles, np.transpose(rows), strict=True))})

    def correlations(self) -> Table:
        with np.errstate(all="ignore"):
            matrix = np.atleast_2d(np.corrcoef([series.ravel() for series in self.variables.values()]))
        return Table({"variable": self.names, **dict(zip(self.names, matrix, strict=True))})

    def __repr__(self) -> str:
        return repr(self.table())


def draw_paths(
    problem: Problem,
    policy: Sequence[Interpolant],
    periods: int,
    paths: int,
    seed: int,
    start: FloatArray | None = None,
    markov_state: ArrayLike | None = None,
) -> Paths:
    markov, shocks = _draws(problem, periods, paths, seed, markov_state)
    return problem.simulate(policy, problem.typical_state() if start is None else start, markov, shocks)


def impulse_response(
    problem: Problem,
    policy: Sequence[Interpolant],
    shock: str,
    size: float,
    periods: int,
    paths: int,
    seed: int,
    start: FloatArray | None,
) -> Table:
    """The mean difference between paths with and without the impulse, on the same draws (Koop et al. 1996).

    Both share one period, at the end of which the impulse comes. Period 0 of the response is the next one.
    """
    space, first = problem.space, None
    names = [*space.shocks.variables.names, *(["markov_state"] if len(space.chain) > 1 else [])]
    if shock not in names:
        raise ValueError(unknown_name("shock", shock, names))
    if not math.isfinite(size):
        raise ValueError(f"size is {size}; it must be finite")
    if start is None and problem.horizon is None:
        before = draw_paths(problem, policy, BURN_IN, paths, seed + 1)
        start, first = before.states[:, -1], before.markov_states[:, -1]
    start = problem.typical_state() if start is None else start
    markov, shocks = _draws(problem, periods + 1, paths, seed, first)
    moved_markov, moved_shocks = markov.copy(), shocks.copy()
    if shock == "markov_state":
        target = as_integer(size, "size, the Markov state to jump to,", 0, len(space.chain) - 1)
        for chain, begin in ((markov, markov[:, 1].copy()), (moved_markov, target)):
            chain[:, 1:] = space.chain.draw(np.random.default_rng([seed, 1]), paths, periods, begin)
    else:
        moved_shocks[:, 0, names.index(shock)] += size * space.shocks.spread[names.index(shock)]
    base, moved = (
        Simulation.of(problem, problem.simulate(policy, start, *draws), np.s_[:, 1:]).variables
        for draws in ((markov, shocks), (moved_markov, moved_shocks))
    )
    return Table({"period": np.arange(periods), **{name: (moved[name] - base[name]).mean(axis=0) for name in base}})


def _draws(
    problem: Problem, periods: int, paths: int, seed: int, first: ArrayLike | None
) -> tuple[IntArray, FloatArray]:
    space = problem.space
    most = _MOST_FLOATS // (len(space.states) + len(space.shocks.variables) + len(problem.variables["output"]))
    if periods * paths > most:
        raise ValueError(f"cannot simulate {paths:,} paths of {periods:,} periods; the limit is {most:,} in all")
    if periods > (problem.horizon or periods):
        raise ValueError(f"cannot simulate {periods:,} periods, since the model's horizon is {problem.horizon}")
    random = np.random.default_rng(as_integer(seed, "seed", 0, 2**63))
    shocks = problem.draw_shocks(random, (paths, periods))
    return space.chain.draw(random, paths, periods, first), shocks
