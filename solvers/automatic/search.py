"""Run a strategy's proposals until it is content or the budget is spent.

Work is counted, never timed, so the answer does not depend on the machine or on the ranks. A checkpoint holds the
finished tries. On resuming, the strategy starts again and is given their outcomes, so it makes the same choices.
"""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from sparsegrid.solvers.automatic.named_grid import from_named_grid
from sparsegrid.solvers.automatic.strategy import Brief, Proposals, Strategy, Try
from sparsegrid.solvers.iteration.agreement import as_on_master
from sparsegrid.solvers.iteration.checkpoint import Checkpoint, saved_checkpoint
from sparsegrid.solvers.iteration.driver import Solver, drive, unfinished
from sparsegrid.solvers.iteration.options import GRID_OPTIONS, POSING_OPTIONS, Options
from sparsegrid.solvers.iteration.posing import posed
from sparsegrid.solvers.iteration.progress import Progress
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.specification import Specification

_ASKED = 5.0  # a user who names an accuracy will wait this many times as long for it
_WORSE = 1.5  # after a search that missed, an outer loop searches again only if the error grows this many times
_MOST_TRIES = 200
_CHOSEN = ("domain.", "shocks.normal_", "space.l", "space.upper")  # the arrays of a file that a try may change
_OF_THE_SEARCH = ("accuracy", "effort", "max_points", "start_from")


def is_automatic(given: Mapping[str, Any]) -> bool:
    """A call that names its grid gets that grid, unless it asks for an accuracy too."""
    named = any(given.get(name) is not None for name in GRID_OPTIONS) or bool(given.get("fit_bounds"))
    return given.get("accuracy") is not None or not named


