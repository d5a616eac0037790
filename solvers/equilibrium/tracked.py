"""Tracked variables, such as a growth rate or a price level. They depend on yesterday, but nothing depends on them.

So they need no state, and exist only along a path. The tape "tracked" gives their next "value" from one period's
state, unknowns and tracked variables, the shocks, and the next period's state and unknowns; and their "steady" value.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.equilibrium.first_order import FirstOrder
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.derivatives import jacobian

TRACKED_INPUTS = ("state", "unknown", "tracked", "shock", "next_state", "next_unknown")


def tracked_shapes(specification: Specification) -> dict[str, Any]:
    if "tracked" not in specification.tapes:
        return {}
    return {"tracked": (TRACKED_INPUTS, dict.fromkeys(("value", "steady"), len(specification.variables["tracked"])))}


def steady_tracked(specification: Specification) -> FloatArray:
    tape = specification.tapes["tracked"]
    return tape.evaluate(**{name: np.ones(size) for name, size in tape.inputs.items()})["steady"][0]


def with_tracked(specification: Specification, linear: FirstOrder) -> FirstOrder:
    """Its motion and impact with the tracked variables as further states, for a model without Markov states."""
    assert linear.slopes is not None and linear.motion is not None and linear.impact is not None
    assert linear.moduli is not None
    state, x, shocks = linear.steady.state, linear.steady.unknowns, specification.space.shocks
    at = dict(zip(TRACKED_INPUTS, (state, x, steady_tracked(specification), shocks.mean, state, x), strict=True))
    by = {name: jacobian(specification.tapes["tracked"], "value", name, **at)[0] for name in at}
    before, after = (by[f"{when}state"] + by[f"{when}unknown"] @ linear.slopes for when in ("", "next_"))
    none = np.zeros((len(state), len(before)))
    return replace(
        linear,
        moduli=np.append(linear.moduli, np.abs(np.linalg.eigvals(by["tracked"]))),
        motion=np.block([[linear.motion, none], [before + after @ linear.motion, by["tracked"]]]),
        impact=np.vstack([linear.impact, after @ linear.impact + by["shock"] * shocks.spread]),
    )


class TrackedPaths(Mapping[str, FloatArray]):
    """Each one's (paths, periods), worked out when first asked for. Before a path, the economy was at its start."""

    def __init__(self, specification: Specification, states: FloatArray, x: FloatArray, shocks: FloatArray) -> None:
        self._specification, self._names = specification, specification.variables["tracked"].names
        self._states, self._x, self._shocks = states, x, shocks
        self._first: FloatArray | None = None

    def begun_with(self, first: FloatArray) -> "TrackedPaths":
        twin = TrackedPaths(self._specification, self._states, self._x, self._shocks)
        twin._first = first
        return twin

    def __getitem__(self, name: str) -> FloatArray:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @cached_property
    def _columns(self) -> dict[str, FloatArray]:
        tape, (paths, periods) = self._specification.tapes["tracked"], self._states.shape[:2]
        before = np.maximum(np.arange(periods) - 1, 0)
        inputs = {"state": self._states[:, before], "unknown": self._x[:, before], "shock": self._shocks[:, before]}
        inputs |= {"next_state": self._states, "next_unknown": self._x}
        inputs["shock"][:, 0] = self._specification.space.shocks.mean
        values = np.tile(steady_tracked(self._specification), (paths, periods + 1, 1))
        length = 1 if tape.depends("value", "tracked").any() else periods
        for start in range(0, periods, length):
            rows = {name: array[:, start : start + length] for name, array in (inputs | {"tracked": values}).items()}
            found = tape.evaluate(**{name: array.reshape(paths * length, -1) for name, array in rows.items()})["value"]
            values[:, start + 1 : start + 1 + length] = found.reshape(paths, length, -1)
            if start == 0 and self._first is not None:
                values[:, 1] = self._first
        return dict(zip(self._names, np.moveaxis(values[:, 1:], 2, 0), strict=True))
