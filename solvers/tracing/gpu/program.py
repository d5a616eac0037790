"""A tape on the GPU, as data for the interpreter. The device must be current."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from sparsegrid.gpu.arrays import Array, indices
from sparsegrid.gpu.device import gpu
from sparsegrid.gpu.launch import GpuFailure, Kernels, read_source
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.tracing.gpu.strands import LOAD, Strands, strands_of
from sparsegrid.solvers.tracing.tape import Tape

STEP_WORK = 2  # what a step costs the CPU, in the multiply-adds of a matrix product
_MOST_VIEWS, _NEAR_SLOTS = 20, 24  # as in interpreter.cu
_MOST_THREADS = 1 << 18  # about as many as a large GPU runs at once
_strands: WeakKeyDictionary[Tape, Strands] = WeakKeyDictionary()


@cache
def solver_source() -> str:
    """All the solvers' kernels are compiled together, since nvcc is slow to start."""
    return read_source(Path(__file__).parents[2] / "kernels.cu")


def kernels() -> Kernels:
    return gpu().kernels_of(solver_source())


class Program:
    def __init__(self, tape: Tape, constants: FloatArray) -> None:
        self._kernels, self._inputs = kernels(), tape.inputs
        if len(tape.inputs) + len(tape.outputs) + 2 > _MOST_VIEWS:
            raise GpuFailure('a function has too many arguments for the GPU; use device="cpu"')
        if (strands := _strands.get(tape)) is None:
            strands = _strands[tape] = strands_of(tape, _codes())
        self.strands, self.slots = len(strands.first) - 1, strands.slots
        self.sizes = [len(steps) for steps in tape.outputs.values()]
        self._used = {
            list(tape.inputs)[a] for a in set(strands.steps[strands.steps[:, 0] == LOAD, 2]) if a < len(tape.inputs)
        }
        self._held = {"steps": indices(strands.steps), "first": indices(strands.first), "strands": self.strands}
        self._numbers = [Array.of(constants), Array.of(strands.integers)]

    def __call__(
        self, inputs: Mapping[str, Array], rows: int, nodes: int = 1, outputs: list[Array] | None = None
    ) -> list[Array]:
        """The outputs, (rows, nodes, size). Only the inputs that it reads need be given."""
        outputs = outputs or [Array.empty(rows, nodes, size) for size in self.sizes]
        threads = min(rows * nodes * self.strands, _MOST_THREADS)
        work = None
        if self.slots > _NEAR_SLOTS and threads:
            threads = min(threads, -(-gpu().rows_that_fit(self.slots) // 4))
            work = Array.empty(threads, 1, self.slots)
        fields = {"queries": rows, "nodes": nodes, "work": work, "program": self.bound(inputs, outputs, rows, nodes)}
        self._kernels.launch("interpret", threads, 1, **fields)
        return outputs

    def bound(self, inputs: Mapping[str, Array], outputs: list[Array], rows: int, nodes: int) -> bytes:
        """The struct `Program`, for so many rows and nodes."""
        arrays: list[Any] = [inputs[name] if name in self._used else None for name in self._inputs] + outputs
        for array, size in zip(arrays, [*self._inputs.values(), *self.sizes], strict=True):
            assert array is None or array.fits(rows, nodes, max(size, array.shape[2]))
        views = b"".join(bytes(32) if array is None else array.view for array in (*arrays, *self._numbers))
        return self._kernels.packed("Program", self._held | {"views": views.ljust(32 * _MOST_VIEWS, b"\0")})


@cache
def _codes() -> dict[str, int]:
    """The enum of interpreter.cu."""
    names = re.findall(r"\bX\((\w+),", read_source(Path(__file__).with_name("interpreter.cu")))
    return {name: code for code, name in enumerate(names)}
