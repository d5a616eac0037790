"""Hierarchize or dehierarchize arrays, each in all dimensions but one."""

from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t
from libc.string cimport memset

import numpy as np


cdef extern from "lanes.h" nogil:
    enum:
        WIDE "SG_WIDE"
    void sg_add_ancestors(double *work, const double *moves, const int *links, const double *weights, int64_t count)

LANES = WIDE


def sweep(
    double[:, :, ::1] arrays,
    const int64_t[::1] skipped,
    const int64_t[::1] starts,
    const int[:, ::1] links,
    const double[:, ::1] weights,
    bint hierarchize,
):
    """In place. `arrays` is (count, n, width), and array t leaves dimension `skipped[t]` alone.

    Dimension j has the links `starts[j]:starts[j + 1]`, coarsest first. A link is a point and the two ancestors from
    which it is interpolated, with their `weights`.
    """
    cdef Py_ssize_t t, j, step, e, c, width = arrays.shape[2]
    cdef double sign = -1.0 if hierarchize else 1.0, left_weight, right_weight
    cdef double *array
    cdef double *point
    cdef double *left
    cdef double *right
    with nogil:
        for t in range(arrays.shape[0]):
            array = &arrays[t, 0, 0]
            for j in range(starts.shape[0] - 1):
                if j == skipped[t]:
                    continue
                for step in range(starts[j + 1] - starts[j]):
                    e = starts[j + 1] - 1 - step if hierarchize else starts[j] + step
                    left_weight, right_weight = sign * weights[e, 0], sign * weights[e, 1]
                    if width == 1:
                        array[links[e, 0]] += left_weight * array[links[e, 1]] + right_weight * array[links[e, 2]]
                        continue
                    point = array + width * links[e, 0]
                    left, right = array + width * links[e, 1], array + width * links[e, 2]
                    for c in range(width):
                        point[c] += left_weight * left[c] + right_weight * right[c]


def weighted_sums(
    const int64_t[::1] ends,
    const int64_t[::1] targets,
    const int[::1] sources,
    const double[::1] entries,
    const double[:, :, ::1] moves,
    const int64_t[::1] starts,
    const int[:, ::1] links,
    const double[:, ::1] weights,
    const double[:, ::1] surpluses,
    const double[:, :, :, ::1] factors,
    int threads,
):
    """Multiply each of the m `surpluses` (m, n) by matrices, LANES at a time, and dehierarchize the products.

    Group g of the matrices has the entries `ends[g]:ends[g + 1]`, and a target is LANES times a row plus a lane.
    `moves` (groups, d, LANES) is 0 for a dimension that is left alone, and else 1. Gives each group's sum of the
    products times `factors` (m, groups, n, LANES), as (m, groups, n); and the very first product, (m, n).
    """
    cdef Py_ssize_t m = factors.shape[0], groups = factors.shape[1], n = factors.shape[2], task, c, g, e, i, j
    cdef double[:, :, ::1] sums = np.empty((m, groups, n))
    cdef double[:, ::1] first = np.empty((m, n)), scratch = np.empty((threads, (n + 1) * WIDE))
    cdef double *work
    for task in prange(m * groups, nogil=True, num_threads=threads, schedule="dynamic"):
        c, g, work = task // groups, task % groups, &scratch[threadid(), 0]
        work = work + (-<Py_ssize_t> work & 63) // 8  # on a line of the cache
        memset(work, 0, n * WIDE * sizeof(double))
        for e in range(ends[g], ends[g + 1]):
            work[targets[e]] += entries[e] * surpluses[c, sources[e]]
        for j in range(starts.shape[0] - 1):
            e = starts[j]
            sg_add_ancestors(work, &moves[g, j, 0], &links[e, 0], &weights[e, 0], starts[j + 1] - e)
        for i in range(n):
            sums[c, g, i] = dot(&factors[c, g, i, 0], work + i * WIDE)
        if g == 0:
            for i in range(n):
                first[c, i] = work[i * WIDE]
    return sums.base, first.base


cdef inline double dot(const double *a, const double *b) noexcept nogil:
    cdef double even = 0, odd = 0
    cdef int k
    for k in range(0, WIDE, 2):
        even += a[k] * b[k]
        odd += a[k + 1] * b[k + 1]
    return even + odd
