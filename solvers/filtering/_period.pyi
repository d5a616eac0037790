from collections.abc import Mapping, Sequence

from sparsegrid.fused.trie import Trie
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.expectation._paths import Corrector
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Routine

class PeriodKernel:
    def __init__(
        self,
        space: StateSpace,
        routines: Mapping[str, Routine],
        tries: Sequence[Trie],
        surpluses: Sequence[FloatArray],
        corrector: Corrector | None,
        threads: int,
    ) -> None: ...
    def advance(
        self,
        period: int,
        moving: bool,
        particles: FloatArray,
        markov: IntArray,
        shocks: FloatArray,
        outcomes: FloatArray,
    ) -> None: ...
    def propose(
        self,
        period: int,
        moving: bool,
        rows: FloatArray,
        aims: FloatArray,
        blind: float,
        particles: FloatArray,
        markov: IntArray,
        guesses: FloatArray,
        draws: FloatArray,
        shocks: FloatArray,
        outcomes: FloatArray,
        weights: FloatArray,
    ) -> None: ...
