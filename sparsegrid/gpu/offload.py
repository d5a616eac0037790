"""Hand large jobs to the GPU, wherever in a solve they arise, and take them back if it fails."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from sparsegrid.arrays import FloatArray
from sparsegrid.gpu.arrays import Array
from sparsegrid.gpu.device import Device, gpu, keeping_memory, wants_gpu
from sparsegrid.gpu.launch import GpuFailure
from sparsegrid.threads import thread_count

T = TypeVar("T")

WORK_OF_A_COPY = 32  # of one number, to the device or back, in multiply-adds
_of_the_solve: ContextVar[Device | None] = ContextVar("device", default=None)


@contextmanager
def solving_on(device: Device) -> Iterator[None]:
    """Inside, this thread's jobs go to that device. A ValueError says at once if it is missing."""
    wants_gpu(device, 0, 0)
    token = _of_the_solve.set(device)
    try:
        with nullcontext() if device == "cpu" else keeping_memory():
            yield
    finally:
        _of_the_solve.reset(token)


def is_offloading() -> bool:
    """Whether a solve is under way that may use the GPU."""
    return _of_the_solve.get() not in (None, "cpu")


def offloaded(
    job: Callable[[], T], queries: int, each: Callable[[], float], device: Device | None = None, least: float = 0
) -> T | None:
    """The job's result, with the GPU current; or None if the CPU is to do it. So a job must change nothing else.

    `each` query is so many multiply-adds. They must be at `least` so many, and under "auto" as many for each of the
    CPU's threads. There a failure only warns, and the rest of the solve is on the CPU.
    """
    solve = _of_the_solve.get()
    if device is None or (device == "auto" and solve):
        device = solve or "cpu"
    if device == "cpu" or (work := each()) < least * (thread_count() if device == "auto" else 1):
        return None
    if not wants_gpu(device, queries, work):
        return None
    try:
        with gpu().current():
            return job()
    except GpuFailure as failure:
        if device != "auto":
            raise
        if solve is not None:
            _of_the_solve.set("cpu")
        warnings.warn(f"{str(failure).rpartition(';')[0]}; the CPU does this work", RuntimeWarning, stacklevel=3)
        return None


def offloaded_product(rows: FloatArray, matrix: FloatArray) -> FloatArray | None:
    """Of two matrices, if that is far more work than their copies."""

    def job() -> FloatArray:
        out, there = np.empty((len(rows), matrix.shape[1])), Array.of(matrix)
        size = gpu().rows_that_fit(2 * sum(matrix.shape))
        for some in (slice(first, first + size) for first in range(0, len(rows), size)):
            Array.of(rows[some]).take().times(there).fetch(out[some])
        return out

    return offloaded(job, len(rows), lambda: matrix.size, least=WORK_OF_A_COPY * sum(matrix.shape))
