"""A team of MPI ranks. The master hands out chunks on demand, and solves chunks too.

Chunks shrink towards the end of a sweep, so that all ranks finish together. A worker asks for its next chunk as it
starts the last piece of the present one, and the master answers between two pieces of its own. Only buffers are sent.
Every wait backs off, so that more ranks than cores still make progress.
"""

import os
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.parallel.team import Team, Work, aligned

T = TypeVar("T")

_FINEST = 48  # the smallest chunk is this many times smaller than a rank's share
_MOST_CHUNKS = 8192  # unless the master could not answer so many requests
_EAGER = 2e-3  # seconds of waiting before the first sleep


@lru_cache(maxsize=4)
def chunk_ends(count: int, ranks: int) -> IntArray:
    """0, and then where each chunk ends. Each takes a third of a rank's share of what is left."""
    ends, smallest = [0], max(count // min(_FINEST * ranks, max(_MOST_CHUNKS, 2 * ranks)), 1)
    while ends[-1] < count:
        ends.append(min(ends[-1] + max((count - ends[-1]) // (3 * ranks), smallest), count))
    return np.array(ends)


def wait_until(done: Callable[[], bool], seconds: float = np.inf) -> bool:
    """False if the time ran out first."""
    began = time.perf_counter()
    while not done():
        waited = time.perf_counter() - began
        if waited > seconds:
            return False
        os.sched_yield() if waited < _EAGER else time.sleep(min(waited / 50, 0.01))
    return True


class MPITeam(Team):
    def __init__(self, mpi: Any, comm: Any) -> None:
        super().__init__()
        self._mpi, self._comm = mpi, self._duplicate(comm)  # so that the user's own messages cannot meet ours
        self._last_call = self._duplicate(comm)
        self._node = self._comm.Split_type(mpi.COMM_TYPE_SHARED)
        self.rank, self.size, self.node_rank, self.node_size = comm.rank, comm.size, self._node.rank, self._node.size
        self._window: Any = None
        self._shared = np.zeros(0)

    def sweep(self, count: int, width: int, work: Work, kind: object = None) -> FloatArray:
        ends = chunk_ends(count, self.size)
        owners = np.zeros(len(ends), dtype=np.int32)  # of each chunk; and last, a signal that cut the sweep short
        parts = [np.zeros((0, width))]
        queue = (_Worker if self.rank else _Master)(self._mpi, self._comm, len(ends) - 1)
        while (chunk := queue.take()) is not None:
            owners[chunk], done = self.rank, ends[chunk]
            for rows in self._pieces(
                kind or work.__code__, int(done), int(ends[chunk + 1]), count // (_FINEST * self.size)
            ):
                queue.between_pieces(last=rows.stop == ends[chunk + 1])
                parts.append(work(rows))
                done = rows.stop
            if done < ends[chunk + 1]:
                owners[-1] = self.signal
                queue.abandon()
        wait_until(self._comm.Iallreduce(self._mpi.IN_PLACE, owners, self._mpi.MAX).Test)
        self._stop_on(int(owners[-1]))
        row_owners = np.repeat(owners[:-1], np.diff(ends))
        results = np.empty((count, width))
        counts = np.bincount(row_owners, minlength=self.size)
        results[np.argsort(row_owners, kind="stable")] = self._gather(counts, np.concatenate(parts))
        return results

    def join(self, count: int, part: FloatArray) -> FloatArray:
        return self._gather(np.diff(count * np.arange(self.size + 1) // self.size), part)

    def largest(self, *numbers: int) -> list[int]:
        buffer = np.array(numbers, dtype=np.int64)
        wait_until(self._comm.Iallreduce(self._mpi.IN_PLACE, buffer, self._mpi.MAX).Test)
        return buffer.tolist()

    def on_master(self, action: Callable[[], T]) -> T:
        outcome: tuple[Any, Exception | None] = (None, None)
        if self.rank == 0:
            try:
                outcome = (action(), None)
            except Exception as error:
                outcome = (None, error)
        wait_until(self._comm.Ibarrier().Test)
        sent = self._comm.bcast(outcome)
        result, failure = sent if self.rank else outcome
        if failure is not None:
            raise failure
        return result

    def node_array(self, size: int) -> FloatArray:
        if self.node_size == 1:
            return super().node_array(size)
        if size > len(self._shared):
            self._free_window()
            self._window = self._mpi.Win.Allocate_shared(0 if self.node_rank else 8 * (size + 8), 8, comm=self._node)
            self._window.Lock_all(self._mpi.MODE_NOCHECK)
            self._shared = aligned(np.frombuffer(self._window.Shared_query(0)[0], np.float64, size + 8))[:size]
        self.node_barrier()  # nobody is still reading what is about to be overwritten
        return self._shared[:size]

    def node_barrier(self) -> None:
        if self._window is not None:
            self._window.Sync()
            wait_until(self._node.Ibarrier().Test)
            self._window.Sync()

    def cores_of_node(self, own: set[int]) -> list[set[int]]:
        return self._node.allgather(own)

    def all_have_failed(self, seconds: float) -> bool:
        """Wait for the others to call this too. If they do not, they are waiting for us elsewhere."""
        return wait_until(self._last_call.Ibarrier().Test, seconds)

    def close(self) -> None:
        wait_until(self._comm.Ibarrier().Test)
        self.free()

    def free(self) -> None:
        self._free_window()
        for comm in (self._node, self._last_call, self._comm):
            comm.Free()

    def _free_window(self) -> None:
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()
            self._window, self._shared = None, np.zeros(0)

    def _gather(self, counts: IntArray, part: FloatArray) -> FloatArray:
        whole, part = np.empty((counts.sum(), part.shape[1])), np.ascontiguousarray(part)
        wait_until(self._comm.Iallgatherv(part, [whole, (counts * part.shape[1]).tolist()]).Test)
        return whole

    @staticmethod
    def _duplicate(comm: Any) -> Any:
        duplicate, request = comm.Idup()
        wait_until(request.Test)
        return duplicate


class _Master:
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


class _Worker:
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
