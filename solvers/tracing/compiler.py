"""Turn tapes into C routines, with exact sparse derivatives, for the kernels to call.

A routine is `int f(const double **inputs, double **outputs, long long *unused, double *work, int unused)`.
Its inputs are the tape's, then the routine's constants. Its outputs are the tape's, or the non-zeros of the Jacobians.
"""

import ctypes
import re
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import import_module

import numpy as np

from sparsegrid.cache import cache_folder
from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import SolveWarning
from sparsegrid.solvers.tracing.derivatives import Pattern, differentiate
from sparsegrid.solvers.tracing.library import find_compiler, load_library
from sparsegrid.solvers.tracing.operations import LEAVES, SPECIAL
from sparsegrid.solvers.tracing.source import c_file, c_function, with_runs_marked
from sparsegrid.solvers.tracing.tape import Step, Tape
from sparsegrid.solvers.tracing.vectors import VectorProgram, alike_steps, vector_program

__all__ = ["Request", "Routine", "cache_folder", "compile_routines", "find_compiler"]

_LONGEST_COMPILED = 50_000  # steps; a longer routine would take the compiler many seconds, and is interpreted
_LONGEST_SELDOM = 300  # the same, for a routine that takes little of the time
_LONG_VECTOR = 12  # steps, on average
_INTERPRETER = "sparsegrid.solvers.tracing._interpreter"
_REMEMBERED = 256  # programs, so that a new calibration is not differentiated again


@dataclass(frozen=True)
class Request:
    """A tape's outputs or, if `jacobians` lists (output, input) pairs, those Jacobians.

    (output, input, input) is the Hessian of a single number.
    """

    tape: Tape
    jacobians: tuple[tuple[str, ...], ...] = ()
    seldom: bool = False  # whether other routines run many times for each run of this one


@dataclass(frozen=True)
class Routine:
    address: int
    constants: FloatArray  # to be passed as they are: the routine adds its own to the tape's
    work: int  # the floats of scratch that it needs
    patterns: Sequence[Pattern]  # for each output, the row and the column of each non-zero
    owner: object  # keeps the address valid
    plain: tuple[Tape, FloatArray]  # what it computes: a tape, and the constants that take the place of its own


@dataclass(frozen=True, eq=False)
class _Program:
    """What a request comes to, for any values of its tape's constants."""

    plain: Tape
    patterns: list[Pattern]

    @cached_property
    def tape(self) -> Tape:
        return with_runs_marked(_calling_scipy(self.plain))

    @cached_property
    def c(self) -> tuple[str, int]:
        return c_function(self.tape)

    @cached_property
    def _alike(self) -> list[list[int]]:
        return alike_steps(self.tape)

    @cached_property
    def is_regular(self) -> bool:
        """Whether its vector operations are so long that the interpreter beats compiled code."""
        return len(self.tape.steps) > _LONG_VECTOR * (len(self._alike) + 2)

    @cached_property
    def vectors(self) -> VectorProgram:
        return vector_program(self.tape, self._alike, require(_INTERPRETER).CODES)

    def constants(self, request: Request) -> FloatArray:
        return np.concatenate([request.tape.constants, self.tape.constants[len(request.tape.constants) :]])


_programs: dict[object, _Program] = {}
_programs_lock = threading.Lock()


def compile_routines(requests: Mapping[str, Request]) -> dict[str, Routine]:
    """Load the routines from the cache, compiling them first if they are not there."""
    programs = {name: _program(request) for name, request in requests.items()}
    longest = {
        name: min(_LONGEST_COMPILED, _LONGEST_SELDOM) if r.seldom else _LONGEST_COMPILED for name, r in requests.items()
    }
    short = list(
        dict.fromkeys(p for name, p in programs.items() if len(p.tape.steps) <= longest[name] and not p.is_regular)
    )
    try:
        library = load_library(c_file([program.c[0] for program in short])) if short else None
    except OSError as error:
        warnings.warn(f"{error}; using sparsegrid's own evaluator, which is slower", SolveWarning, stacklevel=2)
        library = None
    routines = {}
    for name, program in programs.items():
        constants = program.constants(requests[name])
        if library is not None and program in short:
            address = ctypes.cast(library[f"routine{short.index(program)}"], ctypes.c_void_p).value or 0
            routines[name] = Routine(
                address, constants, program.c[1], program.patterns, library, (program.plain, constants)
            )
        else:
            routines[name] = _interpreted(program, constants)
    return routines


def _program(request: Request) -> _Program:
    tape = request.tape
    key = (tape.structure, len(tape.constants), request.jacobians)
    with _programs_lock:
        if key not in _programs:
            if request.jacobians:
                tape, patterns = differentiate(tape, request.jacobians)
            else:
                patterns = [(np.arange(len(ids)), np.zeros(len(ids), dtype=np.int64)) for ids in tape.outputs.values()]
            if len(_programs) >= _REMEMBERED:
                del _programs[next(iter(_programs))]
            _programs[key] = _Program(tape, patterns)
        return _programs[key]


def _calling_scipy(tape: Tape) -> Tape:
    """Put "special" for each of SciPy's functions, with the function's address as its second operand."""
    names = sorted({op for op, _, _ in tape.steps if op in SPECIAL})
    shift = len(names)
    steps: list[Step] = [("constant", len(tape.constants) + i, 0) for i in range(shift)]
    for op, a, b in tape.steps:
        if op in SPECIAL:
            steps.append(("special", a + shift, names.index(op)))
        else:
            steps.append((op, a, b) if op in LEAVES else (op, a + shift, b + shift))
    outputs = {name: [step + shift for step in ids] for name, ids in tape.outputs.items()}
    constants = np.concatenate([tape.constants, _as_floats([_scipys_address(name) for name in names])])
    return replace(tape, outputs=outputs, steps=steps, constants=constants, origins=[])


@cache
def _scipys_address(name: str) -> int:
    """Of the version for doubles, among those that SciPy offers to Cython code."""
    describe = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for offered, capsule in import_module("scipy.special.cython_special").__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", offered) and describe(capsule).startswith(b"double (double, int"):
            return unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, describe(capsule))
    raise ImportError(f"this version of SciPy does not offer scipy.special.{name} to compiled code")


def _as_floats(addresses: list[int]) -> FloatArray:
    return np.array(addresses, dtype=np.uint64).view(np.float64)


def _interpreted(program: _Program, constants: FloatArray) -> Routine:
    """The interpreter finds its steps through an address, which goes before the constants."""
    code, work, chosen, integers = program.vectors
    passed = np.concatenate([_as_floats([code.ctypes.data]), np.append(constants, integers)[chosen]])
    address = require(_INTERPRETER).ENTRIES[len(program.tape.inputs)]
    return Routine(address, passed, work, program.patterns, code, (program.plain, constants))
