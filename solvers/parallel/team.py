"""The ranks that solve together. Every rank runs the same loop, and they meet in the methods of a Team."""

import signal
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.threads import thread_count

T = TypeVar("T")
Work = Callable[[slice], FloatArray]

_STOPPING = (signal.SIGINT, signal.SIGTERM)
_SHORTEST_PIECE, _LONGEST_PIECE = 1e-3, 0.25  # seconds
_FEWEST_BLOCKS, _LARGEST_BLOCK = 16, 128
FEWEST_ROWS = 16  # in a piece, for each thread: the kernels take so many in one matrix product
_BATCH = 512  # rows


class Interrupted(Exception):
    """Raised on every rank, once one of them has had SIGINT or SIGTERM."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class Team:
    """One process alone."""

    rank = node_rank = 0
    place = 0  # in the order of the shares, in which the ranks of a compute node follow each other
    size = 1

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

    def in_batches(self, count: int, width: int, work: Work) -> FloatArray:
        """As `sweep`, for quick work whose rounding may depend on the batch. The batches are the same for any team."""
        batches = -(-count // _BATCH)
        own = self.share(batches)
        part = np.zeros((own.stop - own.start, _BATCH, width))
        for batch, start in zip(part, range(own.start * _BATCH, count, _BATCH), strict=False):
            batch[: count - start] = work(slice(start, min(start + _BATCH, count)))
        return self.table(batches, part.reshape(len(part), _BATCH * width)).reshape(-1, width)[:count]

    def share(self, count: int) -> slice:
        """This rank's fixed part of `count` rows. It is made of whole blocks: see `block_rows`."""
        return slice(share_start(count, self.size, self.place), share_start(count, self.size, self.place + 1))

    def join(self, count: int, part: FloatArray) -> FloatArray:
        """The (count, width) array of every rank's `share`."""
        return part

    def table(self, count: int, part: FloatArray) -> FloatArray:
        """As `join`, but not to be written to, since the ranks of a compute node may have one copy between them."""
        return read_only(part)

    def largest(self, *numbers: int) -> list[int]:
        """Each number's maximum over the ranks."""
        return list(numbers)

    def maximum(self, numbers: ArrayLike) -> FloatArray:
        """Each number's maximum over the ranks. NaN counts as infinite."""
        return self._reduced(np.where(np.isnan(numbers), np.inf, np.asarray(numbers, dtype=np.float64)), "MAX")

    def extremes(self, part: FloatArray) -> FloatArray:
        """Two rows: the least and the greatest of each column, over the rows that all the ranks hold."""
        lowest, highest = self.maximum([-part.min(axis=0, initial=np.inf), part.max(axis=0, initial=-np.inf)])
        return np.array([-lowest, highest])

    def total(self, part: FloatArray, most: int) -> FloatArray:
        """The sum of the rows that all the ranks hold, of which there are at `most` so many. NaN if any is not finite.

        They are added as whole numbers, so the rounding does not depend on which rank holds which row.
        """
        sizes = self.maximum(np.abs(part).max(axis=0, initial=0))
        if not np.isfinite(sizes).all():
            return np.full(part.shape[1], np.nan)
        powers = 62 - most.bit_length() - np.frexp(sizes)[1]
        whole = np.rint(np.ldexp(part, powers)).astype(np.int64).sum(axis=0)
        return np.ldexp(self._reduced(whole, "SUM").astype(np.float64), -powers)

    def rows_where(self, count: int, mask: BoolArray) -> IntArray:
        """Which of `count` rows are marked, given the marks of this rank's `share`."""
        if not self.largest(int(mask.any()))[0]:
            return np.zeros(0, dtype=np.int64)
        return np.flatnonzero(self.join(count, mask[:, None].astype(np.float64)))

    def on_master(self, action: Callable[[], T]) -> T:
        """Run `action` on the master alone. Every rank gets its result, or its exception."""
        return action()

    def led(self, task: Callable[[Any], Any], action: Callable[[Callable[[list[Any]], list[Any]]], T]) -> T:
        """As `on_master`, but the others help. `action` gets a function that does the `task` for a list of items, of
        which each rank takes one at most.
        """
        return action(lambda items: list(map(task, items)))

    def first_said(self, text: str) -> str:
        """The text of the first rank that has any."""
        return text

    def cores_of_node(self, own: set[int]) -> list[set[int]]:
        """The cores that each of the team's ranks on this compute node may use."""
        return [own]

    def heed_signals(self, due: bool = False) -> bool:
        """Raise Interrupted if any rank was told to stop. True if any had another signal, or says that it is `due`."""
        number, self.signal = self.signal, 0
        stop, other = self.largest(number if number in _STOPPING else 0, int(due or number != 0))
        self._stop_on(stop)
        return bool(other)

    def _reduced(self, numbers: Any, operation: str) -> Any:
        return numbers

    def _stop_on(self, number: int) -> None:
        if number in _STOPPING:
            raise Interrupted(number)

    def _pieces(self, kind: object, start: int, stop: int, wanted: int) -> Iterator[slice]:
        """Cut the rows so that a signal or a request waits only briefly: into `wanted` rows, if their time allows."""
        fewest = FEWEST_ROWS * thread_count()
        while start < stop and self.signal not in _STOPPING:
            pace = self._paces.get(kind, 256.0)
            size = max(int(min(max(wanted, pace * _SHORTEST_PIECE), pace * _LONGEST_PIECE)), fewest)
            rows, began = slice(start, stop if start + size + fewest > stop else start + size), time.perf_counter()
            yield rows
            self._paces[kind] = (rows.stop - rows.start) / max(time.perf_counter() - began, 1e-6)
            start = rows.stop


def block_rows(count: int) -> int:
    """Blocks do not depend on the number of ranks, so neither does a sum that is taken a block at a time."""
    return min(max(count // _FEWEST_BLOCKS, 1), _LARGEST_BLOCK)


def share_start(count: int, ranks: int, place: Any) -> Any:
    """The first row of a share, or of each in an array of places."""
    block = block_rows(count)
    return np.minimum(-(-count // block) * place // ranks * block, count)


def aligned_empty(rows: int, width: int) -> FloatArray:
    """It starts on a cache line, as the kernels want their tables to."""
    array = np.empty(rows * width + 8)
    return array[-array.ctypes.data % 64 // 8 :][: rows * width].reshape(rows, width)


def read_only(array: FloatArray) -> FloatArray:
    view = array.view()
    view.flags.writeable = False
    return view
