"""The solutions of one model on one mesh, at any parameters.

The first of them was solved only to its `tol`. What it lacks of the exact root is added to every other one too, so
that the family passes through it, and a difference between any two is free of the solver's noise.
"""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from sparsegrid.solvers.again.calibrations import differing, halfway, size_change
from sparsegrid.solvers.again.correctors import Corrected, corrected
from sparsegrid.solvers.again.curves import CurveFamily
from sparsegrid.solvers.again.moving import on_domain, on_mesh, options_on
from sparsegrid.solvers.again.trail import Trail
from sparsegrid.solvers.again.watch import Service, Watch
from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.combining.problem import in_users_states
from sparsegrid.solvers.combining.rewriting import combined_like
from sparsegrid.solvers.iteration.iterate import Points
from sparsegrid.solvers.knots.policy import curves_of
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.record import Deferred
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.results.views import for_solver
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.specification import Specification

_MOST_HALVINGS = 5  # of the way, in a continuation
_MOST_FAILURES = 8


class Member(NamedTuple):
    family: Family
    model: Any
    problem: Problem
    points: Points
    root: Corrected


class Family:
    def __init__(self, kind: type[Mesher], first: Solution, is_named: bool) -> None:
        self._kind, self._model, self._tol = kind, first.model, first.record.options["tol"]
        first = for_solver(first)
        self._first = Solution(first.problem, first.pieces, first.record, first.rank)  # which holds no family
        own = first.model._specify()
        self._declared = (combined_like(first.problem.specification, own) or own).space
        self._points = Points([piece.grid for piece in first.pieces], first.problem.space.domain)
        self._values = np.concatenate([piece.values for piece in first.pieces])
        self._watch = Watch(kind, self._first, self._values, is_named)
        self.trail = Trail(self._values.size)

    def founder(self, team: Team) -> Member | None:
        """The first solution, solved to rounding. None if that cannot be done."""
        problem, start = self._first.problem, Corrected(self._values, [])
        if (root := self._corrected(problem, self._points, start, team)) is None:
            return None
        self._offset = self._values - root.values
        self.trail.add(problem.parameters, root)
        return Member(self, self._model, problem, self._points, root)

    def reach(self, start: Member, model: Any, specification: Specification, team: Team) -> Member | None:
        """In one step or, if that fails, through calibrations on the way. None if those fail too."""
        ahead, failures = [(model, specification)], 0
        while ahead:
            model, specification = ahead[-1]
            if (problem := self._posed(specification)) is None:
                return None
            domain = problem.space.domain
            points = (
                self._points if domain is self._points.domain else Points(on_domain(self._points.grids, domain), domain)
            )
            if (root := self._root(problem, points, start, team)) is not None:
                self.trail.add(problem.parameters, root)
                start = Member(self, ahead.pop()[0], problem, points, root)
                continue
            failures += 1
            middle = halfway(start.model, model, differing(start.problem.specification, specification))
            if middle is None or len(ahead) > _MOST_HALVINGS or failures > _MOST_FAILURES:
                return None
            ahead.append((middle, middle._specify()))
        return start

    def forget(self) -> None:
        """What earlier calls have left to start from, so that the next one gives the same digits as it would alone."""
        self.trail.clear()
        self._watch.estimates.clear()

    def solution(self, member: Member, started: float) -> Solution:
        """Its verdict is computed when it is first asked for."""
        first, problem, seconds = self._first, member.problem, time.perf_counter() - started
        pieces, known = member.points.fit(member.root.values + self._offset), first.record.verdict
        history = [(len(member.points), change, seconds) for change in member.root.changes]
        record = replace(first.record, history=history, options=options_on(first.record.options, problem.space))
        if known is not None:
            judge = partial(self._watch.verdict, Solution(problem, pieces, record))
            record = replace(record, verdict=Deferred(judge, record.caveat))
        solution = Solution(in_users_states(problem), pieces, record, first.rank)
        solution.model, solution.member = member.model, member
        return solution

    def service(self, solution: Solution, team: Team) -> Service:
        """Whether this mesh is still good enough for one of the family."""
        solution, values = for_solver(solution), solution.member.root.values + self._offset

        def check() -> Service:
            with solution.problem.borrowing(self._first.problem, self._first.pieces):
                return self._watch.service(solution, values, lambda: cast(Verdict, solution.record.verdict))

        return team.on_master(check)

    def _posed(self, specification: Specification) -> Problem | None:
        solved = self._first.problem
        fewer = combined_like(solved.specification, specification)
        if fewer is None or size_change(solved.specification, fewer):
            return None
        moved = on_mesh(solved.specification, self._declared, fewer)
        return None if moved is None else type(solved)(moved)

    def _root(self, problem: Problem, points: Points, start: Member, team: Team) -> Corrected | None:
        """From a prediction, or else from the `start` itself. Each rank has a trail of its own, so one predicts."""
        guess = self.trail.predicted(problem.parameters, start.problem.parameters, start.root)
        if (values := team.on_master(lambda: guess and guess.values)) is not None:
            predicted = Corrected(values, [], (guess or start.root).jacobian, is_predicted=True)
            if (root := self._corrected(problem, points, predicted, team)) is not None:
                return root
        return self._corrected(problem, points, start.root, team)

    def _corrected(self, problem: Problem, points: Points, start: Corrected, team: Team) -> Corrected | None:
        try:
            if problem.stored_count != self._values.shape[1]:
                return None
            self._kind.require_fit(problem)
            with problem.borrowing(self._first.problem, self._first.pieces):
                return corrected(self._kind, problem, points, start, self._tol, team)
        except ValueError:  # the mesh's way of storing does not suit these parameters; a solve will choose another
            return None


def member_of(kind: type[Mesher], solution: Solution, is_named: bool, team: Team) -> Any:
    """A solution that is not yet in a family founds one."""
    if solution.member is None or (solution.member and solution.member.model is not solution.model):
        family = CurveFamily(kind, solution) if curves_of(solution.pieces) else Family(kind, solution, is_named)
        solution.member = family.founder(team) or False
    return solution.member or None
