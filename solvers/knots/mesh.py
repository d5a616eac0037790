"""Where the knots lie, in terms that hold at any parameters; and what that comes to for one calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.knots.form import Form, Layout
from sparsegrid.solvers.specification.quadrature import Product
from sparsegrid.solvers.specification.shocks import Shocks
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Specification

OPEN, AT_CONSTRAINT = 0, 3  # as in _curves.pxd
_SAME = 1e-10  # of p's range: a limit that moves by less with the state and the other controls is a constant
_BESIDE = 0.003  # of the box: the second state at which a limit is taken
_NEAR = 0.02  # of the box: a limit that leads further out of it than this is unlikely to bind
_FAR = 1.0  # and one that leads further than this is left out
_UNLIKELY = 1e-4  # a node with less weight does not say how far a state goes


class Axis(NamedTuple):
    """The nodes of a state that no control moves: evenly spaced, on its declared scale."""

    cells: int  # across the box
    below: int = 0  # beyond it
    above: int = 0

    @property
    def places(self) -> FloatArray:
        return np.arange(-self.below, self.cells + self.above + 1) / self.cells


@dataclass(frozen=True, eq=False)
class Mesh:
    shares: FloatArray  # of the range of p, at each knot; those past an open end are outside [0, 1]
    axes: tuple[Axis, ...]
    nodes: tuple[int, ...]  # for each shock, if it is normal


class Lines:
    """Each Markov state with each node of the other states, and the range of p on each, in each period and choice."""

    def __init__(self, specification: Specification, form: Form, axes: tuple[Axis, ...]) -> None:
        self.specification, self.form, self.axes = specification, form, axes
        self.space, self.periods = specification.space, specification.settings.get("horizon") or 1
        self.box, self.own = self.space.declared_box, form.layout.own
        self.others = [k for k in range(len(self.space.states)) if k != self.own]
        (low, high), scales = self.box.box, self.box.logs.astype(float) - self.box.whole
        described = [
            (
                k,
                low[k] - (high[k] - low[k]) / cells * below,
                (high[k] - low[k]) / cells,
                below + cells + above + 1,
                scales[k],
            )
            for k, (cells, below, above) in zip(self.others, axes, strict=True)
        ]
        self.described = np.array(described, dtype=np.float64).reshape(len(axes), 5)
        self.shape = (len(self.space.chain), *(len(axis.places) for axis in axes))
        self.markov, *indices = np.indices(self.shape).reshape(len(self.shape), -1)
        positions, self.inside = np.tile(low, (len(self.markov), 1)), np.ones(len(self.markov), dtype=bool)
        for k, axis, index in zip(self.others, axes, indices, strict=True):
            positions[:, k] += (high[k] - low[k]) * axis.places[index]
            self.inside &= (axis.below <= index) & (index <= axis.below + axis.cells)
        self.states = self.box.from_positions(positions)
        self.states = np.where(self.box.whole, self.states.round(), self.states) if self.box.integers else self.states
        self.table = np.hstack([self.states, self.space.chain.table[self.markov]])[None]
        self._matrices: dict[tuple[int, ...], tuple[FloatArray, FloatArray]] = {}

    @cached_property
    def discounts(self) -> FloatArray:
        """Of a Bellman model without a horizon, on each line."""
        markov = self.space.chain.table[self.markov]
        return self.specification.tapes["discount_factor"].evaluate(state=self.states, markov=markov)["value"][:, 0]

    def probed(self, choice: int, states: FloatArray, nudged: Any = 0.0) -> FloatArray:
        """The tape of limits at these values of s, (states, periods or 1, lines, outputs)."""
        tape, (dates, lines, _) = self.form.limits[str(choice)], self.table.shape
        periods = self.periods if dates > 1 or (self.periods > 1 and tape.uses("period").any()) else 1
        state, period, line = np.indices((len(states), periods, lines)).reshape(3, -1)
        rows, inputs = self.table[period * (dates > 1), line], {name: np.zeros(n) for name, n in tape.inputs.items()}
        inputs |= {"point": states[state, None], "line": rows, "next_line": rows, "shock": self.space.shocks.mean}
        inputs |= {
            "period": self.form.dates[np.minimum(period, self.form.periods)],
            "after": (nudged + 0 * states)[state, None],
        }
        return tape.evaluate(**inputs)["value"].reshape(len(states), periods, lines, -1)

    @cached_property
    def limits(self) -> Limits | None:
        """None if tomorrow's state does not rise with p."""
        layout, (low, high) = self.form.layout, (self.box.lower[self.own], self.box.upper[self.own])
        shape, count, width = (self.periods, len(layout.orders), len(self.markov), 2), len(layout.orders[0]), high - low
        ranges, ends, may_bind, least = np.empty(shape), np.zeros(shape, dtype=np.int32), False, 0.0
        states = np.array([low, high, low + _BESIDE * width, high - _BESIDE * width])
        for choice in range(shape[1]):
            found = self.probed(choice, states, np.array([0.0, 0.0, 1.0, 1.0]))[..., count:]
            guessed, after, following, signs = found[:2, :, self.inside, 0], *(found[..., k::3] for k in (2, 3, 4))
            if (found[..., 1] < 0).any() or not len(guessed := guessed[np.isfinite(guessed)]):
                return None
            span = guessed.max() - guessed.min() or abs(guessed.max()) or width
            for side, sign in enumerate((1, -1)):
                with np.errstate(invalid="ignore"):
                    outside = sign * (states[side] - following[side]) / width
                    is_near = (sign * signs[side] > 0) & (outside < _FAR)
                    is_fixed = is_near & (np.abs(after[side] - after[side + 2]) <= _SAME * span)
                tightest = np.where(is_fixed, sign * after[side], -np.inf)
                kinds, limit = tightest.argmax(axis=-1), sign * tightest.max(axis=-1)
                # Without a limit, the range takes in the guesses, and at the top all that can be chosen near by.
                reached = after[side][:, self.inside][is_near[:, self.inside]] if side else ()
                edge = sign * min((sign * guessed).min(), np.min(sign * np.asarray(reached), initial=np.inf))
                ranges[:, choice, :, side] = np.where(
                    np.isfinite(limit), limit, edge - sign * _NEAR * min(span, abs(edge) or span)
                )
                ends[:, choice, :, side] = np.isfinite(limit) * np.minimum(kinds + 1, AT_CONSTRAINT)
                may_bind |= bool((is_fixed & (outside < _NEAR)).any())
        if not ends[..., 0].any() and (ranges[..., 0] > 0).all():
            least, ranges[..., 0] = float(np.min(ranges[..., 0] / ranges[..., 1])), 0
        widths = ranges[..., 1] - ranges[..., 0]
        if not (widths > 0).all():
            return None
        is_shared = (np.abs(ranges - ranges[:, :, :1]) <= _SAME * widths[..., None]).all(axis=(0, 2, 3))
        ranges[:, is_shared] = ranges[:, is_shared, :1]
        return Limits(
            ranges, ends, float(width / widths.max()), tuple(is_shared & np.array(layout.separable)), may_bind, least
        )

    def curves(self, count: int, is_open: bool = False) -> Any:
        """With so many knots on each, none of them solved; and no limits, if it `is_open`."""
        assert self.limits is not None
        ends, unit = np.zeros_like(self.limits.ends) if is_open else self.limits.ends, self.limits.unit
        top, settings = self.box.upper[self.own], self.specification.settings
        kernel = require("sparsegrid.solvers.knots._curves").Curves
        return kernel(self.form, self.table, self.form.dates, self.described, ends, count, unit, top, settings)

    def matrices(self, nodes: tuple[int, ...]) -> tuple[FloatArray, FloatArray]:
        """The weights of tomorrow's lines, (periods or 1, choices, lines, lines); and how far the states go, (2, d)."""
        layout, chain = self.form.layout, self.space.chain
        if (key := tuple(np.compress(layout.lasting, nodes))) in self._matrices:
            return self._matrices[key]
        if not self.axes:
            return np.tile(chain.matrix, (1, len(layout.orders), 1, 1)), np.array([self.box.lower, self.box.upper])
        rule, curves = rule_of(self.space.shocks, nodes, layout.lasting), self.curves(2)
        suffixes = map(str, range(len(layout.orders))) if layout.is_bellman else [""]
        tapes = [self.specification.tapes[f"transition{suffix}"] for suffix in suffixes]
        is_dated = any(tape.depends("value", "period")[self.others].any() for tape in tapes)
        switches = any(tape.depends("value", "next_markov")[self.others].any() for tape in tapes)
        shape = (len(self.markov), len(chain) if switches else 1, len(rule))
        (line, markov, node), weights = (
            np.indices(shape).reshape(3, -1),
            chain.matrix[self.markov, :, None] * rule[:, -1],
        )
        inputs = {"state": self.states[line], "markov": chain.table[self.markov[line]], "shock": rule[node, :-1]}
        inputs |= {"next_markov": chain.table[markov], "unknown": np.zeros(len(layout.orders[0]))}
        found, reach = np.empty((self.periods if is_dated else 1, len(tapes), shape[0], shape[0])), []
        for period, choice in np.ndindex(found.shape[:2]):
            following = tapes[choice].evaluate(**inputs, period=[period])["value"].reshape(*shape, -1)
            following = np.ascontiguousarray(np.broadcast_to(following, (*weights.shape, following.shape[-1])))
            found[period, choice], likely = (
                curves.chances(following, weights),
                following[weights > _UNLIKELY * weights.max()],
            )
            reach += [likely.min(axis=0), likely.max(axis=0)]
        self._matrices[key] = found, np.array([np.min(reach, axis=0), np.max(reach, axis=0)])
        return self._matrices[key]


