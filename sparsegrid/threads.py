"""How many threads the kernels use. No result depends on it."""

import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from sparsegrid.arrays import as_integer
from sparsegrid.compiled import require
from sparsegrid.limits import control_group_settings

_override: int | None = None
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


os.register_at_fork(after_in_child=_note_fork)


def thread_count() -> int:
    """The count from `use_threads`, else OMP_NUM_THREADS, else the cores that this process may use.

    It is 1 without OpenMP, and in a forked child, where GNU OpenMP would wait forever for its parent's threads.
    """
    if _forked or not _has_openmp():
        return 1
    if _override is not None:
        return _override
    requested = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(requested) if requested.isdecimal() and int(requested) > 0 else available_cores()


def available_cores() -> int:
    """The cores in this process's affinity mask, within its container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_quotas()])


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Set the number of threads within a `with` block. No result depends on it.

    Parameters
    ----------
    count : int or None
        The threads on which this process evaluates and fits. None changes nothing.

    Returns
    -------
    context manager
        On leaving it, the earlier count holds again.
    """
    global _override
    before = _override
    if count is not None:
        _override = as_integer(count, "threads", 1, 4096)
    try:
        yield
    finally:
        _override = before


def kernel_info() -> dict[str, Any]:
    """`vector_instructions` (a name), `openmp` (whether the build has it) and `threads`."""
    narrowest = {"x86_64": "SSE2", "aarch64": "NEON", "arm64": "NEON"}.get(platform.machine(), "none")
    name = {8: "AVX-512", 4: "AVX2"}.get(require("sparsegrid.kernels._evaluate").vector_width(), narrowest)
    return {"vector_instructions": name, "openmp": _has_openmp(), "threads": thread_count()}


@cache
def _has_openmp() -> bool:
    return bool(require("sparsegrid.kernels._evaluate").OPENMP)


@cache
def _quotas() -> list[int]:
    return [
        math.ceil(int(words[0]) / int(words[1])) for words in control_group_settings("cpu.max") if words[0] != "max"
    ]
