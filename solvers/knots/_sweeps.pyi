from collections.abc import Sequence

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.knots._curves import Curves

class Sweeps:
    work: float
    lowest: float
    changes: list[float]
    def __init__(
        self,
        curves: Curves,
        separable: Sequence[bool],
        matrices: FloatArray,
        nodes: FloatArray,
        ranges: FloatArray,
        shares: FloatArray,
        settled: float,
    ) -> None: ...
    def backward(self, curves: Curves, start: Curves | None = None, after: Curves | None = None) -> bool: ...
    def settle(self, old: Curves, new: Curves, plain: int, tol: float) -> Curves | None: ...
    def growth(self, sweeps: int) -> float: ...
    def trials(self, curves: Curves, places: IntArray, states: FloatArray, moves: FloatArray) -> FloatArray: ...
