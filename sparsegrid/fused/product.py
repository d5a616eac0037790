"""A product of matrices in which no row's rounding depends on the other rows or on the threads, as it does in BLAS."""

import numpy as np

from sparsegrid.arrays import FloatArray
from sparsegrid.compiled import require
from sparsegrid.gpu.offload import offloaded_product
from sparsegrid.threads import thread_count

_THREADED_FROM = 1 << 20  # multiply-adds


def product(rows: FloatArray, matrix: FloatArray) -> FloatArray:
    """`rows` (..., k) times `matrix` (k, m), which must be finite. Zeros in the rows cost little."""
    if rows.shape[-1] != len(matrix):
        raise ValueError(f"rows of shape {rows.shape} do not fit a matrix of shape {matrix.shape}")
    flat, matrix = (np.ascontiguousarray(each, np.float64) for each in (rows.reshape(-1, len(matrix)), matrix))
    if (out := offloaded_product(flat, matrix)) is None:
        out = np.empty((len(flat), matrix.shape[1]))
        threads = thread_count() if len(flat) * matrix.size >= _THREADED_FROM else 1
        require("sparsegrid.fused._walk").multiply(flat, matrix, out, threads)
    return out.reshape(*rows.shape[:-1], matrix.shape[1])
