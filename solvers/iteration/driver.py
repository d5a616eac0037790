"""The loop of every solver. A method supplies its start, its plain step and its next iterate. Only the driver reports,
stops and saves. It stops when an exact plain step on the last grid changes no value by `tol`, and no point failed.
"""

import signal
import time
from dataclasses import replace
from typing import Protocol

from sparsegrid.solvers.iteration.checkpoint import Checkpoint, warm_start
from sparsegrid.solvers.iteration.iterate import Iterate, Step
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.progress import Progress
from sparsegrid.solvers.iteration.refiner import Shortfall
from sparsegrid.solvers.parallel.team import Interrupted, Team
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.threads import thread_count

_UNFINISHED = "it is a checkpoint of a solve that has not ended"


class Method(Protocol):
    @property
    def problem(self) -> Problem: ...

    def start(self, earlier: Solution | None) -> Iterate:
        """The first iterate: from the model's guess, or from an earlier solution. Bad input is named here."""

    def step(self, iterate: Iterate) -> Step:
        """The first iterate that this sees may come from a checkpoint instead of from `start`."""

    def advance(self, iterate: Iterate, step: Step) -> Iterate:
        """The next iterate: Anderson, Howard steps, refinement."""

    def shortfall(self, iterate: Iterate) -> Shortfall | None:
        """Whether a limit ended the refinement, once the solve has converged."""


def drive(method: Method, options: Options, team: Team, started: float, checkpoint: Checkpoint, last: bool) -> Solution:
    """Unless this solve is known to be the `last`, its final checkpoint is marked as unfinished too."""
    problem = method.problem
    progress = Progress(options.tol, started, options.verbose and team.rank == 0, silence=3.0 * options.trying)
    earlier = warm_start(problem, options, team)
    iterate, history = checkpoint.resume(earlier) or (method.start(earlier), [])
    failures = 0
    offset = history[-1][2] if history else 0.0  # a resumed solve keeps its count and its clock
    if history:
        progress.say(f"resuming from {options.checkpoint}, after iteration {len(history)}")

    def solution_at(iterate: Iterate, message: str, step: Step | None = None) -> Solution:
        failed = slice(0) if step is None else step.failed
        short = None if message else method.shortfall(iterate)
        record = Record(
            converged=not message,
            message=short.message if short else message,
            cut_short=bool(short and short.serious),
            history=history,
            failed_states=iterate.points.states[failed].tolist(),
            failed_markov_states=iterate.points.markov[failed].tolist(),
            options=options.recorded(),
            ranks=team.size,
            threads=thread_count(),
            failures=failures,
            stage=iterate.stage,
            frozen=iterate.frozen,
        )
        return Solution(problem, iterate.policy, record, team.rank)

    try:
        while True:
            step = method.step(iterate)
            history.append((len(step.result.points), step.change, offset + time.perf_counter() - started))
            failures += len(step.failed)
            progress.report(history, len(step.failed), step.result.frozen)
            converged = step.change < options.tol and step.exact and step.result.frozen and not len(step.failed)
            if converged or step.trouble or len(history) >= options.max_iterations:
                break
            iterate = method.advance(iterate, step)
            if checkpoint.is_due():
                checkpoint.save(lambda: solution_at(iterate, _UNFINISHED))  # noqa: B023
    except Interrupted as stop:
        if history and checkpoint.save(lambda: solution_at(iterate, _UNFINISHED)):
            progress.say(f"stopped by {stop} after iteration {len(history)}; {options.checkpoint} resumes it")
        team.largest(0)  # nobody leaves until it is saved
        raise (KeyboardInterrupt() if stop.number == signal.SIGINT else SystemExit(128 + stop.number)) from None
    solution = solution_at(step.result, "" if converged else _why_not(problem, step, options), step)
    if not options.trying:
        progress.finish(solution.record)
        checkpoint.save(lambda: solution if last or not converged else unfinished(solution))
    return solution


def unfinished(solution: Solution) -> Solution:
    """The same, as the checkpoint of a call that goes on."""
    record = replace(solution.record, converged=False, message=_UNFINISHED, cut_short=False, verdict=None)
    return Solution(solution.problem, solution.pieces, record, solution.rank)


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
