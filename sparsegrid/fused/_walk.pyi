from sparsegrid.arrays import FloatArray
from sparsegrid.fused.trie import Trie

def walk(trie: Trie, surpluses: FloatArray, queries: FloatArray, out: FloatArray, threads: int) -> None: ...
