"""What happens around a solve: the checks before it, the team, a model's outer loop, and the warnings after it."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsegrid.gpu.offload import solving_on
from sparsegrid.solvers.again.calibrations import size_change
from sparsegrid.solvers.again.family import Member, member_of
from sparsegrid.solvers.again.watch import Service
from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.automatic.search import Search, mesh_of
from sparsegrid.solvers.automatic.tries import Tries
from sparsegrid.solvers.combining.problem import in_users_states
from sparsegrid.solvers.combining.rewriting import combined_like
from sparsegrid.solvers.endogenous import solutions as endogenous
from sparsegrid.solvers.ipopt import prepare_ipopt
from sparsegrid.solvers.iteration.agreement import as_on_master, require_same_model, require_same_options
from sparsegrid.solvers.iteration.bases import default_level
from sparsegrid.solvers.iteration.checkpoint import Checkpoint, catching_signals, saved_checkpoint
from sparsegrid.solvers.iteration.driver import drive, unfinished
from sparsegrid.solvers.iteration.jacobian import fits
from sparsegrid.solvers.iteration.options import Options, is_automatic, plain
from sparsegrid.solvers.iteration.posing import posed
from sparsegrid.solvers.iteration.progress import Progress
from sparsegrid.solvers.knots.policy import curves_of
from sparsegrid.solvers.messages import ModelError, NotSettled, abridged, warn
from sparsegrid.solvers.modelling.combined import combined, doubtful, finished
from sparsegrid.solvers.modelling.model import Model, call, call_for_dict
from sparsegrid.solvers.modelling.unused import hidden_results, unused_methods, unused_options
from sparsegrid.solvers.parallel.joining import join_team
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.box import box_of, box_trouble, fitted_box
from sparsegrid.solvers.results.chances import check_solved_chances
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.given import row_labels
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Specification

_MOST_FITS = 5
_SECOND = 1 / 3  # of the budget, for the model's own states after fewer have given a solution
_IN_A_LOOP = 0.25  # of the budget, for a search within an outer loop
_FEW = 20  # states
_OF_ONE_CALL = ("start_from", "checkpoint", "checkpoint_every", "comm")  # options


def solve(model: Any, kind: type[Model], solver: type[Mesher], given: Mapping[str, Any]) -> Solution:
    """Check the model's kind and the options, form the team, and solve: on the grid that was named, or by a search."""
    return _solve(model, solver, _chosen(model, kind, given), given)


def solve_from(
    model: Model, solver: type[Mesher], given: Mapping[str, Any], near: Solution | None, is_inner: bool
) -> Solution:
    """With the options of an earlier solve, from a solution `near` by if there is one. An inner one runs no loop."""
    return _solve(model, solver, dict(given), {}, near, is_inner, is_again=True)


def on_kept_mesh(
    solver: type[Mesher],
    last: Solution,
    model: Model,
    specification: Specification,
    chosen: Mapping[str, Any],
    team: Team,
    started: float,
) -> tuple[Solution | None, bool]:
    """The solution on the `last` one's mesh, if there is one, and whether that mesh still serves."""
    start = member_of(solver, last, is_named(chosen, last), team)
    if (member := start and start.family.reach(start, model, specification, team)) is None:
        return None, False
    solution = solution_of(member, last, started)
    service = member.family.service(solution, team)
    return None if service is Service.NONE else solution, service is Service.GOOD


def solution_of(member: Member, last: Solution, started: float) -> Solution:
    """For a root that was reached from the `last` solution, whose options it keeps."""
    solution = member.family.solution(member, started)
    solution.given, solution.is_inner = last.given, last.is_inner
    check_solved_chances(solution.problem, solution.pieces)
    return solution


def is_named(chosen: Mapping[str, Any], solution: Solution) -> bool:
    """Whether these options leave the solver no choice of mesh."""
    space = solution.problem.inner.space
    is_found = space.domain.frame is not None or (space.declared is not None and np.isinf(space.declared).any())
    refines = any(
        chosen.get(name) is not None for name in ("refine", "max_points", "criterion") if chosen.get(name) != "surplus"
    )
    return not (is_automatic(chosen) or refines or is_found)


def has_outer_loop(model: Model) -> bool:
    return type(model).outer_loop is not Model.outer_loop


