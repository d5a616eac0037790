"""The solutions of one model on one mesh of endogenous grid points, at any parameters. It stands in for a `Family`."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.again.calibrations import distance
from sparsegrid.solvers.again.watch import Service
from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.endogenous.checks import is_best
from sparsegrid.solvers.endogenous.gauge import Gauge, read, visits
from sparsegrid.solvers.endogenous.search import MARGIN, Search, Unsuited, thinned
from sparsegrid.solvers.endogenous.solutions import is_covered, lines_of, solution_on
from sparsegrid.solvers.knots.policy import Piece
from sparsegrid.solvers.knots.solving import Solved, solved_on
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.record import Deferred
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.specification.specification import Specification

_UNSOLVED, _OF_THE_MOVE = 0.03, 1e-5  # what an iteration may leave: of the error, and of the parameters' change
_FINEST, _SETTLED = 1e-11, 1e-9
_FAR = 0.05  # of the policy: after so large a move, the errors of the quadrature and the region are not known
_SLACK = 1.2  # times an error that was at the target, or above it
_V_MARGIN = 30.0  # times the mean error: V's largest one


class CurveMember(NamedTuple):
    family: CurveFamily
    model: Any
    root: Solved


class _Judged(NamedTuple):
    """A member whose error is known."""

    error: float
    roughness: float  # what is lost on every second knot, which is in proportion to the knots' own error
    values: Any


class CurveFamily:
    def __init__(self, kind: type[Mesher], first: Solution) -> None:
        piece, verdict = first.pieces[0], first.record.verdict
        assert isinstance(piece, Piece) and verdict is not None
        self._kind, self._record, self._rank, self._verdict = kind, first.record, first.rank, verdict
        self._first, self._tolerance = piece.solved, piece.tolerance
        self._widening = first.problem.space.limits - [piece.solved.lines.box.lower, piece.solved.lines.box.upper]
        self._posing = {
            name: value for name, value in first.record.options.items() if name in ("bounds", "integer_states")
        }
        self._judged: list[_Judged] = []
        self._model = first.model

    def founder(self, team: Team) -> CurveMember | None:
        """The first solution, solved to rounding. What it lacks of that is added to every other one too."""
        first = self._first
        if (root := solved_on(first.lines, first.mesh, _FINEST, first)) is None or root.unsettled > _SETTLED:
            return None
        with np.errstate(invalid="ignore"):
            self._offset = np.nan_to_num(first.curves.knots - root.curves.knots, posinf=0, neginf=0)
        return CurveMember(self, self._model, root)

    def reach(self, start: CurveMember, model: Any, specification: Specification, team: Team) -> CurveMember | None:
        old = start.root
        try:
            lines = lines_of(self._kind, specification, self._posing, old)
        except Unsuited:
            return None
        moved = distance(old.lines.specification.parameters, specification.parameters)
        tol = max(min(_UNSOLVED * self._verdict.error, _OF_THE_MOVE * moved), _FINEST)
        solved = solved_on(lines, old.mesh, tol, old)
        return solved and CurveMember(self, model, solved)

    def forget(self) -> None:
        self._judged.clear()

    def solution(self, member: CurveMember, started: float) -> Solution:
        """Its verdict is computed when it is first asked for."""
        root, seconds, known = member.root, time.perf_counter() - started, self._verdict
        curves = root.lines.curves(root.curves.count)
        solved = root._replace(curves=curves) if curves.adopt(root.curves.knots + self._offset) else root
        history = [(solved.curves.knots[..., 0].size, change, seconds) for change in solved.sweeps.changes or [0.0]]

        def judge() -> Verdict:
            search = Search(solved.lines, known.error)
            search.adopt(solved)
            try:
                search.measure_all()
                search.check()
            except Unsuited as reason:
                return Verdict(np.inf, trouble=f"endogenous grid points were used, but {reason}", target=known.target)
            return search.verdict(known.target)

        record = replace(self._record, history=history, verdict=Deferred(judge, self._record.caveat))
        solution = solution_on(solved, solved.lines.space.limits + self._widening, record, self._tolerance)
        solution.model, solution.member, solution.rank = member.model, member, self._rank
        return solution

    def service(self, solution: Solution, team: Team) -> Service:
        """Whether this mesh is still good enough for one of the family."""
        return team.on_master(lambda: self._service(solution))

    def _service(self, solution: Solution) -> Service:
        solved, gauge, known = solution.member.root, self._gauge, self._verdict
        if not is_covered(solved, visits(solved), solution.problem.space.limits):
            return Service.POOR
        most, own = max(known.target, _SLACK * known.error), self._as_judged(solved, np.nan)
        for other in reversed([self._founder, *self._judged]):
            is_near = gauge.errors(own.values, other.values)[:, solved.curves.is_bellman :].mean(axis=0).max() < _FAR
            if is_near and other.error * own.roughness <= max(MARGIN * most, _SLACK * other.error) * other.roughness:
                if is_best(solved, gauge.yardstick, _V_MARGIN * most):
                    return Service.GOOD
                break
        verdict = solution.record.verdict
        if verdict is None or verdict.trouble or verdict.error > most:
            return Service.POOR
        self._judged = [*self._judged[-3:], own._replace(error=verdict.error)]
        return Service.GOOD

    @cached_property
    def _gauge(self) -> Gauge:
        return Gauge(self._first)

    @cached_property
    def _founder(self) -> _Judged:
        return self._as_judged(self._first, self._verdict.error)

    def _as_judged(self, solved: Solved, error: float) -> _Judged:
        gauge, rough = self._gauge, thinned(solved)
        values = read(solved, gauge.sample).values
        roughness = (
            np.nan if rough is None else gauge.errors(read(rough, gauge.sample).values, values).mean(axis=0).max()
        )
        return _Judged(error, roughness + _FINEST, values)
