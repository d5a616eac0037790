from collections.abc import Callable

from sparsegrid.arrays import FloatArray, IntArray
from sparsegrid.tree.point_set import PointSet

OPENMP: bool

def vector_width() -> int: ...

class Tree:
    rows: IntArray | None
    def __init__(self, points: PointSet, lower: FloatArray, upper: FloatArray, degree: int) -> None: ...

class Evaluator:
    def __init__(
        self, tree: Tree, surpluses: FloatArray, rows: IntArray | None, width: int, thread_count: Callable[[], int]
    ) -> None: ...
    def evaluate(self, queries: FloatArray, clip: bool) -> FloatArray: ...
    def gradient(self, queries: FloatArray, clip: bool) -> FloatArray: ...
    def evaluate_one(self, x: object, scalar: bool) -> FloatArray | None: ...

class SectionEvaluator:
    def __init__(
        self, tree: Tree, surpluses: FloatArray, rows: IntArray, starts: IntArray, thread_count: Callable[[], int]
    ) -> None: ...
    def evaluate(
        self,
        queries: FloatArray,
        along: IntArray,
        order: IntArray,
        bounds: IntArray,
        weights: FloatArray,
        clip: bool,
        out: FloatArray,
    ) -> None: ...
