"""Find the vector operations in a tape, and write it as a program for interpreter.h.

Steps are *alike* if they apply one operation to operands that are alike. A model of many countries or sectors has a few
long lists of them, whether it was written with arrays or with loops. Each list is one instruction, so the program needs
no compiler, and the processor takes several elements at a time.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape

_VECTOR = 8  # floats
_MOST_ARRAYS = 64  # as in interpreter.h

Place = tuple[int, int]  # an array, and an offset in it


class VectorProgram(NamedTuple):
    code: IntArray
    work: int  # floats of scratch
    chosen: IntArray  # its constants, from among the tape's and then the `integers`
    integers: FloatArray


def alike_steps(tape: Tape) -> list[list[int]]:
    """Each list comes after those that hold its operands."""
    kinds: list[object] = []
    numbers: dict[tuple[object, ...], int] = {}
    lists: list[list[int]] = []
    for index, (op, a, b) in enumerate(tape.steps):
        if op in LEAVES:
            kinds.append(-1 - a if op == "input" else None)
            continue
        if (number := numbers.setdefault((op, kinds[a], kinds[b]), len(lists))) == len(lists):
            lists.append([])
        kinds.append(number)
        lists[number].append(index)
    return lists


def vector_program(tape: Tape, lists: list[list[int]], codes: Mapping[str, int]) -> VectorProgram:
    constants, scratch = len(tape.inputs), len(tape.inputs) + 1  # as arrays
    if scratch + len(tape.outputs) >= _MOST_ARRAYS:
        raise ValueError("a routine has too many inputs and outputs")
    integers = {a: None for op, a, _ in tape.steps if op == "integer"}
    rows = {value: len(tape.constants) + row for row, value in enumerate(integers)}
    places = {
        index: (a, b) if op == "input" else (constants, a if op == "constant" else rows[a])
        for index, (op, a, b) in enumerate(tape.steps)
        if op in LEAVES
    }
    instructions, indices, chosen, work = list[tuple[int, ...]](), list[int](), list[int](), 0

    def reserved(count: int) -> Place:
        nonlocal work
        start = work + -work % _VECTOR * (count >= _VECTOR)
        work = start + count
        return scratch, start

    def located(steps: list[int]) -> tuple[int, list[int]]:
        """Constants are laid out in the order in which they are read, after the program's address."""
        array, offsets = places[steps[0]][0], [places[step][1] for step in steps]
        if array != constants:
            return array, offsets
        chosen.extend(offsets)
        return array, list(range(1 + len(chosen) - len(steps), 1 + len(chosen)))

    def move(to: Place, targets: list[int], array: int, offsets: list[int]) -> None:
        if _is_run(targets) and (_is_run(offsets) or len(set(offsets)) == 1):
            code, source = codes["copy" if _is_run(offsets) else "fill"], (array, offsets[0])
            instructions.append((code, len(targets), to[0], to[1] + targets[0], *source, *source))
        else:
            instructions.append((codes["move"], len(targets), *to, array, 0, array, len(indices)))
            indices.extend(index for pair in zip(targets, offsets, strict=True) for index in pair)

    def operand(steps: list[int]) -> Place:
        array, offsets = located(steps)
        if _is_run(offsets):
            return array, offsets[0]
        move(to := reserved(len(steps)), list(range(len(steps))), array, offsets)
        return to

    for steps in lists:
        op = tape.steps[steps[0]][0]
        first, second = [tape.steps[step][1] for step in steps], [tape.steps[step][2] for step in steps]
        a = operand(first)
        b, to = a if second == first else operand(second), reserved(len(steps))
        instructions.append((codes["exponentials" if op == "exp_in_run" else op], len(steps), *to, *a, *b))
        places |= {step: (scratch, to[1] + k) for k, step in enumerate(steps)}
    for output, steps in enumerate(tape.outputs.values(), scratch + 1):
        for array in sorted({places[step][0] for step in steps}):
            targets = [k for k, step in enumerate(steps) if places[step][0] == array]
            move((output, 0), targets, *located([steps[k] for k in targets]))
    used = max((k + 1 for k, steps in enumerate(tape.outputs.values()) if steps), default=0)
    code = np.array([len(instructions), used, *(n for each in instructions for n in each), *indices], dtype=np.int32)
    return VectorProgram(code, work, np.array(chosen, dtype=np.int64), np.array(list(integers), dtype=np.float64))


def _is_run(offsets: list[int]) -> bool:
    return offsets == list(range(offsets[0], offsets[0] + len(offsets)))
