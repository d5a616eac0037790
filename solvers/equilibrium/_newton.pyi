from collections.abc import Mapping

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.expectation._kernel import ExpectationKernel
from sparsegrid.solvers.tracing.compiler import Routine

class NewtonKernel:
    def __init__(self, expectation: ExpectationKernel, routines: Mapping[str, Routine]) -> None: ...
    def solve_all(
        self,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        rates: FloatArray,
        tol: float,
        expected: FloatArray | None = None,
    ) -> None: ...
    def residual_at(self, state: FloatArray, markov: int, x: FloatArray) -> FloatArray: ...
    def jacobian_at(self, state: FloatArray, markov: int, x: FloatArray) -> FloatArray: ...
