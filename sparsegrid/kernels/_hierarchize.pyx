"""Write hierarchization down as a list of row operations, and run such lists. See hierarchization.py."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint8_t

from sparsegrid.tree._trie cimport Path, Trie, cell_of, sg_cell_bits, without_bits


cdef extern from "c/stencil.h" nogil:
    ctypedef struct Stencil:
        int32_t level, cell
        int32_t levels[4]
        double weights[4]
    int stencil_size(int degree, int level)
    void make_stencil(int basis, int degree, int level, int32_t cell, Stencil *stencil)

cdef extern from "c/operations.h" nogil:
    ctypedef struct Operation:
        int32_t target, source
        double weight
    void run_operations(const Operation *operations, Py_ssize_t count, int mode, double *work, Py_ssize_t stride,
                        Py_ssize_t columns)

cdef enum:
    REMEMBERED = 256  # stencils

cdef struct Ancestors:  # a subspace below the current one in one dimension
    int subspace
    int dropped_bits
    int64_t offset, start, count
    int64_t last  # the rank last found in it, where the next search starts
    bint full


cdef class Planner:
    """Plans for a set of points that holds all their ancestors."""

    cdef Trie trie
    cdef const int64_t[::1] offsets, starts, positions
    cdef int degree
    cdef Path path
    cdef Ancestors below[32]
    cdef Stencil stencils[REMEMBERED]

    def __cinit__(self, Trie trie, offsets, starts, positions, int degree):
        self.trie, self.offsets, self.starts, self.positions, self.degree = trie, offsets, starts, positions, degree

    cdef int look_down(self, int j) except -1:
        cdef int level, s
        cdef Ancestors *a
        for level in range(1, self.path.level[j]):
            a = &self.below[level]
            s = a.subspace = self.trie.moved(&self.path, j, self.path.dim[j], level, False)
            a.dropped_bits = self.path.shift[j] - self.path.shift[j + 1] - sg_cell_bits(self.trie.basis, level)
            a.offset, a.start, a.count = self.offsets[s], self.starts[s], self.starts[s + 1] - self.starts[s]
            a.full, a.last = a.count == self.offsets[s + 1] - a.offset, a.start
        return 0

    cdef inline const Stencil *stencil(self, int j, int64_t key) noexcept:
        cdef int level = self.path.level[j]
        cdef int32_t cell = cell_of(&self.path, j, key)
        cdef Stencil *stencil = &self.stencils[(cell + (1 << (level - 1))) & (REMEMBERED - 1)]
        if stencil.level != level or stencil.cell != cell:
            make_stencil(self.trie.basis, self.degree, level, cell, stencil)
        return stencil

    cdef inline int64_t ancestor(self, int j, int64_t key, int level) noexcept:
        """The rank of a point's ancestor."""
        cdef Ancestors *a = &self.below[level]
        key = without_bits(key, self.path.shift[j + 1], a.dropped_bits)
        if a.full:
            return a.start + key
        key += a.offset
        if self.positions[a.last] == key:
            return a.last
        if a.last + 1 < a.start + a.count and self.positions[a.last + 1] == key:
            a.last += 1
            return a.last
        cdef int64_t half, rank = a.start, count = a.count
        while count > 1:
            half = count >> 1
            rank += half * (self.positions[rank + half] <= key)
            count -= half
        a.last = rank
        return rank

    cdef int64_t[::1] count_operations(self, int dimensions, int extra):
        """For each dimension, how many operations it and those before it take."""
        cdef int64_t[::1] counts = np.zeros(dimensions, np.int64)
        cdef int s, j
        for s in range(self.trie.size):
            self.trie.spell(s, &self.path)
            for j in range(self.path.count):
                counts[self.path.dim[j]] += (self.starts[s + 1] - self.starts[s]) * (
                    stencil_size(self.degree, self.path.level[j]) + extra)
        for j in range(1, dimensions):
            counts[j] += counts[j - 1]
        return counts

    def sweep(self, int dimensions, allocate):
        """In place, one dimension after another, and within each the children before their ancestors."""
        cdef int64_t[::1] ends = self.count_operations(dimensions, 0)
        cdef int64_t[:, ::1] plan = allocate(ends[dimensions - 1])
        cdef Operation *o
        cdef const Stencil *stencil
        cdef int s, j, i, size
        cdef int64_t rank, key
        for s in range(1, self.trie.size):
            self.trie.spell(s, &self.path)
            for j in range(self.path.count):
                self.look_down(j)
                size = stencil_size(self.degree, self.path.level[j])
                o = <Operation *>&plan[0, 0] + ends[self.path.dim[j]]
                ends[self.path.dim[j]] -= size * (self.starts[s + 1] - self.starts[s])
                for rank in range(self.starts[s], self.starts[s + 1]):
                    key = self.positions[rank] - self.offsets[s]
                    stencil = self.stencil(j, key)
                    for i in reversed(range(size)):  # they run in the order of `staged`, and so round alike
                        o -= 1
                        o.target, o.source = rank, self.ancestor(j, key, stencil.levels[i])
                        o.weight = -stencil.weights[i]
        return plan.base

    def staged(self, int dimensions, allocate, const uint8_t[::1] present, const int64_t[::1] first_stage):
        """One subspace after another, keeping each point's every stage, from its row `first_stage[rank]` on."""
        cdef int64_t[:, ::1] plan = allocate(self.count_operations(dimensions, 1)[dimensions - 1])
        cdef Operation *o = <Operation *>&plan[0, 0]
        cdef const Stencil *stencil
        cdef int s, j, i, step
        cdef int32_t target
        cdef int64_t rank, key
        cdef bint forwards
        for s in range(1, self.trie.size):
            self.trie.spell(s, &self.path)
            for step in range(2 * self.path.count):  # up for the present points, then down for the others
                forwards = step < self.path.count
                j = step if forwards else 2 * self.path.count - 1 - step
                self.look_down(j)
                for rank in range(self.starts[s], self.starts[s + 1]):
                    if present[rank] != forwards:
                        continue
                    key = self.positions[rank] - self.offsets[s]
                    stencil = self.stencil(j, key)
                    target = first_stage[rank] + j + forwards
                    o.target, o.source, o.weight = target, target + (-1 if forwards else 1), 1
                    o += 1
                    for i in range(stencil_size(self.degree, self.path.level[j])):
                        o.target, o.source = target, first_stage[self.ancestor(j, key, stencil.levels[i])] + j
                        o.weight = -stencil.weights[i] if forwards else stencil.weights[i]
                        o += 1
        return plan.base


def run(const int64_t[:, ::1] plan, double[:, ::1] work, int mode, int threads):
    """Run a plan on every column of `work`. Each thread takes its own columns."""
    cdef Py_ssize_t columns = work.shape[1], share = ((columns + threads - 1) // threads + 7) // 8 * 8
    cdef Py_ssize_t part, parts = (columns + share - 1) // share
    cdef const Operation *operations = <const Operation *>&plan[0, 0]
    with nogil:
        if parts == 1:
            run_operations(operations, plan.shape[0], mode, &work[0, 0], columns, columns)
        else:
            for part in prange(parts, num_threads=parts):
                run_operations(operations, plan.shape[0], mode, &work[0, part * share], columns,
                               min(share, columns - part * share))
