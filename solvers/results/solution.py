"""What every solver returns."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Interpolant, files
from sparsegrid.arrays import as_flag, as_integer
from sparsegrid.solvers.arrays import Arrays, BoolArray, FloatArray, IntArray, Metadata
from sparsegrid.solvers.knots.policy import Piece
from sparsegrid.solvers.messages import abridged, warn
from sparsegrid.solvers.results.box import box_of, paths_trouble, runaway, too_small
from sparsegrid.solvers.results.comparison import Comparison, compare
from sparsegrid.solvers.results.error_bars import Judgement, Statistic, statistics
from sparsegrid.solvers.results.errors import Errors, measure_errors
from sparsegrid.solvers.results.experiments import binding, step
from sparsegrid.solvers.results.figures import draw
from sparsegrid.solvers.results.impulse import Start, impulse_response
from sparsegrid.solvers.results.keeping import beside, holds_converged
from sparsegrid.solvers.results.moments import Chosen
from sparsegrid.solvers.results.policy import in_words, policy_of
from sparsegrid.solvers.results.queries import GivenStates, as_indices, read_queries, warn_of_reach, with_typical_states
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.series import Draws
from sparsegrid.solvers.results.simulation import BURN_IN, Simulation, simulate
from sparsegrid.solvers.results.starts import Opening
from sparsegrid.solvers.results.storage import judge_of, pack_parts, unpack_parts, varying
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.results.tracing import is_traced, traced_outputs
from sparsegrid.solvers.results.transitions.path import Transition
from sparsegrid.solvers.results.variables import Formula
from sparsegrid.solvers.results.verdict import Verdict, check_accuracy
from sparsegrid.solvers.results.welfare.values import StateFunction, present_value
from sparsegrid.solvers.runtime.problem import Problem

if TYPE_CHECKING:
    from sparsegrid.solvers.results.filtered import Filtered

_MOST = 2**31 - 1


class Solution:
    """A model's outputs as functions of its state. It carries the traced model, so it needs no model file."""

    def __init__(self, problem: Problem, policy: Sequence[Interpolant], record: Record, rank: int = 0) -> None:
        self.problem = problem
        self.pieces = tuple(policy)  # the interpolants as the solver has them; see runtime/problem.py
        self.record = record
        self.results: Metadata = {}  # what a model's outer loop found, as JSON values; each is an attribute as well
        self.rank = rank  # of this process among those that solved; only rank 0 saves
        self.model: Any = None  # what was solved; a file does not hold it
        self.given: dict[str, Any] | None = None  # the options of the solve that hold at other parameters too
        self.is_inner = False  # whether it is one of an outer loop's, and not the loop's result
        self.member: Any = None  # its place among the solutions on its mesh: see again/family.py
        self.searched = False  # whether this is the checkpoint of an automatic solve
        self.tries: list[Solution] = []  # if so, the tries that it had finished

    @cached_property
    def policy(self) -> tuple[Any, ...]:
        """A function of the states for each Markov state, and each period if there is a horizon."""
        twin = Solution(self.problem, self.pieces, self.record)  # to hold this one itself would make a circle
        return tuple(policy_of(twin, index) for index in range(len(self.pieces)))

    @property
    def state_names(self) -> list[str]:
        """The names of the states, in the order of the columns that the solution takes."""
        return list(self.problem.space.states.names)

    @property
    def output_names(self) -> list[str]:
        """The names of the outputs, in the order of the columns that the solution gives."""
        return list(self.problem.variables["output"].names)

    @property
    def converged(self) -> bool:
        """Whether the iteration settled, with every point solved. `accurate` says whether the answer is good enough."""
        return self.record.converged

    @property
    def accurate(self) -> bool | None:
        """Whether the accuracy was met. None if it converged on a grid that the call named, with no `accuracy`."""
        verdict = self.record.verdict
        return self.converged and (None if verdict is None else verdict.accurate)

    @property
    def options(self) -> Metadata:
        """What was chosen, or given. `model.solve(**solution.options)` solves on the same grid directly."""
        return dict(self.record.options)

    @property
    def iterations(self) -> int:
        """The number of iterations that the solve took."""
        return len(self.record.history)

    @property
    def points(self) -> int:
        """The number of grid points, over all Markov states and periods."""
        return sum(piece.point_count if isinstance(piece, Piece) else len(piece.grid) for piece in self.pieces)

    @property
    def failed_points(self) -> int:
        """How many points of the last sweep no solver could solve. `record.failed_states` lists them."""
        return len(self.record.failed_states)

    def __call__(
        self, states: Any, markov_state: ArrayLike | None = None, *, period: ArrayLike | None = None
    ) -> FloatArray:
        """The outputs at these states. Outside the declared box they are extrapolated, with a warning.

        Another model may call it at its own state: its `terminal_value` may return `solution(s)[0]`.

        Parameters
        ----------
        states : array_like (q, d) or (d,), data frame, series or dict
            A row for each state. Plain numbers follow `state_names`, and whatever has names is matched by name.
        markov_state : int or array_like (q,), optional
            From 0. By default it comes from the column markov_state or the Markov variables' columns, and else is 0.
        period : int or array_like (q,), optional
            With a finite horizon, from 0. By default it comes from the column period, and else is 0.

        Returns
        -------
        ndarray, (q, m) or (m,)
            The columns follow `output_names`.
        """
        if is_traced(states, markov_state):
            when: Any = period or 0
            return traced_outputs(self.problem, self._from_period(when), states, markov_state, when)
        given = self._at(states, markov_state, period)
        return self._noting_nan(given, given.answered(self._evaluate))

    def resolve(
        self, states: Any, markov_state: ArrayLike | None = None, *, period: ArrayLike | None = None
    ) -> FloatArray:
        """The outputs, by solving each state's problem against this solution. Slower, and far more accurate at kinks.

        Parameters
        ----------
        states, markov_state, period
            As in a call of the solution.

        Returns
        -------
        ndarray, (q, m) or (m,)
            A state that cannot be solved gets NaN, with a warning.
        """

        def solved(rows: FloatArray, markov: Any, period: int) -> FloatArray:
            markov = np.full(len(rows), markov)
            return self.problem.resolve(self._from_period(period), rows, markov, self.record.options)

        given = self._at(states, markov_state, period)
        return self._noting_nan(given, given.answered(solved))

    def choice_probabilities(
        self, states: Any, markov_state: ArrayLike | None = None, *, period: ArrayLike | None = None
    ) -> FloatArray:
        """How likely each discrete choice is. Without taste shocks, the best has probability 1.

        Parameters
        ----------
        states, markov_state, period
            As in a call of the solution.

        Returns
        -------
        ndarray, (q, choices) or (choices,)
            In the order of the model's `choices()`. If one may stop, they are for an agent who goes on.
        """
        return self._at(states, markov_state, period).answered(
            lambda rows, markov, period: self.problem.choice_probabilities(self._from_period(period), rows, markov)
        )

    def derived(
        self, states: Any, markov_state: ArrayLike | None = None, *, period: ArrayLike | None = None
    ) -> dict[str, FloatArray]:
        """The variables of the model's `derived()` at these states.

        Parameters
        ----------
        states, markov_state, period
            As in a call of the solution.

        Returns
        -------
        dict
            For each name, an array (q,).
        """
        found = self._at(states, markov_state, period).answered(
            lambda rows, markov, period: self.problem.derived(
                rows, markov, self._evaluate(rows, markov, period), period
            )
        )
        return {name: found[..., column] for column, name in enumerate(self.problem.variables["derived"].names)}

    def at(self, /, **parameters: Any) -> Solution:
        """The solution at other parameters, such as `solution.at(beta=0.97)`. This one stays as it is.

        It keeps the mesh for as long as that serves, and is then smooth in the parameters. Otherwise it makes a new
        one, with the options of this solve. Its verdict is computed when it is first asked for. A model's outer loop
        runs again. Under MPI, each rank that calls this works alone.

        Parameters
        ----------
        **parameters
            The new values. Whatever the model, or a .mod file, computes from them changes too.

        Returns
        -------
        Solution

        Raises
        ------
        ModelError
            For an unknown name, a value out of range, one that changes the model's size, or if no solution is found.
        """
        return varying().at(self, parameters)

    def sensitivity(
        self,
        states: Any,
        parameters: Sequence[str] | str,
        markov_state: ArrayLike | None = None,
        *,
        period: ArrayLike | None = None,
    ) -> FloatArray:
        """The derivatives of the outputs by some parameters, at these states.

        Parameters
        ----------
        states, markov_state, period
            As in a call of the solution.
        parameters : list of str, or str
            Their names. A single name, outside a list, drops the last axis of the result.

        Returns
        -------
        ndarray, (q, m, parameters) or (m, parameters)
        """
        given = self._at(states, markov_state, period)
        return varying().sensitivity(self, parameters, lambda other: given.answered(other._evaluate))

    def _solved_model(self) -> Any:
        """The model, for work at other parameters. A user gives it to a loaded solution, so it is checked."""
        model, name = self.model, self.problem.model_name
        if model is None:
            raise ValueError(
                "a loaded solution cannot change its parameters, since a file holds no code; first write "
                f"solution.model = {name}(...), with the parameters that it was solved for"
            )
        if type(model).__name__ != name:
            raise ValueError(f"the solution is of {name}, and not of {type(model).__name__}")
        for key, value in self.problem.parameters.items():
            if isinstance(value, float) and getattr(model, key, None) != value:
                raise ValueError(f"this is not the model that was solved, whose {key} is {value}")
        return model

    def judge(self, accuracy: float | None = None) -> Verdict:
        """Estimate the true error, as a solve does when it chooses the grid. It takes several times as long as a solve.

        This is for a grid that you named, or a file whose verdict is of the old kind. The solution stays as it is.
        If the solve gave a verdict on the true error, that one is returned.

        Parameters
        ----------
        accuracy : float, optional
            The target. By default it is that of the solve, or else the default for this kind of model.

        Returns
        -------
        Verdict
            With the `error`, its `parts`, and whether it is `accurate`.
        """
        check_accuracy(accuracy)
        own = self.record.verdict
        verdict = own if own is not None and own.is_true_error else self._judgement.verdict
        return verdict if accuracy is None else replace(verdict, target=accuracy)

    def error_at(
        self, states: Any, markov_state: ArrayLike | None = None, *, period: ArrayLike | None = None
    ) -> dict[str, FloatArray]:
        """The estimated distance from the exact solution at these states, relative as in `accuracy`.

        The first call solves the model again on a larger mesh. That solution is kept for later calls.

        Parameters
        ----------
        states, markov_state, period
            As in a call of the solution.

        Returns
        -------
        dict
            For each output and derived variable, an array (q,).
        """
        found = self._at(states, markov_state, period).answered(self._judgement.errors)
        warn(self._judgement.doubt)
        names = [*self.output_names, *self.problem.variables["derived"].names]
        return {name: found[..., names.index(name)] for name in names}

    def statistics(
        self,
        function: Statistic,
        periods: int | None = None,
        seed: int = 0,
        *,
        paths: int = 100,
        start: Any = None,
        markov_state: ArrayLike | None = None,
        burn_in: int | None = None,
    ) -> Table:
        """Statistics of a simulation, each with its sampling error and the error that the solution adds.

        Parameters
        ----------
        function : function
            Takes a `Simulation`, whose arrays are (paths, periods), and gives a dict of numbers.
        periods : int, optional
            The length of each path: by default 1,000, or the horizon.
        seed, paths, start, markov_state
            As in `simulate`.
        burn_in : int, optional
            Periods to simulate first, and to drop: by default 500; or none with a `start`, a horizon or stopping.

        Returns
        -------
        Table
            A row for each "statistic", with its "value", "sampling_error" and "solution_error". The last is how far
            it moves under a better solution and the same draws, as in `error_at`.
        """
        horizon, paths = self.problem.horizon, _count(paths, "paths")
        usual = BURN_IN * (not horizon and start is None and "stopping_value" not in self.problem.tapes)
        burn_in = usual if burn_in is None else as_integer(burn_in, "burn_in", 0, _MOST)
        periods = (max(horizon - burn_in, 1) if horizon else 2 * BURN_IN) if periods is None else periods
        ours = self.simulate(periods, seed, paths=paths, start=start, markov_state=markov_state, burn_in=burn_in)

        def compared() -> tuple[Simulation, float]:
            """From this solution's start, since the other's box, and so its centre, may differ."""
            other, draws = self._judgement, Draws.given(self.problem, None, None, None, periods, paths)
            warn(other.doubt)
            states, markov, tracked = self._start(start, markov_state, paths)
            states = self.problem.typical_state() if states is None else states
            return simulate(other.problem, other.policy, draws, burn_in, seed, states, markov, tracked), other.factor

        return statistics(function, ours, compared)

    @cached_property
    def _judgement(self) -> Judgement:
        return judge_of(self.problem.kind)(self)

    def errors(
        self, sample: str | None = None, *, samples: int = 10_000, seed: int = 0, resolve: bool = False, period: int = 0
    ) -> Errors:
        """Each equation's unit-free errors, at states that are not on the grid.

        Parameters
        ----------
        sample : str, optional
            Along a "simulation", or over the "box". The model chooses the default.
        samples : int
            The number of states.
        seed : int
            The same seed gives the same states.
        resolve : bool
            Judge what `resolve` gives, and not the interpolated outputs.
        period : int
            With a finite horizon, the period to judge.

        Returns
        -------
        Errors
            With `max`, `mean` and `q999` in log10, and the same `by_equation`.
        """
        policy, resolve = self._from_period(period), resolve == 1 if resolve in (0, 1) else as_flag(resolve, "resolve")
        errors = measure_errors(self.problem, policy, self.record.options, sample, samples, seed, resolve)
        if errors.sample == "simulation":
            space = self.problem.space
            warn(runaway(space, errors.states[-1]) or too_small(space.shares_outside(errors.states)))
        return errors

    def simulate(
        self,
        periods: int | None = None,
        seed: int = 0,
        *,
        paths: int | None = None,
        start: Any = None,
        markov_state: ArrayLike | None = None,
        burn_in: int = 0,
        shocks: Any = None,
        markov_states: ArrayLike | None = None,
        other_shocks: str | None = None,
    ) -> Simulation:
        """Follow the policy through random or given shocks. It warns of paths that leave the box or turn NaN.

        Parameters
        ----------
        periods : int
            The length of each path. With given series, by default as long as they reach.
        seed : int
            The same seed gives the same paths.
        paths : int, optional
            Their number, which then is the first axis of every array. By default there is one, and no such axis.
        start : array_like (d,) or (paths, d), data frame or dict, optional
            Where they begin; by default at the steady state. A dict may name some of the states only.
        markov_state : int or array_like (paths,), optional
            The first Markov state. Unless `start` gives it, it is drawn from the stationary distribution.
        burn_in : int
            Periods to simulate first, at random, and to drop.
        shocks : dict, data frame or path of a CSV file, optional
            A series under each shock's name, in the shock's own units: (periods,), or (paths, periods). Entry t moves
            period t to t + 1, so the last may be left out. It may also hold `markov_state`, or a Markov variable.
        markov_states : array_like, (periods,) or (paths, periods), optional
            The Markov state of each period. By default they are drawn.
        other_shocks : {"none", "random"}, optional
            What becomes of the shocks that `shocks` leaves out. By default none comes: each stays at its mean or, if
            it is discrete, at its likeliest value.

        Returns
        -------
        Simulation
            Every variable by name, with `moments()` and `correlations()`.
        """
        paths = None if paths is None else _count(paths, "paths")
        periods = None if periods is None else _count(periods, "periods")
        given = Draws.given(self.problem, shocks, markov_states, other_shocks, periods, paths)
        states, markov, tracked = self._start(start, markov_state, given.paths or 1)
        burn_in = as_integer(burn_in, "burn_in", 0, _MOST)
        seed = as_integer(seed, "seed", 0, 2**63)
        simulation = simulate(self.problem, self._from_period(0), given, burn_in, seed, states, markov, tracked)
        warn(paths_trouble(self.problem, simulation))
        return simulation

    def step(
        self,
        states: Any,
        markov_state: ArrayLike | None = None,
        *,
        shocks: Any = None,
        next_markov_state: ArrayLike | None = None,
        period: ArrayLike | None = None,
        seed: int = 0,
    ) -> FloatArray:
        """Move these states one period on.

        Parameters
        ----------
        states, markov_state, period
            As in a call of the solution.
        shocks : dict or data frame, optional
            Under each shock's name, one number or one for each state. The others stay away, as in `simulate`.
        next_markov_state : int or array_like (q,), optional
            By default it is today's.
        seed : int
            For what is still left to chance: a choice under taste shocks, or the path within a continuous period.

        Returns
        -------
        ndarray, (q, d) or (d,)
            Tomorrow's states.
        """
        given = self._at(states, markov_state, period)
        return step(self, given, shocks, next_markov_state, as_integer(seed, "seed", 0, 2**63))

    def binding(
        self, states: Any, markov_state: ArrayLike | None = None, *, period: ArrayLike | None = None
    ) -> dict[str, BoolArray]:
        """Which bounds and constraints hold with equality at these states. Each state's problem is solved to see.

        Parameters
        ----------
        states, markov_state, period
            As in a call of the solution. For a simulation, the answers have the shape of its variables.

        Returns
        -------
        dict
            True or false for each state, under each inequality of `constraints()`, and under names such as
            "a_next_at_lower" for each bound. A multiplier is at its lower bound where its constraint is slack.
        """
        given = self._at(states, markov_state, period)
        return binding(
            self, replace(given, shape=states.markov_states.shape) if isinstance(states, Simulation) else given
        )

    def present_value(
        self, variable: Formula, discount: float | Formula | None = None, *, accuracy: float | None = None
    ) -> StateFunction:
        """The expected discounted sum of a variable, from each state on. Today's term is not discounted.

        Parameters
        ----------
        variable : str or function
            A variable's name, or a function such as `lambda v: np.log(v["c"])`. Nothing counts after an agent stops.
            "reward" is a Bellman model's own, and "payoff" an HJB model's, with what stopping and the end pay.
        discount : float, str or function, optional
            The factor on the next period or, in continuous time, the rate. It may depend on today's variables. By
            default it is the model's own, which an equilibrium model does not have.
        accuracy : float, optional
            The target for the result's `error`, as a share of its standard deviation over the states, with a warning if
            it is missed. By default it aims at 1e-5, spends less work on that, and warns above 0.05.

        Returns
        -------
        StateFunction
            Call it as you call the solution, or take its `mean()`.
        """
        return present_value(self, variable, discount, accuracy)

    def transition_path(self, parameters: Any, start: Any = None, *, verbose: bool = True) -> Transition:
        """Follow the economy while some parameters take a path that all foresee. After it, this solution's hold.

        In period t, `expected` has the parameters of period t + 1, as it has that period's variables. Every other
        method has those of period t. The box stays this solution's. In continuous time a period is `time_step()` long.

        Parameters
        ----------
        parameters : dict, data frame or path of a CSV file
            Under each parameter's name, its value in each period.
        start : Distribution, Solution or one state, optional
            Where the economy is in period 0. A solution, by default this one, stands for its stationary distribution
            or, without risk or with more than two states, for where it settles while no shock comes.
        verbose : bool
            Report the progress of long work on stderr.

        Returns
        -------
        Transition
            With each variable's `mean`, each period's `distribution`, and `simulate` for single agents.
        """
        return Transition(self, parameters, start, verbose)

    def impulse_response(
        self,
        shock: str,
        size: float = 1.0,
        periods: int | None = None,
        *,
        paths: int = 1000,
        seed: int = 0,
        start: Any = None,
        markov_state: ArrayLike | None = None,
        burn_in: int | None = None,
        bands: float | None = None,
        percent: Chosen = None,
    ) -> Table:
        """The mean effect of one shock on every variable: the difference between paths with and without it.

        The mean is over future shocks, and over the long-run distribution of the states. Paths begin at the steady
        state, and run until that distribution has settled. With a horizon or with stopping there is no long run, and
        the impulse comes at once.

        Parameters
        ----------
        shock : str
            The name of a shock, or "markov_state".
        size : float
            In standard deviations of the shock; for "markov_state", the state to jump to. A `Discrete` shock keeps to
            its values, whose probabilities change so that its mean moves this far.
        periods : int, optional
            The length of the response: by default 40, or what the horizon allows.
        paths : int
            The number of pairs of paths.
        seed : int
            The same seed gives the same response.
        start, markov_state : optional
            As in `simulate`. If either is given, the impulse comes at the end of that first period.
        burn_in : int, optional
            Have it come after exactly this many periods more.
        bands : float, optional
            A share, such as 0.9. The columns `c_low` and `c_high` then enclose that share of the paths' responses.
        percent : bool or list of str, optional
            The variables to give in percent of their mean without the impulse, or True for all. One that is not always
            positive, such as a log or a rate, is given as 100 times its change. Without this, a .mod file's
            `loglinear` gives changes in logs.

        Returns
        -------
        Table
            A row for each period and a column for each variable. Period 0 is the one in which the shock has arrived.
        """
        periods = None if periods is None else _count(periods, "periods")
        burn_in = None if burn_in is None else as_integer(burn_in, "burn_in", 0, _MOST)
        paths, seed = _count(paths, "paths"), as_integer(seed, "seed", 0, 2**63)
        states, markov, tracked = self._start(start, markov_state, paths)
        states = self.problem.typical_state() if states is None and markov is not None else states
        begin = None if states is None else Start(states, markov, tracked)
        policy = self._from_period(0)
        return impulse_response(self.problem, policy, shock, size, periods, paths, seed, begin, burn_in, bands, percent)

    def filter(
        self,
        data: Any,
        measurement_error: Mapping[str, float] | None = None,
        *,
        observed: Sequence[str] | None = None,
        start: Any = None,
        method: str | None = None,
        particles: int | None = None,
        sampling_error: float = 0.25,
        seed: int = 0,
    ) -> Filtered:
        """The likelihood of some data, and the states and shocks behind them.

        Parameters
        ----------
        data : data frame, dict or path of a CSV file
            A column for each observed variable, with NaN for a gap, and perhaps dates. See docs/estimation.md.
        measurement_error : dict, optional
            The standard deviation of each series' normal error. A series that is left out has none.
        observed : list, optional
            The series to use. By default, every column that is named like a variable.
        start : array_like, data frame or dict, optional
            The states in the first period, as in `simulate`. By default they come from the long-run distribution.
        method : str, optional
            "particle" is the default. "gaussian" draws nothing, and is exact only in a linear model. "bootstrap" draws
            shocks without a look at the data, and needs many particles.
        particles : int, optional
            Their number. By default, as many as `sampling_error` needs.
        sampling_error : float
            The most that the log likelihood may have.
        seed : int
            The same seed gives the same result.

        Returns
        -------
        Filtered
            With `log_likelihood`, its `sampling_error`, and the tables `filtered` and `smoothed`.
        """
        from sparsegrid.solvers.results.filtered import Filter
        from sparsegrid.solvers.results.observations import Observations, by_series

        errors = by_series(measurement_error)
        seen = Observations.of(self.problem, data, observed, errors)
        warn(self.record.caveat)
        return Filter(seen, start, method, particles, sampling_error, seed).run(self, errors)

    def compare_linear(self, periods: int = 40, *, paths: int = 500, seed: int = 0) -> Comparison:
        """Set this solution's moments and impulse responses beside those of the linearized equilibrium model.

        Parameters
        ----------
        periods : int
            The length of the responses.
        paths : int
            How many are simulated, for the moments and for the responses.
        seed : int
            The same seed gives the same numbers.

        Returns
        -------
        Comparison
            Print it, or read its tables `moments`, `responses[shock]` and `linear_responses[shock]`.
        """
        periods, paths, seed = _count(periods, "periods"), _count(paths, "paths"), as_integer(seed, "seed", 0, 2**62)
        return compare(self.problem, self._from_period(0), periods, paths, seed)

    def plot(self, kind: str = "policy", **options: Any) -> Any:
        """Draw the solution. It needs matplotlib.

        Parameters
        ----------
        kind : str
            "policy", "grid", "errors", "convergence", "paths", "impulse", "events", "distribution" or "lorenz".
        **options
            What to show, such as `x="k"`, `variables=["c"]` or `at={"z": 0.1}`. docs/analysis.md lists each kind's.

        Returns
        -------
        matplotlib.figure.Figure
            To show, to change or to save.
        """
        return draw(self, kind, options)

    def summary(self) -> Metadata:
        """The model, the settings and how the solve went, as JSON values."""
        _, change, seconds = self.record.history[-1]
        return {
            "model": self.problem.model_name,
            "kind": self.problem.kind,
            "parameters": self.problem.parameters,
            "options": self.record.options,
            "states": self.state_names,
            "bounds": box_of(self.problem.space),
            "outputs": self.output_names,
            "markov_states": len(self.problem.space.chain),
            "horizon": self.problem.horizon,
            "converged": self.converged,
            "accurate": self.accurate,
            "verdict": self.record.verdict and self.record.verdict.as_dict(),
            "grid": in_words(self.problem, self.pieces),
            "tries": self.record.tries,
            "message": self.record.message,
            "iterations": self.iterations,
            "change": change,
            "points": self.points,
            "failed_points": self.failed_points,
            "seconds": seconds,
            "ranks": self.record.ranks,
            "threads": self.record.threads,
            "results": self.results,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution to a file, which `sparsegrid.load` opens. Under MPI, the master alone writes.

        Parameters
        ----------
        path : str or path
            A file there is replaced whole or, if the writing fails, left as it was. A solution that did not converge
            never replaces one that did: it goes to NAME.failed.npz, with a warning.
        """
        if self.rank == 0:
            target = beside(path, "failed") if not self.converged and holds_converged(path) else path
            files.write(target, "solution", *pack_solution(self))
            if target is not path:
                warn(f"{path} holds a converged solution, and is kept; this one did not converge, and is in {target}")

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("results", ()):
            return self.results[name]
        raise AttributeError(f"a solution has no attribute {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return unpack_solution, pack_solution(self)

    def __copy__(self) -> Solution:
        twin = Solution.__new__(Solution)
        twin.__dict__.update(self.__dict__, results=dict(self.results))
        return twin

    def __repr__(self) -> str:
        size = f"{self.iterations} iterations, {self.points:,} points"
        return f"<Solution of {self.problem.model_name}: {self.record.outcome}, {size}>"

    def _repr_html_(self) -> str:
        record, bounds = self.record, box_of(self.problem.space).items()
        facts = {
            "outcome": record.caveat or (record.verdict.describe() if record.verdict else "converged"),
            "grid": f"{in_words(self.problem, self.pieces)}; {self.points:,} points, {self.iterations} iterations",
            "states": abridged([f"{name} in [{low:.6g}, {high:.6g}]" for name, (low, high) in bounds]),
            "outputs": abridged(self.output_names),
            "parameters": abridged([f"{name}={value}"[:40] for name, value in self.problem.parameters.items()]),
            "results": abridged(list(self.results)),
        }
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>" for name, text in facts.items() if text)
        return f"<table><caption>Solution of {html.escape(self.problem.model_name)}</caption>{''.join(rows)}</table>"

    def _evaluate(self, states: FloatArray, markov: IntArray | int, period: int) -> FloatArray:
        return self.problem.evaluate(self._from_period(period), states, markov)

    def _noting_nan(self, given: GivenStates, outputs: FloatArray) -> FloatArray:
        if len(failed := np.flatnonzero(np.isnan(outputs).any(axis=-1))):
            where, count = given.describe(self.problem, failed[0]), len(given.states)
            warn(f"{len(failed):,} of {count:,} states could not be solved, and are NaN; the first is {where}")
        return outputs

    def _at(self, states: Any, markov_state: Any, period: Any, what: str = "states") -> GivenStates:
        given = read_queries(self.problem, states, markov_state, period, what)
        warn(self.record.caveat)
        warn_of_reach(self.problem, self.record, given)
        return given

    def _start(
        self, start: Any, markov_state: Any, paths: int
    ) -> tuple[FloatArray | None, IntArray | int | None, FloatArray | None]:
        """The first states, Markov states and tracked variables, where given. A solve's warnings are repeated here."""
        problem, states, tracked = self.problem, None, None
        if start is not None and "opening" in problem.tapes:
            opening = Opening(problem, start)
            start, tracked = opening.states, opening.tracked(self._from_period(0))
        if start is not None:
            given = self._at(with_typical_states(problem, start), None if markov_state is None else 0, None, "start")
            if len(states := given.states) not in (1, paths):
                raise ValueError(f"start has {len(states)} states; give one, or one for each of the {paths} paths")
            if np.any(given.period):
                raise ValueError("start has a period other than 0, which is where paths begin; leave that column out")
            markov_state = given.markov if markov_state is None else markov_state
        if markov_state is not None:
            markov_state = as_indices(markov_state, "markov_state", len(problem.space.chain), (paths,))
        for message in ("" if start is not None else self.record.caveat, *self._doubts):
            warn(message)
        return states, markov_state, tracked

    @cached_property
    def _datings(self) -> dict[tuple[str, ...], Any]:
        """What transitions have prepared, for each set of dated parameters."""
        return {}

    @cached_property
    def _doubts(self) -> list[str]:
        return self.problem.doubts()

    def _from_period(self, period: int) -> tuple[Interpolant, ...]:
        """The policy from this period on."""
        horizon, count = self.problem.horizon, len(self.problem.space.chain)
        if horizon is None:
            if period != 0:
                raise ValueError(f"period is {period!r}, but the model has no finite horizon, and so one policy only")
            return self.pieces
        left = horizon - as_integer(period, "period", 0, horizon - 1)
        if left * count > len(self.pieces):
            raise ValueError(f"period {period} was not solved: {self.record.message}")
        return self.pieces[-left * count :]


def pack_solution(solution: Solution) -> tuple[Metadata, Arrays]:
    metadata, arrays = pack_parts(solution.problem, solution.pieces, solution.record)
    metadata["results"] = solution.results
    metadata["array_results"] = [name for name, value in solution.results.items() if isinstance(value, np.ndarray)]
    if solution.searched:
        tries = [pack_solution(each) for each in solution.tries]
        metadata["tries"] = [part for part, _ in tries]
        arrays |= {f"try.{i}.{name}": array for i, (_, own) in enumerate(tries) for name, array in own.items()}
    return metadata, arrays


def unpack_solution(metadata: Metadata, arrays: Arrays) -> Solution:
    try:
        solution = Solution(*unpack_parts(metadata, arrays))
        solution.results, solution.searched = dict(metadata["results"]), "tries" in metadata
        solution.results |= {name: np.array(solution.results[name]) for name in metadata.get("array_results", ())}
        # A search cannot repeat the tries of version 2, and resumes from the solution itself.
        for index, part in enumerate(metadata.get("tries", ()) if metadata["problem"].get("version", 1) > 2 else ()):
            prefix = f"try.{index}."
            own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
            solution.tries.append(Solution(*unpack_parts(part, own)))
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"the solution in it is damaged ({error!r})") from error
    return solution


def _count(value: int, name: str) -> int:
    return as_integer(value, name, 1, _MOST)
