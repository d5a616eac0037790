from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.knots.form import Form
from sparsegrid.solvers.specification.specification import Settings

class Curves:
    knots: FloatArray
    periods: int
    choices: int
    lines: int
    count: int
    stored: int
    is_bellman: bool
    is_endless: bool
    def __init__(
        self,
        form: Form,
        table: FloatArray,
        dates: FloatArray,
        axes: FloatArray,
        ends: IntArray,
        count: int,
        unit: float,
        top: float,
        settings: Settings,
    ) -> None: ...
    def adopt(self, knots: FloatArray) -> bool: ...
    def evaluate(self, states: FloatArray, pieces: IntArray) -> tuple[FloatArray, IntArray, IntArray]: ...
    def chances(self, following: FloatArray, weights: FloatArray) -> FloatArray: ...
    def follow(
        self, matrix: FloatArray, lots: FloatArray, shocks: FloatArray, markov: IntArray, states: FloatArray
    ) -> None: ...

class Reader:
    def __init__(self, curves: Curves, first: int) -> None: ...
