"""Solve on a fixed mesh from values that nearly solve it, to near rounding, so that the answer moves smoothly.

Without a horizon, that is Newton's method with a factorization that is kept from one calibration to the next, and
renewed only if the steps shrink slowly. With a horizon, it is one pass backwards. An HJB equation takes its
own steps, as does a model whose matrix is too large to build.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.iteration.iterate import Iterate, Points
from sparsegrid.solvers.iteration.jacobian import Jacobian, fits
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.system import Sample, System, shared
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.runtime.problem import Problem

EXACT = 1e-11  # of a value's size: what may be left, so that a difference over 1e-7 of a parameter has 3 digits
_NOISE = 1e-7  # steps this small that no longer shrink are the noise of the points' own solver
_SLOW = 0.3  # steps that shrink by less need new slopes
_LUCKY = 0.02  # steps from a prediction, or after polishing, may shrink by more once, and then no longer
_NEAR = 1e-3  # a point's own step that is longer is checked
_DEAR = 100_000  # links, from which a sweep costs much more than a solve with the factors
_FEW, _POLISHED = 0.125, 3e-3  # the share of the points that are polished, and of a step that is left after that
_MOST_JACOBIANS, _MOST_STEPS = 6, 30
_MOST_SWEEPS, _PATIENCE = 1000, 30  # of a kind's own method
_BEYOND = 1e-4  # times `tol`
_NEGLIGIBLE = 1e-9  # of the largest: a column that is smaller, such as a multiplier that never binds, is rounding


class Corrected(NamedTuple):
    values: FloatArray
    changes: list[float]  # of each step
    jacobian: Jacobian | None = None
    is_predicted: bool = False  # and not yet a root at any parameters


def corrected(
    kind: type[Mesher], problem: Problem, points: Points, start: Corrected, tol: float, team: Team
) -> Corrected | None:
    """None if the steps do not lead straight to a solution. A root that lies against them would be another one."""
    system = kind.system(problem, ())
    with np.errstate(all="ignore"):
        if system is not None and problem.horizon:
            return _backwards(system, points, start.values, team)
        if system is not None and (start.jacobian is not None or fits(system, points.grids)):
            return _by_newton(system, points, start, team)
        return _by_own_steps(kind, problem, points, start.values, tol, team)


def _by_newton(system: System, points: Points, start: Corrected, team: Team) -> Corrected | None:
    values, jacobian, columns, sample = start.values, start.jacobian, system.columns, _sample(points)
    changes, jacobians, distance = list[float](), 0, _NEAR * start.is_predicted
    is_dear, worst = len(points) * system.links_each > _DEAR, np.zeros(len(points))
    while len(changes) < _MOST_STEPS:
        system = system.against(points.fit(values))
        result = _shared(team, system, partial(system.nearly_updated, distance=distance), sample, values)
        if not np.isfinite(result).all():
            return None
        residual, scale = (result - values)[:, columns], sizes_of(result[:, columns])
        step, change = _step(jacobian, residual, scale, team)
        rate = change / changes[-1] if changes else 0.0
        if len(changes) == 1 and _NOISE < change >= changes[0]:
            return None
        if jacobian is None or (rate > _SLOW and change > _NOISE):
            if (jacobians := jacobians + 1) > _MOST_JACOBIANS:
                return None
            jacobian, rate = Jacobian.of(system, points, result).kept(), 0.0
            step, change = _step(jacobian, residual, scale, team)
        if not np.isfinite(change):
            return None
        result[:, columns] = values[:, columns] + step
        values, changes, distance = result, [*changes, change], min(change, _NEAR)
        if is_dear and (len(changes) > 1 or start.is_predicted):
            misses = np.abs(residual / scale).max(axis=1)
            worst = np.maximum(worst, misses / (misses.max() + 1e-300))
            values = _polished(system, points, jacobian, values, _few_worst(worst), change, team)
        expected = rate or (_SLOW if start.is_predicted else 1)  # by which the next step would shrink
        if is_dear or (start.is_predicted and len(changes) == 2):
            expected = max(expected, _LUCKY)
        if change * expected < EXACT or (rate > 2 * _SLOW and change < _NOISE):
            return Corrected(_sharpened(system, points, values, team), changes, jacobian)
    return None


def _few_worst(misses: FloatArray) -> IntArray:
    """The rows of the largest `misses`, which are at most 1. No rows, unless a few stand out."""
    others = np.quantile(misses, 1 - _FEW)
    return np.flatnonzero(misses > max(others, _POLISHED) if others < _SLOW else [])


def _polished(
    system: System, points: Points, jacobian: Jacobian, values: FloatArray, rows: IntArray, change: float, team: Team
) -> FloatArray:
    """After a step of this `change`, further ones that solve only at these rows, and trust the slopes elsewhere.

    Kept slopes are far out only at the few points that a kink has passed, and those would set the pace for all.
    """
    columns, sample, enough = system.columns, _sample(points).at(rows), max(_POLISHED * change, EXACT / _SLOW)
    scale = sizes_of(values[:, columns])
    while len(rows) and change > enough:
        system, result = system.against(points.fit(values)), values.copy()
        update = partial(system.nearly_updated, distance=min(change, _NEAR))
        result[rows] = _shared(team, system, update, sample, values[rows])
        if not np.isfinite(result).all():
            break
        step, following = _step(jacobian, (result - values)[:, columns], scale, team)
        if not following < _SLOW * change:
            break
        result[:, columns] = values[:, columns] + step
        values, change = result, following
    return values


def _step(jacobian: Jacobian | None, residual: FloatArray, scale: FloatArray, team: Team) -> tuple[FloatArray, float]:
    if jacobian is None:
        return residual, np.inf
    step = team.on_master(lambda: jacobian.solve(residual, np.broadcast_to(scale, residual.shape)))
    return step, _length(step, scale)


def _sharpened(system: System, points: Points, values: FloatArray, team: Team) -> FloatArray:
    if system.width == values.shape[1]:
        return values
    system = system.against(points.fit(values))
    return _shared(team, system, system.sharpened, _sample(points), values)


def _backwards(system: System, points: Points, values: FloatArray, team: Team) -> Corrected | None:
    count, values, sample = len(system.problem.space.chain), values.copy(), _sample(points)
    policy: list[Any] = list(points.fit(values))
    for first in reversed(range(0, len(policy), count)):
        rows = slice(points.rows[first].start, points.rows[first + count - 1].stop)
        system = system.against(policy)
        values[rows] = _shared(team, system, system.updated, sample.at(rows), values[rows])
        if not np.isfinite(values[rows]).all():
            return None
        for index in range(first, first + count):
            policy[index] = points.grids[index].fit(values[points.rows[index]])
    return Corrected(_sharpened(system, points, values, team), [0.0])


def _by_own_steps(
    kind: type[Mesher], problem: Problem, points: Points, values: FloatArray, tol: float, team: Team
) -> Corrected | None:
    """Well beyond the `tol` of the first solve, but content with that if the steps get no further."""
    options = Options(level=1, tol=max(_BEYOND * tol, 10 * EXACT), verbose=False, trying=True)
    method, iterate, changes = kind.method(problem, options, team), Iterate(points, values, 1), list[float]()
    while len(changes) < _MOST_SWEEPS and not (step := method.step(iterate)).trouble:
        changes.append(np.inf if len(step.failed) else step.change)
        idle = len(changes) - 1 - int(np.argmin(changes))
        if (step.exact and changes[-1] < options.tol) or (idle > _PATIENCE / 10 and changes[-1] < tol):
            return Corrected(np.array(step.result.values), changes)
        if idle > _PATIENCE:
            break
        iterate = method.advance(iterate, step)
    return None


def _shared(
    team: Team, system: System, method: Callable[[Sample, FloatArray], FloatArray], sample: Sample, start: FloatArray
) -> FloatArray:
    def work(rows: IntArray) -> FloatArray:
        return method(sample.at(rows), start[rows])

    return (
        method(sample, start) if team.size == 1 else shared(team, system.problem, sample, start.shape[1], work, "again")
    )


def _sample(points: Points) -> Sample:
    return Sample(points.states, points.markov)


def sizes_of(values: FloatArray) -> FloatArray:
    sizes = np.abs(values).max(axis=0)
    return np.where(sizes > _NEGLIGIBLE * sizes.max(), sizes, sizes.max() or 1.0)


def _length(step: FloatArray, scale: FloatArray) -> float:
    return float(np.abs(step / scale).max()) + 1e-300


def relative_move(old: FloatArray, new: FloatArray) -> float:
    return _length(new - old, sizes_of(old))
