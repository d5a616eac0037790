"""The loop of every solver. A method supplies its start, its plain step and its next iterate. Only the driver reports,
stops and saves. It stops when an exact plain step on the last grid changes no value by `tol`, and no point failed.
"""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from sparsegrid.solvers.iteration.checkpoint import Checkpoint, warm_start
from sparsegrid.solvers.iteration.iterate import Iterate, Step
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.progress import Progress
from sparsegrid.solvers.messages import ModelError, SolveWarning
from sparsegrid.solvers.modelling.model import Model, call_for_dict
from sparsegrid.solvers.parallel.team import Team, join_team
from sparsegrid.solvers.results.problem import Problem
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.threads import thread_count


class Method(Protocol):
    problem: Problem

    def start(self, earlier: Solution | None) -> Iterate:
        """The first iterate: from the model's guess, or from an earlier solution."""

    def step(self, iterate: Iterate) -> Step:
        """The first iterate that this sees may come from a checkpoint instead of from `start`."""

    def advance(self, iterate: Iterate, step: Step) -> Iterate:
        """The next iterate: Anderson, Howard steps, refinement."""


def solve(
    model: Any, kind: type[Model], make: Callable[[Any, Options, Team], Method], given: Mapping[str, Any]
) -> Solution:
    """Check the model's kind and the options, form the team, and drive the method that `make` builds."""
    started = time.perf_counter()
    if isinstance(model, type):
        raise ModelError(f"{model.__name__} is a class; pass an instance, {model.__name__}()")
    if not isinstance(model, kind):
        advice = "call its solve()" if isinstance(model, Model) else f"derive it from {kind.__name__}"
        raise ModelError(f"this solver is for an {kind.__name__}, and {type(model).__name__} is none; {advice}")
    options = Options.chosen(call_for_dict(model, "default_options"), given)
    with join_team(options.comm, options.threads) as team:
        solution = drive(make(model, options, team), options, team, started)
    if not solution.converged:
        warnings.warn(f"the solve did not converge: {solution.record.message}", SolveWarning, stacklevel=3)
    return solution


def drive(method: Method, options: Options, team: Team, started: float) -> Solution:
    problem = method.problem
    checkpoint = Checkpoint(problem, options, team)
    progress = Progress(options.tol, started, enabled=options.verbose and team.rank == 0)
    iterate, history = checkpoint.resume() or (method.start(warm_start(problem, options, team)), [])
    offset = history[-1][2] if history else 0.0  # a resumed solve keeps its count and its clock

    def solution_at(iterate: Iterate, step: Step, message: str) -> Solution:
        record = Record(
            converged=not message,
            message=message,
            history=history,
            failed_states=step.result.points.states[step.failed].tolist(),
            failed_markov_states=step.result.points.markov[step.failed].tolist(),
            options=options.recorded(),
            ranks=team.size,
            threads=thread_count(),
            stage=iterate.stage,
            frozen=iterate.frozen,
        )
        return Solution(problem, iterate.policy, record, team)

    while True:
        step = method.step(iterate)
        history.append((len(iterate.points), step.change, offset + time.perf_counter() - started))
        progress.report(history, len(step.failed), iterate.frozen)
        converged = step.change < options.tol and step.exact and iterate.frozen and not len(step.failed)
        if converged or step.trouble or len(history) >= options.max_iterations:
            break
        iterate = method.advance(iterate, step)
        if checkpoint.is_due():
            checkpoint.save(solution_at(iterate, step, "it is a checkpoint of a solve that has not ended"))
    solution = solution_at(step.result, step, "" if converged else _why_not(problem, step, options))
    progress.finish(solution.record)
    checkpoint.save(solution)
    return solution


def _why_not(problem: Problem, step: Step, options: Options) -> str:
    if step.trouble:
        reason = step.trouble
    else:
        reason = f"it reached max_iterations={options.max_iterations} with a change of {step.change:.2g}"
        reason += f" (tol is {options.tol:g})" if step.result.frozen else ", before its last grid"
    if len(step.failed):
        points, first = step.result.points, step.failed[0]
        where = problem.space.describe(points.states[first], int(points.markov[first]))
        reason += f"; {len(step.failed):,} of {len(points):,} points could not be solved, the first at {where}"
    return reason
