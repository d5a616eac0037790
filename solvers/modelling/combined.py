"""When a solve combines states, and what becomes of its solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.combining.problem import in_users_states
from sparsegrid.solvers.combining.rewriting import with_fewer_states
from sparsegrid.solvers.iteration.options import GRID_OPTIONS, is_automatic
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.views import for_user, posed_as
from sparsegrid.solvers.specification.domain import ON_FACE
from sparsegrid.solvers.specification.specification import Specification

_FAR_OFF = 2.5  # times the target
_MARGIN = 0.2  # of the range of the states that were visited, on each side
_PERIODS = 10  # of a horizon, in which those are looked at


def combined(solver: type[Mesher], whole: Specification, chosen: Mapping[str, Any]) -> Specification | None:
    """The model in fewer states, if it has such a form and the options allow it.

    By default, a state stays if an option gives its scale, or if it is found to keep to whole numbers. With
    `combine_states=True`, options name the grid's states.
    """
    bounds = chosen.get("bounds")
    if (asked := chosen.get("combine_states")) is not None:
        if (found := with_fewer_states(solver.problem_class, whole, (), bounds) if asked else None) is None and asked:
            raise ModelError(f"combine_states is True, but no states of {whole.name} matter only through fewer")
        return found
    shaping = (set(GRID_OPTIONS) - {"max_points"}) | {"region"}
    if not is_automatic(chosen) or any(chosen.get(name) is not None for name in shaping):
        return None
    given = (chosen.get(option) or () for option in ("log_scale", "integer_states"))
    named = [name for names in given for name in ([names] if isinstance(names, str) else names)]
    found = with_fewer_states(solver.problem_class, whole, named, bounds)
    if found is None or found.combination is None:
        return None
    space = solver(solver.problem_class(found.combination.whole), chosen).problem.space
    integers = [space.states.names[k] for k in space.box.integers]  # on those alone, a solution is exact
    return with_fewer_states(solver.problem_class, whole, named + integers, bounds) if integers else found


def doubtful(solution: Solution) -> float:
    """The error of a search's result if that is so poor that the user's own states may do better, and else 0."""
    verdict = solution.record.verdict
    if verdict is None or verdict.trouble or not solution.converged:
        return np.inf
    return verdict.error if verdict.error > _FAR_OFF * verdict.target else 0.0


def finished(solver: type[Mesher], solution: Solution, team: Team) -> Solution:
    """In the user's states, on a box that holds those that the economy visits within the grid's domain."""
    inner, policy = solution.problem, solution.pieces
    if (combination := inner.specification.combination) is None or not solution.converged:
        return for_user(solution)
    if (visits := solver(inner, {}).visits(inner, policy, inner.space.declared_box, team)) is None:
        return for_user(solution)
    problem, random, count = in_users_states(inner), np.random.default_rng(0), len(inner.space.chain)
    visits = visits.at(~inner.space.is_outside(visits.states).any(axis=1))
    box, (periods, markov), found = combination.whole.space.box, np.divmod(visits.pieces, count), []
    for period in np.unique(np.linspace(0, (inner.horizon or 2) - 2, _PERIODS).round().astype(int).clip(0)).tolist():
        if (own := periods == period).any():
            chains = np.column_stack([markov[own], inner.space.chain.following(markov[own], random)])
            start = problem.example_states(visits.states[own], markov[own], period)
            shocks = problem.draw_shocks(random, chains.shape)
            found.append(box.positions(problem.simulate(policy[period * count :], start, chains, shocks).states[:, 1]))
    positions = np.concatenate([np.empty((0, len(box.lower))), *found])
    if not len(positions := positions[np.isfinite(positions).all(axis=1)]):
        return for_user(solution)
    (lower, upper), low, high = box.box, positions.min(axis=0), positions.max(axis=0)
    is_open = np.isinf(combination.whole.space.limits)
    is_open |= np.array([lower - low, high - upper]) > ON_FACE * (upper - lower)
    ends = box.from_positions(np.array([low, high]) + _MARGIN * np.outer([-1, 1], high - low))
    visited = team.on_master(lambda: np.where(is_open, ends, [box.lower, box.upper]))
    specification = replace(inner.specification, combination=combination._replace(visited=visited))
    return posed_as(solution, in_users_states(type(inner)(specification)))
