"""A team of MPI ranks.

Whoever solves a chunk sends its rows to the ranks whose fixed shares they are. A table of all shares then takes one
exchange among the compute nodes.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from sparsegrid.adaptive.ranks import for_large_objects
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.parallel.node_memory import NodeMemory
from sparsegrid.solvers.parallel.queue import FINEST, Master, Worker, chunk_ends, chunks_of_group, group_count
from sparsegrid.solvers.parallel.team import Team, Work, aligned_empty, read_only, share_start
from sparsegrid.solvers.parallel.waiting import barrier, largest, transfer, wait_until

T = TypeVar("T")

SHARED_FROM = 2**15  # numbers in a table; for fewer, a copy on each rank is quicker than meeting to share one
_SHORT = 2**10  # numbers that MPI sends in one piece


class MPITeam(Team):
    def __init__(self, mpi: Any, comm: Any) -> None:
        super().__init__()
        self._mpi, self.rank, self.size = mpi, comm.rank, comm.size
        self._last_call, request = comm.Idup()
        wait_until(request.Test)
        node = comm.Split_type(mpi.COMM_TYPE_SHARED)
        # Our own communicator, which the user's messages cannot reach, lists the ranks of a compute node together.
        self._comm = comm.Split(0, node.bcast(comm.rank))
        self.place, self.node_rank = self._comm.rank, node.rank
        self._group = self._comm.Split(self.place % group_count(self.size))
        self._memory = NodeMemory(mpi, self._comm, node)
        self.threads = 1  # the most that any rank has

    def sweep_share(self, count: int, width: int, work: Work, kind: object = None) -> FloatArray:
        ends = chunk_ends(count, self.size, self.threads)
        ours = chunks_of_group(len(ends) - 1, self.size, self.place % group_count(self.size))
        solvers = np.zeros(len(ends), dtype=np.int32)  # of each chunk; and last, a signal that cut the sweep short
        solved: dict[int, FloatArray] = {}
        short = count // (FINEST * self.size)
        queue = (Worker if self._group.rank else Master)(self._mpi, self._group, len(ours))
        while (taken := queue.take()) is not None:
            chunk = ours[taken]
            start, stop = ends[chunk : chunk + 2].tolist()
            solvers[chunk], solved[chunk], done = self.place, np.empty((stop - start, width)), start
            wanted = max(short, stop - start - short) if self._group.rank else short  # only a master has to answer
            for rows in self._pieces(kind or work.__code__, start, stop, wanted):
                queue.between_pieces(last=rows.stop == stop)
                solved[chunk][done - start : rows.stop - start] = work(rows)
                done = rows.stop
            if done < stop:
                solvers[-1] = self.signal
                queue.abandon()
        wait_until(self._comm.Iallreduce(self._mpi.IN_PLACE, solvers, self._mpi.MAX).Test)
        self._stop_on(int(solvers[-1]))
        return self._deliver(ends, solvers, solved, width)

    def join(self, count: int, part: FloatArray) -> FloatArray:
        whole = aligned_empty(count, part.shape[1])
        whole[self.share(count)] = part
        self._exchange(self._comm, whole, self._share_ends(count))
        return whole

    def table(self, count: int, part: FloatArray) -> FloatArray:
        if count * part.shape[1] < SHARED_FROM:
            return read_only(self.join(count, part))
        whole = self._memory.array(count * part.shape[1]).reshape(count, -1)
        node = self._memory.node
        whole[self.share(count)] = part
        barrier(node)
        if node.size < self.size:
            if node.rank == 0:
                self._exchange(self._memory.firsts, whole, self._share_ends(count)[self._memory.starts])
            barrier(node)
        return read_only(whole)

    def largest(self, *numbers: int) -> list[int]:
        return largest(self._mpi, self._comm, numbers)

    def on_master(self, action: Callable[[], T]) -> T:
        outcome: tuple[Any, Exception | None] = (None, None)
        if self.rank == 0:
            try:
                outcome = (action(), None)
            except Exception as error:
                outcome = (None, error)
        barrier(self._comm)
        sent = for_large_objects(self._comm).bcast(outcome)
        result, failure = sent if self.rank else outcome
        if failure is not None:
            raise failure
        return result

    def led(self, task: Callable[[Any], Any], action: Callable[[Callable[[list[Any]], list[Any]]], T]) -> T:
        def each(items: Any) -> Any:
            if (items := self.on_master(lambda: items)) is None:
                return None
            own = list(map(task, items[self.place : self.place + 1]))
            barrier(self._comm)
            return [found for part in self._comm.gather(own) or () for found in part]

        def leading() -> T:
            try:
                return action(each)
            finally:
                each(None)

        while self.rank and each(None) is not None:
            pass
        return self.on_master(leading)

    def first_said(self, text: str) -> str:
        from_end = self.largest(self.size - self.place if text else 0)[0]
        return self._comm.bcast(text, self.size - from_end) if from_end else ""

    def cores_of_node(self, own: set[int]) -> list[set[int]]:
        return self._memory.node.allgather(own)

    def all_have_failed(self, seconds: float) -> bool:
        """Wait for the others to call this too. If they do not, they are waiting for us elsewhere."""
        return wait_until(self._last_call.Ibarrier().Test, seconds)

    def close(self) -> None:
        barrier(self._comm)
        self.free()

    def free(self) -> None:
        self._memory.free()
        for comm in (self._group, self._last_call, self._comm):
            comm.Free()

    def _reduced(self, numbers: Any, operation: str) -> Any:
        wait_until(self._comm.Iallreduce(self._mpi.IN_PLACE, numbers, getattr(self._mpi, operation)).Test)
        return numbers

    def _share_ends(self, count: int) -> IntArray:
        return share_start(count, self.size, np.arange(self.size + 1))

    def _deliver(self, ends: IntArray, solvers: IntArray, solved: dict[int, FloatArray], width: int) -> FloatArray:
        """This rank's share of the rows. Both sides take the chunks in order, so their messages match."""
        shares, mine = self._share_ends(int(ends[-1])), self.share(int(ends[-1]))
        part = np.empty((mine.stop - mine.start, width))
        requests = [
            self._comm.Irecv(part[rows], solvers[chunk]) for chunk, rows in _overlaps(ends, mine.start, mine.stop)
        ]
        for chunk, results in solved.items():
            for place, rows in _overlaps(shares, ends[chunk], ends[chunk + 1]):
                requests.append(self._comm.Isend(results[rows], place))
        transfer(lambda: self._mpi.Request.Testall(requests))
        return part

    def _exchange(self, comm: Any, whole: FloatArray, ends: IntArray) -> None:
        """Each member of `comm` has filled in its rows of `whole`, and gets all the others."""
        if comm.size == 1 or not whole.size:
            return
        if is_long := whole.size > _SHORT:
            barrier(comm)
        row = self._mpi.DOUBLE.Create_contiguous(whole.shape[1]).Commit()  # before MPI 4, a count has only 31 bits
        request = comm.Iallgatherv(self._mpi.IN_PLACE, [whole, np.diff(ends).tolist(), row])
        (transfer if is_long else wait_until)(request.Test)
        row.Free()


def _overlaps(ends: IntArray, start: int, stop: int) -> list[tuple[int, slice]]:
    """Each range between two `ends` that meets start:stop, and their common rows, counted from `start`."""
    first, last = np.searchsorted(ends, [start + 1, stop]).tolist()
    cuts = (ends[first - 1 : last + 1].clip(start, stop) - start).tolist()
    pairs = enumerate(pairwise(cuts), first - 1)
    return [(index, slice(low, high)) for index, (low, high) in pairs if low < high]
