"""What every solver returns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Interpolant, files
from sparsegrid.arrays import as_floats, as_integer
from sparsegrid.solvers.arrays import Arrays, FloatArray, Metadata
from sparsegrid.solvers.messages import SolveWarning, abridged
from sparsegrid.solvers.results.box import box_of, too_small
from sparsegrid.solvers.results.errors import Errors, measure_errors
from sparsegrid.solvers.results.policy import PolicyInStates
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.simulation import Simulation, draw_paths, impulse_response
from sparsegrid.solvers.results.storage import pack_parts, unpack_parts
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.runtime.problem import Problem

_MOST = 2**31 - 1
_FAR = 2.0  # times the reach of a rotated domain


class Solution:
    """A model's outputs as functions of its state. It carries the traced model, so it needs no model file."""

    def __init__(self, problem: Problem, policy: Sequence[Interpolant], record: Record, rank: int = 0) -> None:
        self.problem = problem
        self.pieces = tuple(policy)  # the interpolants as the solver has them; see runtime/problem.py
        self.record = record
        self.results: Metadata = {}  # what a model's outer loop found, as JSON values; each is an attribute as well
        self.rank = rank  # of this process among those that solved; only rank 0 saves
        self.searched = False  # whether this is the checkpoint of an automatic solve
        self.tries: list[Solution] = []  # if so, the tries that it had finished

    @cached_property
    def policy(self) -> tuple[Any, ...]:
        """A function of the states for each Markov state, and each period if there is a horizon."""
        problem, pieces = self.problem, self.pieces
        if problem.stores_plainly:
            return pieces
        return tuple(
            PolicyInStates(piece, problem.space.domain, partial(problem.in_units, pieces, index))
            for index, piece in enumerate(pieces)
        )

    @property
    def state_names(self) -> list[str]:
        return list(self.problem.space.states.names)

    @property
    def output_names(self) -> list[str]:
        return list(self.problem.variables["output"].names)

    @property
    def converged(self) -> bool:
        return self.record.converged

    @property
    def accurate(self) -> bool | None:
        """Whether the accuracy was met. None if it converged on a grid that the call named, with no `accuracy`."""
        verdict = self.record.verdict
        return self.converged and (verdict and verdict.accurate)

    @property
    def options(self) -> Metadata:
        """What was chosen, or given. `model.solve(**solution.options)` solves on the same grid directly."""
        return dict(self.record.options)

    @property
    def iterations(self) -> int:
        return len(self.record.history)

    @property
    def points(self) -> int:
        """The number of grid points, over all Markov states and periods."""
        return sum(len(piece.grid) for piece in self.pieces)

    @property
    def failed_points(self) -> int:
        """How many points of the last sweep no solver could solve. `record.failed_states` lists them."""
        return len(self.record.failed_states)

    def __call__(self, states: ArrayLike, markov_state: int = 0, *, period: int = 0) -> FloatArray:
        """The outputs (q, m) at states (q, d), interpolated; (m,) at one state (d,). Linear beyond the box."""
        queries, shape = self._queries(states, markov_state)
        return self.problem.evaluate(self._from_period(period), queries, markov_state).reshape(
            *shape, len(self.output_names)
        )

    def resolve(self, states: ArrayLike, markov_state: int = 0, *, period: int = 0) -> FloatArray:
        """The same, by solving each state's problem against this solution. Slower, and far more accurate at kinks."""
        queries, shape = self._queries(states, markov_state)
        markov = np.full(len(queries), markov_state)
        outputs = self.problem.resolve(self._from_period(period), queries, markov, self.record.options)
        if len(failed := np.flatnonzero(np.isnan(outputs).any(axis=1))):
            where = self.problem.space.describe(queries[failed[0]], markov_state)
            _warn(f"{len(failed):,} of {len(queries):,} states could not be solved, and are NaN; the first is {where}")
        return outputs.reshape(*shape, len(self.output_names))

    def choice_probabilities(self, states: ArrayLike, markov_state: int = 0, *, period: int = 0) -> FloatArray:
        """How likely each discrete choice is. Without taste shocks, the best has probability 1.

        Parameters
        ----------
        states : array_like, (q, d) or (d,)
            A row for each state.
        markov_state : int
            Today's Markov state.
        period : int
            With a finite horizon, the period, from 0.

        Returns
        -------
        ndarray, (q, choices) or (choices,)
            In the order of the model's `choices()`. If one may stop, they are for an agent who goes on.
        """
        queries, shape = self._queries(states, markov_state)
        found = self.problem.choice_probabilities(self._from_period(period), queries, markov_state)
        return found.reshape(*shape, found.shape[1])

    def derived(self, states: ArrayLike, markov_state: int = 0, *, period: int = 0) -> dict[str, FloatArray]:
        """The model's derived variables at these states, by name."""
        queries, shape = self._queries(states, markov_state)
        outputs = self.problem.evaluate(self._from_period(period), queries, markov_state)
        columns = self.problem.derived(queries, markov_state, outputs, period).T
        return {
            name: column.reshape(shape)
            for name, column in zip(self.problem.variables["derived"].names, columns, strict=True)
        }

    def errors(
        self, sample: str | None = None, *, samples: int = 10_000, seed: int = 0, resolve: bool = False, period: int = 0
    ) -> Errors:
        """Each equation's unit-free errors, along a "simulation" or over the "box"; the model chooses the default."""
        errors = measure_errors(
            self.problem, self._from_period(period), self.record.options, sample, samples, seed, resolve
        )
        _warn(too_small(self.problem.space.shares_outside(errors.states)))
        return errors

    def simulate(
        self,
        periods: int,
        seed: int = 0,
        *,
        paths: int | None = None,
        start: ArrayLike | None = None,
        markov_state: int | None = None,
        burn_in: int = 0,
    ) -> Simulation:
        """One path or several, after `burn_in` periods that are dropped. It warns if over 1% is outside the box.

        Paths begin at `start`, (d,) or (paths, d), or else at the steady state. Their first Markov state is drawn from
        the stationary distribution, unless it is given.
        """
        count = 1 if paths is None else _count(paths, "paths")
        burn_in = as_integer(burn_in, "burn_in", 0, _MOST)
        begin = self._start(start, count, markov_state or 0)
        drawn = draw_paths(
            self.problem, self._from_period(0), burn_in + _count(periods, "periods"), count, seed, begin, markov_state
        )
        simulation = Simulation.of(self.problem, drawn, (0 if paths is None else slice(None), slice(burn_in, None)))
        _warn(too_small(simulation.outside))
        return simulation

    def impulse_response(
        self,
        shock: str,
        size: float = 1.0,
        periods: int = 40,
        *,
        paths: int = 1000,
        seed: int = 0,
        start: ArrayLike | None = None,
    ) -> Table:
        """The mean effect on every variable of `size` more standard deviations of one shock.

        The mean is over future shocks and, unless `start` is given, over the states in which the economy may be. The
        shock "markov_state" is a jump to the Markov state `size`.
        """
        periods, paths = _count(periods, "periods"), _count(paths, "paths")
        begin = self._start(start, paths, 0)
        return impulse_response(self.problem, self._from_period(0), shock, size, periods, paths, seed, begin)

    def plot(self, kind: str = "policy", **options: Any) -> Any:
        """A matplotlib figure: "policy", "grid", "errors", "convergence", "paths" or "impulse"."""
        from sparsegrid.solvers.plots.figures import draw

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
        """Write atomically; `sparsegrid.load` reads it back. Under MPI, the master alone writes."""
        if self.rank == 0:
            files.write(path, "solution", *pack_solution(self))

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("results", ()):
            return self.results[name]
        raise AttributeError(f"a solution has no attribute {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return unpack_solution, pack_solution(self)

    def __copy__(self) -> Solution:
        twin = Solution.__new__(Solution)
        twin.__dict__.update(self.__dict__)
        return twin

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        if self.converged and self.accurate is not None:
            outcome = "accurate" if self.accurate else "NOT accurate"
        return (
            f"<Solution of {self.problem.model_name}: {outcome}, {self.iterations} iterations, {self.points:,} points>"
        )

    def _queries(self, states: ArrayLike, markov_state: int) -> tuple[FloatArray, tuple[int, ...]]:
        """Finite states (q, d), and the shape that takes the place of q. A data frame's columns are matched by name."""
        if not self.converged:
            _warn(f"this solution did not converge: {self.record.message}")
        elif (verdict := self.record.verdict) and not verdict.accurate:
            _warn(verdict.describe())
        count, names = len(self.problem.space.chain), self.state_names
        if not isinstance(markov_state, int | np.integer) or not 0 <= markov_state < count:
            raise ValueError(f"markov_state is {markov_state!r}; this model's run from 0 to {count - 1}")
        if set(names) <= set(getattr(states, "columns", ())):
            states = states[names]  # type: ignore[call-overload, index]
        array = as_floats(states, "states")
        array = array[..., None] if len(names) == 1 and array.ndim < 2 and array.shape != (1,) else array
        if array.shape[-1:] != (len(names),):
            raise ValueError(f"states have shape {array.shape}; give (q, {len(names)}), with columns {abridged(names)}")
        queries = np.ascontiguousarray(array.reshape(-1, len(names)))
        for row, column in np.argwhere(~np.isfinite(queries))[:1]:
            raise ValueError(f"state {names[column]!r} is {queries[row, column]} in row {row}; it must be finite")
        domain = self.problem.space.domain
        for row, column in np.argwhere(queries <= domain.origins)[:1]:
            _warn(
                f"state {names[column]!r} is {queries[row, column]:g} in row {row}, which gives NaN: it was solved for "
                f"in logs, above {domain.origins[column]:g}"
            )
        if domain.frame is not None and (far := np.flatnonzero(domain.distance(queries) > _FAR)).size:
            _warn(
                f"{len(far):,} of {len(queries):,} states are far from where the economy goes, and the solution is "
                f"only extrapolated there; the first is {self.problem.space.describe(queries[far[0]], markov_state)}"
            )
        return queries, array.shape[:-1]

    def _start(self, start: ArrayLike | None, paths: int, markov_state: int) -> FloatArray | None:
        states, _ = self._queries(self.problem.space.domain.centre if start is None else start, markov_state)
        if len(states) not in (1, paths):
            raise ValueError(f"start has {len(states)} states; give one, or one for each of the {paths} paths")
        return None if start is None else states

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
    if solution.searched:
        tries = [pack_solution(each) for each in solution.tries]
        metadata["tries"] = [part for part, _ in tries]
        arrays |= {f"try.{i}.{name}": array for i, (_, own) in enumerate(tries) for name, array in own.items()}
    return metadata, arrays


def unpack_solution(metadata: Metadata, arrays: Arrays) -> Solution:
    try:
        solution = Solution(*unpack_parts(metadata, arrays))
        solution.results, solution.searched = dict(metadata["results"]), "tries" in metadata
        for index, part in enumerate(metadata.get("tries", ())):
            prefix = f"try.{index}."
            own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
            solution.tries.append(Solution(*unpack_parts(part, own)))
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"the solution in it is damaged ({error!r})") from error
    return solution


def _count(value: int, name: str) -> int:
    return as_integer(value, name, 1, _MOST)


def _warn(message: str) -> None:
    if message:
        warnings.warn(message, SolveWarning, stacklevel=3)
