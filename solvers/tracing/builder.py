"""Write a tape step by step, leaving out the steps whose result is known."""

from collections.abc import Iterable, Mapping

import numpy as np

from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Step, Tape

ZERO, ONE = 0, 1  # every builder's first two steps


class Builder:
    """Collects the steps of one tape. Equal steps are kept once; floats never are, since they may be parameters.

    Zero is part of the structure: a term that is multiplied by it is dropped, so that derivatives stay sparse.
    """

    def __init__(self, inputs: Mapping[str, int], constants: Iterable[float] = ()) -> None:
        self.sizes = dict(inputs)
        self.constants = list(constants)
        self.steps: list[Step] = [("integer", 0, 0), ("integer", 1, 0)]
        self.origins = ["", ""]
        self._known = {step: index for index, step in enumerate(self.steps)}

    def origin(self) -> str:
        """The user's "file:line" that the step being recorded comes from."""
        return ""

    def record(self, op: str, a: int, b: int) -> int:
        index = self._known.setdefault((op, a, b), len(self.steps))
        if index == len(self.steps):
            self.steps.append((op, a, b))
            self.origins.append(self.origin())
        return index

    def constant(self, value: float) -> int:
        self.constants.append(value)
        return self.record("constant", len(self.constants) - 1, 0)

    def combine(self, op: str, a: int, b: int) -> int:
        """The step that holds an operation's result. One with a single operand is given it twice."""
        if op == "add" and ZERO in (a, b):
            return b if a == ZERO else a
        if op in ("multiply", "absorbing_multiply", "only_if") and ZERO in (a, b):
            return ZERO
        if op in ("multiply", "absorbing_multiply") and ONE in (a, b):
            return b if a == ONE else a
        if op == "power" and self.steps[b][0] == "integer" and abs(self.steps[b][1]) <= 4:
            return self._whole_power(a, self.steps[b][1])
        return self.record(op, a, b)

    def copy(self, tape: Tape) -> list[int]:
        """Record the steps of a tape that has this one's inputs and constants. Gives the new place of each."""
        moved: list[int] = []
        for op, a, b in tape.steps:
            moved.append(self.record(op, a, b) if op in LEAVES else self.combine(op, moved[a], moved[b]))
        return moved

    def tape(self, outputs: dict[str, list[int]]) -> Tape:
        constants = np.array(self.constants, dtype=np.float64)
        return Tape(self.sizes, outputs, self.steps, constants, self.origins).select(*outputs)

    def _whole_power(self, base: int, exponent: int) -> int:
        """By multiplying, which is many times as fast as C's pow."""
        if exponent < 0:
            return self._whole_power(self.record("divide", ONE, base), -exponent)
        return self.combine("multiply", self._whole_power(base, exponent - 1), base) if exponent else ONE
