"""A transition: its parameters as users give them, and the distribution or the agents that it moves."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import as_integer
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.results.box import too_small
from sparsegrid.solvers.results.charts import Line, over_time
from sparsegrid.solvers.results.population.crowd import crowd_of, described, lattice_of
from sparsegrid.solvers.results.population.distribution import Distribution
from sparsegrid.solvers.results.population.lattice import Lattice, even_lattice
from sparsegrid.solvers.results.population.stationary import stationary_distribution
from sparsegrid.solvers.results.series import Draws, read_series
from sparsegrid.solvers.results.simulation import Simulation
from sparsegrid.solvers.results.table import Table, Tabular
from sparsegrid.solvers.results.ticker import Ticker
from sparsegrid.solvers.results.transitions.agents import follow
from sparsegrid.solvers.results.transitions.continuous import Continuous
from sparsegrid.solvers.results.transitions.dating import Dated, Dating, models_at
from sparsegrid.solvers.results.transitions.endogenous import Endogenous, Method
from sparsegrid.solvers.results.transitions.stepwise import Stepwise
from sparsegrid.solvers.results.variables import Formula, Solved, values_of
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.shocks import Shocks

_FEW_STATES = 2  # with more, the default start is one state, and not a distribution
_PATHS = 10_000  # over which a mean is taken, if agents start from one state and meet risk
_EVEN_POINTS = 10_000  # in all, that hold agents who start from one state in continuous time
_PLANE = 65  # points on each axis of a default start in two states, whose motion is worked out at every date
_SETTLING = 5000  # periods
_PRESSED = 1e-7  # of a state's range: if the lattice's ends hold its mean back by more, over all dates, they move out
_WIDENING, _MOST_WIDENINGS = 1.02, 4  # each further gap is so much wider than the last


class Transition(Tabular):
    """The economy's path under dated parameters, as `solution.transition_path` gives it.

    Attributes
    ----------
    parameters : dict
        The path of each dated parameter.
    """

    def __init__(self, solution: Solved, parameters: Any, start: Any, verbose: bool) -> None:
        problem, tick = solution.problem, Ticker(verbose)
        self._solution, self.parameters = solution, _parameter_paths(solution, parameters)
        warn(solution.record.caveat)
        self._policies: Continuous | Endogenous | Stepwise
        start = solution if start is None else start
        self._start = _long_run(start) if hasattr(start, "pieces") else start
        if problem.kind == "hjb":
            self._start = self._start if isinstance(self._start, Distribution) else _held(solution, self._start)
            dates = [each._specify() for each in models_at(solution.model, self.parameters, None, tick)]
            self._dated: Any = Continuous(solution, dates, lattice_of(problem, self._start), tick)
            self._policies = self._dated
        else:
            self._dated, self._policies = _gone_back(solution, self.parameters, tick)
        if isinstance(self._start, Distribution):
            self._population = self._moved()
        else:
            solution._start(self._start, None, 1)

    def __len__(self) -> int:
        return len(self._dated)

    def __call__(
        self, states: Any, markov_state: ArrayLike | None = None, *, date: int, period: Any = None
    ) -> FloatArray:
        """The outputs at these states, in one period of the transition.

        Parameters
        ----------
        states, markov_state, period
            As in a call of the solution. With a horizon, `period` is the agent's age.
        date : int
            The period of the transition, from 0.

        Returns
        -------
        ndarray, (q, m) or (m,)
            The columns follow the solution's `output_names`.
        """
        date = as_integer(date, "date", 0, len(self) - 1)
        return self._solution._at(states, markov_state, period).answered(
            lambda rows, markov, age: self._policies.outputs(date, age, rows, np.broadcast_to(markov, len(rows)))
        )

    def mean(self, name: Formula) -> FloatArray:
        """Follow a variable's mean. From one state, with risk, it is the mean of 10,000 simulated agents.

        Parameters
        ----------
        name : str or function
            A state, an output or a derived variable; or a function of them.

        Returns
        -------
        ndarray, (periods,)
            The first entry is that of the start.
        """
        if not isinstance(self._start, Distribution):
            return values_of(name, self._agents.variables, self._agents.markov_states.shape).mean(axis=0)
        if isinstance(name, str) and name in self._start.axes:
            lattice, masses = self._population
            totals = masses.reshape(-1, len(lattice)) @ np.column_stack([lattice.states, np.ones(len(lattice))])
            totals = totals.reshape(len(self), masses.shape[1], -1).sum(axis=1)
            return totals[:, list(self._start.axes).index(name)] / totals[:, -1]
        return np.array([self.distribution(date).mean(name) for date in range(len(self))])

    def __getitem__(self, name: str) -> FloatArray:
        return self.mean(name)

    def distribution(self, date: int) -> Distribution:
        """Look at the population in one period.

        Parameters
        ----------
        date : int
            The period of the transition, from 0.

        Returns
        -------
        Distribution
            With that period's policy. If agents may stop, it is of those who are left.
        """
        if not isinstance(self._start, Distribution):
            raise ValueError("this transition starts from one state; give start=stationary_distribution(solution)")
        (lattice, masses), date = self._population, as_integer(date, "date", 0, len(self) - 1)
        outputs = [self._policies.outputs(date, age, lattice.states, lattice.markov) for age in range(masses.shape[1])]
        return described(self._dated.at(date), lattice, masses[date] / masses[date].sum(), np.array(outputs))

    def simulate(
        self,
        seed: int = 0,
        *,
        paths: int | None = None,
        start: Any = None,
        markov_state: ArrayLike | None = None,
        shocks: Any = None,
        markov_states: ArrayLike | None = None,
    ) -> Simulation:
        """Follow one agent, or several, through the transition. With a horizon, they are born in period 0.

        Parameters
        ----------
        seed, paths, markov_state, shocks, markov_states
            As in `solution.simulate`.
        start : optional
            The same. By default the transition's own start, or draws from it.

        Returns
        -------
        Simulation
            Every variable by name.
        """
        if isinstance(self._policies, Continuous):
            raise ValueError("in continuous time a transition moves distributions only; take its mean or distribution")
        problem, paths = self._solution.problem, None if paths is None else as_integer(paths, "paths", 1, 2**31)
        given = Draws.given(problem, shocks, markov_states, None, min(len(self), problem.horizon or len(self)), paths)
        seed, start = as_integer(seed, "seed", 0, 2**63), self._start if start is None else start
        return follow(self._solution, self._dated, self._policies, given, seed, start, markov_state)

    def table(self) -> Table:
        """A row for each period, with the dated parameters and each variable's mean."""
        if isinstance(self._start, Distribution):
            dates = map(self.distribution, range(len(self)))
            rows = [
                {name: each.mean(name) for name in each.variables if name not in ("markov_state", "period")}
                for each in dates
            ]
            means = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        else:
            means = {name: self.mean(name) for name in self._agents.names}
        periods = len(next(iter(means.values())))
        dated = {
            f"{name}_parameter" if name in means else name: path[:periods]
            for name, path in self.parameters.items()
            if path.ndim == 1
        }
        return Table({"period": np.arange(periods), **dated, **means})

    def plot(self, variables: Sequence[str] | None = None) -> Any:
        """Draw the means over time.

        Parameters
        ----------
        variables : list of str, optional
            Variables or dated parameters. By default the first six.

        Returns
        -------
        matplotlib.figure.Figure
            To show, to change or to save.
        """
        table = self.table()
        return over_time([Line("", table, list(table.columns)[1:])], variables, "period")

    def __repr__(self) -> str:
        dated = ", ".join(self.parameters)
        return f"<Transition of {self._solution.problem.model_name}: {len(self):,} periods of {dated}>"

    @cached_property
    def _agents(self) -> Simulation:
        return self.simulate(paths=_PATHS if _is_risky(self._solution.problem.space.chain, self._dated.shocks) else 1)

    def _moved(self) -> tuple[Lattice, FloatArray]:
        """The points, and their mass (dates, ages, points). They are the start's, and more if the mass moves beyond."""
        space, ages = self._solution.problem.space, self._solution.problem.horizon or 1
        own = lattice = lattice_of(self._solution.problem, self._start)
        if len(mass := self._start.mass.reshape(-1, len(own))) != ages:
            raise ValueError(f"start has {len(mass)} cohort(s), but this model needs {ages}")
        masses, pressed = self._policies.moved(lattice, mass)
        for _ in range(_MOST_WIDENINGS):
            if not (pressed > _PRESSED).any():
                break
            parts = zip(lattice.axes, pressed.T > _PRESSED, space.lower, space.upper, strict=True)
            lattice = Lattice([_widened(*part) for part in parts], len(space.chain))
            masses, pressed = self._policies.moved(
                lattice, np.array([lattice.holding(own.states, own.markov, m) for m in mass])
            )
        if not np.isfinite(pressed).all() or not np.isfinite(masses[-1]).all():
            raise ValueError("the transition moves some agents to states that are not numbers; check its parameters")
        if (outside := space.is_outside(lattice.states)).any():
            shares = (masses.sum(axis=1) @ outside).max(axis=0)
            warn(too_small(dict(zip(space.states.names, shares.tolist(), strict=True)), of="one period's distribution"))
        return lattice, masses


