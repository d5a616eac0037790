"""The one loop: solve, estimate the true error, and enlarge the mesh, until the target is met or the budget is spent.

No one way of approximating suits every model, so several `Line`s may compete. The work goes to the one that is expected
to reach the target soonest, and a rival is begun whenever that costs little beside what the leader still needs.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.solvers.automatic.estimates import HOPELESS, ROUGH, Candidate
from sparsegrid.solvers.automatic.line import Line
from sparsegrid.solvers.automatic.mesher import Mesh, Start
from sparsegrid.solvers.automatic.survey import Survey
from sparsegrid.solvers.automatic.tries import Tries
from sparsegrid.solvers.iteration.options import GRID_OPTIONS, POSING_OPTIONS
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict

_BUDGET = 12.0  # seconds of a nominal core
_LARGE, _MOST_LARGE = 8, 3  # times the first try, and times the usual budget
_ASKED = 3.0  # a user who names an accuracy will wait this many times as long for it
_MARGIN = 0.8  # the error is itself an estimate, so aim a little below the target
_SPARE = 0.1  # a default target is the least that will do, so aim at this share of it
_PATIENT = 3.0  # times the usual budget, if that should reach the target: to stop short would waste it all
_RIVALS = 0.3  # of the work that the leader still needs: what may go into beginning others
_MOST_TRIES = 200


def mesh_of(solution: Solution) -> Mesh:
    return {name: value for name, value in solution.record.options.items() if name in (*GRID_OPTIONS, *POSING_OPTIONS)}


class Search:
    def __init__(self, tries: Tries, share: float = 1.0) -> None:
        """It may spend this `share` of the budget."""
        self._tries, self._mesher, options = tries, tries.mesher, tries.options
        self._asked, self._target = options.accuracy is not None, options.accuracy or self._mesher.accuracy
        self._budget = _BUDGET * options.effort * share * (_ASKED if self._asked else 1)
        self._patience = _PATIENT * self._budget
        self._lines: list[Line] = []
        self._postponed: list[Start] = []
        self._opening = 0.0  # the work that went into beginning them
        named = {name: value for name, value in self._mesher.pinned.items() if name in GRID_OPTIONS}
        if set(named) <= {"max_points"}:
            self._starts = self._mesher.starts(self._best_survey)
        else:  # start there, and improve what was left open
            self._starts = iter([Start("the grid that you named", named)])
        is_polynomial = named.get("basis") in ("smolyak", "leja")
        self._is_fixed = bool({"refine", "grids"} & set(named)) or (is_polynomial and "level" in named)

    def run(self, earlier: Solution | None = None) -> Solution:
        """The best solution found, with its verdict. The mesh of an `earlier` one is tried first."""
        if earlier is not None:
            self._begin(Start("the mesh of the last solve", mesh_of(earlier)), earlier)
        while len(self._tries.finished) < _MOST_TRIES and self._turn():
            pass
        return self._answer()

    def _turn(self) -> bool:
        """Whether there was anything left to do."""
        aim, room = self._goal()
        if any(
            each.meets(aim) and (each.is_sharp or self._spent > self._mesher.spare * self._budget)
            for each in self._candidates
        ):
            return False
        hopeful = [line for line in self._lines if not line.is_spent and line.survey and line.survey.work < room]
        lines = [line for line in hopeful if line.is_open]
        best = min(self._lines, key=lambda line: line.best, default=None)
        if best is not None and best.best < ROUGH:  # others must be able to catch up with it
            lines = [line for line in lines if line.may_reach(best.best, room)]
        leader = min(lines, key=lambda line: (max(line.error_after(room), aim), line.work_for(aim)), default=None)
        needed = room if leader is None else min(leader.work_for(aim), room)
        cheap = leader is not None and self._opening * (1 + 1 / len(self._lines)) < _RIVALS * needed
        wanted = not self._is_met and (leader is None or (cheap and not leader.is_untried and leader.error > aim))
        wanted &= best is None or best.best > ROUGH or room > best.spent
        if wanted and (room > 0 or not self._candidates) and (start := self._next_start()) is not None:
            self._begin(start, self._origin(HOPELESS))
        elif leader is not None:
            leader.step(aim, room)
        elif best and any(line is best for line in hopeful) and not self._is_met and best.best < ROUGH:
            best.step(aim, room)  # stalled or not, nothing else is left
        else:
            return False
        return True

    def _next_start(self) -> Start | None:
        """A mesh that could not be solved from the model's guess gets another chance from a good solution."""
        if self._postponed and self._origin(ROUGH) is not None:
            return self._postponed.pop(0)
        return next(self._starts, None)

    def _origin(self, error: float) -> Solution | None:
        """The best solution so far, if it is within this error."""
        best = min((each for each in self._candidates if not each.trouble), key=lambda each: each.rank, default=None)
        return best.solution if best and best.rank < error else None

    def _goal(self) -> tuple[float, float]:
        """The error to aim at, and the work that may go into it."""
        spare = self._mesher.spare * self._budget - self._spent
        if self._asked or spare <= 0:
            needs = (line.work_alone(self._target) for line in self._lines if line.is_open and line.best < ROUGH)
            is_in_reach = not self._is_met and self._spent + min(needs, default=math.inf) <= self._patience
            budget = max(self._budget, self._patience * is_in_reach)
            return self._target * (1 if self._is_met else _MARGIN), budget - self._spent
        return _SPARE * self._target, 2 * spare if self._is_met else self._budget - self._spent

    def _begin(self, start: Start, origin: Solution | None) -> None:
        mesher, mesh = self._mesher, start.mesh
        on_box = [line for line in self._lines if "region" not in line.mesh]
        was_left_out = bool(origin and origin.record.verdict and origin.record.verdict.left_out)
        is_infeasible = "region" in mesh and (all(line.has_failed for line in on_box) if on_box else was_left_out)
        line = Line(
            self._tries,
            start.about,
            mesh,
            mesher.covers_box(mesher.problem) and not is_infeasible,
            sum(bool(each.survey) for each in self._lines),
        )
        self._lines.append(line)
        is_cold = self._origin(ROUGH) is None
        line.begin(self._goal()[0], origin)
        if line.survey is None and is_cold and mesher.is_warm:
            self._postponed.append(start)
        if self._is_fixed and line.survey:  # a finer grid then only serves to judge this one
            mesher.max_points = max(len(piece.grid) for piece in line.survey.policy)
        self._opening += 2 * line.spent
        if line.survey and not line.place:  # a large model gets enough for a few grids of the least useful size
            self._budget *= float(np.clip(_LARGE * line.spent / _BUDGET, 1, max(_MOST_LARGE, line.spent / _BUDGET * 3)))

    @property
    def _spent(self) -> float:
        return sum(line.spent for line in self._lines)

    @property
    def _candidates(self) -> list[Candidate]:
        every = (each for line in self._lines for each in line.candidates)
        return [each for each in every if max(len(p.grid) for p in each.solution.pieces) <= self._mesher.max_points]

    @property
    def _is_met(self) -> bool:
        return any(each.meets(self._target) for each in self._candidates)

    def _best_survey(self) -> Survey | None:
        surveys = [line.survey for line in sorted(self._lines, key=lambda line: line.error) if line.survey]
        return min(surveys, key=lambda survey: bool(survey.trouble), default=None)

    def _answer(self) -> Solution:
        tries, target, mesher = self._tries, self._target, self._mesher
        if not tries.finished:
            raise tries.refusals[0]
        aim = self._goal()[0]

        def rank(each: Candidate) -> tuple[Any, ...]:
            if each.meets(target):  # one whose error is known beats one with a mere bound
                return 0, not each.meets(aim), each.meets(aim) and not each.is_sharp, each.error
            return 1, bool(each.trouble), False, each.rank

        if (best := min(self._candidates, key=rank, default=None)) is not None:
            solution, verdict = best.solution, best.verdict(target)
            if mesher.covers_box(mesher.problem) and not best.covers_box:
                verdict = replace(verdict, left_out="the corners of the box, where the model has no solution")
        else:
            solution = min(tries.finished, key=lambda each: (not each.converged, each.failed_points / each.points))
            trouble = f"the grid needs more than max_points={mesher.max_points}"
            verdict = Verdict(
                math.inf, trouble=trouble if solution.converged else solution.record.message, target=target
            )
        errors = {id(each.solution): each.verdict(target) for line in self._lines for each in line.candidates}
        log = [_in_words(each, errors.get(id(each))) for each in tries.finished]
        solution, verdict = copy.copy(solution), replace(verdict, work=float(self._spent))
        solution.record = replace(solution.record, verdict=verdict, ranks=tries.team.size, tries=log)
        tries.say(verdict.describe() if solution.converged else f"NOT converged: {solution.record.message}")
        return solution


def _in_words(solution: Solution, verdict: Verdict | None) -> str:
    outcome = solution.record.message if verdict is None else f"error {verdict.error:.1e}"
    return f"{solution.record.about}, {solution.points:,} points: {outcome}"
