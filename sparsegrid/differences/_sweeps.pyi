from sparsegrid.arrays import FloatArray, IntArray

LANES: int

def sweep(
    arrays: FloatArray, skipped: IntArray, starts: IntArray, links: IntArray, weights: FloatArray, hierarchize: bool
) -> None: ...
def weighted_sums(
    ends: IntArray,
    targets: IntArray,
    sources: IntArray,
    entries: FloatArray,
    moves: FloatArray,
    starts: IntArray,
    links: IntArray,
    weights: FloatArray,
    surpluses: FloatArray,
    factors: FloatArray,
    threads: int,
) -> tuple[FloatArray, FloatArray]: ...
