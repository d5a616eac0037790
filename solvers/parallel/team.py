"""The ranks that solve together. Every rank runs the same loop, and they meet in the methods of a Team."""

import signal
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.threads import thread_count

T = TypeVar("T")
Work = Callable[[slice], FloatArray]

_STOPPING = (signal.SIGINT, signal.SIGTERM)
_SHORTEST_PIECE, _LONGEST_PIECE = 1e-3, 0.25  # seconds


class Interrupted(Exception):
    """Raised on every rank, once one of them has had SIGINT or SIGTERM."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class Team:
    """One process alone."""

    rank = node_rank = 0
    place = 0  # in the order of the shares, in which the ranks of a compute node follow each other
    size = node_size = 1

    def __init__(self) -> None:
        self.signal = 0  # the last that this rank has had, for those who catch them
        self._paces: dict[object, float] = {}  # rows a second, for each kind of work

    def sweep(self, count: int, width: int, work: Work, kind: object = None) -> FloatArray:
        """The (count, width) array whose rows `work` computes, a chunk at a time. Every rank gets all of it.

        A row must not depend on the chunk that it is in. Sweeps of one `kind` take about as long a row.
        """
        return self.join(count, self.sweep_share(count, width, work, kind))

    def sweep_share(self, count: int, width: int, work: Work, kind: object = None) -> FloatArray:
        """As `sweep`, but each rank gets only its `share` of the rows, whoever computed them."""
        results = np.empty((count, width))
        for rows in self._pieces(kind or work.__code__, 0, count, count):
            results[rows] = work(rows)
        self._stop_on(self.signal)
        return results

    def share(self, count: int) -> slice:
        """This rank's fixed part of `count` rows."""
        return slice(count * self.place // self.size, count * (self.place + 1) // self.size)

    def join(self, count: int, part: FloatArray) -> FloatArray:
        """The (count, width) array of every rank's `share`."""
        return part

    def table(self, count: int, part: FloatArray) -> FloatArray:
        """As `join`, but not to be written to, since the ranks of a compute node may have one copy between them."""
        return read_only(part)

    def largest(self, *numbers: int) -> list[int]:
        """Each number's maximum over the ranks."""
        return list(numbers)

    def on_master(self, action: Callable[[], T]) -> T:
        """Run `action` on the master alone. Every rank gets its result, or its exception."""
        return action()

    def node_array(self, size: int) -> FloatArray:
        """Memory that the ranks of a compute node share. It starts on a cache line. All ranks call this together."""
        return aligned(np.empty(size + 8))[:size]

    def node_barrier(self) -> None:
        """After this, the ranks of a compute node see what the others wrote."""

    def heed_signals(self, due: bool = False) -> bool:
        """Raise Interrupted if any rank was told to stop. True if any had another signal, or says that it is `due`."""
        number, self.signal = self.signal, 0
        stop, other = self.largest(number if number in _STOPPING else 0, int(due or number != 0))
        self._stop_on(stop)
        return bool(other)

    def _stop_on(self, number: int) -> None:
        if number in _STOPPING:
            raise Interrupted(number)

    def _pieces(self, kind: object, start: int, stop: int, wanted: int) -> Iterator[slice]:
        """Cut the rows so that a signal or a request waits only briefly: into `wanted` rows, if their time allows."""
        fewest = 4 * thread_count()
        while start < stop and self.signal not in _STOPPING:
            pace = self._paces.get(kind, 256.0)
            size = max(int(min(max(wanted, pace * _SHORTEST_PIECE), pace * _LONGEST_PIECE)), fewest)
            rows, began = slice(start, stop if start + size + fewest > stop else start + size), time.perf_counter()
            yield rows
            self._paces[kind] = (rows.stop - rows.start) / max(time.perf_counter() - began, 1e-6)
            start = rows.stop


def aligned(array: FloatArray) -> FloatArray:
    return array[-array.ctypes.data % 64 // 8 :]


def read_only(array: FloatArray) -> FloatArray:
    view = array.view()
    view.flags.writeable = False
    return view
