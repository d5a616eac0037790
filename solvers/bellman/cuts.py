"""Find the post-decision state: the numbers p through which alone today's state and controls reach tomorrow.

A transition f(s, x, e) is cut into p = before(s, x) and s' = after(p, e). For a saver with risky income, p is what is
saved and the mean of tomorrow's income.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import BoolArray
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape


class Cut(NamedTuple):
    """Both have the transition's inputs, and the output "value"."""

    before: Tape
    after: Tape  # it takes p as its "state"

    @property
    def is_state(self) -> BoolArray:
        """Which elements of p are tomorrow's state itself."""
        group, steps = list(self.after.inputs).index("state"), self.after.steps
        return np.array([steps[step] == ("input", group, k) for k, step in enumerate(self.after.outputs["value"])])


def cut_of(transition: Tape) -> Cut | None:
    """Each element of p has the place of a state, if possible of one that it moves, and the places left hold 0.

    None if p has more elements than the state.
    """
    late = transition.reached({"shock": True, "next_markov": True})
    early = transition.reached({"state": True, "unknown": True})
    read = {
        k
        for (op, *operands), so in zip(transition.steps, late, strict=True)
        if so and op not in LEAVES
        for k in operands
    }
    ends = _fewer(transition, {k for k in read | set(transition.outputs["value"]) if early[k] and not late[k]})
    if not 0 < len(ends) <= (count := transition.inputs["state"]):
        return None

    def after(placed: Mapping[int, int]) -> Tape:
        steps = list(transition.steps)
        for element, step in placed.items():
            steps[step] = ("input", list(transition.inputs).index("state"), element)
        return replace(transition, steps=steps).select("value")

    unplaced = after(dict(enumerate(ends)))
    moves = np.array([unplaced.moved_by("value", {"state": each}) for each in np.eye(len(ends), count, dtype=bool)])
    placed: dict[int, int] = {}
    for k in np.argsort(moves.sum(axis=1), kind="stable").tolist():
        placed[min(set(range(count)) - set(placed), key=lambda state: (not moves[k, state], state))] = ends[k]
    outputs = {"value": [placed.get(state, len(transition.steps)) for state in range(count)]}
    before = replace(transition, outputs=outputs, steps=[*transition.steps, ("integer", 0, 0)], origins=[])
    return Cut(before.select("value"), after(placed))


def _fewer(transition: Tape, ends: set[int]) -> list[int]:
    """Several steps that depend on the same one number, as a shock's mean and its spread may, give way to it."""
    groups = [list(transition.inputs).index(name) for name in ("state", "unknown")]
    sources: list[frozenset[int]] = []
    for k, (op, a, b) in enumerate(transition.steps):
        sources.append(
            frozenset([k] if op == "input" and a in groups else []) if op in LEAVES else sources[a] | sources[b]
        )
    alone = Counter(sources[k] for k in ends if len(sources[k]) == 1)
    return sorted({min(sources[k]) if alone[sources[k]] > 1 else k for k in ends})


def states_moved(transition: Tape) -> BoolArray:
    """By each shock, (shocks, states)."""
    each = np.eye(transition.inputs["shock"], dtype=bool)
    moved = [transition.moved_by("value", {"shock": shock}) for shock in each]
    return np.array(moved, dtype=bool).reshape(len(each), transition.inputs["state"])