class Limits(NamedTuple):
    ranges: FloatArray  # (periods, choices, lines, 2)
    ends: IntArray  # what holds p at each end of those
    unit: float  # a usual change in s for one in p
    separable: tuple[bool, ...]  # as in the layout, and with the same range on every line
    may_bind: bool
    least: float  # a p that is positive and has no limit ranges from 0, and the box needs it only from this share on


def rule_of(shocks: Shocks, nodes: tuple[int, ...], used: tuple[bool, ...]) -> FloatArray:
    """For the shocks that are `used`, (nodes, shocks and then the weight)."""
    if not any(used):
        return np.append(shocks.mean, 1.0)[None]
    if len(shocks.outcomes) > 1 and not all(used):
        kept = np.where(used, shocks.outcomes, shocks.mean)
        outcomes, kinds = np.unique(kept, axis=0, return_inverse=True)
        shocks = replace(
            shocks, outcomes=outcomes, probabilities=np.bincount(kinds.ravel(), shocks.probabilities).astype(np.float64)
        )
    return np.column_stack(with_nodes(shocks, np.where(used, nodes, 1)).rule)


def with_nodes(shocks: Shocks, nodes: Any) -> Shocks:
    return shocks.with_quadrature(Product(tuple(np.compress(shocks.std > 0, nodes)))) if shocks.normals else shocks


def has_independent_parts(space: StateSpace, layout: Layout) -> bool:
    """Whether the shocks that last are independent of those that pass. A vector of discrete ones may not be."""
    shocks = space.shocks
    if len(shocks.outcomes) == 1 or not (any(layout.lasting) and any(layout.passing)):
        return True
    names = np.array(shocks.variables.names)
    return not any(
        set(each.names) & set(names[[*layout.lasting]]) and set(each.names) & set(names[[*layout.passing]])
        for each in shocks.variables
    )
