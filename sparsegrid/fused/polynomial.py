"""Evaluate the polynomial grids, Smolyak's and Leja's, at a batch of queries."""

import numpy as np

from sparsegrid.arrays import FloatArray
from sparsegrid.compiled import require
from sparsegrid.fused.trie import Trie, padded
from sparsegrid.threads import thread_count

_THREADED_FROM = 1 << 15  # terms


class PolynomialKernel:
    def __init__(self, trie: Trie, coefficients: FloatArray, upper: FloatArray) -> None:
        self._trie, self._table, self._outputs = trie, padded(coefficients), coefficients.shape[1]
        self._lower, self._upper = trie.lower, upper

    def evaluate(self, queries: FloatArray, clip: bool) -> FloatArray:
        return np.ascontiguousarray(self._expand(queries, clip, 1)[:, 0])

    def gradient(self, queries: FloatArray, clip: bool) -> FloatArray:
        slopes = self._expand(queries, clip, 1 + queries.shape[1])[:, 1:]
        if clip:
            slopes[(queries < self._lower) | (queries > self._upper)] = 0
        return np.ascontiguousarray(slopes.transpose(0, 2, 1))

    def _expand(self, queries: FloatArray, clip: bool, rows: int) -> FloatArray:
        out = np.empty((len(queries), rows, self._table.shape[1]))
        threads = thread_count() if len(queries) * len(self._table) >= _THREADED_FROM else 1
        queries = queries.clip(self._lower, self._upper) if clip else queries
        require("sparsegrid.fused._walk").expand(self._trie, self._table, queries, out, threads)
        return out[:, :, : self._outputs]
