from collections.abc import Mapping

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.expectation._kernel import ExpectationKernel
from sparsegrid.solvers.expectation._paths import Corrector
from sparsegrid.solvers.tracing.compiler import Routine

class NewtonKernel(Corrector):
    def __init__(self, expectation: ExpectationKernel, routines: Mapping[str, Routine]) -> None: ...
    def solve_all(self, states: FloatArray, markov: IntArray, x: FloatArray, rates: FloatArray, tol: float) -> None: ...
    def step_all(self, states: FloatArray, markov: IntArray, x: FloatArray, jacobians: FloatArray) -> None: ...
    def set_units(self, floors: FloatArray, magnitudes: FloatArray) -> None: ...
    def measure_all(
        self,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        expected: FloatArray,
        exact: bool,
        steps: FloatArray,
        jacobians: FloatArray | None = None,
    ) -> None: ...
    def residual_at(self, state: FloatArray, markov: int, x: FloatArray) -> FloatArray: ...
    def jacobian_at(self, state: FloatArray, markov: int, x: FloatArray) -> FloatArray: ...
