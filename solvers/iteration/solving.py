"""What happens around the driver's loop: the checks before it, the team, and the box."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from sparsegrid.gpu.device import wants_gpu
from sparsegrid.solvers.ipopt import prepare_ipopt
from sparsegrid.solvers.iteration.checkpoint import saved_checkpoint
from sparsegrid.solvers.iteration.driver import Method, drive
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.messages import ModelError, SolveWarning
from sparsegrid.solvers.modelling.model import Model, call_for_dict, misspelt_methods
from sparsegrid.solvers.parallel.joining import join_team
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.box import box_of, box_trouble, fitted_box
from sparsegrid.solvers.results.solution import Solution

MakeMethod = Callable[[Any, Options, Team], Method]

_MOST_FITS = 5


def solve(model: Any, kind: type[Model], make: MakeMethod, given: Mapping[str, Any]) -> Solution:
    """Check the model's kind and the options, form the team, and drive the method that `make` builds."""
    options = _options(model, kind, given)
    if options.fit_bounds and (saved := saved_checkpoint(given)) is not None:
        options = replace(options, bounds=box_of(saved.problem.space))
    with join_team(options.comm, options.threads) as team:

        def warn(message: str) -> None:
            if team.rank == 0:
                warnings.warn(message, SolveWarning, stacklevel=4)

        wants_gpu(options.device, 0, 0)
        if problem := prepare_ipopt(required=options.point_solver == "ipopt"):
            warn(problem)
        for fits in range(_MOST_FITS + 1):
            started = time.perf_counter()
            method = make(model, options, team)
            for doubt in [] if fits else _doubts(model, method):
                warn(doubt)
            solution = drive(method, options, team, started)
            if not (options.fit_bounds and solution.converged and fits < _MOST_FITS):
                break
            if (box := fitted_box(solution, settled=fits > 0)) is None:
                break
            options = replace(options, bounds=box, start_from=solution)
        if not solution.converged:
            warn(f"the solve did not converge: {solution.record.message}")
        if team.rank == 0 and (trouble := box_trouble(solution)):
            warn(trouble)
    return solution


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
    options = Options.chosen(call_for_dict(model, "default_options"), given)
    if isinstance(options.criterion, str) and options.criterion not in kind.criteria:
        raise ValueError(
            f"criterion is {options.criterion!r}; choose from {', '.join(kind.criteria)}, or give a function"
        )
    return options
