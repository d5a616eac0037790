from collections.abc import Mapping

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.tracing.compiler import Routine

class Kernel:
    def __init__(self, routines: Mapping[str, Routine], width: int, term_count: int, limited: bool) -> None: ...
    def evaluate(self, curves: FloatArray, states: FloatArray, markov: IntArray) -> FloatArray: ...
    def backward(
        self,
        tables: FloatArray,
        matrices: FloatArray,
        nodes: FloatArray,
        after: FloatArray,
        last: FloatArray,
        start: FloatArray,
        curves: FloatArray,
    ) -> bool: ...
    def forward(
        self,
        tables: FloatArray,
        matrices: FloatArray,
        nodes: FloatArray,
        curves: FloatArray,
        waits: bool,
        axis: FloatArray,
        masses: FloatArray,
    ) -> tuple[float, float]: ...
