"""The preconditioner of an implicit step: an incomplete LU factorization, with small entries dropped.

The matrix maps surpluses to the *surpluses* of the equations, and holds each term exactly along its own lines:
sum_t H_j diag(coefficients_t) L_t. With equations as values instead, the factors fill in almost completely.
Its rows are assembled one at a time, as they are eliminated. Unknown (point p, Markov state m) is number p * M + m.
"""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint64_t


cdef extern from *:
    int lowest_bit "__builtin_ctzll"(uint64_t) noexcept nogil


cdef struct Row:
    # A dense row, and which of its entries are in use: one bit for each, and one in `summary` for each word of those.
    double *entries
    uint64_t *words
    uint64_t *summary


cdef inline void add(Row *row, Py_ssize_t column, double value) noexcept nogil:
    row.entries[column] += value
    row.words[column >> 6] |= (<uint64_t>1) << (column & 63)
    row.summary[column >> 12] |= (<uint64_t>1) << ((column >> 6) & 63)


cdef class IncompleteLU:
    cdef const int[::1] order  # the points, in the order of elimination
    cdef Py_ssize_t width
    cdef int64_t[::1] starts  # row i has its part of L from starts[2 i], and of U from starts[2 i + 1]
    cdef int[::1] columns
    cdef double[::1] entries
    cdef double[::1] inverse_pivots

    def __init__(
        self,
        const int[::1] order,
        lines,
        hierarchizations,
        const int64_t[::1] dims,
        const double[:, :, ::1] coefficients,
        const double[:, :, ::1] jumps,
        const double[:, ::1] sizes,
        double drop,
    ):
        """`lines` stacks the CSR matrices L_t, and `hierarchizations` the H_j; term t has j = `dims[t]`.

        `coefficients` is (terms, n, M), and `jumps` (n, M, M) couples each point's Markov states. An entry of U is
        dropped below `drop` times the size of its column, `sizes` (n, M), and one of L below `drop`.
        """
        cdef const int[::1] line_starts = lines.indptr, line_columns = lines.indices
        cdef const int[::1] ancestor_starts = hierarchizations.indptr, ancestors = hierarchizations.indices
        cdef const double[::1] line_entries = lines.data, ancestor_weights = hierarchizations.data
        cdef Py_ssize_t n = order.shape[0], width = sizes.shape[1], count = n * width, used = 0
        cdef Py_ssize_t i, p, m, t, a, r, e, column, group, word
        cdef double weight, value, size
        cdef int[::1] ranks = np.argsort(order).astype(np.intc) * width
        cdef const double[::1] ranked_sizes = np.asarray(sizes)[order].ravel()
        cdef double[::1] dense = np.zeros(count)
        cdef uint64_t[::1] words = np.zeros(count // 64 + 1, np.uint64)
        cdef uint64_t[::1] summary = np.zeros(count // 4096 + 1, np.uint64)
        cdef Row row = Row(&dense[0], &words[0], &summary[0])
        cdef int64_t[::1] starts = np.zeros(2 * count + 1, np.int64)
        cdef int[::1] columns = np.empty(32 * count, np.intc)
        cdef double[::1] entries = np.empty(32 * count), inverse_pivots = np.empty(count)

        for i in range(count):
            if used + count > entries.shape[0]:
                columns, entries = np.resize(columns, 2 * len(columns)), np.resize(entries, 2 * len(entries))
            p, m = order[i // width], i % width
            for r in range(width):
                add(&row, ranks[p] + r, jumps[p, m, r])
            for t in range(dims.shape[0]):
                for a in range(ancestor_starts[dims[t] * n + p], ancestor_starts[dims[t] * n + p + 1]):
                    r = ancestors[a]
                    weight = ancestor_weights[a] * coefficients[t, r, m]
                    if weight != 0:
                        for e in range(line_starts[t * n + r], line_starts[t * n + r + 1]):
                            add(&row, ranks[line_columns[e]] + m, weight * line_entries[e])

            # Left to right. Elimination only ever adds entries further right.
            for group in range(summary.shape[0]):
                while summary[group]:
                    word = 64 * group + lowest_bit(summary[group])
                    while words[word]:
                        column = 64 * word + lowest_bit(words[word])
                        words[word] &= words[word] - 1
                        value, size = dense[column], ranked_sizes[column]
                        dense[column] = 0
                        if column == i:
                            inverse_pivots[i] = 1 / (value if fabs(value) > 1e-10 * size else size)
                            starts[2 * i + 1] = used
                            continue
                        if column < i:
                            value, size = value * inverse_pivots[column], 1
                        if fabs(value) > drop * size:
                            columns[used], entries[used] = <int>column, value
                            used += 1
                            if column < i:
                                for e in range(starts[2 * column + 1], starts[2 * column + 2]):
                                    add(&row, columns[e], -value * entries[e])
                    summary[group] &= ~((<uint64_t>1) << (word & 63))
            starts[2 * i + 2] = used

        self.order, self.width, self.starts = order, width, starts
        self.columns, self.entries, self.inverse_pivots = columns, entries, inverse_pivots

    def solve(self, const double[:, ::1] right_side):
        """Both it and the result are (n, M)."""
        result = np.empty((self.order.shape[0], self.width))
        cdef double[:, ::1] out = result
        cdef double[::1] x = np.empty(result.size)
        cdef const int64_t *starts = &self.starts[0]
        cdef const int *columns = &self.columns[0]
        cdef const double *entries = &self.entries[0]
        cdef Py_ssize_t rank, m, i, e
        cdef double total
        with nogil:
            for rank in range(self.order.shape[0]):
                for m in range(self.width):
                    i, total = rank * self.width + m, right_side[self.order[rank], m]
                    for e in range(starts[2 * i], starts[2 * i + 1]):
                        total -= entries[e] * x[columns[e]]
                    x[i] = total
            for rank in range(self.order.shape[0] - 1, -1, -1):
                for m in range(self.width - 1, -1, -1):
                    i = rank * self.width + m
                    total = x[i]
                    for e in range(starts[2 * i + 1], starts[2 * i + 2]):
                        total -= entries[e] * x[columns[e]]
                    x[i] = out[self.order[rank], m] = total * self.inverse_pivots[i]
        return result
