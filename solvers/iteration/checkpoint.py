"""Checkpoints, and starts from an earlier solution. A checkpoint is a solution's file, marked as not converged.

While its file holds a converged solution, what is unfinished is kept beside that, and is what resumes.
"""

import copy
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsegrid import load
from sparsegrid.files import check_writable
from sparsegrid.solvers.combining.problem import in_users_states
from sparsegrid.solvers.iteration.iterate import Iterate, Points
from sparsegrid.solvers.iteration.options import GRID_OPTIONS, Options
from sparsegrid.solvers.iteration.restating import restated
from sparsegrid.solvers.messages import SolveWarning
from sparsegrid.solvers.parallel.team import Interrupted, Team
from sparsegrid.solvers.results.keeping import beside, holds_converged
from sparsegrid.solvers.results.record import History
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.views import for_solver, for_user
from sparsegrid.solvers.runtime.problem import Problem

_SHORTEST_WAIT, _LONGEST_WAIT = 2.0, 300.0  # seconds
_COST = 0.01  # by default, the share of the time that saving may take


class Checkpoint:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        team: Team,
        finished: Sequence[Solution] | None = None,
        saved: Solution | None = None,
    ) -> None:
        """A search gives the tries that it has `finished`, which are saved too, and what it found `saved`."""
        self._problem, self._options, self._path, self._team = problem, options, options.checkpoint, team
        self._finished, self._saved = finished, saved
        self._wait_after(0.0)
        if (path := self._path) is not None:
            team.on_master(lambda: check_writable(path))

    @staticmethod
    def foreign(path: Any, difference: str) -> ValueError:
        return ValueError(
            f"the checkpoint {path} is from another solve: {difference}; "
            "name a new checkpoint, and start from this one if you like"
        )

    def resume(self, start_from: Solution | None) -> tuple[Iterate, History] | None:
        """A checkpoint of the very solve that this one starts from is not resumed, but replaced."""
        searching = self._finished is not None
        saved = self._saved if searching else saved_checkpoint(self._path, self._team)
        if saved is None or (self._finished is not None and len(self._finished) != len(saved.tries)):
            return None
        if difference := _difference(self._problem, self._options.recorded(), saved):
            if searching or (start_from and not _difference(start_from.problem, start_from.record.options, saved)):
                return None
            is_old = "from_version" in saved.problem.settings  # its rules of quadrature may have had other nodes
            if not is_old or _difference(self._problem, self._options.recorded(), saved, ["shocks.normal_"]):
                raise self.foreign(self._path, difference)
            if self._problem.horizon:  # a period is solved once only, so the old nodes would stay in the answer
                return None
        values = np.concatenate([piece.values for piece in saved.pieces])
        points = Points([piece.grid for piece in saved.pieces], self._problem.space.domain)
        return Iterate(points, values, saved.record.stage, saved.record.frozen), list(saved.record.history)

    def is_due(self) -> bool:
        return self._path is not None and self._team.heed_signals(self._team.rank == 0 and time.monotonic() > self._due)

    def save(self, make: Callable[[], Solution]) -> bool:
        """A checkpoint that cannot be written must not cost the solve as well, so that only warns."""
        began, saved = time.monotonic(), False
        if self._path is not None and self._team.rank == 0:
            try:
                solution = copy.copy(make())
                solution.tries, solution.searched = list(self._finished or ()), self._finished is not None
                aside = beside(self._path, "unfinished")
                if solution.converged or not holds_converged(self._path):
                    solution.save(self._path)
                    aside.unlink(missing_ok=True)
                else:
                    solution.save(aside)
                saved = True
            except (OSError, ValueError) as error:
                message = f"the checkpoint could not be saved, and any earlier one is kept: {error}"
                warnings.warn(message, SolveWarning, stacklevel=2)
        self._wait_after(time.monotonic() - began)
        return saved

    def _wait_after(self, cost: float) -> None:
        every = self._options.checkpoint_every
        self._due = time.monotonic() + (
            min(max(cost / _COST, _SHORTEST_WAIT), _LONGEST_WAIT) if every is None else every
        )


@contextmanager
def catching_signals(team: Team, options: Options) -> Iterator[None]:
    """Inside, a signal is only noted, for the team to heed. A second Ctrl-C stops a process alone at once."""

    def note(number: int, frame: Any) -> None:
        if number == team.signal == signal.SIGINT and team.size == 1:
            raise KeyboardInterrupt
        if not team.signal or number != signal.SIGUSR1:
            team.signal = number

    catching = options.checkpoint is not None and threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1) if catching else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield
        if options.checkpoint is not None:
            team.heed_signals()  # one that came after the last sweep
    except Interrupted as stop:
        team.largest(0)  # nobody leaves while the master saves
        raise (KeyboardInterrupt() if stop.number == signal.SIGINT else SystemExit(128 + stop.number)) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def warm_start(problem: Problem, options: Options, team: Team) -> Solution | None:
    """The solution that `start_from` names. It may have another grid, box or calibration, but the same variables."""
    if options.start_from is None:
        return None
    earlier, inner, problem = for_user(_solution(options.start_from, team)), problem, in_users_states(problem)
    ours, theirs = (set(each.settings.get("dynare_variables", ())) for each in (problem, earlier.problem))
    if ours and ours == theirs:  # the reader's choice of states and unknowns depends on the calibration
        return restated(earlier, inner)
    for what, found, needed in (
        ("kind", [earlier.problem.kind], [problem.kind]),
        ("states", earlier.state_names, problem.space.states.names),
        ("outputs", earlier.output_names, problem.variables["output"].names),
        ("Markov states", [str(len(earlier.problem.space.chain))], [str(len(problem.space.chain))]),
    ):
        if list(found) != list(needed):
            raise ValueError(f"start_from has the {what} {', '.join(found)}, but this model has {', '.join(needed)}")
    return restated(earlier, inner)


def _difference(problem: Problem, options: Mapping[str, Any], saved: Solution, ignoring: Sequence[str] = ()) -> str:
    theirs = saved.record.options
    changed = (
        "its grids differ" if name == "grids" else f"its {name} is {theirs.get(name)}, not {options.get(name)}"
        for name in (*GRID_OPTIONS, "log_scale", "interpolate", "keep_bounds")
        if theirs.get(name) != options.get(name)
    )
    difference = problem.specification.difference(saved.problem.specification, ignoring) or next(changed, "")
    logs, their_logs = (
        {k for k, v in p.settings.get("scales", {}).items() if v == "log"} for p in (problem, saved.problem)
    )
    return difference or ("" if logs == their_logs else "it has other variables in logs")


def saved_checkpoint(path: Any, team: Team) -> Solution | None:
    found = None if path is None else path if isinstance(path, Solution) else team.on_master(lambda: _latest(path))
    if found is None:
        return None
    saved = for_solver(_solution(found, team))
    saved.tries = [for_solver(each) for each in saved.tries]
    return saved


def _latest(path: Any) -> Any:
    if not os.path.exists(os.path.expanduser(path)):
        return None
    return aside if (aside := beside(path, "unfinished")).exists() and holds_converged(path) else path


def _solution(source: Any, team: Team) -> Solution:
    if not isinstance(source, Solution | str | os.PathLike):
        raise ValueError(f"start_from is a {type(source).__name__}; give a solution, or the name of its file")
    found = source if isinstance(source, Solution) else team.on_master(lambda: load(source))
    if not isinstance(found, Solution):
        raise ValueError(f"{source} holds no solution of a model")
    return found
