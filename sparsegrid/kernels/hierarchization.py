"""Values to surpluses and back, as a list of row operations that is planned once for each grid.

Where every point has all its parents, one sweep in each dimension does it, in place.

Otherwise that sweep is wrong, since it needs values at the missing ancestors. But there the surplus is known: it is 0.
So keep every *stage* of each point, from its value, through its hierarchization in one more dimension at a time, to its
surplus. Visit ancestors first. A present point goes forwards from its value, and a missing one backwards from 0. That
is exact, and costs about as much as the sweep on the completed grid.
"""

from functools import cached_property

import numpy as np

from sparsegrid.arrays import FloatArray, IntArray
from sparsegrid.kernels import _hierarchize
from sparsegrid.limits import check_memory
from sparsegrid.threads import thread_count
from sparsegrid.tree.point_set import PointSet, running_total

FORWARD, INVERSE, TRANSPOSE = range(3)
STAGED_COLUMNS = 16  # outputs whose stages are kept at once
THREADED_FROM = 1 << 20  # multiply-adds


class Hierarchization:
    """All tables are (n, m), with rows in rank order. Each method may overwrite its argument."""

    def __init__(self, points: PointSet, dimensions: int, degree: int) -> None:
        self._dimensions, self._degree = dimensions, degree
        self._completed, self._present = points.completed()

    def surpluses(self, values: FloatArray) -> FloatArray:
        if self._present is None:
            return _run(self._sweep, values, FORWARD)
        plan, stages, first, last = self._staged
        return _run_padded(plan, values, FORWARD, stages, first, last)

    def values(self, surpluses: FloatArray) -> FloatArray:
        if self._present is None:
            return _run(self._sweep, surpluses, INVERSE)
        return _run_padded(self._sweep, surpluses, INVERSE, len(self._completed), self._present, self._present)

    def transposed(self, weights: FloatArray) -> FloatArray:
        """The weights on values that give the same sum as these weights on surpluses."""
        if self._present is None:
            return _run(self._sweep, weights, TRANSPOSE)
        plan, stages, first, last = self._staged
        return _run_padded(plan, weights, TRANSPOSE, stages, last, first)

    def _planner(self) -> _hierarchize.Planner:
        points, tree = self._completed, self._completed.subspaces
        return _hierarchize.Planner(tree.trie, tree.offsets, points.starts, points.positions, self._degree)

    def _allocate(self, operations: int) -> IntArray:
        check_memory(16 * operations, f"fitting {len(self._completed):,} points", "lower the level")
        return np.empty((operations, 2), np.int64)  # room for the kernel's struct: two rows and a weight

    @cached_property
    def _sweep(self) -> IntArray:
        return self._planner().sweep(self._dimensions, self._allocate)

    @cached_property
    def _staged(self) -> tuple[IntArray, int, IntArray, IntArray]:
        """The plan, the number of stages, and the first and last stage of each present point."""
        assert self._present is not None
        starts = running_total(self._completed.spread(self._completed.subspaces.active + 1))
        if starts[-1] >= 2**31:
            raise ValueError(f"with its ancestors the grid has {len(self._completed):,} points, too many to fit")
        present = np.zeros(len(self._completed), bool)
        present[self._present] = True
        plan = self._planner().staged(self._dimensions, self._allocate, present, starts)
        return plan, int(starts[-1]), starts[self._present], starts[self._present + 1] - 1


def _run(plan: IntArray, work: FloatArray, mode: int) -> FloatArray:
    _hierarchize.run(plan, work, mode, thread_count() if len(plan) * work.shape[1] >= THREADED_FROM else 1)
    return work


def _run_padded(plan: IntArray, table: FloatArray, mode: int, rows: int, into: IntArray, back: IntArray) -> FloatArray:
    """Run the plan on `rows` zeros that hold the table in the rows `into`, and return the rows `back`."""
    for start in range(0, table.shape[1], STAGED_COLUMNS):
        columns = table[:, start : start + STAGED_COLUMNS]
        work = np.zeros((rows, columns.shape[1]))
        work[into] = columns
        columns[:] = _run(plan, work, mode).take(back, axis=0)
    return table
