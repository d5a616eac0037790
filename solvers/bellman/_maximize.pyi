from collections.abc import Mapping

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.expectation._kernel import ExpectationKernel
from sparsegrid.solvers.tracing.compiler import Routine

class Maximizer:
    n: int
    def __init__(
        self, expectation: ExpectationKernel, routines: Mapping[str, Routine], equal: BoolArray, units: FloatArray
    ) -> None: ...
    def solve_all(
        self,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        accuracy: float,
        least_stakes: float,
        added_slopes: FloatArray,
    ) -> FloatArray: ...
    def first_order(
        self, state: FloatArray, markov: int, x: FloatArray
    ) -> tuple[float, FloatArray, FloatArray, FloatArray]: ...
    def curvature_at(self, state: FloatArray, markov: int, x: FloatArray, multipliers: FloatArray) -> FloatArray: ...
    def measure(self, states: FloatArray, markov: IntArray, x: FloatArray) -> tuple[FloatArray, FloatArray]: ...
