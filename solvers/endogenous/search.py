"""Enlarge a mesh of endogenous grid points until its error is small enough.

A mesh can grow in several *directions*: more knots, a wider region, more nodes for a shock, more lines along a state.
The error that each causes is the distance from the solution on a mesh that has grown in that direction alone.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.endogenous.checks import is_best
from sparsegrid.solvers.endogenous.gauge import Gauge, Reading, read
from sparsegrid.solvers.knots.mesh import OPEN, Axis, Lines, Mesh, rule_of
from sparsegrid.solvers.knots.solving import Solved, size_of, solved_on
from sparsegrid.solvers.results.verdict import Verdict

Direction = tuple[str, int]  # the part of a verdict, and the number of a shock or an axis; -1 for p
KNOTS, REGION = ("grid", -1), ("region", -1)

FACTOR = 1.25  # an error over that distance, since the larger mesh still has about a fifth of it
_FIRST_CELLS, _CROWDING = 20, 6.0  # the second is the log of the last cell's width over the first's, by a limit
_BY_THE_LIMIT = 3.0 ** np.arange(-4, 0)  # of the first cell: further knots, for where the poorest have next to nothing
_NEARER = 1.4 ** np.arange(-12, 0)  # of the way from where nothing is feasible: the knots that widen the region
_FOR_A_KINK, _MOST_KINKS = 4, 80  # first cells
_AXIS_CELLS, _LASTING_NODES = 12, 9
_ORDER = 3  # the power of a cell's width at which its error is expected to fall: 4 if smooth, and 2 at a kink
_KEPT = (0.1, 0.2, 0.45)  # of the distance, the least error of twice the knots: with no such kinks, few, and most
_USUALLY = 1.5  # times that
_APART = 0.8  # an error, over the distance between two solutions that both have one like it
_MOST_PARTS = 6  # that one cell is split into at a time
_WIDER, _WIDER_CELLS = 0.25, 5  # of the box, along an axis; and the cells in which the range of p doubles
_UNSOLVED, _LOOSEST = 0.03, 2e-4  # of the aim, or of this at most: the error that an iteration may leave
_READING, _SETTING_UP = 1e-7, 1e-3  # seconds of a nominal core, for each reading of a curve and each solve
MARGIN = 0.7  # the error is itself an estimate, so aim somewhat below the target
_MOST_ROUNDS = 60
_STALLED, _MOST_STALLS = 0.7, 3  # growth that leaves this share of an error has failed, which it may do so often
_BLUR = 3.0  # times a measured error
_FULL = 0.15  # of the memory, for the last mesh that was compared with
_V_MARGIN = 20.0  # times V's largest error in the sample


class Unsuited(Exception):
    """Endogenous grid points do not solve this model. The message says why."""


class Measure(NamedTuple):
    error: float
    errors: FloatArray  # at the gauge's states
    larger: Solved
    reading: Reading  # of that
    blur: float  # the knots' own error at the time


def first_mesh(lines: Lines, nodes: tuple[int, ...]) -> Mesh:
    assert lines.limits is not None
    lasting = zip(nodes, lines.form.layout.lasting, strict=True)
    nodes = tuple(max(count, _LASTING_NODES) if lasts else count for count, lasts in lasting)
    shares = np.linspace(0, 1, max(round(_FOR_A_KINK * _kinks(lines, nodes)), _FIRST_CELLS) + 1)
    if 0 < lines.limits.least < 1:
        shares = lines.limits.least ** shares[::-1]
    elif (lines.limits.ends[..., 0] != OPEN).any():
        shares = np.expm1(_CROWDING * shares) / np.expm1(_CROWDING)
        shares = np.insert(shares, 1, shares[1] * _BY_THE_LIMIT)
    return Mesh(shares, _wider_axes(lines, nodes), nodes)


def _kinks(lines: Lines, nodes: tuple[int, ...]) -> float:
    """For how many periods a limit's kink is passed on to earlier ones, before risk has worn it down.

    Interpolation smooths it each time. So on too few knots all those kinks are gone, and two meshes agree on that.
    """
    assert lines.limits is not None
    kept = min(lines.matrices(nodes)[0].max(), lines.space.chain.matrix.max()) * (lines.limits.ends != OPEN).any()
    kept *= rule_of(lines.space.shocks, nodes, lines.form.layout.passing)[:, -1].max()
    return min(1 / max(1 - kept, 1 / _MOST_KINKS), lines.specification.settings.get("horizon") or np.inf)


def first_axes(box: Any, own: int) -> tuple[Axis, ...]:
    cells = np.where(box.whole, box.upper - box.lower, _AXIS_CELLS)
    return tuple(Axis(int(count)) for count in np.delete(cells, own))


def _wider_axes(lines: Lines, nodes: tuple[int, ...]) -> tuple[Axis, ...]:
    """Towards where the states go from them."""
    if not lines.axes:
        return ()
    (low, high), axes = lines.box.box, []
    reach = np.nan_to_num((lines.box.positions(lines.matrices(nodes)[1]) - low) / (high - low), nan=-1.0)
    for k, axis in zip(lines.others, lines.axes, strict=True):
        beyond = np.array([-reach[0, k], reach[1, k] - 1]) * axis.cells - [axis.below, axis.above]
        more = np.ceil(np.clip(beyond - 1e-9, 0, _WIDER * sum(axis))).astype(int).tolist()
        axes.append(Axis(axis.cells, axis.below + more[0], axis.above + more[1]))
    return tuple(axes)


def split(shares: FloatArray, parts: Any) -> FloatArray:
    """Each cell into so many equal parts."""
    ends = np.append(0, np.cumsum(np.broadcast_to(parts, len(shares) - 1)))
    return np.interp(np.arange(ends[-1] + 1), ends, shares)


def thinned(solved: Solved) -> Solved | None:
    """With every second knot, and the last. None if those make no curves."""
    kept = np.r_[0 : solved.curves.count - 1 : 2, -1]
    curves = solved.lines.curves(len(kept))
    mesh = replace(solved.mesh, shares=solved.mesh.shares[kept])
    return solved._replace(mesh=mesh, curves=curves) if curves.adopt(solved.curves.knots[..., kept, :]) else None


class Search:
    def __init__(self, lines: Lines, aim: float) -> None:
        self._lines, self.tol = {lines.axes: lines}, _UNSOLVED * min(aim, _LOOSEST)
        self._aim, self.work, self.history = aim, 0.0, list[tuple[int, float]]()
        self._measures: dict[Direction, Measure] = {}
        self._is_stalled = self._takes_finer = False
        self._own, self._blur, self._goal = np.zeros(0), 0.0, aim

    def begin(self, mesh: Mesh, start: Solved | None = None) -> None:
        self.adopt(self.solve(mesh, start))

    def adopt(self, solved: Solved) -> None:
        self.solved, self.gauge = solved, Gauge(solved)
        self.reading = read(solved, self.gauge.sample)

    def solve(self, mesh: Mesh, start: Solved | None) -> Solved:
        if mesh.axes not in self._lines:
            known = next(iter(self._lines.values()))
            self._lines[mesh.axes] = Lines(known.specification, known.form, mesh.axes)
        if size_of(lines := self._lines[mesh.axes], mesh) > 1:
            raise Unsuited("they would take too much memory")
        if (solved := solved_on(lines, mesh, self.tol, start)) is None:
            raise Unsuited("the first-order conditions have no solution of that form")
        self.work += _SETTING_UP + _READING * solved.sweeps.work
        self.history += [(solved.curves.knots[..., 0].size, change) for change in solved.sweeps.changes or [0.0]]
        return solved

    @property
    def error(self) -> float:
        errors = np.minimum(sum(measure.errors for measure in self._measures.values()), 1)
        return max(self.gauge.summary(errors), self._measures[KNOTS].error)

    def improve(self, target: float, spare: float, budget: float) -> None:
        """Until the aim is met; or the `target`, once the work is above `spare`; or the work is above the `budget`.

        It ends on the finer knots that the last ones were compared with, so it is their error that it estimates.
        """
        self._takes_finer, stalls = True, Counter[Direction]()
        for _ in range(_MOST_ROUNDS):
            self.measure_all()
            aim, worst = self._aim if self.work < spare else max(self._aim, MARGIN * target), self._worst
            before, error, self._goal = self._measures[worst], self.error, aim
            is_done = error <= aim or self.work > budget
            if before.blur > _BLUR * before.error and self._blur < before.blur / _BLUR:
                self.measure(worst)  # what was measured on few knots may have been their error
            elif is_done or stalls[worst] > _MOST_STALLS or size_of(before.larger.lines, before.larger.mesh) > _FULL:
                break
            elif worst == KNOTS:
                goal = max(0.7 * (aim - error + before.error), 0.3 * aim)
                self._move(
                    replace(self.solved.mesh, shares=split(self.solved.mesh.shares, self._parts(before, goal))), before
                )
                self.measure(KNOTS)
                self._is_stalled = self._measures[KNOTS].error > _STALLED * before.error
                stalls[KNOTS] += self._is_stalled
            else:
                self._move(self.larger(self.solved, worst), before)
                for direction in (KNOTS, worst) if worst == REGION else (worst,):  # the new cells may be too wide
                    self.measure(direction)
                stalls[worst] += self._measures[worst].error > _STALLED * before.error
        self.measure_all()
        self._move(self.larger(self.solved, KNOTS), self._measures[KNOTS])

    @property
    def _worst(self) -> Direction:
        return max(self._measures, key=lambda direction: self._measures[direction].error)

    def _move(self, mesh: Mesh, known: Measure) -> None:
        if _is_same(mesh, known.larger.mesh):
            self.solved, self.reading = known.larger, known.reading
        else:
            is_nearer = (known.larger.mesh.axes, known.larger.mesh.nodes) == (mesh.axes, mesh.nodes)
            is_nearer &= len(known.larger.mesh.shares) > len(self.solved.mesh.shares)
            self.solved = self.solve(mesh, known.larger if is_nearer else self.solved)
            self.reading = read(self.solved, self.gauge.sample)

    def directions(self) -> list[Direction]:
        lines, layout = self.solved.lines, self.solved.lines.form.layout
        shocks = np.flatnonzero(np.logical_or(layout.lasting, layout.passing) & (lines.space.shocks.std > 0)).tolist()
        axes = [("grid", k) for k, state in enumerate(lines.others) if not lines.box.whole[state]]
        return [KNOTS, REGION, *axes, *(("quadrature", k) for k in shocks)]

    def larger(self, solved: Solved, direction: Direction) -> Mesh:
        (part, k), mesh, lines = direction, solved.mesh, solved.lines
        if direction == KNOTS:
            return replace(mesh, shares=split(mesh.shares, 2))
        if part == "quadrature":
            return replace(mesh, nodes=(*mesh.nodes[:k], max(2 * mesh.nodes[k] - 1, 3), *mesh.nodes[k + 1 :]))
        if part == "grid":
            return replace(
                mesh, axes=(*mesh.axes[:k], Axis(*(2 * count for count in mesh.axes[k])), *mesh.axes[k + 1 :])
            )
        assert lines.limits is not None
        shares, is_open = mesh.shares, (lines.limits.ends == OPEN).reshape(-1, 2)
        if (is_open.any(axis=0) != is_open.all(axis=0)).any():
            raise Unsuited("a limit holds in some states only")
        more = np.ptp(shares) * (2 ** (np.arange(1, _WIDER_CELLS + 1) / _WIDER_CELLS) - 1)
        added = [shares[-1] + more] * is_open[0, 1:].sum()
        unsolved = np.isnan(solved.curves.knots[..., 0]).sum(axis=-1)
        if first := unsolved[unsolved < len(shares)].max(initial=0):  # nearer to where nothing is feasible
            added.append(shares[first - 1] + (shares[first] - shares[first - 1]) * _NEARER)
        elif is_open[0, 0] and shares[0] > 0:
            added += [shares[0] * _NEARER, np.array([0, -shares[0]])]
        elif is_open[0, 0]:
            added.append(shares[0] - more / 2)
        return replace(mesh, shares=np.sort(np.concatenate([shares, *added])), axes=_wider_axes(lines, mesh.nodes))

    def measure_all(self) -> None:
        for direction in self.directions():
            if direction not in self._measures:
                self.measure(direction)

    def measure(self, direction: Direction) -> None:
        gauge, larger, reading, mesh = self.gauge, self.solved, self.reading, self.larger(self.solved, direction)
        if not _is_same(mesh, larger.mesh):
            larger = self.solve(mesh, self._start_for(mesh) if direction == REGION else self.solved)
            reading = read(larger, gauge.sample)
        distances = gauge.errors(self.reading.values, reading.values)
        errors, blur = FACTOR * distances, self._blur
        if direction == KNOTS and self._takes_finer:
            errors, blur, self._blur = self._finer_errors(larger, reading, distances), 0.0, gauge.summary(distances)
        if direction == REGION:
            errors[: gauge.boxed][self.reading.strays[: gauge.boxed]] = 1
        error = max(gauge.summary(errors := np.minimum(errors, 1)), larger.unsettled * (direction == KNOTS))
        self._measures[direction] = Measure(error, errors, larger, reading, blur)

    def _start_for(self, wider: Mesh) -> Solved:
        """Where the state only falls, a curve with the right slope fits itself at any height, and a start would hand
        that fault on. So a mesh that first reaches 0 is solved afresh too.
        """
        if (
            self.solved.lines.specification.settings.get("horizon")
            or not wider.shares[0] <= 0 < self.solved.mesh.shares[0]
        ):
            return self.solved
        afresh, gauge = self.solve(wider, None), self.gauge
        distance = gauge.summary(gauge.errors(self.reading.values, read(afresh, gauge.sample).values))
        return afresh if distance > self.tol else self.solved

    def _finer_errors(self, finer: Solved, reading: Reading, distances: FloatArray) -> FloatArray:
        """Those of twice the knots, from their `distances` from these. It notes each cell's own error too.

        A known share of the error is left, at the least. At a kink or a jump far more may be. But that
        part depends on just where the knots fall, so it shows in the solution whose knots lie between the finer ones.
        """
        gauge, cells, even = self.gauge, len(self.solved.mesh.shares) - 1, thinned(finer)
        self._own = np.zeros(cells)
        if even is not None:
            # Where another maximum takes over, the fault lies with any cell between the two.
            rough = read(even, gauge.sample)
            lowest, highest = (
                np.minimum(rough.cells, reading.cells // 2),
                np.maximum(rough.cells, reading.cells // 2) + 1,
            )
            own = gauge.errors(rough.values, reading.values).max(axis=1) / (highest - lowest)
            self._own = np.cumsum(np.bincount(lowest, own, cells + 1) - np.bincount(highest, own, cells + 1))[:-1].clip(
                0
            )
        least = distances * np.interp(_kinks(finer.lines, finer.mesh.nodes), [1, 3, _MOST_KINKS], _KEPT)
        if gauge.summary(least) > self._goal:  # more knots are needed in any case
            return _USUALLY * least
        middles = split(finer.mesh.shares, 2)[np.r_[0, 1 : 4 * cells : 2, -1]]
        between = read(self.solve(replace(finer.mesh, shares=middles), finer), gauge.sample)
        return np.maximum(least, _APART * gauge.errors(between.values, reading.values))

    def _parts(self, measure: Measure, goal: float) -> Any:
        """How many each cell is to be split into, for this error.

        A cell's own error counts for more where agents stay long, which the whole error there shows.
        """
        if self._is_stalled or not self._own.any():
            return 2
        whole = np.bincount(self.reading.cells, measure.errors.max(axis=1), len(self._own))
        own = np.sqrt(self._own / self._own.sum() * np.maximum(whole / (whole.sum() or 1), self._own / self._own.sum()))
        weights = (own / own.sum() * measure.error) ** (1 / (_ORDER + 1))
        parts = np.clip(np.round(weights * (weights.sum() / goal) ** (1 / _ORDER) + 0.2), 1, _MOST_PARTS).astype(int)
        return parts if parts.max() > 1 else 2

    def verdict(self, target: float) -> Verdict:
        parts = dict.fromkeys(("grid", "quadrature", "region"), 0.0)
        error = max(self.error, self.tol / 10)
        total = sum(measure.error for measure in self._measures.values()) or 1.0
        for (part, _), measure in self._measures.items():
            parts[part] += error * measure.error / total
        where = self.gauge.where(self._measures[self._worst].errors)
        return Verdict(error, where, parts, work=self.work, target=target)

    def check(self) -> None:
        """Raise if a better maximum was missed."""
        error = sum(float(measure.errors[: self.gauge.boxed, 0].max()) for measure in self._measures.values())
        if not math.isfinite(error) or not is_best(self.solved, self.gauge.yardstick, _V_MARGIN * (error + self.tol)):
            raise Unsuited("they miss a better choice, or the reward is not concave")


def _is_same(first: Mesh, second: Mesh) -> bool:
    return (first.axes, first.nodes) == (second.axes, second.nodes) and np.array_equal(first.shares, second.shares)
