"""A solution's `policy[i]`: a function of the states in the user's units, whatever the grid lies in and holds."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Interpolant
from sparsegrid.interpolant import Outside, as_queries
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.knots.policy import curves_of
from sparsegrid.solvers.messages import abridged
from sparsegrid.solvers.results.queries import read_queries, warn_of_reach
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.runtime.problem import Policy, Problem

_INTEGRAND_DIGITS = 16  # an integral takes 2 to this power Sobol points


class Solved(Protocol):
    problem: Problem
    pieces: tuple[Interpolant, ...]
    record: Record


def in_words(problem: Problem, policy: Policy) -> str:
    """What approximates the solution, and where."""
    if curves_of(policy):
        return "cubic pieces between endogenous grid points"
    gone = [name for name in problem.space.states.names if name not in problem.inner.space.states.names]
    problem, outputs = problem.inner, problem.variables["output"].names
    domain, settings, degree = problem.space.domain, problem.settings, getattr(policy[0].grid, "degree", 1)
    pieces = {1: "linear pieces", 2: "quadratic pieces", 3: "cubic pieces"}
    logs = [name for name, is_log in zip(problem.space.states.names, domain.logs | domain.tails, strict=True) if is_log]
    logs += [name for name, scale in settings.get("scales", {}).items() if scale == "log" and name not in logs]
    logs = [name for name in logs if name not in problem.variables["output"].names[len(outputs) :]]
    return (
        (pieces[degree] if policy[0].grid.kind == "local" else "polynomials")
        + (
            f" for the {'value' if problem.kind == 'bellman' else 'expectations'}"
            if settings.get("interpolate") == "expectation"
            else ""
        )
        + (" on the box" if domain.frame is None else " where the economy goes")
        + (f", with {abridged(logs, 6)} in logs" if logs else "")
        + (f", with {abridged(gone, 6)} combined" if gone else "")
    )


def policy_of(solution: Solved, index: int) -> PlainPolicy | PolicyInStates:
    if not solution.problem.stores_plainly or curves_of(solution.pieces):
        return PolicyInStates(solution, index)
    piece = solution.pieces[index]
    policy = PlainPolicy.adopt(piece.grid, piece.surpluses, piece.stopped_at)
    policy.origin = solution, index
    return policy


def _states(solution: Solved, index: int, x: Any, outside: Outside | None) -> tuple[FloatArray, Outside]:
    """Matched by name. One who says what is to happen `outside` the box is not warned of it."""
    problem = solution.problem
    period, markov_state = divmod(index, len(problem.space.chain))
    given = read_queries(problem, x, markov_state, period, what="x")
    if outside is None:
        warn_of_reach(problem, solution.record, given)
    return given.states.reshape(*given.shape, given.states.shape[1]), outside or "extrapolate"


class PlainPolicy(Interpolant):
    """The solver's own interpolant, which also knows the names of the states."""

    origin: tuple[Solved, int]

    def __call__(self, x: ArrayLike, *, outside: Outside | None = None, device: Any = "cpu") -> FloatArray:
        states, outside = _states(*self.origin, x, outside)
        return super().__call__(states, outside=outside, device=device)

    def gradient(self, x: ArrayLike, *, outside: Outside | None = None) -> FloatArray:
        states, outside = _states(*self.origin, x, outside)
        return super().gradient(states, outside=outside)

    def __reduce__(self) -> tuple[Any, ...]:
        return policy_of, self.origin


class PointsInStates:
    """A grid's points, and the box around them, in the user's units."""

    def __init__(self, points: FloatArray, lower: FloatArray, upper: FloatArray) -> None:
        self.points, self.lower, self.upper, self.dimensions = points, lower, upper, len(lower)

    def __len__(self) -> int:
        return len(self.points)


class PolicyInStates:
    """A policy whose interpolant has other coordinates or values than the user's: logs, rotated axes, expectations."""

    def __init__(self, solution: Solved, index: int) -> None:
        self._solution, self._index, self._domain = solution, index, solution.problem.space.domain

    def __call__(self, x: ArrayLike, *, outside: Outside | None = None) -> FloatArray:
        states, outside = _states(self._solution, self._index, x, outside)
        queries, shape = as_queries(states, self.grid, outside)  # type: ignore[arg-type]
        values = self._at(queries.clip(self.grid.lower, self.grid.upper) if outside == "clip" else queries)
        return values.reshape(*shape, values.shape[1])

    @cached_property
    def grid(self) -> PointsInStates:
        problem, policy = self._solution.problem, self._solution.pieces
        markov = self._index % len(problem.space.chain)
        points = problem.inner.space.domain.at_points(policy[self._index].grid.points)
        points = problem.example_states(points, markov, problem.period_of(policy[self._index - markov :]))
        return PointsInStates(points, self._domain.lower, self._domain.upper)

    @property
    def values(self) -> FloatArray:
        """At `grid.points`."""
        return self._at(self.grid.points)

    def gradient(self, x: ArrayLike) -> FloatArray:
        """(q, m, d), by central differences."""
        domain, (states, _) = self._domain, _states(self._solution, self._index, x, None)
        queries = states.reshape(-1, len(domain.lower))
        steps = 1e-6 * np.where(domain.logs | domain.tails, domain.per_position(queries), domain.upper - domain.lower)
        moves = (steps * unit for unit in np.eye(queries.shape[1]))
        changes = np.stack([self._at(queries + move) - self._at(queries - move) for move in moves], axis=2)
        return (changes / (2 * steps[:, None])).reshape(*states.shape[:-1], *changes.shape[1:])

    def integral(self) -> FloatArray:
        """Over the box, as the mean at Sobol points."""
        from scipy.stats import qmc

        lower, widths = self._domain.lower, self._domain.upper - self._domain.lower
        unit = qmc.Sobol(len(lower), scramble=False).random_base2(_INTEGRAND_DIGITS) + 0.5 ** (_INTEGRAND_DIGITS + 1)
        return self._at(lower + widths * unit).mean(axis=0) * widths.prod()

    def __reduce__(self) -> tuple[Any, ...]:
        return policy_of, (self._solution, self._index)

    def __repr__(self) -> str:
        return f"<Policy by {in_words(self._solution.problem, self._solution.pieces)}>"

    def _at(self, states: FloatArray) -> FloatArray:
        return self._solution.problem.in_units(self._solution.pieces, self._index, states)
