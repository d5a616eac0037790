"""The solves of one search, each on one mesh.

A checkpoint holds those that are finished. On resuming, the search starts again and is given their solutions, so it
makes the same choices.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sparsegrid.solvers.automatic.mesher import Mesh, Mesher
from sparsegrid.solvers.iteration.agreement import as_on_master
from sparsegrid.solvers.iteration.checkpoint import Checkpoint, saved_checkpoint
from sparsegrid.solvers.iteration.driver import drive, unfinished
from sparsegrid.solvers.iteration.options import GRID_OPTIONS, POSING_OPTIONS, Options
from sparsegrid.solvers.iteration.posing import posed
from sparsegrid.solvers.iteration.progress import Progress
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.specification import Specification

_CHOSEN = ("domain.", "shocks.normal_", "space.l", "space.upper")  # the arrays of a file that a try may change
_OF_THE_SEARCH = ("accuracy", "effort", "start_from", *GRID_OPTIONS)


class Tries:
    def __init__(
        self, kind: type[Mesher], specification: Specification, given: Mapping[str, Any], team: Team, started: float
    ) -> None:
        """`given` are the user's options."""
        self._kind, self._specification, self.team, self._started = kind, specification, team, started
        self._pinned = {name: value for name, value in given.items() if name not in _OF_THE_SEARCH}
        self.options = Options(**{name: value for name, value in given.items() if name not in GRID_OPTIONS})
        self.say = Progress(1.0, started, enabled=self.options.verbose and team.rank == 0).say
        self.mesher = kind(as_on_master(team, posed(kind.problem_class, specification, self.options)), given)
        self.finished: list[Solution] = []
        self.refusals: list[ModelError] = []
        self.saved: Solution | None = None

    def resume(self) -> None:
        """Read the checkpoint, if there is one."""
        options, specification = self.options, self.mesher.problem.specification
        saved = saved_checkpoint(options.checkpoint, self.team)
        if saved is not None and (difference := specification.difference(saved.problem.specification, _CHOSEN)):
            start = saved_checkpoint(options.start_from, self.team)
            if start is None or start.problem.specification.difference(saved.problem.specification, _CHOSEN):
                raise Checkpoint.foreign(options.checkpoint, difference)
        else:
            self.saved = saved

    def solve(self, mesh: Mesh, start: Solution | None, about: str) -> Solution | None:
        """None if the model cannot even be started on this mesh."""
        mesh, pinned = self.team.on_master(lambda: mesh), dict(self._pinned)
        if mesh.get("bounds") and pinned.get("bounds"):
            pinned["bounds"] = {**mesh["bounds"], **pinned["bounds"]}
        start = (start if self._kind.is_warm else None) or (None if self.finished else self.options.start_from)
        options = Options(**{"trying": True, "start_from": start, **mesh, **pinned})
        if (solution := self._recalled(options)) is not None:
            self.finished.append(solution)
            return solution
        self.say(f"trying {about}")
        try:
            problem = as_on_master(self.team, self._posed(options))
            checkpoint = Checkpoint(problem, options, self.team, self.finished, self.saved)
            method = self._kind.method(problem, options, self.team)
            solution = drive(method, options, self.team, self._started, checkpoint, last=False)
        except ModelError as refusal:
            self.refusals.append(refusal)
            self.say(f"  it cannot start: {refusal}")
            return None
        solution.record = replace(solution.record, about=about)
        self.finished.append(solution)
        self.save(unfinished(solution))
        return solution

    def save(self, solution: Solution) -> None:
        Checkpoint(solution.problem, self.options, self.team, self.finished).save(lambda: solution)

    def _posed(self, options: Options) -> Problem:
        """Tries that differ only in their grids share one problem, and so its kernels."""
        posing = {name: value for name, value in options.recorded().items() if name in POSING_OPTIONS}
        for each in reversed(self.finished):
            if posing == {name: value for name, value in each.record.options.items() if name in POSING_OPTIONS}:
                return each.problem
        return posed(self._kind.problem_class, self._specification, options)

    def _recalled(self, options: Options) -> Solution | None:
        earlier, position = self.saved.tries if self.saved else [], len(self.finished)
        if position >= len(earlier) or earlier[position].record.options != options.recorded():
            return None
        problem = as_on_master(self.team, self._posed(options))  # a line tells its meshes apart by their problems
        return Solution(problem, earlier[position].pieces, earlier[position].record, self.team.rank)
