"""Simulated paths and their moments."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Interpolant
from sparsegrid.arrays import as_integer
from sparsegrid.limits import check_memory
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import spelled_as, unknown_name, warn
from sparsegrid.solvers.results.chances import check_simulated_chances
from sparsegrid.solvers.results.events import Events
from sparsegrid.solvers.results.moments import Chosen, Series
from sparsegrid.solvers.results.series import Draws
from sparsegrid.solvers.results.starts import begun_with
from sparsegrid.solvers.results.table import Table, Tabular
from sparsegrid.solvers.results.variables import known_name, named_variables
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
    shocks : dict
        Each shock's path. Entry t moved period t to t + 1, so they can be given to another solution's `simulate`.
    """

    states: FloatArray
    markov_states: IntArray
    outputs: FloatArray
    variables: dict[str, FloatArray]
    outside: dict[str, float]
    shocks: dict[str, FloatArray] = field(default_factory=dict)
    _usual: Mapping[str, Any] = field(default_factory=dict)  # the moments that a .mod file asks for
    _again: Callable[[FloatArray], FloatArray] | None = None  # its states, had it begun elsewhere

    @classmethod
    def of(
        cls, problem: Problem, paths: Paths, index: tuple[int | slice, slice], shocks: FloatArray | None = None
    ) -> Simulation:
        """Internal. The part of some paths that `index` picks, with each variable named."""
        states, markov, outputs = paths.states[index], paths.markov_states[index], paths.outputs[index]
        variables = named_variables(problem, states, markov, outputs, np.arange(paths.states.shape[1])[index[1]])
        for name, array in paths.further.items():
            variables[f"{name}_drawn" if name in variables else name] = array[index]
        names = () if shocks is None else problem.space.shocks.variables.names
        drawn = {name: np.asarray(shocks)[index][..., place] for place, name in enumerate(names)}
        usual = problem.settings.get("moments", {})
        return cls(states, markov, outputs, variables, problem.space.shares_outside(states), drawn, usual)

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

    def moments(
        self,
        variables: Sequence[str] | None = None,
        *,
        log: Chosen = None,
        hp: float | None = None,
        growth: Chosen = None,
        standard_errors: bool = False,
    ) -> Table:
        """Summarize each variable, over all paths. A .mod file's `stoch_simul` sets the first three defaults.

        Parameters
        ----------
        variables : list of str, optional
            By default, all.
        log : bool or list of str, optional
            The variables to take in logs. True is each one that is always positive.
        hp : float, optional
            Take out a Hodrick-Prescott trend of this smoothness, such as 1600; 0 takes out none. The mean is still
            that of the series with its trend.
        growth : bool or list of str, optional
            The variables to take as growth rates: the change in the log or, if there is no log, the plain change.
        standard_errors : bool
            Add the columns `mean_se`, `std_se` and so on. They are most reliable with 20 paths or more.

        Returns
        -------
        Table
            Each variable's mean, std, skewness, kurtosis, autocorrelation, min and max.
        """
        return self._series(variables, log, hp, growth).moments(standard_errors)

    def correlations(
        self,
        variables: Sequence[str] | None = None,
        *,
        log: Chosen = None,
        hp: float | None = None,
        growth: Chosen = None,
    ) -> Table:
        """Correlate the variables with each other, pooled over paths.

        Parameters
        ----------
        variables, log, hp, growth
            As in `moments`.

        Returns
        -------
        Table
            A row and a column for each variable.
        """
        return self._series(variables, log, hp, growth).correlations()

    def cross_correlations(
        self,
        reference: str,
        lags: int = 4,
        variables: Sequence[str] | None = None,
        *,
        log: Chosen = None,
        hp: float | None = None,
        growth: Chosen = None,
        standard_errors: bool = False,
    ) -> Table:
        """Correlate each variable, at leads and lags, with one of them.

        Parameters
        ----------
        reference : str
            That one, such as output.
        lags : int
            How many periods before and after.
        variables, log, hp, growth, standard_errors
            As in `moments`.

        Returns
        -------
        Table
            The column "t-1" holds the correlation of each variable in period t - 1 with the reference in period t.
        """
        series = self._series(variables, log, hp, growth, known_name("variable", reference, self.variables))
        return series.cross_correlations(reference, lags, standard_errors)

    def events(self, condition: Any, before: int = 4, after: int = 4, *, onset: bool = False) -> Events:
        """Cut out a window around each period that meets a condition.

        Parameters
        ----------
        condition : function, str or array_like of bool
            Such as `lambda v: v["mu"] > 0`; or a variable that is 0 or 1; or an array in a variable's shape.
        before, after : int
            The periods of a window on each side of the event.
        onset : bool
            Count only the first period of each spell.

        Returns
        -------
        Events
            With their `frequency`, and each variable's mean path.
        """
        return Events.of(self.variables, condition, before, after, onset)

    def _series(
        self, variables: Sequence[str] | None, log: Chosen, hp: float | None, growth: Chosen, *also: str
    ) -> Series:
        warn(self._unsettled)
        return Series.of(self.variables, self._usual, variables, log, hp, growth, also)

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
        return Simulation, tuple(getattr(self, each.name) for each in fields(self)[:-1])

    def __repr__(self) -> str:
        return repr(self.table())


def simulate(
    problem: Problem,
    policy: Sequence[Interpolant],
    given: Draws,
    burn_in: int,
    seed: int,
    start: FloatArray | None,
    markov_state: ArrayLike | None,
    tracked: FloatArray | None = None,
) -> Simulation:
    """Without a horizon, a start or given draws, its moments are taken to be meant as those of the long run."""
    markov, shocks = draw_randomness(problem, burn_in + given.periods, given.paths or 1, seed, markov_state)
    given.check_first(None if burn_in else markov_state)
    given.put_into(problem, markov, shocks)
    paths = begun_with(
        problem.simulate(policy, problem.typical_state() if start is None else start, markov, shocks), tracked
    )
    check_simulated_chances(problem, policy, paths)
    simulation = Simulation.of(
        problem, paths, (0 if given.paths is None else slice(None), slice(burn_in, None)), shocks
    )
    chosen = start is not None or markov_state is not None or given.calm or given.shocks or given.markov is not None
    if problem.horizon or "stopping_value" in problem.tapes or chosen:
        return simulation
    return replace(
        simulation, _again=lambda states: problem.simulate(policy, states, markov, shocks).states[:, burn_in:]
    )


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
