"""Choose coordinates that say all that some expressions need to know of the states, and are fewer.

A state that an expression reads beside kept ones alone is *kept*. Each coordinate is a part of one of the expressions,
and is a straight line in one state of its own, its *pivot*. So for any coordinates there is a state that has them: hold
the other states anywhere, and solve for the pivots. The choice is right if no expression tells a state from that one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.combining.expressions import TODAY, depending, has_kink, with_twins
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

Inputs = dict[str, FloatArray]

_SAME = 1e-9  # of an expression's size
_DEFINED = 1 / 4  # of the sample: in so much of it, an expression must be a number
_NUDGE = 1e-6  # of the box's width
_DEPENDENT = 1e-4  # a singular value of slopes whose largest is 1 in each expression
_FLATTEST = 1e-6  # of a coordinate's steepest slope by its pivot


class Combined(NamedTuple):
    step: int  # of the expressions' tape
    pivot: int
    states: list[int]  # those in it that are not kept
    sign: float = 1.0


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each has the place of its pivot among the kept states."""

    expressions: Tape
    combined: Sequence[Combined]
    box: Domain

    @property
    def places(self) -> list[int]:
        """For each of the grid's states, the user's state that it is, or its pivot."""
        gone = {k for each in self.combined for k in each.states if k != each.pivot}
        return [k for k in range(len(self.box.lower)) if k not in gone]

    def forward(self) -> Tape:
        """From the user's states to the grid's."""
        recorder = Recorder(self.expressions.inputs)
        today = {name: recorder.input(name) for name in TODAY}
        found = dict(zip((each.pivot for each in self.combined), self.values(recorder, today), strict=True))
        return recorder.finish({"value": [found.get(k, today["state"][k]) for k in self.places]})

    def backward(self, held: Callable[[Any], Any] | None = None) -> Tape:
        """To a state with these coordinates. Those that are no pivots are at the centre, or `held` by the grid's."""
        recorder = Recorder(self.expressions.inputs | {"state": len(self.places)})
        today = {name: recorder.input(name) for name in TODAY}
        given = dict(zip(self.places, today["state"], strict=True))
        state = [given.get(k, x) for k, x in enumerate(held(today["state"]) if held else self.box.centre.tolist())]
        lower, upper, pivots = self.box.lower.tolist(), self.box.upper.tolist(), [each.pivot for each in self.combined]
        at_ends = ([end[k] if k in pivots else x for k, x in enumerate(state)] for end in (lower, upper))
        for k, low, high in zip(pivots, *(self.values(recorder, today | {"state": s}) for s in at_ends), strict=True):
            state[k] = lower[k] + (given[k] - low) * ((upper[k] - lower[k]) / (high - low))
        return recorder.finish({"value": state})

    def missed(self, expressions: Tape, sample: Inputs) -> BoolArray:
        """Those of these expressions that the coordinates do not determine."""
        ours, theirs = with_twins(self.expressions), with_twins(expressions)
        missed = np.zeros(len(expressions.outputs["value"]), dtype=bool)
        for index in range(max(len(ours), len(theirs))):
            twin, tape = replace(self, expressions=ours[index % len(ours)]), theirs[index % len(theirs)]
            moved = sample
            for way in (twin.forward(), twin.backward()):
                moved = sample | {"state": way.evaluate(**moved)["value"]}
            missed |= differ(tape.evaluate(**sample)["value"], tape.evaluate(**moved)["value"])
        return missed

    def values(self, recorder: Recorder, today: dict[str, Any]) -> list[Any]:
        values = recorder.replay(only(self.expressions, [each.step for each in self.combined]), **today)["value"]
        return [x if each.sign > 0 else -x for x, each in zip(values, self.combined, strict=True)]


