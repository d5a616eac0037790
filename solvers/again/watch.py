"""Whether a mesh still serves at other parameters.

It is asked from the nearest calibration at which the true error is known, in three ways, each dearer than the last:

1. A short way off, even an error that grows steeply, with a kink that leaves its points, stays within the target.
2. Further off, the grid's part of the error follows the residual at the probes. The other parts may grow steeply.
   What that comes to is remembered, for the first way alone, so that one estimate is never built on another.
3. Else the solution is judged in full, and becomes such a calibration itself.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from math import inf, isfinite
from typing import NamedTuple, cast

from sparsegrid.solvers.again.calibrations import distance
from sparsegrid.solvers.again.correctors import relative_move
from sparsegrid.solvers.again.probes import Probes
from sparsegrid.solvers.arrays import FloatArray, Metadata
from sparsegrid.solvers.automatic.judging import judged
from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict

_UNMOVED = 1e-5  # of the values: so small a move, as for a derivative, changes no error
_FAR = 0.5  # as `distance` gives it
_STEEPNESS = 6  # the power of a shock's size at which the error of a rule of three nodes grows
_KINK = 2.0  # times the square of the distance: what a kink adds to the mean error when it leaves its points
_SLACK = 1.2  # times an error that was at the target, or above it
_WORSE = 3.0  # times the residual that a grid was refined for, if there is no verdict
_REMEMBERED, _ESTIMATES = 32, 8


class Service(Enum):
    """Of a mesh."""

    GOOD = auto()
    POOR = auto()  # it is still the best start for another
    NONE = auto()


class _Known(NamedTuple):
    parameters: Metadata
    values: FloatArray
    verdict: Verdict | None
    residual: float | None  # None for the first solution's, which the probes hold


class _Estimate(NamedTuple):
    parameters: Metadata
    values: FloatArray
    error: float


class Watch:
    def __init__(self, kind: type[Mesher], first: Solution, values: FloatArray, is_named: bool) -> None:
        """A grid that `is_named` in full is the user's choice at any parameters."""
        self._kind, self._first, self._is_named = kind, first, is_named
        self._has_residual = kind.system(first.problem, ()) is not None
        self._own = _Known(first.problem.parameters, values, first.record.verdict, None)
        self._others = deque[_Known](maxlen=_REMEMBERED)
        self.estimates = deque[_Estimate](maxlen=_ESTIMATES)

    def service(self, solution: Solution, values: FloatArray, judge: Callable[[], Verdict]) -> Service:
        if self._is_named:
            return Service.GOOD
        parameters, first = solution.problem.parameters, self._own.verdict
        known = min((self._own, *self._others), key=lambda each: distance(each.parameters, parameters))
        if (move := relative_move(known.values, values)) < _UNMOVED:
            return Service.GOOD
        gap, verdict = max(distance(known.parameters, parameters), move), known.verdict
        if first is None or verdict is None:
            return self._without_verdict(solution, gap)
        allowed = max(first.target, _SLACK * first.error)
        if _at_worst(verdict.error, gap) <= allowed:
            return Service.GOOD
        for each in tuple(self.estimates):
            if _at_worst(each.error, way := distance(each.parameters, parameters)) <= allowed and (
                _at_worst(each.error, max(way, relative_move(each.values, values))) <= allowed
            ):
                return Service.GOOD
        residual = 0.0
        if self._has_residual:
            residual = self._probes.residual(solution.problem, solution.pieces)
            error = verdict.error + verdict.amplification * (residual - (known.residual or self._probes.own))
            if not error <= allowed:
                return Service.POOR if isfinite(residual) else Service.NONE
            if (
                gap < _FAR
                and (error := error + (verdict.error - verdict.parts.get("grid", 0)) * _growth(gap)) <= allowed
            ):
                self.estimates.appendleft(_Estimate(parameters, values, max(error, verdict.error)))
                return Service.GOOD
        if len(solution.problem.doubts()) > len(self._first.problem.doubts()):  # as of indeterminacy
            return Service.NONE
        verdict = judge()
        if not verdict.error <= allowed or (verdict.trouble and not first.trouble):
            return Service.POOR
        self._others.append(_Known(parameters, values, verdict, residual))
        return Service.GOOD

    def verdict(self, solution: Solution) -> Verdict:
        """In full, for a solution that has the first one's verdict in its record, for the target.

        The search that made the mesh had more to go by than one solution gives. So nearby, each part of the error is
        lowered by as much as judging the first solution alone overstates it.
        """
        found, first = judged(self._kind, solution).verdict, self._own.verdict
        if found.accurate or found.trouble or first is None or not first.accurate:
            return found
        if distance(self._own.parameters, solution.problem.parameters) > _FAR / 2:
            return found
        parts = {name: part * self._shares.get(name, 1.0) for name, part in found.parts.items()}
        return replace(found, parts=parts, error=sum(parts.values())) if parts else found

    @cached_property
    def _shares(self) -> dict[str, float]:
        alone, known = judged(self._kind, self._first).verdict.parts, cast(Verdict, self._own.verdict).parts
        return {name: known[name] / part for name, part in alone.items() if known.get(name, part) < part < inf}

    def _without_verdict(self, solution: Solution, gap: float) -> Service:
        """For a grid that refined itself, or a box that was fitted."""
        if self._has_residual:
            is_good = self._probes.residual(solution.problem, solution.pieces) <= _WORSE * self._probes.own
        else:
            is_good = gap < _FAR / _WORSE
        return Service.GOOD if is_good else Service.POOR

    @cached_property
    def _probes(self) -> Probes:
        first, verdict = self._first, self._own.verdict
        mesher = self._kind(first.problem, {})
        return Probes(mesher, first, mesher.covers_box(first.problem) and not (verdict and verdict.left_out))


def _growth(gap: float) -> float:
    return float((1 + gap) ** _STEEPNESS - 1)


def _at_worst(error: float, gap: float) -> float:
    """What an error may have become, so far off."""
    return error * (1 + _growth(gap)) + _KINK * gap**2 if gap < _FAR else inf