def _solve(
    model: Model,
    solver: type[Mesher],
    chosen: dict[str, Any],
    given: Mapping[str, Any],
    near: Solution | None = None,
    is_inner: bool = False,
    is_again: bool = False,
) -> Solution:
    options, automatic = Options(**chosen), is_automatic(chosen)
    for name in ("accuracy", "effort"):
        if not automatic and chosen.get(name) is not None:
            raise ValueError(f"{name} has no use in a solve on a grid that you name; give accuracy too, or drop {name}")
    with join_team(options.comm, options.threads) as team, catching_signals(team, options), solving_on(options.device):
        require_same_options(team, type(model).__name__, chosen)
        solves = _Solves(solver, chosen, team)
        solves.warn(prepare_ipopt(required=options.point_solver == "ipopt"))
        for message in unused_options(model, given, options, automatic):
            solves.warn(message)
        solution = solves.run(model, near, is_inner)
        check_solved_chances(solution.problem, solution.pieces)
        for message in hidden_results(solution):
            solves.warn(message)
        if solution.converged:
            solves.warn(solution.record.caveat)
        elif is_again:  # the caller raises
            return solution
        else:
            solves.warn(f"the solve did not converge: {solution.record.message}")
        if team.rank == 0 and not automatic:
            solves.warn(box_trouble(solution.problem, solution.pieces))
            solves.warn(solver.doubt(solution.problem.inner, solution.pieces) if solution.converged else "")
    return solution


