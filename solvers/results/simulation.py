"""Simulated paths and their moments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Interpolant
from sparsegrid.arrays import as_integer
from sparsegrid.limits import check_memory
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import spelled_as, unknown_name, warn
from sparsegrid.solvers.results.starts import begun_with
from sparsegrid.solvers.results.table import Table, Tabular
from sparsegrid.solvers.runtime.problem import Paths, Problem

BURN_IN = 500  # periods after which a path has forgotten its start
_MOST_FLOATS = 2**30
_MEAN_MOVED, _STD_MOVED = 0.5, 0.25  # shares of a state's standard deviation by which the start may move its moments


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    """Simulated paths, as `solution.simulate` gives them. With several, every array has them as its first axis.

    `simulation["k"]` is one variable over time: a state, an output, a derived or a Markov variable.

    Attributes
    ----------
    states, outputs : ndarray, (periods, d) and (periods, m)
        With columns that follow the solution's `state_names` and `output_names`.
    markov_states : ndarray of int, (periods,)
        The index of each period's Markov state.
    variables : dict
        Each variable's path, by name.
    outside : dict
        For each state, the share of periods that it spends outside the box.
    """

    states: FloatArray
    markov_states: IntArray
    outputs: FloatArray
    variables: dict[str, FloatArray]
    outside: dict[str, float]
    _again: Callable[[FloatArray], FloatArray] | None = None  # its states, had it begun elsewhere

    @classmethod
    def of(cls, problem: Problem, paths: Paths, index: tuple[int | slice, slice]) -> Simulation:
        """Internal. The part of some paths that `index` picks, with each variable named."""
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
        """The names of the variables."""
        return list(self.variables)

    def __getitem__(self, name: str) -> FloatArray:
        if (name := spelled_as(name, self.variables)) not in self.variables:
            raise KeyError(unknown_name("variable", name, self.variables))
        return self.variables[name]

    def __contains__(self, name: str) -> bool:
        return spelled_as(name, self.variables) in self.variables

    def table(self) -> Table:
        """A row for each period of each path."""
        axes = ("path", "period")[-self.markov_states.ndim :]
        indices = dict(zip(axes, np.indices(self.markov_states.shape), strict=True))
        return Table({name: column.ravel() for name, column in (indices | self.variables).items()})

    def moments(self) -> Table:
        """A table of each variable's mean, std, skewness, kurtosis, autocorrelation, min and max, over all paths."""
        warn(self._unsettled)
        rows = []
        with np.errstate(all="ignore"):  # a constant has no skewness
            for series in self.variables.values():
                deviation = _deviations(series)
                variance, products = (deviation**2).mean(), deviation[..., 1:] * deviation[..., :-1]
                shape = ((deviation**3).mean() / variance**1.5, (deviation**4).mean() / variance**2)
                lagged = products.sum() / np.float64(products.size) / variance
                rows.append((series.mean(), np.sqrt(variance), *shape, lagged, series.min(), series.max()))
        titles = ("mean", "std", "skewness", "kurtosis", "autocorrelation", "min", "max")
        return Table({"variable": self.names, **dict(zip(titles, np.transpose(rows), strict=True))})

    def correlations(self) -> Table:
        """A table of the correlations between the variables, pooled over paths."""
        warn(self._unsettled)
        with np.errstate(all="ignore"):
            matrix = np.atleast_2d(np.corrcoef([_deviations(series).ravel() for series in self.variables.values()]))
        label = "variable_" if "variable" in self.variables else "variable"
        return Table({label: self.names, **dict(zip(self.names, matrix, strict=True))})

    @cached_property
    def _unsettled(self) -> str:
        """A warning, if the same draws give other moments when the paths begin where these ended."""
        states = self.states.reshape(-1, *self.states.shape[-2:])
        if self._again is None or not np.isfinite(states).all():
            return ""
        again = self._again(states[:, -1])
        for name, ours, theirs in zip(self.outside, states.T, again.T, strict=True):
            spread = max(ours.std(), theirs.std(), 1e-6 * np.abs(ours).max())
            for what, moment, tolerated in (("mean", np.mean, _MEAN_MOVED), ("std", np.std, _STD_MOVED)):
                if abs(moment(ours) - moment(theirs)) > tolerated * spread:
                    return (
                        f"these are not long-run moments: the {what} of {name} is {moment(ours):.3g}, but would be "
                        f"{moment(theirs):.3g} had the paths begun where they ended; raise burn_in or periods"
                    )
        return ""

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulation, tuple(getattr(self, field.name) for field in fields(self)[:-1])

    def __repr__(self) -> str:
        return repr(self.table())


def simulate(
    problem: Problem,
    policy: Sequence[Interpolant],
    periods: int,
    burn_in: int,
    paths: int | None,
    seed: int,
    start: FloatArray | None,
    markov_state: ArrayLike | None,
    tracked: FloatArray | None = None,
) -> Simulation:
    """Without a horizon or a start, its moments are taken to be meant as those of the long run."""

    def begun_at(states: FloatArray | None) -> Paths:
        return begun_with(
            draw_paths(problem, policy, burn_in + periods, paths or 1, seed, states, markov_state), tracked
        )

    simulation = Simulation.of(problem, begun_at(start), (0 if paths is None else slice(None), slice(burn_in, None)))
    if problem.horizon or "stopping_value" in problem.tapes or start is not None or markov_state is not None:
        return simulation
    return replace(simulation, _again=lambda states: begun_at(states).states[:, burn_in:])


def draw_paths(
    problem: Problem,
    policy: Sequence[Interpolant],
    periods: int,
    paths: int,
    seed: int,
    start: FloatArray | None = None,
    markov_state: ArrayLike | None = None,
) -> Paths:
    markov, shocks = draw_randomness(problem, periods, paths, seed, markov_state)
    return problem.simulate(policy, problem.typical_state() if start is None else start, markov, shocks)


def _deviations(series: FloatArray) -> FloatArray:
    """From the mean. Those of a constant are exactly zero, so that rounding does not pass for variation."""
    return series - (series.mean() if np.ptp(series) else series.min())


def draw_randomness(
    problem: Problem, periods: int, paths: int, seed: int | np.random.Generator, first: ArrayLike | None
) -> tuple[IntArray, FloatArray]:
    """Markov states (paths, periods), which begin at `first` if that is given, and the shocks after each period."""
    check_size(problem, periods, paths)
    random = np.random.default_rng(
        seed if isinstance(seed, np.random.Generator) else as_integer(seed, "seed", 0, 2**63)
    )
    shocks = problem.draw_shocks(random, (paths, periods))
    return problem.space.chain.draw(random, paths, periods, first), shocks


def check_size(problem: Problem, periods: int, paths: int) -> None:
    space = problem.space
    width = len(space.states) + len(space.shocks.variables) + len(problem.variables["output"])
    most = _MOST_FLOATS // width
    if periods * paths > most:
        raise ValueError(f"cannot simulate {paths:,} paths of {periods:,} periods; the limit is {most:,} in all")
    size = 8 * periods * paths * (width + len(problem.variables["derived"]) + len(space.chain.variables))
    check_memory(size, f"{paths:,} paths of {periods:,} periods", "simulate fewer")
    if periods > (problem.horizon or periods):
        raise ValueError(f"cannot simulate {periods:,} periods, since the model's horizon is {problem.horizon}")
