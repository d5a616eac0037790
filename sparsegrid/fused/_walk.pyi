from sparsegrid.arrays import FloatArray
from sparsegrid.fused.trie import Trie

def expand(trie: Trie, surpluses: FloatArray, queries: FloatArray, out: FloatArray, threads: int) -> None: ...
