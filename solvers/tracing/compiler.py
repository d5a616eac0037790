"""Turn tapes into C routines with exact sparse derivatives, through CasADi, and keep them in a cache by content.

A routine has CasADi's C signature, `int f(const double **inputs, double **outputs, long long *, double *work, int)`.
Its inputs are the tape's, then the tape's constants. Its outputs are the tape's, or the non-zeros of the Jacobians.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import SolveWarning
from sparsegrid.solvers.tracing.tape import Tape

_POINTERS = ctypes.POINTER(ctypes.c_void_p)
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int, _POINTERS, _POINTERS, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int)
# Straight-line code gains nothing from -O2 but compile time. No -march: one cache may serve unlike compute nodes.
_FLAGS = ("-O1", "-fno-math-errno", "-ffp-contract=off", "-fPIC", "-shared")
_LONGEST_OPTIMIZED = 4_000_000  # characters of C; beyond this, -O1 takes minutes


@dataclass(frozen=True)
class Request:
    """A tape's outputs or, if `jacobians` lists (output, input) pairs, those Jacobians.

    (output, input, input) is the Hessian of a single number.
    """

    tape: Tape
    jacobians: tuple[tuple[str, ...], ...] = ()


@dataclass(frozen=True)
class Routine:
    address: int
    constants: FloatArray
    work: int  # the floats of scratch that it needs
    patterns: Sequence[tuple[IntArray, IntArray]]  # for each output, the row and the column of each non-zero
    owner: object  # keeps the address valid


def find_compiler() -> list[str] | None:
    """The C compiler's command: $CC if that is set, else the first of cc, gcc and clang."""
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC", "").strip() else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def cache_folder() -> Path:
    if chosen := os.environ.get("SPARSEGRID_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sparsegrid")


def compile_routines(requests: Mapping[str, Request]) -> dict[str, Routine]:
    """Load the routines from the cache, compiling them first if they are not there."""
    content = [(name, request.tape.structure, request.jacobians) for name, request in requests.items()]
    key = hashlib.sha256(repr((content, _recipe())).encode()).hexdigest()[:32]
    library = _open(cache_folder() / f"{key}.so")
    if library is None:
        try:
            library = _build(key, requests)
        except OSError as error:
            warnings.warn(f"{error}; using CasADi's own evaluator, which is much slower", SolveWarning, stacklevel=2)
            return {name: _interpreted(name, request) for name, request in requests.items()}
    return {name: _compiled(library, name, request) for name, request in requests.items()}


@cache
def _recipe() -> tuple[str, ...]:
    """Whatever besides the tapes decides the machine code."""
    sources = (
        Path(__file__).with_name(name).read_text("utf-8") for name in ("compiler.py", "operations.py", "tape.py")
    )
    return (sys.platform, platform.machine(), *platform.libc_ver(), *sources)


def _open(path: Path) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(path.absolute()))
    except OSError:  # not there yet, or damaged
        return None


def _build(key: str, requests: Mapping[str, Request]) -> ctypes.CDLL:
    compiler = find_compiler()
    if compiler is None:
        raise OSError("no C compiler was found (install gcc or clang, or set CC)")
    with _locked_folder(key) as folder:
        target = folder / f"{key}.so"
        if library := _open(target):  # another process was first
            return library
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            source = _source(requests)
            Path(scratch, "model.c").write_text(source)
            flags = [*_FLAGS, *(["-O0"] if len(source) > _LONGEST_OPTIMIZED else [])]
            command = [*compiler, *flags, "model.c", "-o", "model.so", "-lm"]
            run = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
            if run.returncode:
                raise OSError(f"the C compiler {compiler[0]} failed ({' '.join(run.stderr.split())[:300]})")
            os.replace(Path(scratch, "model.so"), target)  # atomic: nobody ever opens half a library
        return ctypes.CDLL(str(target.absolute()))


@contextmanager
def _locked_folder(key: str) -> Iterator[Path]:
    """The cache, with one process at a time in it for each key; a temporary folder if the cache is read-only."""
    import fcntl

    try:
        cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = (cache_folder() / f"{key}.lock").open("w")
    except OSError:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
        return
    with lock:
        with suppress(OSError):  # some cluster file systems have no locks; then each process compiles for itself
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield cache_folder()


def _function(name: str, request: Request) -> Any:
    import casadi

    inputs, outputs = request.tape.symbolic(casadi)
    # Forward mode only: in reverse mode, the NaN of a branch that np.where did not choose reaches the result.
    results = [
        reduce(lambda f, name: casadi.jacobian(casadi.vec(f), inputs[name], {"allow_reverse": False}), by, outputs[of])
        for of, *by in request.jacobians
    ]
    results = results or [casadi.densify(output) for output in outputs.values()]
    return casadi.Function(name, list(inputs.values()), results, {"cse": True})


def _source(requests: Mapping[str, Request]) -> str:
    import casadi

    generator = casadi.CodeGenerator("model.c", {"verbose": False})
    for name, request in requests.items():
        generator.add(_function(name, request))
    return generator.dump()


def _compiled(library: ctypes.CDLL, name: str, request: Request) -> Routine:
    sizes = [ctypes.c_longlong() for _ in range(4)]
    library[f"{name}_work"](*map(ctypes.byref, sizes))
    sparsity = library[f"{name}_sparsity_out"]
    sparsity.argtypes, sparsity.restype = [ctypes.c_longlong], ctypes.POINTER(ctypes.c_longlong)
    patterns = [_pattern(sparsity(i)) for i in range(len(request.jacobians or request.tape.outputs))]
    address = ctypes.cast(library[name], ctypes.c_void_p).value or 0
    return Routine(address, request.tape.constants, sizes[3].value, patterns, library)


def _pattern(packed: Any) -> tuple[IntArray, IntArray]:
    """Read CasADi's compressed columns: the shape, then 1 if it is dense, else the column offsets and the rows."""
    rows, columns = packed[0], packed[1]
    if packed[2] == 1:
        return np.tile(np.arange(rows), columns), np.repeat(np.arange(columns), rows)
    offsets = np.array(packed[2 : 3 + columns], dtype=np.int64)
    found = np.array(packed[3 + columns : 3 + columns + int(offsets[-1])], dtype=np.int64)
    return found, np.repeat(np.arange(columns), np.diff(offsets))


def _interpreted(name: str, request: Request) -> Routine:
    function = _function(name, request)
    buffer, evaluate = function.buffer()
    inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
    outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
    binders: list[tuple[Callable[..., None], list[FloatArray]]] = [(buffer.set_arg, inputs), (buffer.set_res, outputs)]
    for bind, arrays in binders:
        for index, array in enumerate(arrays):
            bind(index, array.data)
    lock = threading.Lock()

    def call(sources: Any, targets: Any, *_: Any) -> int:
        with lock:
            for index, array in enumerate(inputs):
                ctypes.memmove(array.ctypes.data, sources[index], array.nbytes)
            evaluate()
            for index, array in enumerate(outputs):
                ctypes.memmove(targets[index], array.ctypes.data, array.nbytes)
        return 0

    callback = _SIGNATURE(call)
    triplets = (function.sparsity_out(i).get_triplet() for i in range(len(outputs)))
    patterns = [(np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64)) for rows, columns in triplets]
    address = ctypes.cast(callback, ctypes.c_void_p).value or 0
    return Routine(address, request.tape.constants, 0, patterns, (callback, function, buffer))