class Search:
    def __init__(
        self, solver: Solver, strategy: Strategy, given: Mapping[str, Any], team: Team, started: float
    ) -> None:
        self._solver, self._strategy, self._given, self._team, self._started = solver, strategy, given, team, started
        self._pinned = {name: value for name, value in given.items() if name not in _OF_THE_SEARCH}
        self._options = Options(**{name: value for name, value in given.items() if name not in GRID_OPTIONS})
        self._say = Progress(1.0, started, enabled=self._options.verbose and team.rank == 0).say

    def solve(self, specification: Specification, last: Solution | None, final: bool) -> Solution:
        """The best solution found, with its verdict. After the `last` of an outer loop, its choices are tried first."""
        problem = as_on_master(self._team, posed(self._solver.problem, specification, self._options))
        asked = self._options.accuracy is not None
        budget = self._strategy.budget(problem) * self._options.effort * (_ASKED if asked else 1)
        accuracy = self._options.accuracy or self._strategy.accuracy
        limit = self._given.get("max_points")
        self._brief = Brief(problem, accuracy, asked, self._pinned, limit, self._team, budget, repeated=not final)
        self._specification, self._tries, self._refusals = specification, list[Try](), list[ModelError]()
        self._saved = self._resumable(problem.specification, last)
        chosen = self._run(self._proposals(last)) or min(self._tries, key=_rank)
        if chosen.solution is None:
            raise self._refusals[0]
        solution = copy.copy(chosen.solution)
        solution.record = replace(solution.record, verdict=chosen.verdict, ranks=self._team.size, tries=self._log())
        self._say(chosen.verdict.describe() if solution.converged else f"NOT converged: {solution.record.message}")
        if final:
            self._save(solution)
        return solution

    def _save(self, solution: Solution) -> None:
        Checkpoint(solution.problem, self._options, self._team, self._finished()).save(lambda: solution)

    def _proposals(self, last: Solution | None) -> Proposals:
        """Begin with the choices of an earlier solve, if there is one to go on from."""
        saved = self._saved
        earlier = next((found for found in (saved and not saved.searched and saved, last) if found), None)
        if earlier is not None and not callable(self._pinned.get("criterion")):
            choices = {k: v for k, v in earlier.record.options.items() if k in (*GRID_OPTIONS, *POSING_OPTIONS, "tol")}
            outcome = yield choices | {"start_from": last, "about": "the choices of the last solve"}
            missed = earlier.record.verdict if earlier is last and not earlier.accurate else None
            if outcome.verdict.accurate or (missed and outcome.verdict.error < _WORSE * missed.error):
                return outcome
        named = any(name in self._pinned for name in GRID_OPTIONS)
        return (yield from (from_named_grid if named else self._strategy.propose)(self._brief))

    def _run(self, proposals: Proposals) -> Try | None:
        outcome, chosen = None, None
        while True:
            proposal = None
            try:
                proposal = proposals.send(outcome)  # type: ignore[arg-type]
            except StopIteration as stop:
                chosen = stop.value
            if outcome is not None and (self._brief.left <= 0 or len(self._tries) >= _MOST_TRIES):
                proposal = None
            if (proposal := self._as_on_master(proposal)) is None:
                index = self._team.on_master(lambda: self._index(lambda each: _same(each, chosen)))  # noqa: B023
                verdict = self._team.on_master(lambda: chosen and chosen.verdict)  # noqa: B023
                return None if index is None or not verdict else Try(self._tries[index].solution, verdict)
            outcome = self._attempt(proposal)
            self._brief.spent += outcome.verdict.work
            self._tries.append(outcome)
            if outcome.solution is not None and len(self._finished()) > len(self._saved.tries if self._saved else ()):
                self._save(unfinished(outcome.solution))

    def _as_on_master(self, proposal: dict[str, Any] | None) -> dict[str, Any] | None:
        start = None if proposal is None else proposal.get("start_from")
        index = self._index(lambda each: start is not None and each.solution is start)
        sent = None if proposal is None else proposal | {"start_from": None}
        sent, index = self._team.on_master(lambda: (sent, index))
        return None if sent is None else sent | {"start_from": start if index is None else self._tries[index].solution}

    def _index(self, test: Callable[[Try], bool]) -> int | None:
        return next((index for index, each in enumerate(self._tries) if test(each)), None)

    def _attempt(self, proposal: dict[str, Any]) -> Try:
        about, brief = proposal.pop("about", "another grid"), self._brief
        if proposal["start_from"] is None and not any(each.solution for each in self._tries):
            proposal["start_from"] = self._given.get("start_from")
        if brief.max_points is not None and proposal.get("refine") is not None:
            proposal["max_points"] = min(brief.max_points, proposal.get("max_points") or brief.max_points)
        if "bounds" in self._pinned and "bounds" in proposal:
            proposal["bounds"] = {**proposal["bounds"], **(self._pinned["bounds"] or {})}
        pinned = {name: value for name, value in self._pinned.items() if name != "bounds" or name not in proposal}
        options = Options(**dict[str, Any](trying=True) | proposal | pinned)
        if (known := self._recalled(options)) is not None:
            return known
        self._say(f"trying {about}")
        try:
            problem = as_on_master(self._team, self._posed(options))
            method = self._solver.method(problem, options, self._team)
            checkpoint = Checkpoint(problem, options, self._team, self._finished(), self._saved)
            solution = drive(method, options, self._team, self._started, checkpoint, last=False)
        except ModelError as refusal:
            self._refusals.append(refusal)
            self._say(f"  it cannot start: {refusal}")
            return Try(None, Verdict(math.inf, trouble=str(refusal), target=brief.accuracy))
        verdict = replace(self._strategy.judge(solution, brief), target=brief.accuracy)
        if not solution.converged:
            verdict = replace(verdict, error=math.inf, trouble=solution.record.message)
        elif brief.max_points is not None and max(len(piece.grid) for piece in solution.pieces) > brief.max_points:
            verdict = replace(verdict, trouble=f"the grid needs more than max_points={brief.max_points}")
        elif not verdict.error < math.inf:
            verdict = replace(verdict, error=math.inf, trouble=verdict.trouble or "its errors are not finite")
        verdict = self._team.on_master(lambda: verdict)
        solution.record = replace(solution.record, verdict=verdict, about=about)
        self._say(f"  {solution.points:,} points: {verdict.trouble or f'mean error {verdict.error:.1e}'}")
        return Try(solution, verdict)

    def _posed(self, options: Options) -> Problem:
        """Tries that differ only in their grids share one problem, and so its kernels."""
        posing = {name: value for name, value in options.recorded().items() if name in POSING_OPTIONS}
        for each in reversed(self._finished()):
            if posing == {name: value for name, value in each.record.options.items() if name in POSING_OPTIONS}:
                return each.problem
        return posed(self._solver.problem, self._specification, options)

    def _recalled(self, options: Options) -> Try | None:
        """This try's outcome from the checkpoint, if it had been finished with the same options and target."""
        earlier, position = self._saved.tries if self._saved else [], len(self._finished())
        if position < len(earlier) and earlier[position].record.options == options.recorded():
            solution, verdict = earlier[position], earlier[position].record.verdict
            if verdict is not None and verdict.target == self._brief.accuracy:
                solution.rank = self._team.rank
                return Try(solution, verdict)
        return None

    def _resumable(self, specification: Specification, last: Solution | None) -> Solution | None:
        saved = saved_checkpoint(self._options.checkpoint, self._team) if last is None else None
        if saved is not None and (difference := specification.difference(saved.problem.specification, _CHOSEN)):
            start = saved_checkpoint(self._given.get("start_from"), self._team)
            if start is not None and not start.problem.specification.difference(saved.problem.specification, _CHOSEN):
                return None
            raise Checkpoint.foreign(self._options.checkpoint, difference)
        return saved

    def _finished(self) -> list[Solution]:
        return [each.solution for each in self._tries if each.solution is not None]

    def _log(self) -> list[str]:
        return [
            f"{solution.record.about}, {solution.points:,} points: {verdict.trouble or f'error {verdict.error:.1e}'}"
            for solution, verdict in self._tries
            if solution is not None
        ]


def _same(outcome: Try, other: Try | None) -> bool:
    return other is not None and outcome.solution is other.solution


def _rank(outcome: Try) -> tuple[bool, bool, bool, float]:
    solution, verdict = outcome
    return solution is None, not (solution and solution.converged), bool(verdict.trouble), verdict.error
