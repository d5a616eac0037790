"""Find the post-decision state: the numbers p through which alone today's state and controls reach tomorrow.

A transition f(s, x, e) is cut into p = before(s, x) and s' = after(p, e). For a saver with risky income, p is what is
saved and the mean of tomorrow's income.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape

_FLOORS = ("maximum", "less", "less_equal")  # a ceiling leaves the objective concave
_SELDOM = 1e-3


class Cut(NamedTuple):
    """Both have the transition's inputs, and the output "value"."""

    before: Tape
    after: Tape  # it takes p as its "state"


def cut_of(transition: Tape) -> Cut | None:
    """Each element of p has the place of a state that it moves. None unless there is just one for each state."""
    late = transition.reached({"shock": True, "next_markov": True})
    early = transition.reached({"state": True, "unknown": True})
    read = {
        k
        for (op, *operands), so in zip(transition.steps, late, strict=True)
        if so and op not in LEAVES
        for k in operands
    }
    ends = sorted(k for k in read | set(transition.outputs["value"]) if early[k] and not late[k])
    if len(ends) != (count := transition.inputs["state"]):
        return None

    def after(ends: list[int]) -> Tape:
        steps = list(transition.steps)
        for element, step in enumerate(ends):
            steps[step] = ("input", list(transition.inputs).index("state"), element)
        return replace(transition, steps=steps).select("value")

    moves = np.array([after(ends).moved_by("value", {"state": each}) for each in np.eye(count, dtype=bool)])
    placed: dict[int, int] = {}
    for k in np.argsort(moves.sum(axis=1), kind="stable").tolist():
        if not (free := [state for state in np.flatnonzero(moves[k]).tolist() if state not in placed]):
            return None
        placed[free[0]] = ends[k]
    ends = [placed[state] for state in range(count)]
    return Cut(replace(transition, outputs={"value": ends}).select("value"), after(ends))


def states_moved(transition: Tape) -> BoolArray:
    """By each shock, (shocks, states)."""
    each = np.eye(transition.inputs["shock"], dtype=bool)
    moved = [transition.moved_by("value", {"shock": shock}) for shock in each]
    return np.array(moved, dtype=bool).reshape(len(each), transition.inputs["state"])


def floor_shocks(transition: Tape, inputs: Mapping[str, FloatArray]) -> BoolArray:
    """Those that decide, along with the controls, whether a floor is met. It must be, at some of these inputs."""
    steered, values, floors = transition.reached({"unknown": True}), transition.step_values(**inputs), []
    for k, (op, a, b) in enumerate(transition.steps):
        if op in _FLOORS and steered[k] and _SELDOM < np.mean(values[a] < values[b]) < 1 - _SELDOM:
            floors.append(k)
    each = np.eye(transition.inputs["shock"], dtype=bool)
    return np.array([np.array(transition.reached({"shock": shock}))[floors].any() for shock in each], dtype=bool)
