from typing import Any

from sparsegrid.solvers.arrays import FloatArray, IntArray

class IncompleteLU:
    def __init__(
        self,
        order: IntArray,
        lines: Any,
        hierarchizations: Any,
        dims: IntArray,
        coefficients: FloatArray,
        jumps: FloatArray,
        sizes: FloatArray,
        drop: float,
    ) -> None: ...
    def solve(self, right_side: FloatArray) -> FloatArray: ...
