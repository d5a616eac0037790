from sparsegrid.arrays import FloatArray, IntArray

def sweep(
    arrays: FloatArray, skipped: IntArray, starts: IntArray, links: IntArray, weights: FloatArray, hierarchize: bool
) -> None: ...
