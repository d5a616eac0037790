"""Wait for other ranks without holding a core, so that more ranks than cores still make progress."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

_EAGER = 2e-3  # seconds of waiting before the first sleep
_LONGEST_SLEEP = 0.01


def wait_until(done: Callable[[], bool], seconds: float = math.inf) -> bool:
    """Wait for ranks that may still be at work. False if the time ran out first."""
    began = time.perf_counter()
    while not done():
        waited = time.perf_counter() - began
        if waited > seconds:
            return False
        os.sched_yield() if waited < _EAGER else time.sleep(min(waited / 100, _LONGEST_SLEEP))
    return True


def transfer(done: Callable[[], bool]) -> None:
    """Wait for data among ranks that have all arrived. MPI moves a piece only when polled, so this never sleeps."""
    while not done():
        os.sched_yield()


def barrier(comm: Any) -> None:
    """Wait until all of `comm` have come here."""
    wait_until(comm.Ibarrier().Test)


def largest(mpi: Any, comm: Any, numbers: Any) -> list[int]:
    """Each number's maximum over `comm`."""
    buffer = np.array(numbers, dtype=np.int64)
    wait_until(comm.Iallreduce(mpi.IN_PLACE, buffer, mpi.MAX).Test)
    return buffer.tolist()
