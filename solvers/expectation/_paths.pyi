from collections.abc import Mapping, Sequence

from sparsegrid.fused.trie import Trie
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Routine

class Corrector: ...

class BeyondBox(Corrector):
    def __init__(self, inner: Corrector, near: FloatArray, far: FloatArray, logs: BoolArray) -> None: ...

class PolicyKernel:
    def __init__(
        self,
        space: StateSpace,
        routines: Mapping[str, Routine],
        tries: Sequence[Trie],
        surpluses: Sequence[FloatArray],
        corrector: Corrector | None,
        threads: int,
    ) -> None: ...

class PathKernel(PolicyKernel):
    def settle_lots(self, chances: Routine) -> None: ...
    def follow_all(
        self, markov: IntArray, shocks: FloatArray, first_period: int, states: FloatArray, outputs: FloatArray
    ) -> None: ...
