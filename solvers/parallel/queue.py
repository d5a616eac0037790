"""Hand out the chunks of a sweep on demand.

Chunks shrink towards the end of a sweep, so that all ranks finish together. A worker asks for its next chunk as it
starts the last piece of the present one, and its master answers between two pieces of its own.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import IntArray
from sparsegrid.solvers.parallel.waiting import wait_until

FINEST = 48  # the smallest chunk is this many times smaller than a rank's share
GROUP = 64  # the most ranks that one master serves; more would keep each other waiting for its answers


@lru_cache(maxsize=8)
def chunk_ends(count: int, ranks: int, threads: int = 1) -> IntArray:
    """0, and then where each chunk ends.

    They come in rounds of one chunk for each rank, and a round takes half of what is left (Hummel, Schonberg and
    Flynn 1992). A chunk has the same number of rows for each of a rank's `threads`. They wait for each other at its
    end, so each gets at least two rows if there are enough.
    """
    threads = max(min(threads, count // ranks), 1)
    fewest = 2 * threads if 1 < threads <= count // (4 * ranks) else threads
    sizes, left, smallest = [], count, max(count // (FINEST * ranks), fewest)
    while left > 0:
        sizes.append(max(left // (2 * ranks), smallest) // threads * threads)
        left -= ranks * sizes[-1]
    ends = np.cumsum([0, *np.repeat(sizes, ranks)], dtype=np.int64)
    return np.append(ends[ends < count], count)


def group_count(ranks: int) -> int:
    """Rank r is in group r modulo this, so that each group has chunks from all over the grid."""
    return -(-ranks // GROUP)


@lru_cache(maxsize=8)
def chunks_of_group(chunks: int, ranks: int, group: int) -> list[int]:
    """The chunks that a group shares out: one in each round for each of its ranks."""
    return np.flatnonzero(np.arange(chunks) % ranks % group_count(ranks) == group).tolist()


class Master:
    """Rank r starts with chunk r. A request is 1 for another chunk, or 0 to end the sweep early."""

    def __init__(self, mpi: Any, comm: Any, chunks: int) -> None:
        self._comm, self._chunks, self._status = comm, chunks, mpi.Status()
        self._first: int | None = 0 if chunks else None
        self._next, self._workers = comm.size, max(min(comm.size, chunks) - 1, 0)

    def take(self) -> int | None:
        if self._first is not None:
            chunk, self._first = self._first, None
            return chunk
        self._answer()
        if self._next < self._chunks:
            self._next += 1
            return self._next - 1
        wait_until(self._answer)
        return None

    def between_pieces(self, last: bool) -> None:
        self._answer()

    def abandon(self) -> None:
        self._next = self._chunks

    def _answer(self) -> bool:
        """True once every worker knows that nothing is left."""
        message = np.zeros(1, dtype=np.int64)
        # A probe may only start the progress that the next one reports.
        while self._workers and any(self._comm.Iprobe(status=self._status) for _ in range(2)):
            self._comm.Recv(message, self._status.source)
            if not message[0]:
                self.abandon()
            message[0], self._next = self._next, self._next + 1
            self._workers -= message[0] >= self._chunks
            self._comm.Send(message, self._status.source)
        return not self._workers


class Worker:
    def __init__(self, mpi: Any, comm: Any, chunks: int) -> None:
        self._mpi, self._comm, self._chunks = mpi, comm, chunks
        self._question, self._answer = np.ones(1, dtype=np.int64), np.array([comm.rank], dtype=np.int64)
        self._requests: list[Any] = []

    def take(self) -> int | None:
        wait_until(lambda: self._mpi.Request.Testall(self._requests))
        self._requests = []
        return int(self._answer[0]) if self._answer[0] < self._chunks else None

    def between_pieces(self, last: bool) -> None:
        if last:
            self._requests = [self._comm.Irecv(self._answer, 0), self._comm.Isend(self._question, 0)]

    def abandon(self) -> None:
        self._question[0] = 0
        self.between_pieces(last=True)