class _Solves:
    """The solves of one call: several, if the model has an outer loop or the box is fitted."""

    def __init__(self, solver: type[Mesher], chosen: dict[str, Any], team: Team) -> None:
        self._solver, self._chosen, self._team = solver, chosen, team
        self._options, self._started = Options(**chosen), time.perf_counter()
        self._last: Solution | None = None
        self._saved: Solution | None = None
        self._fitted: Mapping[str, Any] | None = None  # the bounds that a simulation gave
        self._near: Solution | None = None  # at nearby parameters, with the same options
        self._several = False
        self._is_afresh = False  # whether the checkpoint is that of a search which was given up
        self._has_missed = False  # whether the first search of an outer loop spent its budget short of the target
        self._is_kept = False  # whether every solve was on the mesh of one that had its verdict before this call
        self._lasting = {name: value for name, value in chosen.items() if name not in _OF_ONE_CALL} | {"verbose": False}

    def run(self, model: Model, near: Solution | None, is_inner: bool) -> Solution:
        options, looped = self._options, call(model, "outer_parameters")
        self._several, self._near = has_outer_loop(model) and not is_inner, near
        saved = saved_checkpoint(options.checkpoint, self._team)
        if saved is not None and saved.problem.model_name == type(model).__name__:
            self._saved = saved
            if self._several and looped:
                model = replace(model, **{name: saved.problem.parameters[name] for name in looped})  # type: ignore[type-var]
        results, message = {}, ""
        try:
            results = dict((Model.outer_loop if is_inner else type(model).outer_loop)(model, self._solve))
        except NotSettled as failure:
            message = str(failure)
        require_same_model(self._team, None)
        if (solution := self._last) is None:
            raise ModelError(f"{type(model).__name__}.outer_loop() never solved the model; call solve(self) in it")
        if curves_of(solution.pieces):
            if self._several and not message and not solution.accurate:  # on a mesh that was only thought to serve
                again = partial(endogenous.solve, self._solver, solution.model._specify(), self._chosen, solution)
                found = self._team.on_master(lambda: again(self._started, lambda line: None))
                solution = self._kept(solution.model, found or solution)
        elif self._several and is_automatic(self._chosen) and solution.converged and not message and not self._is_kept:
            share = _IN_A_LOOP**2 if self._has_missed else _IN_A_LOOP
            final = Search(self._tries(self._specification), share).run(solution)  # the verdict that counts
            final.model, solution = solution.model, final
            solution = finished(self._solver, solution, self._team)
        solution.results, solution.given, solution.is_inner = results, self._lasting, is_inner
        if message and solution.converged:
            solution.record = replace(solution.record, converged=False, message=message)
        if self._several:
            Checkpoint(solution.problem, options, self._team).save(lambda: solution)
        return solution

    def warn(self, message: str) -> None:
        if self._team.rank == 0:
            warn(message)

    def _solve(self, model: Model) -> Solution:
        """By endogenous grid points if they suit the model. If they miss the target, the search is their rival."""
        declared = model._specify()
        asked = self._options.endogenous_points
        is_tried = is_automatic(self._chosen) if asked is None else asked
        found = self._by_endogenous_points(model, declared) if is_tried else None
        if found is None or (found.record.caveat and not self._several and not asked):
            # Curves have no mesh for a search to go on from.
            self._is_afresh |= bool(self._saved and curves_of(self._saved.pieces))
            self._last, self._near = (
                None if each and curves_of(each.pieces) else each for each in (self._last, self._near)
            )
            with suppress(*(ModelError, NotSettled) if found else ()):
                searched = self._on_sparse_grids(model, declared)
                if found is None or _error_of(searched) < _error_of(found):
                    return searched
        assert found is not None
        self._save(found)
        return self._kept(model, found)

    def _by_endogenous_points(self, model: Model, declared: Specification) -> Solution | None:
        """Not after a solve, or from a start, that was on sparse grids."""
        options, team, last = self._options, self._team, self._last or self._earlier(model)
        start = last or self._near or _start_with_curves(options, team)
        known = start or self._saved
        if not (curves_of(known.pieces) if known else options.start_from is None):
            if options.endogenous_points:
                raise ValueError("endogenous_points is True, so the start or the checkpoint must be such a solution")
            return None
        require_same_model(team, declared)
        if self._last is None and options.checkpoint is not None:
            self._tries(replace(declared, space=declared.space.declaring(options.bounds, False))).resume()
        found, serves = None, False
        if last is not None:
            found, serves = on_kept_mesh(self._solver, last, model, declared, self._chosen, team, self._started)
        if not serves:
            say = Progress(1.0, self._started, enabled=options.verbose and team.rank == 0 and self._last is None).say
            search = partial(endogenous.solve, self._solver, declared, self._chosen, found or start, self._started, say)
            if (found := team.on_master(search)) is not None:
                found.rank, found.record = team.rank, replace(found.record, ranks=team.size)
        for doubt in unused_methods(model) if found and self._last is None else ():
            self.warn(doubt)
        return found

    def _save(self, solution: Solution) -> None:
        if self._options.checkpoint is not None:
            saved = unfinished(solution) if self._several else solution
            Checkpoint(solution.problem, self._options, self._team, []).save(lambda: saved)

    def _on_sparse_grids(self, model: Model, declared: Specification) -> Solution:
        """In fewer states if it can. If that was not asked for and ends badly, the model's own get a try too."""
        last = self._last
        if last is not None:
            fewer = combined_like(last.problem.inner.specification, declared)
        elif self._saved is None or self._saved.problem.specification.combination or self._options.combine_states:
            fewer = combined(self._solver, declared, self._chosen)
        else:
            fewer = None
        if fewer is None or self._options.combine_states or last is not None:
            return self._solve_as(model, fewer or declared, declared)
        found: list[Solution] = []
        for specification in (fewer, declared):
            try:
                found.append(self._solve_as(model, specification, declared, _SECOND if found else 1))
            except (ModelError, NotSettled):
                if specification is declared and not found:
                    raise
            if found and (self._is_kept or not doubtful(found[-1])):
                return found[-1]
            self._last, self._is_afresh = None, True
        best = min(found, key=doubtful)
        self._specification, self._has_missed = declared if best.problem.inner is best.problem else fewer, True
        Checkpoint(best.problem, self._options, self._team, ()).save(
            lambda: unfinished(best) if self._several else best
        )
        return self._kept(model, best)

    def _solve_as(
        self, model: Model, specification: Specification, declared: Specification, share: float = 1
    ) -> Solution:
        space = specification.space.declaring(specification.own_bounds(self._options.bounds), self._options.fit_bounds)
        specification = replace(specification, space=space)
        require_same_model(self._team, specification)
        self._specification, near = specification, None
        if self._has_missed and (last := self._alike(self._last)) and (solution := self._on_last_mesh(last)):
            return self._kept(model, solution)
        last = self._last or self._earlier(model)
        if last is not None and not curves_of(last.pieces) and self._keeps_mesh_of(last):
            near, serves = on_kept_mesh(self._solver, last, model, declared, self._chosen, self._team, self._started)
            self._is_kept = serves and (self._is_kept or self._last is None)
            if near is not None and serves:
                return self._kept(model, self._checked(model, near))
        if not is_automatic(self._chosen):
            return self._solve_in_box(model, specification)
        tries = self._tries(specification)
        if self._last is not None:
            return self._kept(model, Search(tries, _IN_A_LOOP).run(near))
        self._doubt(model, tries.mesher.problem)
        if not self._is_afresh:
            tries.resume()
        earlier = tries.saved if tries.saved and not tries.saved.tries else near or self._near
        solution = Search(tries, share * (_IN_A_LOOP if self._several else 1)).run(self._alike(earlier))
        solution = finished(self._solver, solution, self._team)
        self._has_missed = not solution.accurate
        tries.save(unfinished(solution) if self._several else solution)
        return self._kept(model, solution)

    def _alike(self, earlier: Solution | None) -> Solution | None:
        """If its grid has the states of this solve's."""
        fits = earlier is not None and not size_change(earlier.problem.inner.specification, self._specification)
        is_plain = earlier is not None and earlier.problem.inner.specification.combination is None
        return earlier if fits or (is_plain and self._specification.combination is None) else None

    def _on_last_mesh(self, last: Solution) -> Solution | None:
        """Another search would miss the target too, and an exact root is no use. The loop's last solve is judged."""
        limits = {name: last.record.options[name] for name in ("tol", "max_iterations")}
        solution = self._tries(self._specification).solve(mesh_of(last) | limits, last, "the mesh of the last solve")
        return solution if solution is not None and solution.converged else None

    def _keeps_mesh_of(self, last: Solution) -> bool:
        """Not if the options ask for the iteration of the papers, or for a device.

        Nor in a loop on a named grid that is too large for a Jacobian, where more digits would be dear. An HJB equation
        on a regular grid keeps that anyway.
        """
        options, system = self._options, self._solver.system(last.problem.inner, ())
        if self._several and not is_automatic(self._chosen):
            grids = [piece.grid for piece in last.pieces]
            if is_named(self._chosen, last) if system is None else not fits(system, grids):
                return False
        return options.accelerate and options.point_solver == "newton" and options.device == "cpu"

    def _earlier(self, model: Model) -> Solution | None:
        """The solution to start from, if this call would be `at` of it."""
        earlier, options = self._near if self._several else None, self._options
        if earlier is None and isinstance(options.start_from, Solution) and options.checkpoint is None:
            earlier = options.start_from
            if type(earlier.model) is not type(model) or not (earlier.converged and self._has_options_of(earlier)):
                return None
        return earlier

    def _has_options_of(self, earlier: Solution) -> bool:
        """A solve that refines its own grid, or fits its box, goes on doing so."""
        if is_automatic(self._chosen):
            return earlier.given is not None and plain(earlier.given) == plain(self._lasting)
        options = _with_level(self._chosen, self._specification)
        is_same = earlier.record.options == options.recorded() and earlier.record.verdict is None
        return is_same and is_named(self._chosen, earlier)

    def _checked(self, model: Model, solution: Solution) -> Solution:
        """What a solve does besides solving."""
        if self._last is None:
            self._doubt(model, solution.problem)
        solution.rank = self._team.rank
        if self._options.checkpoint is not None:
            Checkpoint(solution.problem, self._options, self._team).save(lambda: unfinished(solution))
        return solution

    def _tries(self, specification: Specification) -> Tries:
        chosen = self._chosen | ({"combine_states": True} if specification.combination else {})
        return Tries(self._solver, specification, chosen, self._team, self._started)

    def _solve_in_box(self, model: Model, specification: Specification) -> Solution:
        """The bounds that the model leaves out are fitted to a simulation, as all are with `fit_bounds`."""
        options, space = self._options, specification.space
        free = np.isinf(
            (space if options.bounds is None else space.with_bounds(specification.own_bounds(options.bounds))).limits
        )
        free |= bool(options.fit_bounds)
        fitting = bool(free.any()) and options.region == "box" and options.grids is None
        self._several |= fitting
        if fitting and self._fitted is None and self._saved is not None:
            self._fitted = box_of(self._saved.problem.space)
        solution = self._solve_on_grid(model, specification)
        for count in range(_MOST_FITS if fitting else 0):
            box = self._team.on_master(partial(fitted_box, solution.problem.inner, solution.pieces, count > 0, free))
            if box is None:
                break
            self._fitted = box
            solution = self._solve_on_grid(model, specification)
        return solution

    def _solve_on_grid(self, model: Model, specification: Specification) -> Solution:
        options = _with_level(self._chosen, specification)
        options = replace(
            options, bounds=self._fitted or options.bounds, start_from=self._last or self._near or options.start_from
        )
        problem = as_on_master(self._team, posed(self._solver.problem_class, specification, options))
        method = self._solver.method(problem, options, self._team)
        if self._last is None:
            self._doubt(model, problem)
        checkpoint = Checkpoint(problem, options, self._team)
        return self._kept(model, drive(method, options, self._team, self._started, checkpoint, last=not self._several))

    def _doubt(self, model: Model, problem: Problem) -> None:
        for doubt in _doubts(model, in_users_states(problem)):
            self.warn(doubt)

    def _kept(self, model: Model, solution: Solution) -> Solution:
        solution = finished(self._solver, solution, self._team)
        self._last, solution.model, solution.given, solution.is_inner = solution, model, self._lasting, True
        if not solution.converged:
            raise NotSettled
        return solution


