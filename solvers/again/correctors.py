"""Solve on a fixed mesh from values that nearly solve it, to near rounding, so that the answer moves smoothly.

Without a horizon, that is Newton's method with a factorization that is kept from one calibration to the next, and
renewed only if the steps shrink slowly. With a horizon, it is one pass backwards. An HJB equation takes its own steps.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.iteration.anderson import Anderson
from sparsegrid.solvers.iteration.iterate import Iterate, Points
from sparsegrid.solvers.iteration.jacobian import Jacobian, fits
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.iteration.system import Sample, System, shared
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.runtime.problem import Problem

_EXACT = 1e-11  # of a value's size: what may be left, so that a difference over 1e-7 of a parameter has 3 digits
_NOISE = 1e-7  # steps this small that no longer shrink are the noise of the points' own solver
_SLOW = 0.3  # steps that shrink by less need new slopes
_MOST_JACOBIANS, _MOST_STEPS = 4, 30
_MOST_SWEEPS, _PATIENCE = 1000, 30  # where the matrix is too large to build
_NEGLIGIBLE = 1e-9  # of the largest: a column that is smaller, such as a multiplier that never binds, is rounding


class Corrected(NamedTuple):
    values: FloatArray
    changes: list[float]  # of each step
    jacobian: Jacobian | None = None


def corrected(
    kind: type[Mesher], problem: Problem, points: Points, start: Corrected, options: Options, team: Team
) -> Corrected | None:
    """None if the steps do not lead straight to a solution. A root that lies against them would be another one."""
    system = kind.system(problem, ())
    with np.errstate(all="ignore"):
        if system is None:
            return _by_own_steps(kind, problem, points, start.values, options, team)
        if problem.horizon:
            return _backwards(system, points, start.values, team)
        if start.jacobian is not None or fits(system, points.grids):
            return _by_newton(system, points, start, team)
        return _by_sweeps(system, points, start.values, team)


def _by_newton(system: System, points: Points, start: Corrected, team: Team) -> Corrected | None:
    values, jacobian, columns, sample = start.values, start.jacobian, system.columns, _sample(points)
    changes: list[float] = []
    jacobians, age, rate = 0, 0, 1.0

    def step_from(residual: FloatArray) -> FloatArray:
        return team.on_master(lambda: jacobian.solve(residual, np.broadcast_to(scale, residual.shape)))  # type: ignore[union-attr]

    while len(changes) < _MOST_STEPS:
        system = system.against(points.fit(values))
        if not np.isfinite(result := _swept(system, sample, values, team)).all():
            return None
        residual, scale = (result - values)[:, columns], _sizes(result[:, columns])
        if jacobian is not None:
            change = _length(step := step_from(residual), scale)
            rate = change / changes[-1] if changes else 1.0
        if changes and change < _NOISE and rate > 2 * _SLOW:
            return Corrected(result, changes, jacobian)
        if changes and not rate < 1 and len(changes) == 1:
            return None
        if jacobian is None or (changes and age and not rate < _SLOW and change > _NOISE):
            if (jacobians := jacobians + 1) > _MOST_JACOBIANS:
                return None
            jacobian, age = Jacobian.of(system, points, result).kept(), 0
            change, rate = _length(step := step_from(residual), scale), 1.0
        if not np.isfinite(change):
            return None
        result[:, columns], age = values[:, columns] + step, age + 1
        values, changes = result, [*changes, change]
        # What is not among the columns, such as a control, lags one step behind them.
        if change * (min(rate, 1.0) if system.width == values.shape[1] else 1.0) < _EXACT:
            return Corrected(values, changes, jacobian)
    return None


def _by_sweeps(system: System, points: Points, values: FloatArray, team: Team) -> Corrected | None:
    columns, sample, changes = system.columns, _sample(points), list[float]()
    scale = _sizes(values[:, columns])
    anderson = Anderson((len(values), len(scale)), scale, 1, team)
    while len(changes) < _MOST_SWEEPS:
        if not np.isfinite(result := _swept(system.against(points.fit(values)), sample, values, team)).all():
            return None
        changes.append(_length((result - values)[:, columns], scale))
        has_stalled = len(changes) - int(np.argmin(changes)) > (_PATIENCE if changes[-1] > _NOISE else 2)
        if changes[-1] < _EXACT or has_stalled:
            return Corrected(result, changes) if changes[-1] < _NOISE else None
        result[:, columns] = anderson.advance(values[:, columns], result[:, columns].copy())
        values = result
    return None


def _backwards(system: System, points: Points, values: FloatArray, team: Team) -> Corrected | None:
    count, values, sample = len(system.problem.space.chain), values.copy(), _sample(points)
    policy: list[Any] = list(points.fit(values))
    for first in reversed(range(0, len(policy), count)):
        rows = slice(points.rows[first].start, points.rows[first + count - 1].stop)
        values[rows] = _swept(system.against(policy), sample.at(rows), values[rows], team)
        if not np.isfinite(values[rows]).all():
            return None
        for index in range(first, first + count):
            policy[index] = points.grids[index].fit(values[points.rows[index]])
    return Corrected(values, [0.0])


def _by_own_steps(
    kind: type[Mesher], problem: Problem, points: Points, values: FloatArray, options: Options, team: Team
) -> Corrected | None:
    method, iterate, changes = kind.method(problem, options, team), Iterate(points, values), list[float]()
    while len(changes) < _MOST_STEPS:
        step = method.step(iterate)
        if step.trouble:
            return None
        iterate, changes = step.result, [*changes, step.change]
        has_stalled = len(changes) > 1 and changes[-2] * _SLOW < step.change < _NOISE
        if step.exact and (step.change < options.tol or has_stalled):
            return Corrected(iterate.values, changes)
    return None


def exact_options() -> Options:
    return Options(level=1, tol=10 * _EXACT, verbose=False)


def _swept(system: System, sample: Sample, start: FloatArray, team: Team) -> FloatArray:
    def work(rows: IntArray) -> FloatArray:
        return system.updated(sample.at(rows), start[rows])

    return (
        system.updated(sample, start)
        if team.size == 1
        else shared(team, system.problem, sample, start.shape[1], work, "again")
    )


def _sample(points: Points) -> Sample:
    return Sample(points.states, points.markov)


def _sizes(values: FloatArray) -> FloatArray:
    sizes = np.abs(values).max(axis=0)
    return np.where(sizes > _NEGLIGIBLE * sizes.max(), sizes, sizes.max() or 1.0)


def _length(step: FloatArray, scale: FloatArray) -> float:
    return float(np.abs(step / scale).max()) + 1e-300


def relative_move(old: FloatArray, new: FloatArray) -> float:
    return _length(new - old, _sizes(old))
