"""Solve on one mesh: afresh, or from the curves on another mesh or at other parameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.knots.mesh import OPEN, Lines, Mesh, rule_of

_PLAIN_SWEEPS = 12  # before Newton's method, from afar
_STABLE_FOR = 100  # sweeps
_MOST_KNOTS, _MOST_LINKS, _MOST_WEIGHTS = 1e6, 4e6, 2e7  # each fills about 200 MB
_PAIRS = 5  # of plain sweeps, between two looks at their progress
_MOST_READINGS, _MOST_STALLS = 2e7, 3
_UNSETTLED = 0.03
_LOOSEST = 0.05  # of a direct control: after a step, its error is about the square of that step


class Solved(NamedTuple):
    lines: Lines
    mesh: Mesh
    curves: Any
    sweeps: Any = None  # what found them
    unsettled: float = 0.0  # the error that the iteration could not remove


def size_of(lines: Lines, mesh: Mesh) -> float:
    """The share of the memory that may be taken."""
    layout, count = lines.form.layout, len(lines.markov)
    knots, shocks = count * len(mesh.shares), lines.space.shocks
    nodes = np.prod(np.compress(np.logical_and(layout.passing, shocks.std > 0), mesh.nodes)) * len(shocks.outcomes)
    links = 0 if lines.periods > 1 else knots * nodes * (1 if lines.limits and lines.limits.separable[0] else count)
    weights = count * max(
        count * lines.periods, len(lines.space.chain) * np.prod(np.compress(layout.lasting, mesh.nodes))
    )
    return max(knots * lines.periods * len(layout.orders) / _MOST_KNOTS, links / _MOST_LINKS, weights / _MOST_WEIGHTS)


def is_solved_on(solved: Solved, box: FloatArray) -> bool:
    """Whether some choice is feasible at each corner of the box, in each Markov state and period."""
    count, pieces = box.shape[1], solved.lines.periods * len(solved.lines.space.chain)
    corners = np.where(np.indices([2] * count).reshape(count, -1).T, box[1], box[0])
    return bool(
        np.isfinite(
            solved.curves.evaluate(
                np.ascontiguousarray(np.tile(corners, (pieces, 1))), np.arange(pieces).repeat(len(corners))
            )[0]
        ).all()
    )


def solved_on(lines: Lines, mesh: Mesh, tol: float, start: Solved | None = None) -> Solved | None:
    """None if it fails. `tol` is the relative error that the iteration may leave."""
    if (limits := lines.limits) is None:
        return None
    count, nodes = len(mesh.shares), rule_of(lines.space.shocks, mesh.nodes, lines.form.layout.passing)
    curves, parts = (
        lines.curves(count),
        (lines.matrices(mesh.nodes)[0], lines.form.nodes(nodes), limits.ranges, mesh.shares),
    )
    sweeps = require("sparsegrid.solvers.knots._sweeps").Sweeps(
        curves, limits.separable, *parts, min(tol**0.5, _LOOSEST)
    )

    if not curves.is_endless:
        if start is not None:  # each knot is read as a guess before it is replaced
            curves.knots[...] = _carried(start, mesh)
        return Solved(lines, mesh, curves, sweeps) if sweeps.backward(curves, start and curves) else None

    def starts() -> Iterator[tuple[Any, int]]:
        """Curves, and how many plain sweeps they need before Newton's method."""
        if start is not None and (old := lines.curves(count)).adopt(_carried(start, mesh)):
            yield old, 0
        for first in (_last_period, _guessed):
            if (before := first(lines, count)) is not None and sweeps.backward(
                old := lines.curves(count), None, before
            ):
                yield old, _PLAIN_SWEEPS

    for old, plain in starts() if curves.choices == 1 else ():
        found = sweeps.settle(old, curves, plain, tol)
        if found is not None and (found.is_bellman or not plain or sweeps.linear.growth(_STABLE_FOR) < 1):
            return Solved(lines, mesh, found, sweeps)
    for old, _ in starts() if curves.is_bellman else ():
        left = _iterated(lines, sweeps, old, curves, tol)
        return Solved(lines, mesh, old, sweeps, left) if left < _UNSETTLED else None
    return None


