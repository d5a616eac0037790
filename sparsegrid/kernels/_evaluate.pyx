"""Lay a grid out for evaluation (layout.h), and run the evaluation kernels on it."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t

from sparsegrid.tree._trie cimport sg_cell_bits


cdef extern from "walk.h" nogil:
    enum:
        MAX_DEPTH, SG_OPENMP
    ctypedef struct Step:
        int32_t slot, start, links, skip
        uint8_t depth, above, split
    ctypedef struct Layout:
        const Step *steps
        const int32_t *links
        const int32_t *first_slot
        const int32_t *slot_dim
        const double *lower
        const double *upper
        int32_t step_count, dimensions, max_depth, basis, degree
    int sg_vector_width()
    size_t walk_scratch(const Layout *g, Py_ssize_t m)
    void walk(const Layout *g, const double *surpluses, Py_ssize_t m, const double *x, int clip, double *scratch,
              double *out)
    void walk_gradient(const Layout *g, const double *surpluses, Py_ssize_t m, const double *x, int clip,
                       double *scratch, double *out)

OPENMP = bool(SG_OPENMP)


def vector_width():
    return sg_vector_width()


cdef class Evaluator:
    cdef Layout layout
    cdef object kept

    def __cinit__(self, points, const double[::1] lower, const double[::1] upper, int degree):
        tree = points.subspaces
        cdef const int32_t[:, ::1] entries = tree.entries
        cdef const uint8_t[::1] depths = tree.active
        cdef const int64_t[::1] offsets = tree.offsets, starts = points.starts, positions = points.positions
        cdef int count = entries.shape[0], d = lower.shape[0], s, t, parent, basis = tree.basis
        cdef int32_t[::1] first_slot = np.zeros(d + 1, np.int32)
        for s in range(1, count):
            first_slot[entries[s, 1] + 1] = max(first_slot[entries[s, 1] + 1], entries[s, 2] - 1)
        cdef int32_t[::1] slot_dim = np.repeat(np.arange(d, dtype=np.int32), first_slot.base[1:])
        for s in range(d):
            first_slot[s + 1] += first_slot[s]
        cdef uint8_t[::1] memory = np.zeros(count * sizeof(Step), np.uint8)
        cdef Step *steps = <Step *>&memory[0]
        cdef int32_t[::1] parents = np.zeros(count, np.int32)
        cdef int32_t last[MAX_DEPTH]
        cdef int64_t size = 0, p, c, room
        last[0] = 0
        for s in range(1, count):
            steps[s].slot = first_slot[entries[s, 1]] + entries[s, 2] - 2
            steps[s].depth, steps[s].above = depths[s], depths[s] - (entries[s, 2] == 2)
            steps[s].split = sg_cell_bits(basis, entries[s, 2]) - sg_cell_bits(basis, entries[s, 2] - 1)
            steps[s].start, steps[s].skip, steps[s].links = starts[s], s + 1, -1
            parent = parents[s] = last[steps[s].above]
            last[depths[s]] = s
            room = (starts[parent + 1] - starts[parent]) << steps[s].split
            if starts[s + 1] - starts[s] < room:
                steps[s].links = size
                size += room
        cdef int32_t[::1] links = np.full(size, -1, np.int32)
        for s in range(count - 1, 0, -1):
            t = parents[s]
            steps[t].skip = max(steps[t].skip, steps[s].skip)
            if steps[s].links >= 0:
                p = starts[t]
                for c in range(starts[s], starts[s + 1]):
                    while positions[p] - offsets[t] < (positions[c] - offsets[s]) >> steps[s].split:
                        p += 1
                    links[steps[s].links + ((p - starts[t]) << steps[s].split)
                          + ((positions[c] - offsets[s]) & steps[s].split)] = c - starts[s]
        self.kept = memory, links, first_slot, slot_dim, lower, upper
        self.layout = Layout(steps, &links[0], &first_slot[0], &slot_dim[0], &lower[0], &upper[0], count, d,
                             tree.active.max(), basis, degree)

    def run(self, const double[:, ::1] surpluses, const double[:, ::1] x, bint clip, bint gradient, int threads):
        cdef Py_ssize_t i, m = surpluses.shape[1]
        cdef double[:, ::1] out = np.empty((x.shape[0], m * (x.shape[1] if gradient else 1)))
        cdef double[:, ::1] scratch = np.empty((threads, walk_scratch(&self.layout, m) + 8))
        for i in prange(x.shape[0], nogil=True, num_threads=threads, schedule="static"):
            if gradient:
                walk_gradient(&self.layout, &surpluses[0, 0], m, &x[i, 0], clip, &scratch[threadid(), 0], &out[i, 0])
            else:
                walk(&self.layout, &surpluses[0, 0], m, &x[i, 0], clip, &scratch[threadid(), 0], &out[i, 0])
        return out.base
