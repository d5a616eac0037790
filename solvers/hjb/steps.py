"""Implicit steps on one grid, and the safeguards that make them converge.

The first-order scheme on a product grid is monotone, and there steps of any length converge. Every other scheme can
diverge. So a step that makes the residual much worse is taken back, and tried again with a shorter length. If
second-order steps get nowhere on a product grid, first-order ones take over, and stay in charge around the trouble.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.hjb.kinks import beside_given_faces, find_kinks, widened
from sparsegrid.solvers.hjb.scheme import Linearization, Scheme

if TYPE_CHECKING:
    from sparsegrid.solvers.hjb.problem import HJBProblem

# Lengths of a step, in units of one over the model's usual rate: from a guess, and from a solution on another grid.
_COLD, _WARM = 0.05, 20.0
_CLOSE, _BOLD = 0.1, 5e3  # from a solution with a residual this small, the first try is this long
_SHORTEST, _LONGEST = 1e-10, 1e7
_WORST_RISE = 100  # of the residual, in a step that makes V itself no worse
_PATIENCE = 60  # steps without progress, before giving up
_SECOND_ORDER_PATIENCE = 6  # the same, before first-order steps take over
_SETTLED = 1e-2  # the residual at which they hand back
_STRAIGHT = 0.8  # V is on its way if, over several steps, it moved this share of the sum of their lengths
_LONGEST_WAY = 400  # steps that may count as progress for that reason
_LOCAL_RETREATS = 3  # to the first order around the trouble, before one to the first order everywhere
_MOST_RETREATS = 3  # of those, after which it stays everywhere


@dataclass
class Stall:
    """Counts the steps without progress. Progress is a residual that falls by a tenth, or a V that moves steadily one
    way: a kink or a stopping boundary travels one point a step, and the residual there stays as it is."""

    least: float = np.inf
    steps: int = 0
    excused: int = 0
    recent: list[FloatArray] = field(default_factory=list)

    def note(self, residual: float, values: FloatArray) -> None:
        self.recent = [*self.recent[-3:], values]
        way = np.abs(np.diff(self.recent, axis=0)).sum()
        if residual < 0.9 * self.least:
            self.least, self.steps = residual, 0
        elif self.excused < _LONGEST_WAY and np.abs(values - self.recent[0]).sum() > _STRAIGHT * way:
            self.excused += 1
        else:
            self.steps += 1


class Steps:
    """From the `values` (n, M) of V, which are `warm` if they come from a solution. `at` is the present equation."""

    def __init__(self, problem: HJBProblem, grid: Grid, values: FloatArray, warm: bool) -> None:
        self._problem, self.scheme = problem, Scheme(problem, grid)
        self._length, self._stall, self.count = _WARM if warm else _COLD, Stall(), 0
        self._may_retreat = self.scheme.is_product and grid.degree > 1
        self._retreats, self._troubled, self._nowhere = 0, *np.zeros((2, len(grid)), dtype=bool)
        self.provisional = self._may_retreat and not warm  # whether the first order only prepares for the second
        if self._may_retreat:
            self.scheme.use_first_order(self._troubled | self.provisional | self._kinks(values))
        self.at = self._tried = self.scheme.linearize(self.scheme.surpluses(values))
        if warm and self.at.norm() < _CLOSE:
            self._length = _BOLD

    @classmethod
    def from_outputs(cls, problem: HJBProblem, grid: Grid, outputs: FloatArray) -> Steps:
        """From a solution on another grid, (n, M, outputs). Between its points V has no curvature, or a false one. So
        where the controls depend on that, V is worked out afresh, as the value of the old controls."""
        self = cls(problem, grid, outputs[:, :, 0], warm=True)
        if any(len(dims) == 2 for dims in problem.structure.derivatives):
            kept = self.scheme.linearize(self.at.surpluses, outputs.reshape(-1, outputs.shape[2])[:, 1:])
            trial = self.scheme.step(kept, _LONGEST)
            if trial is not None and np.isfinite(trial.norm()) and not self.at.norm(trial) < trial.norm():
                self.at = trial
        return self

    def take(self, tol: float = 0.0) -> str:
        """One step towards a residual of `tol`. If there is no hope of converging, it says why."""
        self.count += 1
        if self.provisional and self.at.norm() < _SETTLED:
            self.provisional = False
            self._change_order(self._troubled | self._kinks(self.at.terms[0]))
        can_retreat = self._may_retreat and not self.scheme.first_order.all()
        moved = self._longest_harmless_step(tol, attempts=2 if can_retreat else 100)
        self._stall.note(self.at.norm(), self.at.terms[0])
        if can_retreat and (not moved or self._stall.steps > _SECOND_ORDER_PATIENCE):
            self._retreat()
        elif can_retreat and self.at.norm() < _SETTLED and (falling := self._falling()).any():
            self._change_order(self.scheme.first_order | falling)
        elif not moved:
            return f"the iteration diverges, however short the step (the residual is {self.at.norm():.2g})"
        elif self._stall.steps > _PATIENCE:
            return f"the residual has stalled at {self._stall.least:.2g}; try criterion='product', or degree=1"
        return ""

    def _longest_harmless_step(self, tol: float, attempts: int) -> bool:
        at, monotone = self.at, self.scheme.monotone
        for _ in range(attempts):
            trial = self.scheme.step(at, self._length, 0.1 * tol / max(at.norm(), 1e-300))
            self._tried = at if trial is None else trial
            if trial is not None and is_harmless(at, trial, monotone):
                better = monotone.all() or trial.norm(at) < at.norm() or trial.local_error(at) < at.local_error()
                self.at, self._length = trial, min(self._length * (4 if better else 1), _LONGEST)
                return True
            self._length = min(self._length / 4, np.inf if self.count > 1 else _WARM)
            if self._length < _SHORTEST:
                break
        return False

    def _retreat(self) -> None:
        """To the first order around the largest residuals; and after that has failed several times, everywhere."""
        misses = np.nan_to_num(np.abs(self._tried.residual) / self.at.scale, nan=1e300).max(axis=1)
        around = widened(self.scheme.hierarchy, misses > min(0.1 * misses.max(), 10 * self.at.norm()), 3)
        self._retreats, self._length = self._retreats + 1, _WARM
        rounds, local = divmod(self._retreats, _LOCAL_RETREATS + 1)
        self._troubled |= around
        if local:
            self._change_order(self.scheme.first_order | around)
        else:
            self.provisional = rounds <= _MOST_RETREATS
            self._change_order(np.ones_like(around))

    def _change_order(self, first_order: BoolArray) -> None:
        self.scheme.use_first_order(first_order)
        self.at, self._stall = self.scheme.linearize(self.at.surpluses), Stall()

    def _falling(self) -> BoolArray:
        """The points of the second order near which V has overshot, and falls where it must rise."""
        falls = [self.scheme.falls(self.at, dim).max(axis=1) > 0 for dim in self._problem.structure.increasing]
        return widened(self.scheme.hierarchy, np.any([*falls, self._nowhere], axis=0), 2) & ~self.scheme.first_order

    def _kinks(self, values: FloatArray) -> BoolArray:
        structure, hierarchy = self._problem.structure, self.scheme.hierarchy
        return find_kinks(hierarchy, values, structure.increasing) | beside_given_faces(hierarchy, structure.faces)


def is_harmless(before: Linearization, after: Linearization, monotone: BoolArray) -> bool:
    """Whether to keep a step. Near a kink the residual may rise, though V itself comes closer to the solution, and
    at the points where the scheme is `monotone` it may do as it likes."""
    rise = after.norm(before) / max(before.norm(), 1e-300)
    if not np.isfinite(rise):
        return False
    if (np.abs(after.residual) / before.scale)[~monotone].max(initial=0) <= 2 * before.norm():
        return True
    return rise <= _WORST_RISE and after.local_error(before) <= before.local_error()
