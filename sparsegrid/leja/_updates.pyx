"""Add multiples of rows to other rows, in a given order. Threads share out the columns, so none changes a result."""

from cython.parallel cimport prange
from libc.stdint cimport int64_t


cdef extern from * nogil:
    """
    #include "vector.h"

    SG_DISPATCH static void sg_update_rows(double *table, int64_t stride, int64_t columns, int64_t count,
                                           const int64_t *targets, const int64_t *sources, const double *factors) {
        for (int64_t i = 0; i < count; i++) {
            double *restrict target = table + targets[i] * stride;
            const double *restrict source = table + sources[i] * stride;
            for (int64_t k = 0; k < columns; k++) target[k] += factors[i] * source[k];
        }
    }
    """
    void sg_update_rows(
        double *table, int64_t stride, int64_t columns, int64_t count, const int64_t *targets, const int64_t *sources,
        const double *factors
    )


def update_rows(
    double[:, ::1] table, const int64_t[::1] targets, const int64_t[::1] sources, const double[::1] factors, int threads
):
    """For each i in turn, `table[targets[i]] += factors[i] * table[sources[i]]`. The two rows must differ."""
    cdef int64_t columns = table.shape[1], first
    cdef int64_t share = (columns + 8 * threads - 1) // (8 * threads) * 8
    cdef int parts = (columns + share - 1) // share if columns and targets.shape[0] else 0, part
    for part in prange(parts, nogil=True, num_threads=max(parts, 1), schedule="static"):
        first = part * share
        sg_update_rows(
            &table[0, first], columns, min(share, columns - first), targets.shape[0], &targets[0], &sources[0],
            &factors[0]
        )
