"""Checkpoints, and starts from an earlier solution. A checkpoint is a solution's file, marked as not converged."""

import os
import time
from typing import Any

import numpy as np

from sparsegrid import load
from sparsegrid.files import check_writable
from sparsegrid.solvers.iteration.iterate import Iterate, Points
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.problem import Problem
from sparsegrid.solvers.results.record import History
from sparsegrid.solvers.results.solution import Solution

SECONDS_BETWEEN = 60.0


class Checkpoint:
    def __init__(self, problem: Problem, options: Options, team: Team) -> None:
        self._problem, self._path, self._team = problem, options.checkpoint, team
        self._saved = time.monotonic()
        if (path := self._path) is not None:
            team.on_master(lambda: check_writable(path))

    def resume(self) -> tuple[Iterate, History] | None:
        path = self._path
        if path is None or not self._team.on_master(lambda: os.path.exists(path)):
            return None
        earlier = _solution(path, self._team)
        if difference := self._problem.difference(earlier.problem):
            raise ValueError(f"the checkpoint {path} is from another solve: {difference}")
        values = np.concatenate([piece.values for piece in earlier.policy])
        points = Points([piece.grid for piece in earlier.policy])
        return Iterate(points, values, earlier.record.stage, earlier.record.frozen), list(earlier.record.history)

    def is_due(self) -> bool:
        return self._path is not None and self._team.on_master(lambda: time.monotonic() - self._saved > SECONDS_BETWEEN)

    def save(self, solution: Solution) -> None:
        if self._path is not None:
            solution.save(self._path)
            self._saved = time.monotonic()


def warm_start(problem: Problem, options: Options, team: Team) -> Solution | None:
    """The solution that `start_from` names. It may have another grid, box or calibration, but the same variables."""
    if options.start_from is None:
        return None
    earlier = _solution(options.start_from, team)
    for what, found, needed in (
        ("states", earlier.state_names, problem.space.states.names),
        ("outputs", earlier.output_names, problem.variables["output"].names),
        ("Markov states", [str(len(earlier.problem.space.chain))], [str(len(problem.space.chain))]),
    ):
        if list(found) != list(needed):
            raise ValueError(f"start_from has the {what} {', '.join(found)}, but this model has {', '.join(needed)}")
    return earlier


def _solution(source: Any, team: Team) -> Solution:
    found = source if isinstance(source, Solution) else team.on_master(lambda: load(source))
    if not isinstance(found, Solution):
        raise ValueError(f"{source} holds no solution of a model")
    return found
