from collections.abc import Sequence

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.knots._curves import Curves
from sparsegrid.solvers.knots._linear import Linear

class Sweeps:
    linear: Linear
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
    def trials(self, curves: Curves, places: IntArray, states: FloatArray, moves: FloatArray) -> FloatArray: ...
    def is_concave(self, curves: Curves, places: IntArray, states: FloatArray, moves: FloatArray) -> bool: ...
