"""Whether a mesh still serves at other parameters.

Near a calibration at which the true error is known, it is estimated cheaply. The grid's part follows the residual at
the probes. The other parts are not seen there, and are taken to grow steeply with the distance. Where that does not
settle it, the solution is judged in full, and becomes such a calibration itself.
"""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from sparsegrid.solvers.again.calibrations import distance
from sparsegrid.solvers.again.probes import Probes
from sparsegrid.solvers.arrays import Metadata
from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict

_UNMOVED = 1e-5  # of the values: so small a move, as for a derivative, changes no error
_FAR = 0.5  # as `distance` gives it
_STEEPNESS = 6  # the power of a shock's size at which the error of a rule of three nodes grows
_SLACK = 1.2  # times an error that was at the target, or above it
_WORSE = 3.0  # times the residual that a grid was refined for, if there is no verdict
_REMEMBERED = 64


class _Known(NamedTuple):
    parameters: Metadata
    verdict: Verdict
    residual: float


class Watch:
    def __init__(self, kind: type[Mesher], first: Solution, is_named: bool) -> None:
        """A grid that `is_named` in full is the user's choice at any parameters."""
        self._kind, self._first, self._is_named = kind, first, is_named
        self._has_residual = kind.system(first.problem, ()) is not None

    def serves(self, solution: Solution, move: float, judge: Callable[[], Verdict]) -> bool:
        """`move` says how far its values are from the first solution's."""
        first = self._first.record.verdict
        if self._is_named or move < _UNMOVED:
            return True
        residual, parameters = self._residual(solution), solution.problem.parameters
        if first is None and not self._has_residual:
            return distance(self._first.problem.parameters, parameters) < _FAR
        if first is None:
            return residual <= _WORSE * self._probes.own
        allowed = max(first.target, _SLACK * first.error)
        gap, (_, verdict, before) = min(
            ((distance(each.parameters, parameters), each) for each in self._known), key=lambda pair: pair[0]
        )
        seen = verdict.parts.get("grid", verdict.error) * self._has_residual
        error = verdict.error + verdict.amplification * (residual - before)
        if not error <= allowed:
            return False
        if gap < _FAR and error + (verdict.error - seen) * ((1 + gap) ** _STEEPNESS - 1) <= allowed:
            return True
        verdict = judge()
        if not verdict.error <= allowed or (verdict.trouble and not first.trouble):
            return False
        self._known.append(_Known(parameters, verdict, residual))
        return True

    def _residual(self, solution: Solution) -> float:
        return self._probes.residual(solution.problem, solution.pieces) if self._has_residual else 0.0

    @cached_property
    def _known(self) -> deque[_Known]:
        first, verdict = self._first, self._first.record.verdict
        assert verdict is not None
        return deque([_Known(first.problem.parameters, verdict, self._has_residual and self._probes.own)], _REMEMBERED)

    @cached_property
    def _probes(self) -> Probes:
        first, verdict = self._first, self._first.record.verdict
        mesher = self._kind(first.problem, {})
        return Probes(mesher, first, mesher.covers_box(first.problem) and not (verdict and verdict.left_out))
