"""Solve on one mesh: afresh, or from the curves on another mesh or at other parameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.knots.mesh import OPEN, Lines, Mesh, rule_of

_PLAIN_SWEEPS = 12  # before Newton's method, from afar
_STABLE_FOR = 100  # sweeps
_MOST_KNOTS, _MOST_LINKS, _MOST_WEIGHTS = 1e6, 4e6, 2e7  # each fills about 200 MB
_LOOSEST = 0.05  # of a direct control: after a step, its error is about the square of that step


class Solved(NamedTuple):
    lines: Lines
    mesh: Mesh
    curves: Any
    sweeps: Any = None  # what found them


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
    old = None
    if start is not None:
        old = lines.curves(count)
        old = old if old.adopt(_carried(start, mesh)) or lines.specification.settings.get("horizon") else None
    if lines.specification.settings.get("horizon"):
        return Solved(lines, mesh, curves, sweeps) if sweeps.backward(curves, old) else None
    if old is not None and (found := sweeps.settle(old, curves, 0, tol)) is not None:
        return Solved(lines, mesh, found, sweeps)
    for first in (_last_period, _guessed):
        old = lines.curves(count)
        if (before := first(lines, count)) is not None and sweeps.backward(old, None, before):
            found = sweeps.settle(old, curves, _PLAIN_SWEEPS, tol)
            if found is not None and (found.is_bellman or sweeps.growth(_STABLE_FOR) < 1):
                return Solved(lines, mesh, found, sweeps)
    return None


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
