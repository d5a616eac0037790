"""Prepare a grid for evaluation once, and then bind any surpluses to it."""

import numpy as np

from sparsegrid.arrays import FloatArray, IntArray
from sparsegrid.kernels._evaluate import Evaluator, SectionEvaluator, Tree
from sparsegrid.threads import thread_count
from sparsegrid.tree.point_set import PointSet


class Evaluation:
    def __init__(self, points: PointSet, lower: FloatArray, upper: FloatArray, degree: int) -> None:
        completed, ranks = points.completed(tree_parents_only=True)  # the added points keep a surplus of 0
        self._tree = Tree(completed, lower, upper, degree)
        rows = self._tree.rows
        self._rows = rows if ranks is None else ranks if rows is None else rows[ranks]

    def bind(self, surpluses: FloatArray, max_width: int = 8) -> Evaluator:
        """`surpluses` is in rank order. Vectors are as wide as the processor and `max_width` allow."""
        return Evaluator(self._tree, surpluses, self._rows, max_width, thread_count)

    def bind_layers(self, surpluses: FloatArray, ranks: IntArray, starts: IntArray) -> SectionEvaluator:
        """Layer k is surpluses[starts[k]:starts[k + 1]], at the points of these `ranks`."""
        rows = ranks if self._rows is None else self._rows[ranks]
        return SectionEvaluator(self._tree, surpluses, rows.astype(np.int32), starts, thread_count)
