from typing import Any

from sparsegrid.solvers.arrays import FloatArray, IntArray

def sum_groups(
    tree: Any,
    queries: FloatArray,
    weights: FloatArray,
    starts: IntArray,
    ends: IntArray,
    points: IntArray,
    sums: FloatArray,
) -> int: ...
