"""What every solver returns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Interpolant, files
from sparsegrid.arrays import as_floats
from sparsegrid.solvers.arrays import FloatArray, Metadata
from sparsegrid.solvers.messages import SolveWarning
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.errors import Errors, measure_errors
from sparsegrid.solvers.results.problem import Problem
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.simulation import Simulation, simulate


class Solution:
    """A model's outputs as functions of its state. It carries the traced model, so it needs no model file."""

    def __init__(
        self, problem: Problem, policy: Sequence[Interpolant], record: Record, team: Team | None = None
    ) -> None:
        self.problem = problem
        self.policy = tuple(policy)  # one interpolant for each Markov state
        self.record = record
        self.results: Metadata = {}  # what a model's outer loop found, as JSON values; each is an attribute as well
        self._team = team or Team()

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
    def iterations(self) -> int:
        return len(self.record.history)

    @property
    def points(self) -> int:
        """The number of grid points, over all Markov states."""
        return sum(len(piece.grid) for piece in self.policy)

    @property
    def failed_points(self) -> int:
        """How many points of the last sweep no solver could solve. `record.failed_states` lists them."""
        return len(self.record.failed_states)

    def __call__(self, states: ArrayLike, markov_state: int = 0) -> FloatArray:
        """The outputs (q, m) at states (q, d), interpolated; (m,) at one state (d,). Linear beyond the box."""
        queries, shape = self._queries(states, markov_state)
        return self.problem.evaluate(self.policy, queries, markov_state).reshape(shape)

    def resolve(self, states: ArrayLike, markov_state: int = 0) -> FloatArray:
        """The same, by solving each state's problem against this solution. Slower, and far more accurate at kinks."""
        queries, shape = self._queries(states, markov_state)
        outputs = self.problem.resolve(self.policy, queries, np.full(len(queries), markov_state), self.record.options)
        if len(failed := np.flatnonzero(np.isnan(outputs).any(axis=1))):
            where = self.problem.space.describe(queries[failed[0]], markov_state)
            message = (
                f"{len(failed):,} of {len(queries):,} states could not be solved, and are NaN; the first is {where}"
            )
            warnings.warn(message, SolveWarning, stacklevel=2)
        return outputs.reshape(shape)

    def errors(
        self, sample: str | None = None, *, samples: int = 10_000, seed: int = 0, resolve: bool = False
    ) -> Errors:
        """Each equation's unit-free errors, along a "simulation" or over the "box"; the model chooses the default."""
        return measure_errors(self, sample, samples, seed, resolve)

    def simulate(self, periods: int, seed: int = 0) -> Simulation:
        """One path, from the steady state. It warns if the path spends over 1% of its time outside the box."""
        self._warn_if_unsolved(stacklevel=3)
        return simulate(self, periods, seed)

    def summary(self) -> Metadata:
        """The model, the settings and how the solve went, as JSON values."""
        _, change, seconds = self.record.history[-1]
        return {
            "model": self.problem.model_name,
            "kind": self.problem.kind,
            "parameters": self.problem.parameters,
            "options": self.record.options,
            "states": self.state_names,
            "outputs": self.output_names,
            "markov_states": len(self.problem.space.chain),
            "converged": self.converged,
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
        from sparsegrid.solvers.results.storage import pack_solution

        if self._team.rank == 0:
            files.write(path, "solution", *pack_solution(self))

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("results", ()):
            return self.results[name]
        raise AttributeError(f"a solution has no attribute {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        from sparsegrid.solvers.results.storage import pack_solution, unpack_solution

        return unpack_solution, pack_solution(self)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        return (
            f"<Solution of {self.problem.model_name}: {outcome}, {self.iterations} iterations, {self.points:,} points>"
        )

    def _queries(self, states: ArrayLike, markov_state: int) -> tuple[FloatArray, tuple[int, ...]]:
        """Finite states (q, d), and the shape of the answer. A data frame's columns are matched by name."""
        self._warn_if_unsolved(stacklevel=4)
        count, names = len(self.problem.space.chain), self.state_names
        if not isinstance(markov_state, int | np.integer) or not 0 <= markov_state < count:
            raise ValueError(f"markov_state is {markov_state!r}; this model's run from 0 to {count - 1}")
        if set(names) <= set(getattr(states, "columns", ())):
            states = states[names]  # type: ignore[call-overload, index]
        array = as_floats(states, "states")
        if array.ndim not in (1, 2) or array.shape[-1] != len(names):
            raise ValueError(
                f"states have shape {array.shape}; give (q, {len(names)}), with columns {', '.join(names)}"
            )
        queries = np.ascontiguousarray(array.reshape(-1, len(names)))
        for row, column in np.argwhere(~np.isfinite(queries))[:1]:
            raise ValueError(f"state {names[column]!r} is {queries[row, column]} in row {row}; it must be finite")
        return queries, (*array.shape[:-1], len(self.output_names))

    def _warn_if_unsolved(self, stacklevel: int) -> None:
        if not self.converged:
            warnings.warn(f"this solution did not converge: {self.record.message}", SolveWarning, stacklevel=stacklevel)
