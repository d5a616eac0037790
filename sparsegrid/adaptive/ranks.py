"""Share a function's calls among the ranks of an mpi4py communicator. None stands for one process alone."""

import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsegrid.arrays import FloatArray, IntArray
from sparsegrid.base import BaseGrid, Function


def for_large_objects(comm: Any) -> Any:
    """The same ranks, with no limit on an object's size. Before MPI 4, one plain pickle fails at 2 GiB."""
    if "mpi4py.MPI" not in sys.modules or not isinstance(comm, sys.modules["mpi4py.MPI"].Intracomm):
        return comm
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)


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


def sample_together(func: Function, grid: BaseGrid, rows: IntArray, comm: Any) -> FloatArray | None:
    """The values at these rows, if any, on every rank. Neighbours cost alike, so the ranks take them in turn."""
    if comm is not None and len(set(comm.allgather(_fingerprint(grid, rows)))) > 1:
        raise ValueError("the ranks want different points; give each the same arguments, and a repeatable criterion")
    if not len(rows) or comm is None:
        return grid.sample(func, rows=rows) if len(rows) else None
    with failing_together(comm):
        mine = rows[comm.rank :: comm.size]
        share = grid.sample(func, rows=mine) if len(mine) else None
    shares = for_large_objects(comm).allgather(share)[: len(rows)]
    values = np.empty((len(rows), *shares[0].shape[1:]))
    for rank, part in enumerate(shares):
        if part.shape[1:] != values.shape[1:]:
            raise ValueError(
                f"the function gave each point shape {values.shape[1:]}, but on rank {rank} {part.shape[1:]}"
            )
        values[rank :: comm.size] = part
    return values


def _fingerprint(grid: BaseGrid, rows: IntArray) -> tuple[int, ...]:
    arrays: list[Any] = [rows, *map(np.ascontiguousarray, grid.pack()[1].values())]
    return tuple(map(zlib.crc32, arrays))
