"""Share a function's calls among the ranks of an mpi4py communicator. None stands for one process alone."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsegrid.arrays import FloatArray
from sparsegrid.base import Function
from sparsegrid.grid import Grid


@contextmanager
def failing_together(comm: Any) -> Iterator[None]:
    """If the block raises on any rank, it raises on all, so that none is left waiting."""
    if comm is None:
        yield
        return
    if not hasattr(comm, "allgather"):
        raise ValueError(f"comm is {comm!r}; give an mpi4py communicator, such as MPI.COMM_WORLD")
    try:
        yield
    except BaseException as error:
        comm.allgather(f"{type(error).__name__}: {error}")
        raise
    for rank, failure in enumerate(comm.allgather(None)):
        if failure is not None:
            raise RuntimeError(f"approximate failed on rank {rank} with {failure}")


def sample_together(func: Function, grid: Grid | None, comm: Any) -> FloatArray | None:
    """The values at all the grid's points, on every rank. Neighbours cost alike, so the ranks take them in turn."""
    if comm is not None and len(set(comm.allgather(_fingerprint(grid)))) > 1:
        raise ValueError("the ranks want different points; give each the same arguments, and a repeatable criterion")
    if grid is None or comm is None:
        return None if grid is None else grid.sample(func)
    with failing_together(comm):
        mine = np.arange(len(grid)) % comm.size == comm.rank
        share = grid.subset(mine).sample(func) if mine.any() else None
    shares = comm.allgather(share)[: len(grid)]
    values = np.empty((len(grid), *shares[0].shape[1:]))
    for rank, part in enumerate(shares):
        if part.shape[1:] != values.shape[1:]:
            raise ValueError(
                f"the function gave each point shape {values.shape[1:]}, but on rank {rank} {part.shape[1:]}"
            )
        values[rank :: comm.size] = part
    return values


def _fingerprint(grid: Grid | None) -> tuple[int, ...]:
    arrays: list[Any] = [] if grid is None else [grid.lower, grid.upper, *grid.sparse_coordinates()]
    return tuple(map(zlib.crc32, arrays))
