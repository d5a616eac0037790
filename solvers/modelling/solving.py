"""What happens around the driver's loop: the checks before it, the team, a model's outer loop, and the box."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from sparsegrid.gpu.device import wants_gpu
from sparsegrid.solvers.ipopt import prepare_ipopt
from sparsegrid.solvers.iteration.checkpoint import Checkpoint, catching_signals, saved_checkpoint
from sparsegrid.solvers.iteration.driver import Method, drive
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.schedule import default_level
from sparsegrid.solvers.messages import ModelError, NotSettled, SolveWarning
from sparsegrid.solvers.modelling.model import Model, call, call_for_dict, misspelt_methods
from sparsegrid.solvers.parallel.joining import join_team
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.box import box_of, box_trouble, fitted_box
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.specification.space import StateSpace

MakeMethod = Callable[[Any, Options, Team], Method]

_MOST_FITS = 5


def solve(model: Any, kind: type[Model], make: MakeMethod, given: Mapping[str, Any]) -> Solution:
    """Check the model's kind and the options, form the team, and drive the method that `make` builds."""
    options = _options(model, kind, given)
    with join_team(options.comm, options.threads) as team, catching_signals(team, options):
        wants_gpu(options.device, 0, 0)
        solves = _Solves(make, options, team)
        solves.warn(prepare_ipopt(required=options.point_solver == "ipopt"))
        solution = solves.run(model)
        if not solution.converged:
            solves.warn(f"the solve did not converge: {solution.record.message}")
        solves.warn(box_trouble(solution) if team.rank == 0 else "")
    return solution


class _Solves:
    """The solves of one call: several, if the model has an outer loop or the box is fitted."""

    def __init__(self, make: MakeMethod, options: Options, team: Team) -> None:
        self._make, self._options, self._team = make, options, team
        self._started = time.perf_counter()
        self._last: Solution | None = None
        self._several = options.fit_bounds

    def run(self, model: Model) -> Solution:
        options, looped = self._options, call(model, "outer_parameters")
        self._several |= type(model).outer_loop is not Model.outer_loop
        if self._several and (saved := saved_checkpoint(options.checkpoint, self._team)) is not None:
            if saved.problem.model_name == type(model).__name__ and looped:
                model = replace(model, **{name: saved.problem.parameters[name] for name in looped})  # type: ignore[type-var]
            if options.fit_bounds and saved.problem.model_name == type(model).__name__:
                self._options = replace(options, bounds=box_of(saved.problem.space))
        results, message = {}, ""
        try:
            results = dict(model.outer_loop(self._solve_in_box))
        except NotSettled as failure:
            message = str(failure)
        if (solution := self._last) is None:
            raise ModelError(f"{type(model).__name__}.outer_loop() never solved the model; call solve(self) in it")
        solution.results = results
        if message and solution.converged:
            solution.record = replace(solution.record, converged=False, message=message)
        if self._several:
            Checkpoint(solution.problem, self._options, self._team).save(lambda: solution)
        return solution

    def warn(self, message: str) -> None:
        if message and self._team.rank == 0:
            warnings.warn(message, SolveWarning, stacklevel=4)

    def _solve_in_box(self, model: Model) -> Solution:
        solution = self._solve(model)
        for fits in range(_MOST_FITS if self._options.fit_bounds else 0):
            if (box := fitted_box(solution, settled=fits > 0)) is None:
                break
            self._options = replace(self._options, bounds=box)
            solution = self._solve(model)
        return solution

    def _solve(self, model: Model) -> Solution:
        options = self._options if self._last is None else replace(self._options, start_from=self._last)
        method = self._make(model, options, self._team)
        for doubt in _doubts(model, method) if self._last is None else []:
            self.warn(doubt)
        self._last = drive(method, options, self._team, self._started, last=not self._several)
        if not self._last.converged:
            raise NotSettled
        return self._last


def check(model: Any, kind: type[Model], make: MakeMethod, given: Mapping[str, Any]) -> str:
    """All that `solve` does before its first sweep. What `solve` would only warn of is an error here."""
    method = make(model, _options(model, kind, given), Team())
    if doubts := _doubts(model, method):
        raise ModelError("; ".join(doubts))
    method.start(None)
    return method.problem.describe()


def _doubts(model: Model, method: Method) -> list[str]:
    return [*misspelt_methods(model), *method.problem.doubts()]


def _options(model: Any, kind: type[Model], given: Mapping[str, Any]) -> Options:
    if isinstance(model, type):
        raise ModelError(f"{model.__name__} is a class; pass an instance, {model.__name__}()")
    if not isinstance(model, kind):
        advice = "call its solve()" if isinstance(model, Model) else f"derive it from {kind.__name__}"
        raise ModelError(f"this solver takes any {kind.__name__}, and {type(model).__name__} is none; {advice}")
    defaults = call_for_dict(model, "default_options")
    options = Options.chosen(defaults, given)
    if "level" not in {*defaults, *given} and not options.adaptive:
        options = replace(options, level=default_level(len(StateSpace.declared(model).states), options.basis))
    if isinstance(options.criterion, str) and options.criterion not in kind.criteria:
        raise ValueError(
            f"criterion is {options.criterion!r}; choose from {', '.join(kind.criteria)}, or give a function"
        )
    return options
