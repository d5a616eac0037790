"""J⁻¹ in many states, with every slope taken once, at the centre of the region.

The exact Jacobian has (points × values)² entries. But let today's values respond to tomorrow's by one matrix W, and
let the state move by s' = A s + shocks. Then

    J⁻¹ r (s) = r(s) + W E r(s') + W² E r(s'') + ...

and k doublings of W and A span 2^k periods. On a grid, each doubling takes one interpolation and one matrix product.
From the linear solution, the first of Newton's steps by this J⁻¹ gives the solution of second order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.fused.product import product
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.iteration.anderson import Anderson
from sparsegrid.solvers.iteration.iterate import Step
from sparsegrid.solvers.parallel.team import Team

_MOST_DOUBLINGS = 12
_CONTRACTION, _LEEWAY = 0.6, 6  # Newton's steps must shrink the change by this factor each, but for so many of them
_FAR = 0.25  # of a value's size: a longer step is not to be believed
_SLIGHT = 0.01  # of the region's width
_FADED = 0.1  # of W: what is left after the last doubling


class Leap(NamedTuple):
    """The linear model over some periods. Its places are rows, of the grid's coordinates less the centre's."""

    weights: FloatArray  # (tomorrow's values in all Markov states, today's)
    motion: FloatArray
    drift: FloatArray
    spread: FloatArray  # rows whose outer products add up to the covariance that the shocks bring

    def doubled(self) -> Leap:
        weights, motion, drift, spread = self
        both: Any = np.linalg.qr(np.vstack([spread, spread @ motion]), mode="r")
        return Leap(weights @ weights, motion @ motion, drift + drift @ motion, both)

    def doublings(self, scales: FloatArray) -> list[Leap]:
        """Over 1, 2, 4, ... periods, until little is left of W for values of these sizes. Empty if it does not fade."""
        found = [self]
        while len(found) <= _MOST_DOUBLINGS and all(np.isfinite(part).all() for part in found[-1]):
            found.append(found[-1].doubled())
            if np.linalg.norm(found[-1].weights * scales[:, None] / scales, 1) < _FADED:
                return found[:-1]
        return []


class CentralJacobian:
    """On one grid for all Markov states."""

    def __init__(self, grid: Any, leaps: Sequence[Leap], team: Team) -> None:
        self._grid, self._leaps, self._team, self._centre = grid, leaps, team, (grid.lower + grid.upper) / 2

    def solve(self, residual: FloatArray, scale: FloatArray | None = None, tol: float = 0.0) -> FloatArray:
        """About J⁻¹ times `residual`, (points, width). It is called as `Jacobian.solve` is, and does not iterate."""
        count = len(residual) // len(self._grid)
        total = np.hstack(np.split(residual, count))
        for leap in self._leaps if np.isfinite(total).all() else ():
            total = total + self._ahead(self._grid.fit(total), leap)
        return np.vstack(np.hsplit(total, count))

    def _ahead(self, later: Any, leap: Leap) -> FloatArray:
        """The shocks add a constant, as they do to a quadratic, and so does a slight drift. Coordinates that then stay
        at the centre cost nothing to interpolate.
        """
        grid, widths, mean = self._grid, self._grid.upper - self._grid.lower, self._centre + leap.drift
        centre = np.where(np.abs(leap.drift) > _SLIGHT * widths, mean, self._centre)
        motion = leap.motion * (np.abs(leap.motion) * widths[:, None] * len(widths) > _SLIGHT * widths)
        count, others = len(grid), np.vstack([centre, mean, mean + leap.spread, mean - leap.spread])

        def work(rows: slice) -> FloatArray:
            places = centre + product(grid.points_at(slice(rows.start, min(rows.stop, count))) - self._centre, motion)
            more = others[max(rows.start - count, 0) : max(rows.stop - count, 0)]
            return product(later(np.vstack([places, more])), leap.weights)

        found = self._team.sweep(count + len(others), leap.weights.shape[1], work)
        at_centre, at_mean, around = found[count], found[count + 1], found[count + 2 :]
        return found[:count] + (at_mean - at_centre + (around - at_mean).sum(axis=0) / 2)


class CentralNewton:
    """Newton's steps by that J⁻¹. Anderson's method makes up for how the slopes differ from the centre's."""

    def __init__(
        self, jacobian: CentralJacobian, columns: slice, start: FloatArray, scale: FloatArray, team: Team
    ) -> None:
        """Only the `columns` are unknown. `scale` holds the typical size of each value."""
        self._jacobian, self._columns, self._scale, self._team = jacobian, columns, scale, team
        self._anderson, self._first, self._least = Anderson(start.shape, scale, 0, team), np.inf, np.inf
        self.best, self.steps = np.array(start), 0

    def advance(self, values: FloatArray, step: Step) -> FloatArray | None:
        """The next values. None if it gives up, since it is slow or goes too far: go on from the `best`."""
        self._first = self._first if self.steps else step.change
        if len(step.failed) or not step.change <= self._first * _CONTRACTION ** (self.steps - _LEEWAY):
            return None
        if step.change < self._least:
            self._least, self.best = step.change, np.array(step.result.values)
        stepped, own = np.array(step.result.values), np.s_[:, self._columns]
        stepped[own] = values[own] + self._jacobian.solve(stepped[own] - values[own])
        share = self._team.share(len(values))
        if not self._team.maximum([np.abs((stepped[share] - values[share]) / self._scale).max(initial=0)]) < _FAR:
            return None
        self.steps += 1
        return self._anderson.advance(values, stepped)


def summed_residuals(
    leaps: Sequence[Leap], residual: Callable[[FloatArray], FloatArray], places: FloatArray, seed: int
) -> FloatArray:
    """Two independent draws, (2, places, width), of J⁻¹ times a `residual` that is a function of places on no grid.

    It is taken 0, 1, 2, 4, ... periods ahead, after a draw of the shocks and after its mirror image. Between those
    periods its mean is taken to move in a straight line.
    """
    random, later = np.random.default_rng(seed), []
    for leap in leaps:
        shocks = product(random.standard_normal((2, len(places), len(leap.spread))), leap.spread)
        later.append(leap.drift + product(places, leap.motion) + np.stack([shocks, -shocks]))
    found = residual(np.vstack([places, np.reshape(later, (-1, places.shape[1]))]))
    today, means = found[: len(places)], found[len(places) :].reshape(len(leaps), 2, 2, len(places), -1).mean(axis=1)
    return today + sum(map(product, means, _shares(leaps)))


def _shares(leaps: Sequence[Leap]) -> list[FloatArray]:
    """For each leap, the sum of Wᵗ times the share of period t that it stands for. The last takes all that follow."""
    level = np.eye(len(leaps[0].weights))  # the sum of Wᵗ for t below the length of a leap
    ramp, shares, owed = 0 * level, [], 0 * level  # and the same, each times t over that length
    for leap in leaps[:-1]:
        shares.append(owed + (later := product(leap.weights, level)) - (owed := product(leap.weights, ramp)))
        level, ramp = level + later, (ramp + later + owed) / 2
    last = product(leaps[-1].weights, level)
    return [*shares, owed + last + product(leaps[-1].weights, last)]
