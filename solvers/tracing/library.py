"""Compile C into a shared library, and keep it in a cache under the digest of its text.

Loading a damaged library kills the process, so each has its checksum beside it, and is compiled again if they differ.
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
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

# Straight-line code gains nothing from -O2 but compile time. No -march: one cache may serve unlike compute nodes.
_FLAGS = ("-O1", "-fno-math-errno", "-ffp-contract=off", "-fPIC", "-shared", "-pipe")


def find_compiler() -> list[str] | None:
    """The C compiler's command: $CC if that is set, else the first of cc, gcc and clang."""
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC", "").strip() else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def cache_folder() -> Path:
    """Where compiled models are kept: $SPARSEGRID_CACHE, or else ~/.cache/sparsegrid."""
    if chosen := os.environ.get("SPARSEGRID_CACHE"):
        return Path(os.path.expanduser(chosen))
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sparsegrid")


def load_library(source: str) -> ctypes.CDLL:
    """From the cache, compiling first if need be. Raises OSError if there is no working compiler."""
    key = hashlib.sha256(f"{_platform()}{_FLAGS}{source}".encode()).hexdigest()[:32]
    cached = cache_folder().absolute() / f"{key}.so"
    if library := _open(cached):
        return library
    with _alone(cached.with_suffix(".lock")):
        return _open(cached) or _build(source, cached)  # another process may have been first


@cache
def _platform() -> tuple[str, ...]:
    return (sys.platform, platform.machine(), *platform.libc_ver())


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _open(path: Path) -> ctypes.CDLL | None:
    with suppress(OSError):  # not there yet, unreadable, or on a file system that runs no code
        if _checksum(path.read_bytes()) == path.with_suffix(".sha256").read_bytes():
            return ctypes.CDLL(str(path))
    return None


def _build(source: str, cached: Path) -> ctypes.CDLL:
    compiler = find_compiler()
    if compiler is None:
        raise OSError("no C compiler was found (install gcc or clang, or set CC)")
    with tempfile.TemporaryDirectory() as scratch:
        built = Path(scratch, cached.name)
        Path(scratch, "model.c").write_text(source, "utf-8")
        command = [*compiler, *_FLAGS, "model.c", "-o", built.name, "-lm"]
        run = subprocess.run(command, cwd=scratch, capture_output=True, text=True, errors="replace")
        if run.returncode or not built.exists():
            raise OSError(f"the C compiler {compiler[0]} failed ({' '.join(run.stderr.split())[:300]})")
        with suppress(OSError):  # a cache that is read-only or full costs only time
            content = built.read_bytes()
            _replace(cached, content)
            _replace(cached.with_suffix(".sha256"), _checksum(content))
        return _open(cached) or ctypes.CDLL(str(built))


def _replace(path: Path, content: bytes) -> None:
    """Nobody ever opens half a file, and a process that has loaded the old one keeps it."""
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        Path(scratch, "part").write_bytes(content)
        os.replace(Path(scratch, "part"), path)


@contextmanager
def _alone(lock: Path) -> Iterator[None]:
    """One process at a time. Where there are no locks, as on some clusters, each compiles for itself."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            import fcntl

            lock.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            fcntl.flock(stack.enter_context(lock.open("w")), fcntl.LOCK_EX)
        yield