def fewest(expressions: Tape, kept: BoolArray, box: Domain, drawn: Callable[[], tuple[Inputs, Inputs]]) -> Coordinates:
    """`drawn` gives a sample of the box, and one that reaches beyond it. Few models get as far as needing those."""
    masks, read = depending(expressions), expressions.outputs["value"]
    free, samples = sum(1 << k for k in np.flatnonzero(~kept).tolist()), None
    while True:
        while alone := {mask for k in read if (mask := masks[k] & free).bit_count() == 1}:
            free -= sum(alone)
        if not (waiting := sorted((k for k in read if masks[k] & free), key=lambda k: (masks[k] & free).bit_count())):
            return Coordinates(expressions, [], box)
        if samples is None:
            samples = drawn()
            free &= _traded(only(expressions, waiting), _bits(free), box, samples[0])
            continue
        chosen, taken, pivots = list[Combined](), 0, 0
        for step in (k for k in waiting if not masks[k] & pivots):
            own = masks[step] & free
            order = sorted(_bits(own & ~taken), key=lambda k: sum(masks[each] >> k & 1 for each in waiting))
            lines = ((part, k) for part in _parts(expressions, step, masks, free) for k in order)
            if not (line := next((each for each in lines if _is_line(expressions, *each, box, *samples)), None)):
                failed = [own]
                break
            chosen.append(Combined(*line, _bits(own)))
            taken, pivots = taken | own, pivots | 1 << line[1]
        else:
            found = Coordinates(expressions, sorted(chosen, key=lambda each: each.pivot), box)
            missed = found.missed(only(expressions, waiting), samples[1])
            if not (failed := [masks[k] & free for k, so in zip(waiting, missed, strict=True) if so]):
                return found
        free -= failed[0] & ~taken or failed[0]


def _traded(expressions: Tape, states: list[int], box: Domain, sample: Inputs) -> int:
    """A bit for each of these states whose move the others can make up for, by the slopes at one state.

    That rules out at once a model in which every state matters, though each expression has many.
    """
    at = {name: rows[:1] for name, rows in sample.items()}
    moves = _NUDGE * np.diag(box.upper - box.lower)[states]
    above, below = (expressions.evaluate(**at | {"state": at["state"] + move})["value"] for move in (moves, -moves))
    with np.errstate(invalid="ignore"):
        sizes = np.abs(above - below).max(axis=0)
        moved = sizes > _NUDGE * _DEPENDENT * np.abs(above).max(axis=0)
    slopes = (above - below)[:, moved] / sizes[moved]
    squares, directions = np.linalg.eigh(slopes @ slopes.T)
    shares = np.linalg.norm(directions[:, squares < _DEPENDENT**2], axis=1)
    return sum(1 << k for k, share in zip(states, shares.tolist(), strict=True) if share > _SAME)


def _bits(mask: int) -> list[int]:
    return [k for k in range(mask.bit_length()) if mask >> k & 1]


def only(tape: Tape, steps: list[int]) -> Tape:
    return replace(tape, outputs={"value": steps}).select("value")


def _parts(tape: Tape, step: int, masks: Sequence[int], free: int) -> Iterator[int]:
    """The step, and those within it that have all its free states: log(cash), and then cash."""
    parts = [step]
    for part in parts:
        yield part
        op, *operands = tape.steps[part]
        within = (k for k in dict.fromkeys(operands) if op not in LEAVES and masks[k] & free == masks[step] & free)
        parts += [k for k in within if k not in parts]


def _is_line(expressions: Tape, step: int, pivot: int, box: Domain, inside: Inputs, wide: Inputs) -> bool:
    """Whether the step is a straight line in the pivot, and never a flat one."""

    def values(sample: Inputs, share: Any) -> FloatArray:
        states = sample["state"].copy()
        states[:, pivot] = box.lower[pivot] + share * (box.upper[pivot] - box.lower[pivot])
        return own.evaluate(**sample | {"state": states})["value"]

    own, shares = only(expressions, [step]), np.linspace(-3, 4, len(wide["state"]))
    with np.errstate(invalid="ignore"):
        slopes = values(inside, 1) - values(inside, 0)
        if has_kink(own, pivot) or not (slopes * np.sign(slopes[0])).min() > _FLATTEST * np.abs(slopes).max():
            return False
        low, high = values(wide, 0), values(wide, 1)
        return not differ(low + shares[:, None] * (high - low), values(wide, shares))[0]


def differ(first: FloatArray, second: FloatArray) -> BoolArray:
    """For each column, where the first is a number."""
    defined = np.isfinite(first)
    sizes = np.abs(np.where(defined, first, 0.0))
    with np.errstate(invalid="ignore"):
        agree = np.abs(first - second) <= _SAME * (sizes + np.quantile(sizes, 1 - _DEFINED, axis=0))
    return (defined & ~agree).any(axis=0) | (defined.mean(axis=0) < _DEFINED)
