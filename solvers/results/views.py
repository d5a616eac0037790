"""A solution whose states were combined, as its user sees it and as the solvers do. Any other is the same to both."""

import copy
from functools import cached_property
from typing import Any, TypeVar

from sparsegrid.solvers.combining.problem import in_users_states
from sparsegrid.solvers.runtime.problem import Problem

S = TypeVar("S")


def for_user(solution: S) -> S:
    return posed_as(solution, in_users_states(solution.problem))  # type: ignore[attr-defined]


def for_solver(solution: S) -> S:
    return posed_as(solution, solution.problem.inner)  # type: ignore[attr-defined]


def posed_as(solution: Any, problem: Problem) -> Any:
    if problem is solution.problem:
        return solution
    twin = copy.copy(solution)
    for name in vars(solution):
        if isinstance(getattr(type(twin), name, None), cached_property):
            del vars(twin)[name]
    twin.problem = problem
    return twin
