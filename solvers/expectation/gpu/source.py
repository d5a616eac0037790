"""Write a model's routines as CUDA."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsegrid.gpu.source import read_source
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.tracing.compiler import Request
from sparsegrid.solvers.tracing.derivatives import differentiate
from sparsegrid.solvers.tracing.operations import LEAVES
from sparsegrid.solvers.tracing.tape import Tape


class Routines(NamedTuple):
    text: str  # the same for every calibration
    constants: FloatArray
    patterns: IntArray  # (non-zeros, 2): the row and the column of each, for all the Jacobians in turn


def cuda_routines(requests: Mapping[str, Request], sizes: Mapping[str, int]) -> Routines:
    """A function for each request, which writes all its outputs in turn to one vector, and a macro for each size.

    The non-zeros of Jacobian 0 of the routine "f" are those from F_0_START to F_0_END.
    """
    macros, functions = dict(sizes), []
    constants, patterns = [np.zeros(0)], [np.zeros((0, 2), np.int64)]
    for name, request in requests.items():
        tape, found = differentiate(request.tape, request.jacobians) if request.jacobians else (request.tape, [])
        functions.append(_function(name, tape, sum(map(len, constants))))
        constants.append(tape.constants)
        for index, pattern in enumerate(found):
            macros[f"{name}_{index}_start"] = sum(map(len, patterns))
            patterns.append(np.column_stack(pattern))
            macros[f"{name}_{index}_end"] = sum(map(len, patterns))
    lines = [f"#define {name.upper()} {int(size)}" for name, size in macros.items()]
    text = "\n".join([read_source(Path(__file__).with_name("routines.cu")), *lines, *functions])
    return Routines(text, np.concatenate(constants), np.concatenate(patterns).astype(np.int32))


def _function(name: str, tape: Tape, first_constant: int) -> str:
    """Inputs are read where they are used and outputs written when they are known, so that few registers are held."""
    slots = list(tape.inputs)
    places: dict[int, list[int]] = {}
    for place, index in enumerate(index for ids in tape.outputs.values() for index in ids):
        places.setdefault(index, []).append(place)

    def value(index: int) -> str:
        op, a, b = tape.steps[index]
        if op == "input":
            return f"in.{slots[a]}[{b}]"
        return f"({a}.0)" if op == "integer" else f"constants[{first_constant + a}]" if op in LEAVES else f"v{index}"

    lines = []
    for index, (op, a, b) in enumerate(tape.steps):
        if op not in LEAVES:
            lines.append(f"const double v{index} = op_{op}({value(a)}, {value(b)});")
        lines += [f"out[{place}] = {value(index)};" for place in places.get(index, [])]
    opening = f"ON_DEVICE void {name}(const Inputs &in, const double *constants, const Vector out) {{"
    return "\n".join([opening, *lines, "}\n"])
