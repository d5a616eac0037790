"""`sparsegrid doctor`. It runs on a broken installation too, and says for each missing part how to get it."""

import platform
import shutil
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from importlib import import_module, metadata

from sparsegrid.compiled import MODULES, require

_LIBRARIES = (
    "numpy",
    "scipy",
    "casadi",
    "threadpoolctl",
    "lark",
    "charset_normalizer",
    "filelock",
    "json5",
    "tabulate",
)


def doctor(given: Namespace) -> int:
    """The status is 2 if a part is missing that is not optional."""
    parts: list[tuple[str, Callable[[], str], bool]] = [
        ("sparsegrid", lambda: f"{metadata.version('sparsegrid')}, Python {platform.python_version()}", True),
        ("libraries", lambda: ", ".join(map(_library, _LIBRARIES)), True),
        ("compiled parts", lambda: f"all {len([require(name) for name in MODULES])} load", True),
        ("vector instructions", lambda: _kernels()["vector_instructions"], True),
        ("OpenMP", _openmp, False),
        ("C compiler", _compiler, False),
        ("MPI", _mpi, False),
        ("Ipopt", _ipopt, False),
        ("GPU", _gpu, False),
        ("plots", lambda: _library("matplotlib"), False),
    ]
    status = 0
    for name, look, needed in parts:
        try:
            found = look()
        except (ValueError, ImportError, OSError, subprocess.SubprocessError) as error:
            found, status = (
                f"{'MISSING' if needed else 'not in use'}: {' '.join(str(error).split())}",
                status or 2 * needed,
            )
        print(f"{name:<20} {found}", flush=True)
    return status


def _library(name: str) -> str:
    try:
        return f"{name} {import_module(name).__version__}"
    except ImportError as error:
        raise ImportError(f"{name} cannot be imported ({error}); run `pip install {name}`") from None


def _kernels() -> dict[str, str]:
    from sparsegrid.threads import kernel_info

    return kernel_info()


def _openmp() -> str:
    if not _kernels()["openmp"]:
        raise ValueError("the build has no OpenMP, so each process has one thread; reinstall with CC=gcc")
    return f"{_kernels()['threads']} thread(s)"


def _compiler() -> str:
    from sparsegrid.solvers.tracing.compiler import cache_folder, find_compiler

    if (command := find_compiler()) is None:
        raise ValueError("none was found, so models run on a slower evaluator; install gcc or clang, or set CC")
    return f"{_first_line(*command, '--version')}; compiled models are kept in {cache_folder()}"


def _mpi() -> str:
    """MPI is not started: on a login node that may be forbidden."""
    from sparsegrid.solvers.parallel.launch import library_name, unstarted_mpi

    library = library_name(unstarted_mpi())
    if (launcher := shutil.which("mpiexec")) is None:
        return f"{library}; no mpiexec is on the PATH (pip's is beside {sys.executable})"
    about = subprocess.run([launcher, "--version"], capture_output=True, text=True, timeout=20).stdout
    if ("Open MPI" in library) != ("open-mpi.org" in about or "Open MPI" in about):
        raise ValueError(
            f"mpi4py uses {library}, but {launcher} is from another MPI; put the right one first on the PATH"
        )
    return f"{library}, launched by {launcher}"


def _ipopt() -> str:
    from sparsegrid.solvers.ipopt import describe_ipopt

    return describe_ipopt()


def _gpu() -> str:
    from sparsegrid.gpu.device import gpu

    return gpu().name


def _first_line(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, timeout=20, check=True).stdout.partition("\n")[0]
