"""Find the rows of an array that agree in some columns, in one pass and without sorting."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t


def grouped(const double[:, ::1] table, const int32_t[::1] columns, Py_ssize_t largest):
    """The rows in order of their groups, and the places in that order where each group starts and the last one ends.

    Rows of a group agree bit for bit. It has `largest` rows at most, so two groups may agree too.
    """
    cdef Py_ssize_t count = table.shape[0], width = table.shape[1], i, k, found = 0
    cdef int64_t[::1] order = np.empty(count, np.int64)
    if count == 0:
        return order.base, np.zeros(1, np.int64)
    cdef int bits = int(2 * count).bit_length()
    cdef int32_t[::1] places = np.zeros(1 << bits, np.int32)  # one more than a group's number
    cdef int32_t[::1] groups = np.empty(count, np.int32)
    cdef int64_t[::1] firsts = np.empty(count, np.int64), ends = np.zeros(count + 1, np.int64)
    cdef const uint64_t *words = <const uint64_t *> &table[0, 0]
    cdef const uint64_t *row
    cdef uint64_t place, mask = (<uint64_t> 1 << bits) - 1
    with nogil:
        for i in range(count):
            row, place = words + i * width, 0
            for k in range(columns.shape[0]):
                place = (place ^ row[columns[k]] ^ (row[columns[k]] >> 32)) * 0x9E3779B97F4A7C15ULL
            place >>= 64 - bits
            while places[place] and not agree(row, words + firsts[places[place] - 1] * width, columns):
                place = (place + 1) & mask
            if not places[place] or ends[places[place]] == largest:
                firsts[found] = i
                found += 1
                places[place] = found
            groups[i] = places[place] - 1
            ends[places[place]] += 1
        for k in range(found):
            firsts[k] = ends[k]
            ends[k + 1] += ends[k]
        for i in range(count):
            order[firsts[groups[i]]] = i
            firsts[groups[i]] += 1
    return order.base, ends.base[: found + 1]


cdef inline bint agree(const uint64_t *a, const uint64_t *b, const int32_t[::1] columns) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(columns.shape[0]):
        if a[columns[k]] != b[columns[k]]:
            return False
    return True