def _start_with_curves(options: Options, team: Team) -> Solution | None:
    start = options.start_from
    return saved_checkpoint(start, team) if isinstance(start, Solution | str | os.PathLike) else None


def _error_of(solution: Solution) -> float:
    verdict = solution.record.verdict
    return np.inf if verdict is None or verdict.trouble else verdict.error


def check(model: Any, kind: type[Model], solver: type[Mesher], given: Mapping[str, Any]) -> str:
    """All that `solve` does before its first sweep. What `solve` would only warn of is an error here."""
    chosen, specification = _chosen(model, kind, given), model._specify()
    if chosen.get("combine_states"):
        specification = combined(solver, specification, chosen) or specification
    small = is_automatic(chosen) and len(specification.space.states) > _FEW  # a search would begin as cheaply
    options = _with_level({"level": 2} | chosen if small else chosen, specification)
    problem = posed(solver.problem_class, specification, options)
    method = solver.method(problem, options, Team())
    if doubts := _doubts(model, problem):
        raise ModelError("; ".join(doubts))
    method.start(None)
    return problem.describe()


def _doubts(model: Model, problem: Problem) -> list[str]:
    return [*unused_methods(model), *problem.doubts()]


def _chosen(model: Any, kind: type[Model], given: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(model, type):
        raise ModelError(f"{model.__name__} is a class; pass an instance, {model.__name__}()")
    if not isinstance(model, kind):
        advice = "call its solve()" if isinstance(model, Model) else f"derive it from {kind.__name__}"
        raise ModelError(f"this solver takes any {kind.__name__}, and {type(model).__name__} is none; {advice}")
    chosen = Options.chosen(call_for_dict(model, "default_options"), given)
    if isinstance(level := chosen.get("level"), Mapping) or any(isinstance(x, str) for x in row_labels(level) or ()):
        chosen["level"] = _in_order_of_states(model, dict(chosen["level"]))
    if isinstance(criterion := Options(**chosen).criterion, str) and criterion not in kind.criteria:
        raise ValueError(f"criterion is {criterion!r}; choose from {', '.join(kind.criteria)}, or give a function")
    return chosen


def _in_order_of_states(model: Model, levels: Mapping[str, Any]) -> list[Any]:
    """A vector of states may have one level under its own name."""
    states = StateSpace.of(call_for_dict(model, "states")).states
    vectors = {variable.name: variable.names for variable in states}
    by_name = {name: level for label, level in levels.items() for name in vectors.get(label, [label])}
    if set(by_name) != set(states.names):
        raise ValueError(
            f"level names {abridged(list(map(str, levels)))}; give one for each of {abridged(states.names)}"
        )
    return [by_name[name] for name in states.names]


def _with_level(chosen: Mapping[str, Any], specification: Specification) -> Options:
    """With the defaults that depend on the model. Under a horizon, each iteration solves one period."""
    most = max(Options.max_iterations, specification.settings.get("horizon") or 0)
    options = Options(**{"max_iterations": most, **chosen})
    if "level" in chosen or options.adaptive or options.grids is not None:
        return options
    return replace(options, level=min(default_level(len(specification.space.states), options.basis), options.max_level))
