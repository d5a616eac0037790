"""See that an index which is not in its table never turns into a number.

NumPy would raise. A tape cannot, so each output that such an index reaches is NaN. And where the indices are known
before solving, as Markov states and periods are, `find_bad_index` lets the model be refused.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.solvers.tracing.builder import ZERO, Builder
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape


class BadIndex(NamedTuple):
    row: int  # of the inputs
    length: int  # of the table
    origin: str  # the user's "file:line", if the tape knows it


def spoil_outputs(builder: Builder, outputs: dict[str, list[int]]) -> dict[str, list[int]]:
    """The same outputs, but NaN where a bad index reaches them: a comparison alone would swallow its NaN."""
    indices = {step for step, (op, _, _) in enumerate(builder.steps) if op == "index"}
    if not indices:
        return outputs
    flags, nan = _reach(builder, indices, set()), builder.record("divide", ZERO, ZERO)
    return {
        name: [
            i if flags[i] == ZERO else builder.record("add", i, builder.record("branch", flags[i], nan)) for i in ids
        ]
        for name, ids in outputs.items()
    }


def find_bad_index(tape: Tape, **known: ArrayLike) -> BadIndex | None:
    """The first index that is out of range and reaches an output, at these rows of some of the tape's inputs."""
    if all(op != "index" for op, _, _ in tape.steps):
        return None
    others = {name: np.zeros(size) for name, size in tape.inputs.items() if name not in known}
    varies = tape.reached(dict.fromkeys(others, True))
    for step, (op, _, length) in enumerate(tape.steps):
        if op == "index" and not varies[step]:
            builder = Builder(tape.inputs, tape.constants)
            moved = builder.copy(tape)
            flags = _reach(builder, {moved[step]}, {new for new, unknown in zip(moved, varies, strict=True) if unknown})
            reached = builder.tape({"bad": [flags[moved[i]] for ids in tape.outputs.values() for i in ids]})
            for row in np.flatnonzero(reached.evaluate(**known, **others)["bad"].any(axis=1))[:1]:
                return BadIndex(int(row), tape.steps[length][1], tape.origins[step] if tape.origins else "")
    return None


def _reach(builder: Builder, indices: set[int], unknown: set[int]) -> list[int]:
    """For each step, a test of whether one of `indices` is bad and reaches it through the branches that are taken.

    A branch whose own test is among the `unknown` steps counts as not taken.
    """

    def either(a: int, b: int) -> int:
        return b if a in (ZERO, b) else a if b == ZERO else builder.record("logical_or", a, b)

    flags: list[int] = []
    for step, (op, a, b) in enumerate(list(builder.steps)):
        if op in LEAVES:
            flags.append(ZERO)
        elif op in ("only_if", "branch"):
            flags.append(either(flags[a], ZERO if a in unknown else builder.combine("only_if", a, flags[b])))
        else:
            own = builder.record("not_equal", step, step) if step in indices else ZERO
            flags.append(either(own, either(flags[a], flags[b])))
    return flags