def _iterated(lines: Lines, sweeps: Any, curves: Any, spare: Any, tol: float) -> float:
    """Value iteration, for where there are several maxima. The policy then jumps, and has no Jacobian.

    What all values gain alike is added for all later sweeps at once (MacQueen 1966). Where a knot keeps changing its
    branch, the changes stop falling. It returns the error that is then left.
    """
    discounts, value, least, stalls = lines.discounts, len(lines.form.layout.orders[0]) + 1, np.inf, 0
    kept = discounts.max() ** (2 * _PAIRS)
    while sweeps.work < _MOST_READINGS and stalls < _MOST_STALLS:
        before = curves.knots[..., -1].copy()
        if not all(
            sweeps.backward(spare, curves, curves) and sweeps.backward(curves, spare, spare) for _ in range(_PAIRS)
        ):
            return np.inf
        is_solved = np.isfinite(curves.knots[..., 0] + before)
        worth, gains = curves.knots[..., -1][is_solved], (curves.knots[..., -1] - before)[is_solved] * kept / (1 - kept)
        if not len(worth):
            return np.inf
        gaps = np.abs(worth - np.median(worth))
        sweeps.changes.append(change := float(np.mean(np.abs(gains) / np.maximum(gaps, np.median(gaps)))))
        if change < tol:
            return 0.0
        least, stalls = min(least, change), 0 if change < least * kept**0.25 else stalls + 1
        if np.ptp(discounts) == 0:
            curves.knots[..., [value, -1]] += np.median(gains) * np.array([discounts[0], 1])
            curves.adopt(curves.knots)
    return sweeps.changes[-1]


def _last_period(lines: Lines, count: int) -> Any:
    """Curves on which the lower limit binds everywhere. From them, sweeps are the periods of a long horizon."""
    assert lines.limits is not None
    if (lines.limits.ends[..., 0] == OPEN).any():
        return None
    curves, ranges = lines.curves(2), lines.limits.ranges
    knots = np.zeros(curves.knots.shape)
    knots[..., 0], knots[..., len(lines.form.layout.orders[0]) + 3] = np.inf, ranges
    return curves if curves.adopt(knots) else None


def _guessed(lines: Lines, count: int) -> Any:
    curves, controls = lines.curves(count, is_open=True), len(lines.form.layout.orders[0])
    knots, states = np.zeros(curves.knots.shape), np.linspace(lines.box.lower, lines.box.upper, count)[:, lines.own]
    knots[..., 0], knots[0, 0, ..., 1 : 1 + controls] = (
        states,
        lines.probed(0, states)[:, 0, :, :controls].swapaxes(0, 1),
    )
    return curves if curves.adopt(knots) else None


def _carried(start: Solved, mesh: Mesh) -> FloatArray:
    """Its knots, by straight lines between them."""
    knots, old = start.curves.knots, start.mesh
    if mesh.shares is not old.shares:
        knots = _along(knots, 3, old.shares, mesh.shares)
    if mesh.axes == old.axes:
        return knots
    knots = knots.reshape(*knots.shape[:2], *start.lines.shape, *knots.shape[3:])
    for k, (before, after) in enumerate(zip(old.axes, mesh.axes, strict=True)):
        knots = _along(knots, 3 + k, before.places, after.places.clip(*before.places[[0, -1]]))
    return knots.reshape(*knots.shape[:2], -1, *knots.shape[-2:])


def _along(table: FloatArray, axis: int, old: FloatArray, new: FloatArray) -> FloatArray:
    cell = np.searchsorted(old[1:-1], new, side="right")
    share = ((new - old[cell]) / (old[cell + 1] - old[cell])).reshape(-1, *[1] * (table.ndim - axis - 1))
    left = table.take(cell, axis)
    with np.errstate(invalid="ignore"):
        return left + share * (table.take(cell + 1, axis) - left)
