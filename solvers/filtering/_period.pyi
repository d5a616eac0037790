from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.expectation._paths import PolicyKernel

class PeriodKernel(PolicyKernel):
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
