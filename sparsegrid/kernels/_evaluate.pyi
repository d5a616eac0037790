from sparsegrid.arrays import FloatArray
from sparsegrid.tree.point_set import PointSet

OPENMP: bool

def vector_width() -> int: ...

class Evaluator:
    def __init__(self, points: PointSet, lower: FloatArray, upper: FloatArray, degree: int) -> None: ...
    def run(self, surpluses: FloatArray, x: FloatArray, clip: bool, gradient: bool, threads: int) -> FloatArray: ...
