"""Compile C into a shared library, and keep it in a cache under the digest of its text."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

from sparsegrid.cache import alone, cache_path, read_whole, store

# Straight-line code gains nothing from -O2 but compile time. No -march: one cache may serve unlike compute nodes.
_FLAGS = ("-O1", "-fno-math-errno", "-ffp-contract=off", "-fPIC", "-shared", "-pipe")


def find_compiler() -> list[str] | None:
    """The C compiler's command: $CC if that is set, else the first of cc, gcc and clang."""
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC", "").strip() else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def load_library(source: str) -> ctypes.CDLL:
    """From the cache, compiling first if need be. Raises OSError if there is no working compiler."""
    return _loaded(source, cache_path(f"{_platform()}{_FLAGS}{source}", ".so"))


@lru_cache(64)
def _loaded(source: str, cached: Path) -> ctypes.CDLL:
    if library := _open(cached):
        return library
    with alone(cached):
        return _open(cached) or _build(source, cached)  # another process may have been first


@cache
def _platform() -> tuple[str, ...]:
    return (sys.platform, platform.machine(), *platform.libc_ver())


def _open(path: Path) -> ctypes.CDLL | None:
    with suppress(OSError):  # on a file system that runs no code
        if read_whole(path):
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
        store(cached, built.read_bytes())
        return _open(cached) or ctypes.CDLL(str(built))
