"""Record what a user's method does to traced values, as a tape."""

import os
import sys
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsegrid.solvers.tracing.builder import Builder
from sparsegrid.solvers.tracing.elementwise import COMPOSED
from sparsegrid.solvers.tracing.functions import ARRAY_FUNCTIONS
from sparsegrid.solvers.tracing.indexing import spoil_outputs
from sparsegrid.solvers.tracing.linear_algebra import LINEAR_ALGEBRA
from sparsegrid.solvers.tracing.operations import TESTS
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.values import FUNCTIONS, UFUNCS, Traced, TracedArray, TracedTest, as_traced, step_of

UFUNCS.update(COMPOSED)
FUNCTIONS.update(ARRAY_FUNCTIONS | LINEAR_ALGEBRA)

_SINGLE = frozenset({Traced, TracedTest, float, int, bool})
_NOT_THE_USERS = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(np.__file__) + os.sep)


def is_users_file(filename: str) -> bool:
    return not filename.startswith(_NOT_THE_USERS)


class Recorder(Builder):
    """Hands out traced inputs, and turns what is made of them into a tape."""

    _known_origin: str | None = None  # the origin of the next steps, if it is known

    def origin(self) -> str:
        if self._known_origin is not None:
            return self._known_origin
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
            frame = frame.f_back
        return f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else ""

    def input(self, name: str) -> TracedArray:
        group = list(self.sizes).index(name)
        self._known_origin = self.origin()  # one search of the stack for all elements
        steps = [self.record("input", group, i) for i in range(self.sizes[name])]
        self._known_origin = None
        return as_traced(np.fromiter((Traced(self, step) for step in steps), object, len(steps)))

    def step_of(self, value: Any) -> int:
        return step_of(self, value)

    def apply(self, op: str, *operands: Any) -> Traced:
        """One of the operations in operations.py, on traced or plain numbers."""
        steps = [self.step_of(operand) for operand in operands]
        return self._traced(self.combine(op, steps[0], steps[-1]))

    def operation_of(self, value: Any) -> tuple[str, Traced, Traced]:
        """The last operation of a value and, unless that is a leaf, its operands."""
        op, a, b = self.steps[self.step_of(value)]
        return op, Traced(self, a), Traced(self, b)

    def replay(self, tape: Tape, **inputs: Any) -> dict[str, Any]:
        """Call another tape on traced vectors, so that it becomes part of this one."""
        given = [list(inputs[name]) for name in tape.inputs]
        steps: list[int] = []
        for index, (op, a, b) in enumerate(tape.steps):
            self._known_origin = tape.origins[index] if tape.origins else ""
            if op == "input":
                steps.append(self.step_of(given[a][b]))
            elif op == "constant":
                steps.append(self.constant(tape.constants[a]))
            else:
                steps.append(self.record(op, a, b) if op == "integer" else self.record(op, steps[a], steps[b]))
        self._known_origin = None
        return {name: as_traced([self._traced(steps[i]) for i in ids]) for name, ids in tape.outputs.items()}

    def finish(self, outputs: Mapping[str, Iterable[Any]]) -> Tape:
        ids = {name: [self.step_of(value) for value in values] for name, values in outputs.items()}
        return self.tape(spoil_outputs(self, ids))

    def _traced(self, step: int) -> Traced:
        return (TracedTest if self.steps[step][0] in TESTS else Traced)(self, step)


def is_single(value: Any) -> bool:
    """Whether it is a traced or a built-in number. It is much quicker than to ask NumPy for a shape."""
    return type(value) in _SINGLE


def broadcast(value: Any, size: int | None) -> NDArray[np.object_]:
    """The elements of a value that should be a number (`size` None) or a vector; a number fills a vector."""
    array = np.asarray(value, dtype=object)
    if array.shape not in ((), (size or 1,)):
        raise ValueError(f"has shape {array.shape}, but should be " + (f"{size} long" if size else "a single number"))
    return np.broadcast_to(array, size or 1)
