"""Put a tape's steps in order for interpreter.cu.

Each output is followed down to its inputs, so that a result is used soon after it is made, and its slot is soon free
for another. The outputs are cut into *strands*, which threads can run side by side. What two strands share, both do.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape

LOAD, STORE = -2, -1  # as in interpreter.cu
_SHORTEST = 64  # operations in a strand
_MOST_REPEATED = 1.25  # all strands' operations, as a multiple of the tape's

_Store = tuple[int, int, int]  # a step, and the view and the element that it goes to


class Strands(NamedTuple):
    """The views are the inputs, the outputs, the constants and the `integers`."""

    steps: IntArray
    first: IntArray
    slots: int
    integers: FloatArray


def strands_of(tape: Tape, codes: Mapping[str, int]) -> Strands:
    groups = enumerate(tape.outputs.values(), len(tape.inputs))
    stores = [(step, view, element) for view, steps in groups for element, step in enumerate(steps)]
    length, most = _SHORTEST, _MOST_REPEATED * sum(op not in LEAVES for op, _, _ in tape.steps)
    while (orders := _ordered(tape, stores, length, most)) is None:
        length *= 4
    integers = {a: 0 for op, a, _ in tape.steps if op == "integer"}
    integers = {a: place for place, a in enumerate(integers)}
    written = [_written(tape, order, codes, integers) for order in orders]
    steps = np.array([step for own, _ in written for step in own], np.int64).reshape(-1, 4)
    first = np.cumsum([0, *(len(own) for own, _ in written)])
    return Strands(steps, first, max((slots for _, slots in written), default=0), np.array(list(integers), np.float64))


def _ordered(tape: Tape, stores: list[_Store], length: int, most: float) -> list[list[int | _Store]] | None:
    """Each strand's operations and stores. None if they come to more than `most` operations."""
    orders: list[list[int | _Store]] = []
    done: set[int] = set()
    for store in stores:
        if not orders or len(orders[-1]) >= length:
            orders.append([])
            done = set()
        waiting = [store[0]]
        while waiting:
            op, a, b = tape.steps[step := waiting.pop()]
            if op in LEAVES or step in done:
                continue
            if lacking := [i for i in (b, a) if i not in done and tape.steps[i][0] not in LEAVES]:
                waiting += [step, *lacking]
                continue
            done.add(step)
            orders[-1].append(step)
            if (most := most - 1) < 0:
                return None
        orders[-1].append(store)
    return orders


def _written(
    tape: Tape, order: list[int | _Store], codes: Mapping[str, int], integers: Mapping[int, int]
) -> tuple[list[tuple[int, ...]], int]:
    """One strand's steps, and the number of its slots. A leaf is loaded for each use, into slot 0 or 1."""
    reads = [item[:1] if isinstance(item, tuple) else tape.steps[item][1:] for item in order]
    last = {step: place for place, operands in enumerate(reads) for step in operands}
    constants, count = len(tape.inputs) + len(tape.outputs), 2
    steps: list[tuple[int, ...]] = []
    slots: dict[int, int] = {}
    free: list[int] = []
    for place, (item, operands) in enumerate(zip(order, reads, strict=True)):
        found = {step: slots.get(step, side) for side, step in enumerate(operands)}
        for step, slot in found.items():
            op, a, b = tape.steps[step]
            if op in LEAVES:
                source = (
                    (a, b) if op == "input" else (constants, a) if op == "constant" else (constants + 1, integers[a])
                )
                steps.append((LOAD, slot, *source))
            elif last[step] == place:
                free.append(slots.pop(step))
        if isinstance(item, tuple):
            steps.append((STORE, found[item[0]], *item[1:]))
        else:
            slots[item], count = (free.pop(), count) if free else (count, count + 1)
            steps.append((codes[tape.steps[item][0]], slots[item], *(found[step] for step in operands)))
    return steps, count
