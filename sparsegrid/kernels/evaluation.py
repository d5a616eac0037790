"""Bind a grid's layout to its surpluses."""

import numpy as np

from sparsegrid.arrays import FloatArray
from sparsegrid.kernels._evaluate import Evaluator
from sparsegrid.threads import thread_count
from sparsegrid.tree.point_set import PointSet


class Evaluation:
    def __init__(self, points: PointSet, lower: FloatArray, upper: FloatArray, degree: int) -> None:
        self.completed = points.with_ancestors()
        self.rows = None if len(self.completed) == len(points) else self.completed.find(points)
        self.evaluator = Evaluator(self.completed, lower, upper, degree)

    def bind(self, surpluses: FloatArray) -> "Bound":
        if self.rows is not None:
            packed = np.zeros((len(self.completed), surpluses.shape[1]))
            packed[self.rows] = surpluses
            surpluses = packed
        return Bound(self.evaluator, surpluses)


class Bound:
    def __init__(self, evaluator: Evaluator, surpluses: FloatArray) -> None:
        self.evaluator, self.surpluses = evaluator, surpluses

    def evaluate(self, queries: FloatArray, clip: bool) -> FloatArray:
        return self.evaluator.run(self.surpluses, queries, clip, False, thread_count() if len(queries) > 256 else 1)

    def gradient(self, queries: FloatArray, clip: bool) -> FloatArray:
        out = self.evaluator.run(self.surpluses, queries, clip, True, thread_count() if len(queries) > 256 else 1)
        return out.reshape(len(queries), self.surpluses.shape[1], queries.shape[1])
