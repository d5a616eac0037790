"""A solution at other parameters, and its derivatives by them."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.solvers.again.calibrations import changed, distance, field_name, in_words, size_change
from sparsegrid.solvers.again.family import member_of
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.modelling import solving
from sparsegrid.solvers.parallel.joining import alone
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.storage import mesher_of
from sparsegrid.threads import use_threads

_STEP = 1e-5  # of a parameter's size: the difference then has about seven digits
_CLOSE = 0.05  # as `distance` gives it: if Newton's method fails this close, the mesh is at fault
_STEP_OF_A_LOOP = 1e-2  # an outer loop stops at a tolerance of its own


def at(solution: Solution, parameters: Mapping[str, Any]) -> Solution:
    started, solved, solver = time.perf_counter(), solution.problem.specification, mesher_of(solution.problem.kind)
    model = changed(_model_of(solution), solved.parameters, parameters)
    specification, given = model._specify(), _options_of(solution)
    same_file = (names := solved.settings.get("dynare_variables")) and names == specification.settings[
        "dynare_variables"
    ]
    if not same_file and (change := size_change(solved, specification)):  # a .mod file's states are the reader's choice
        raise ModelError(
            f"{in_words(solved, specification)} changes the size of {solved.name}: {change}; solve that model afresh"
        )
    near = None
    if not _has_loop(solution):
        with use_threads(given["threads"]) if given.get("threads") else nullcontext():
            near, serves = solving.on_kept_mesh(solver, solution, model, specification, given, Team(), started)
        if near is not None and serves:
            return near
    try:
        with alone():
            found = solving.solve_from(
                model, solver, given, solution if _has_loop(solution) else near, solution.is_inner
            )
        message = "" if found.converged else found.record.message
    except ModelError as refusal:
        message = str(refusal)
    if message:
        raise ModelError(f"no solution of {solved.name} was found at {in_words(solved, specification)}: {message}")
    found.rank = solution.rank
    return found


def on_same_mesh(solution: Solution, parameters: Mapping[str, Any]) -> Solution:
    """As `at`, for a search that judges its mesh itself. So no result depends on the calls before it."""
    started, solved = time.perf_counter(), solution.problem.specification
    specification = (model := changed(_model_of(solution), solved.parameters, parameters))._specify()
    is_named, solver = solving.is_named(_options_of(solution), solution), mesher_of(solution.problem.kind)
    can_follow = not (_has_loop(solution) or size_change(solved, specification))
    if not can_follow or (start := member_of(solver, solution, is_named, Team())) is None:
        return at(solution, parameters)
    start.family.forget()
    if (member := start.family.reach(start, model, specification, Team())) is None:
        if distance(solved.parameters, specification.parameters) < _CLOSE:
            return at(solution, parameters)
        raise ModelError(f"no solution of {solved.name} was found on its mesh")
    return solving.solution_of(member, solution, started)


def sensitivity(solution: Solution, names: Sequence[str] | str, read: Callable[[Solution], FloatArray]) -> FloatArray:
    """Central differences between solutions that are exact to rounding, and so J⁻¹ times the slope of the residual."""
    model, known, slopes = _model_of(solution), solution.problem.parameters, []
    if not len(names):
        raise ValueError("parameters is empty; name those to take derivatives by")
    for name in (field_name(model, known, each) for each in ([names] if isinstance(names, str) else names)):
        if not (isinstance(value := getattr(model, name), float) and np.isfinite(value)):
            raise ModelError(f"parameter {name!r} is {value!r}; a derivative needs one finite number of type float")
        size = max(min(abs(value), abs(1 - abs(value))), abs(value) / 100) or 0.01
        step = size * (_STEP_OF_A_LOOP if _has_loop(solution) else _STEP)
        sides = {side: _beside(solution, name, value + side * step) for side in (-1, 1)}
        ends = {side: read(each) for side, each in sides.items() if each is not None}
        if not ends:
            raise ModelError(
                f"the solution has no derivative by {name}: on its mesh, the model cannot be solved beside {value:g}"
            )
        ends = ends if len(ends) == 2 else ends | {0: read(solution)}  # at the end of its range
        slopes.append((ends[max(ends)] - ends[min(ends)]) / ((max(ends) - min(ends)) * step))
    return slopes[0] if isinstance(names, str) else np.stack(slopes, axis=-1)


def _beside(solution: Solution, name: str, value: float) -> Solution | None:
    try:
        model = replace(solution.model, **{name: value})
    except ModelError:
        return None
    if _has_loop(solution):
        return at(solution, {name: value})
    solver, is_named = mesher_of(solution.problem.kind), solving.is_named(_options_of(solution), solution)
    member = member_of(solver, solution, is_named, Team())
    member = member and member.family.reach(member, model, model._specify(), Team())
    return member and member.family.solution(member, time.perf_counter())


def _model_of(solution: Solution) -> Any:
    model = solution._solved_model()
    if not solution.converged:
        raise ValueError(f"this solution is no start for another, since it did not converge: {solution.record.message}")
    return model


def _has_loop(solution: Solution) -> bool:
    return not solution.is_inner and solving.has_outer_loop(solution.model)


def _options_of(solution: Solution) -> dict[str, Any]:
    """Those of its solve. A file says only what was aimed at, or which grid was named."""
    if solution.given is not None:
        return solution.given
    verdict = solution.record.verdict
    return {"verbose": False} | (solution.options if verdict is None else {"accuracy": verdict.target})
