"""A solution's `policy[i]`: a function of the states in the user's units, whatever the grid lies in and holds."""

from __future__ import annotations

import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid import Grid, Interpolant, approximate
from sparsegrid.arrays import as_floats
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import abridged
from sparsegrid.solvers.results.queries import has_names, read_queries
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.domain import Domain

_PLAIN_POINTS = 20_000


def in_words(problem: Problem, policy: Policy) -> str:
    """What approximates the solution, and where."""
    domain, settings, degree = problem.space.domain, problem.settings, getattr(policy[0].grid, "degree", 1)
    pieces = {1: "linear pieces", 2: "quadratic pieces", 3: "cubic pieces"}
    logs = [name for name, is_log in zip(problem.space.states.names, domain.logs, strict=True) if is_log]
    logs += [name for name, scale in settings.get("scales", {}).items() if scale == "log" and name not in logs]
    return (
        (pieces[degree] if policy[0].grid.kind == "local" else "polynomials")
        + (" for the expectations" if settings.get("interpolate") == "expectation" else "")
        + (" on the box" if domain.frame is None else " where the economy goes")
        + (f", with {abridged(logs, 6)} in logs" if logs else "")
    )


def policy_of(problem: Problem, pieces: Policy, index: int) -> Any:
    if not problem.stores_plainly:
        return PolicyInStates(problem, pieces, index)
    piece = pieces[index]
    policy = PlainPolicy.adopt(piece.grid, piece.surpluses, piece.stopped_at)
    policy.problem = problem
    return policy


def _by_name(problem: Problem, x: Any) -> Any:
    """Columns that have names are put in the order of the states. The policy's Markov state and period are fixed."""
    if not has_names(problem, x):
        return x
    given = read_queries(problem, x, markov_state=0, period=0, what="x")
    return given.states.reshape(*given.shape, -1)


class PlainPolicy(Interpolant):
    """The solver's own interpolant, which also knows the names of the states."""

    problem: Problem

    def __call__(self, x: ArrayLike, **options: Any) -> FloatArray:
        return super().__call__(_by_name(self.problem, x), **options)

    def gradient(self, x: ArrayLike, **options: Any) -> FloatArray:
        return super().gradient(_by_name(self.problem, x), **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return Interpolant, super().__reduce__()[1]


class GridInStates:
    """The solver's grid, with its points and bounds in the user's units."""

    def __init__(self, grid: Any, domain: Domain) -> None:
        self._grid, self._domain, self.lower, self.upper = grid, domain, domain.lower, domain.upper

    @cached_property
    def points(self) -> FloatArray:
        return self._domain.states(self._grid.points)

    def __len__(self) -> int:
        return len(self._grid)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("_grid"), name)

    def __repr__(self) -> str:
        return repr(self._grid)


class PolicyInStates:
    """Like an `Interpolant`, from states to values in the user's units. Only `surpluses` are as the grid has them."""

    def __init__(self, problem: Problem, pieces: Policy, index: int) -> None:
        piece, domain = pieces[index], problem.space.domain
        self._problem, self._domain, self._function = problem, domain, partial(problem.in_units, pieces, index)
        self.grid, self.surpluses = GridInStates(piece.grid, domain), piece.surpluses
        self.stopped_at = piece.stopped_at

    def __call__(self, x: ArrayLike, *, outside: str = "extrapolate", device: str = "cpu") -> FloatArray:
        if device != "cpu":
            return self._plain(_by_name(self._problem, x), outside=outside, device=device)  # type: ignore[arg-type]
        queries, shape = self._queries(x, outside)
        values = self._function(queries)
        return values.reshape(*shape, values.shape[1])

    @cached_property
    def values(self) -> FloatArray:
        return self._function(self.grid.points)

    def gradient(self, x: ArrayLike, *, outside: str = "extrapolate") -> FloatArray:
        """(q, m, d), by central differences."""
        queries, shape = self._queries(x, outside)
        domain = self._domain
        steps = 1e-6 * np.where(domain.logs, queries - domain.origins, domain.upper - domain.lower)
        moves = (steps * unit for unit in np.eye(queries.shape[1]))
        changes = np.stack([self._function(queries + move) - self._function(queries - move) for move in moves], axis=2)
        return (changes / (2 * steps[:, None])).reshape(*shape, *changes.shape[1:])

    def __getattr__(self, name: str) -> Any:
        if name not in ("integral", "coarsened", "save"):
            raise AttributeError(f"a policy has no attribute {name!r}")
        return getattr(self._plain, name)

    def __reduce__(self) -> Any:
        return self._plain.__reduce__()

    def __repr__(self) -> str:
        return f"<Policy on {self.grid!r}>"

    @cached_property
    def _plain(self) -> Interpolant:
        """The same function on an adaptive grid in the states themselves, for what needs a true `Interpolant`."""
        lower, upper = self._domain.lower, self._domain.upper
        most = max(_PLAIN_POINTS, len(Grid(lower, upper, 3)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # that a limit ended it, far below the solution's own error
            return approximate(self._function, lower, upper, 3, 1e-8, 24, degree=2, relative=True, max_points=most)

    def _queries(self, x: ArrayLike, outside: str) -> tuple[FloatArray, tuple[int, ...]]:
        lower, upper, array = self._domain.lower, self._domain.upper, as_floats(_by_name(self._problem, x), "x")
        array = array[..., None] if len(lower) == 1 and array.ndim < 2 and array.shape != (1,) else array
        if array.shape[-1:] != lower.shape or not np.isfinite(array).all():
            raise ValueError(f"x has shape {array.shape}; give finite states, (q, {len(lower)})")
        queries = np.ascontiguousarray(array.reshape(-1, len(lower)))
        if outside not in ("extrapolate", "clip", "raise"):
            raise ValueError(f"outside is {outside!r}; choose from extrapolate, clip, raise")
        if outside == "raise" and self._domain.is_outside(queries).any():
            raise ValueError("a query is outside the box")
        return queries.clip(lower, upper) if outside == "clip" else queries, array.shape[:-1]
