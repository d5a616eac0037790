"""A traced function as pure data: a list of scalar operations, from named input vectors to named output vectors.

Every float that the user's code mixed in is a *constant*, kept apart from the operations. So two calibrations of one
model have the same `structure`, and share their compiled code.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.solvers.arrays import Arrays, BoolArray, FloatArray, Metadata
from sparsegrid.solvers.tracing.operations import LEAVES, OPERATIONS

# The operation, and the earlier steps that are its operands (the same twice, if it has one).
Step = tuple[str, int, int]

_BLOCK_FLOATS = 1 << 22  # `evaluate` works through the rows in blocks that hold this many intermediate values


@dataclass(frozen=True, eq=False)
class Tape:
    inputs: dict[str, int]  # the size of each input vector
    outputs: dict[str, list[int]]  # the step that gives each element of each output vector
    steps: list[Step]
    constants: FloatArray
    origins: list[str] = field(default_factory=list)  # the user's "file:line" for each step; not saved

    @cached_property
    def sources(self) -> int:
        """A digest of the `origins`."""
        return hash(tuple(self.origins))

    @cached_property
    def structure(self) -> str:
        """A digest of everything but the constants."""
        return hashlib.sha256(repr((self.inputs, self.outputs, self.steps)).encode()).hexdigest()

    def evaluate(self, **inputs: ArrayLike) -> dict[str, FloatArray]:
        """Evaluate with NumPy. Each input is (q, size), or (size,) for all rows alike. Each output is (q, size)."""
        given = [np.atleast_2d(np.asarray(inputs[name], dtype=np.float64)) for name in self.inputs]
        rows = next((len(array) for array in given if len(array) != 1), 1)
        given = [array if array.strides[0] else array[:1] for array in given]  # a broadcast row is worked out once
        results = {name: np.empty((rows, len(ids))) for name, ids in self.outputs.items()}
        block = max(256, _BLOCK_FLOATS // max(len(self.steps), 1))
        for start in range(0, rows, block):
            part = slice(start, start + block)
            values = self._run([np.ascontiguousarray((array if len(array) == 1 else array[part]).T) for array in given])
            for name, ids in self.outputs.items():
                for column, step in enumerate(ids):
                    results[name][part, column] = values[step]
        return results

    def step_values(self, **inputs: ArrayLike) -> list[Any]:
        """What each step comes to, for a few rows of inputs."""
        return self._run([np.atleast_2d(np.asarray(inputs[name], dtype=np.float64)).T for name in self.inputs])

    def origin_of_nan(self, output: str, element: int, **inputs: ArrayLike) -> str | None:
        """For one row of inputs, the user's line at which this output element first stopped being finite."""
        values = self._run([np.asarray(inputs[name], dtype=np.float64).reshape(-1, 1) for name in self.inputs])
        step = self.outputs[output][element]
        while broken := [i for i in _operands(self.steps[step]) if not np.isfinite(values[i]).all()]:
            step = broken[0]
        if self.steps[step] == ("divide", 0, 0):  # the NaN that indexing.py adds for an index outside its table
            indices = (k for k, (op, _, _) in enumerate(self.steps) if op == "index" and np.isnan(values[k]).any())
            step = next(indices, step)
        return (self.origins[step] or None) if self.origins else None

    def depends(self, output: str, *inputs: str) -> BoolArray:
        """Which elements of an output depend on any of these inputs."""
        if (key := (output, inputs)) not in self._dependence:
            self._dependence[key] = self.moved_by(output, dict.fromkeys(inputs, True))
        return self._dependence[key].copy()

    @cached_property
    def _dependence(self) -> dict[Any, BoolArray]:
        return {}

    def moved_by(self, output: str, sources: Mapping[str, ArrayLike]) -> BoolArray:
        """The same, for some elements of the inputs: a mask, or True, for each."""
        reached = self.reached(sources)
        return np.array([reached[step] for step in self.outputs[output]], dtype=bool)

    def uses(self, name: str) -> BoolArray:
        """Which elements of an input any output depends on."""
        group, used = list(self.inputs).index(name), np.zeros(self.inputs[name], dtype=bool)
        used[[b for op, a, b in self.steps if (op, a) == ("input", group)]] = True
        return used

    def select(self, *outputs: str) -> Tape:
        """The same function with only these outputs, and only the steps that they need."""
        needed = {step for name in outputs for step in self.outputs[name]}
        for index in reversed(range(len(self.steps))):
            if index in needed:
                needed.update(_operands(self.steps[index]))
        kept = sorted(needed)
        moved = {old: new for new, old in enumerate(kept)}
        steps = [(op, a, b) if op in LEAVES else (op, moved[a], moved[b]) for op, a, b in (self.steps[i] for i in kept)]
        return replace(
            self,
            outputs={name: [moved[step] for step in self.outputs[name]] for name in outputs},
            steps=steps,
            origins=[self.origins[i] for i in kept] if self.origins else [],
        )

    def split(self, varying: Mapping[str, ArrayLike]) -> tuple[Tape, Tape]:
        """Hoist the work that does not depend on the `varying` input elements (a mask, or True, for each input).

        The first tape computes that work, as its output "hoisted". The second takes it as one more input, and
        finishes the job.
        """
        reached = self.reached(varying)
        used = [i for index, step in enumerate(self.steps) if reached[index] for i in _operands(step)]
        used += [step for ids in self.outputs.values() for step in ids]
        hoisted = sorted({i for i in used if not reached[i] and self.steps[i][0] not in LEAVES})
        steps = list(self.steps)
        for element, index in enumerate(hoisted):
            steps[index] = ("input", len(self.inputs), element)
        body = replace(self, inputs={**self.inputs, "hoisted": len(hoisted)}, steps=steps)
        return replace(self, outputs={"hoisted": hoisted}).select("hoisted"), body.select(*self.outputs)

    def pack(self, prefix: str) -> tuple[Metadata, Arrays]:
        names = sorted({op for op, _, _ in self.steps})
        steps = np.array([(names.index(op), a, b) for op, a, b in self.steps], dtype=np.int64).reshape(-1, 3)
        metadata = {"inputs": list(self.inputs.items()), "outputs": list(self.outputs.items()), "operations": names}
        return metadata, {f"{prefix}steps": steps, f"{prefix}constants": self.constants}

    @classmethod
    def unpack(cls, metadata: Metadata, arrays: Arrays, prefix: str) -> Tape:
        """Read what `pack` wrote. Only known arithmetic is accepted, so a file cannot bring code of its own."""
        operations = dict(enumerate(metadata["operations"]))
        tape = cls(
            {str(name): int(size) for name, size in metadata["inputs"]},
            {str(name): [int(step) for step in ids] for name, ids in metadata["outputs"]},
            [(operations.get(op, "unknown"), int(a), int(b)) for op, a, b in arrays[f"{prefix}steps"].tolist()],
            np.array(arrays[f"{prefix}constants"], dtype=np.float64).ravel(),
        )
        sizes = list(tape.inputs.values())
        valid = all(name.isidentifier() for name in (*tape.inputs, *tape.outputs))
        valid &= all(0 <= step < len(tape.steps) for ids in tape.outputs.values() for step in ids)
        for index, (op, a, b) in enumerate(tape.steps):
            if op == "input":
                valid &= 0 <= a < len(sizes) and 0 <= b < sizes[a]
            elif op == "constant":
                valid &= 0 <= a < len(tape.constants)
            elif op != "integer":
                valid &= op in OPERATIONS and 0 <= a < index and 0 <= b < index
        if not valid:
            raise ValueError("the model's equations are damaged")
        return tape

    def _run(self, columns: list[FloatArray]) -> list[Any]:
        values: list[Any] = []
        with np.errstate(all="ignore"):  # NaN and infinity are results here: the caller looks for them
            for op, a, b in self.steps:
                if op == "input":
                    values.append(columns[a][b])
                elif op in LEAVES:
                    values.append(self.constants[a] if op == "constant" else np.float64(a))
                else:
                    operation = OPERATIONS[op]
                    result = operation.numeric(*(values[a], values[b])[: operation.operands])
                    values.append(np.asarray(result, dtype=np.float64))
        return values

    def reached(self, sources: Mapping[str, ArrayLike]) -> list[bool]:
        """Which steps depend on these input elements (a mask, or True, for each input)."""
        given = ((sources.get(name, False), size) for name, size in self.inputs.items())
        masks = [[mask] * n if isinstance(mask, bool) else np.broadcast_to(mask, n).tolist() for mask, n in given]
        reached: list[bool] = []
        for op, a, b in self.steps:
            reached.append(masks[a][b] if op == "input" else op not in LEAVES and (reached[a] or reached[b]))
        return reached


def _operands(step: Step) -> tuple[int, ...]:
    return () if step[0] in LEAVES else step[1:]


def pack_tapes(tapes: Mapping[str, Tape]) -> tuple[Metadata, Arrays]:
    packed = {name: tape.pack(f"tape.{name}.") for name, tape in tapes.items()}
    arrays = {key: array for _, part in packed.values() for key, array in part.items()}
    return {name: metadata for name, (metadata, _) in packed.items()}, arrays


def unpack_tapes(metadata: Metadata, arrays: Arrays) -> dict[str, Tape]:
    return {name: Tape.unpack(part, arrays, f"tape.{name}.") for name, part in metadata.items()}