def _gone_back(solution: Solved, paths: dict[str, FloatArray], tick: Ticker) -> tuple[Dated, Endogenous | Stepwise]:
    problem, model = solution.problem, solution.model
    dating, method = solution._datings.get(tuple(paths), (None, None))
    if is_new := dating is None or dating.model is not model or dating.final is not problem:
        dating = Dating(problem, model, tuple(paths))
    dated = dating(paths, tick)
    if is_new or dating.tapes is None:
        method = Method.of(problem, solution.pieces, dated)
        solution._datings[tuple(paths)] = dating, method
    return dated, (method and method.policies(dated)) or Stepwise(solution, dated, tick)


def _long_run(solution: Any) -> Any:
    """Its distribution or, where that is one point or too large, the mean of where the states go without shocks."""
    problem, size = solution.problem, len(solution.state_names)
    if problem.kind == "hjb":
        return stationary_distribution(solution)
    if size <= _FEW_STATES and (problem.horizon or _is_risky(problem.space.chain, [problem.space.shocks])):
        return stationary_distribution(solution, None if size == 1 else _PLANE)
    calm = problem.typical_state()[None] if problem.horizon else solution.simulate(_SETTLING, shocks={}).states
    if not np.isfinite(calm).all():
        raise ValueError(f"{problem.model_name} has no long run to begin in; give start")
    return dict(zip(solution.state_names, calm[len(calm) // 2 :].mean(axis=0), strict=True))


def _is_risky(chain: MarkovChain, shocks: Sequence[Shocks]) -> bool:
    return len(chain) > 1 or any(each.spread.any() for each in set(shocks))


def _held(solution: Solved, start: Any) -> Distribution:
    """Single states as a distribution."""
    problem, size = solution.problem, len(solution.problem.space.states)
    lattice = even_lattice(problem, np.full(size, round(_EVEN_POINTS ** (1 / size))))
    outputs = problem.evaluate(solution.pieces, lattice.states, lattice.markov)
    return described(problem, lattice, lattice.holding(*crowd_of(solution, start))[None], outputs[None])


def _parameter_paths(solution: Solved, given: Any) -> dict[str, FloatArray]:
    """A single number holds for all periods of the transition."""
    model, solved = solution._solved_model(), solution.problem.parameters  # type: ignore[attr-defined]
    paths = read_series(given, "parameter", list(solved))
    lengths = {name: len(path) for name, path in paths.items() if path.ndim}
    if len(set(lengths.values())) != 1 or not min(lengths.values()):
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items()) or "there is none"
        raise ValueError(f"each parameter's path needs the same length, one entry for each period, but {found}")
    for name, path in paths.items():
        if path.shape[1:] != np.shape(getattr(model, name)):
            raise ValueError(f"the path of {name} has shape {path.shape}; give one value of {name} for each period")
    return {name: path if path.ndim else np.full(max(lengths.values()), path) for name, path in paths.items()}


def _widened(axis: FloatArray, sides: Sequence[bool], lower: float, upper: float) -> FloatArray:
    """Out to the box's face, or by half the range if it is there already."""
    parts, gap = [], np.median(np.diff(axis))
    for is_pressed, reach in zip(sides, (axis[0] - lower, upper - axis[-1]), strict=True):
        reach = reach if reach > _PRESSED * np.ptp(axis) else np.ptp(axis) / 2
        steps = _WIDENING ** np.arange(
            np.ceil(np.log1p(reach / gap * (_WIDENING - 1)) / np.log(_WIDENING)) * is_pressed
        )
        parts.append(np.cumsum(steps) / (steps.sum() or 1) * reach)
    return np.concatenate([axis[0] - parts[0][::-1], axis, axis[-1] + parts[1]])
