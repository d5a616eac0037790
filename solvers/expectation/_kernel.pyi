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
    markov_values: FloatArray
    def __init__(
        self,
        space: StateSpace,
        rule: tuple[FloatArray, FloatArray],
        routines: Mapping[str, Routine],
        moving: BoolArray,
        unknowns: int,
        outputs: int,
        threads: int,
    ) -> None: ...
    def set_tries(self, tries: Sequence[Trie], surpluses: Sequence[FloatArray], changed: bool) -> None: ...
    def expect_all(self, states: FloatArray, markov: IntArray, x: FloatArray, out: FloatArray) -> None: ...
    def fill_nodes(
        self, states: FloatArray, markov: IntArray, x: FloatArray, following: int, next_states: FloatArray
    ) -> None: ...
    def integrate(self, next_states: FloatArray, policy: FloatArray, following: int, out: FloatArray) -> None: ...
    def simulate(self, markov: IntArray, shocks: FloatArray, states: FloatArray, outputs: FloatArray) -> None: ...
