from collections.abc import Mapping, Sequence

from sparsegrid.fused.trie import Trie
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Routine

class ExpectationKernel:
    states: int
    unknowns: int
    outputs: int
    expectations: int
    width: int
    threads: int
    period: float
    def __init__(
        self,
        space: StateSpace,
        routines: Mapping[str, Routine],
        moving: BoolArray,
        unknowns: int,
        outputs: int,
        threads: int,
    ) -> None: ...
    def set_rule(self, nodes: FloatArray, weights: FloatArray, centre: FloatArray) -> None: ...
    def set_tries(self, tries: Sequence[Trie], surpluses: Sequence[FloatArray], changed: bool) -> None: ...
    def expect_all(self, states: FloatArray, markov: IntArray, x: FloatArray, out: FloatArray) -> None: ...
    def count_upper_halves(self, states: FloatArray, markov: IntArray, x: FloatArray) -> IntArray: ...
    def list_nodes(
        self, states: FloatArray, markov: IntArray, x: FloatArray, following: int, positions: FloatArray
    ) -> None: ...
    def integrate(
        self, states: FloatArray, markov: IntArray, x: FloatArray, following: int, stored: FloatArray, out: FloatArray
    ) -> None: ...
