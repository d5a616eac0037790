"""Memory that the ranks of a compute node share.

It is a mapped file without a name, not an MPI window: some of MPI's transports cannot make one, and a window must be
freed by all ranks at once, whereas a mapping lasts as long as any array that looks into it.
"""

import mmap
import os
import tempfile
import weakref
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.parallel.waiting import barrier, largest

FOLDER = "/dev/shm" if os.path.isdir("/dev/shm") else None  # in memory, where the system has such a folder


@dataclass
class _Block:
    memory: mmap.mmap
    lent: Any = None  # a weak reference to the array that was last made of it

    @property
    def in_use(self) -> bool:
        return self.lent is not None and self.lent() is not None


class NodeMemory:
    """Blocks are used again once no rank holds them, since fresh pages cost more than filling them does.

    All ranks of `comm` call each method together. `node` holds those on this compute node, and `firsts` the first of
    each. If one compute node cannot share, then from there on every rank counts as a compute node of its own.
    """

    def __init__(self, mpi: Any, comm: Any, node: Any) -> None:
        self._mpi, self._comm = mpi, comm
        self._blocks: list[_Block] = []
        self._group(node)

    def array(self, size: int) -> FloatArray:
        """`size` numbers, with any content, that start on a page."""
        needed = 8 * max(size, 1)
        in_use = largest(self._mpi, self._comm, [*(block.in_use for block in self._blocks), 0])
        free = [block for block, used in zip(self._blocks, in_use, strict=False) if not used]
        block = min((b for b in free if len(b.memory) >= needed), key=lambda b: len(b.memory), default=None)
        if block is None:
            self._blocks = [kept for kept, used in zip(self._blocks, in_use, strict=False) if used]
            block = _Block(self._allocate(needed))
            self._blocks.append(block)
        array = np.frombuffer(block.memory, np.float64, size)
        block.lent = weakref.ref(array)
        return array

    def free(self) -> None:
        self._blocks = []
        for comm in (self.node, self.firsts):
            if comm != self._mpi.COMM_NULL:
                comm.Free()

    def _group(self, node: Any) -> None:
        self.node, self.firsts = node, self._comm.Split(self._mpi.UNDEFINED if node.rank else 0)
        # The first rank of each compute node, and last the number of ranks. Only those first ranks need it.
        self.starts = [] if node.rank else [*self.firsts.allgather(self._comm.rank), self._comm.size]

    def _allocate(self, size: int) -> mmap.mmap:
        memory = _private(size) if self.node.size == 1 else self._shared(size)
        failed = largest(self._mpi, self._comm, [memory is None])[0]
        if memory is not None and not failed:
            return memory
        self.free()
        self._group(self._mpi.COMM_SELF.Dup())
        return _private(size)

    def _shared(self, size: int) -> mmap.mmap | None:
        name = memory = None
        with ExitStack() as removing:
            if self.node.rank == 0:
                with suppress(OSError):
                    file = removing.enter_context(tempfile.NamedTemporaryFile(prefix="sparsegrid-", dir=FOLDER))
                    file.truncate(size)
                    if hasattr(os, "posix_fallocate"):  # or else a full folder would crash whoever wrote first
                        os.posix_fallocate(file.fileno(), 0, size)
                    name = file.name
            barrier(self.node)
            if (name := self.node.bcast(name)) is not None:
                with suppress(OSError), open(name, "r+b") as opened:
                    memory = mmap.mmap(opened.fileno(), size)
            barrier(self.node)
        return memory


def _private(size: int) -> mmap.mmap:
    return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
