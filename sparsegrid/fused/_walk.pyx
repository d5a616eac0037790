"""Hand a trie to fused.h, and walk it at a batch of queries."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t

import numpy as np


cdef class Arena:
    """Keeps alive the memory behind C pointers."""

    def __cinit__(self):
        self.owned = []

    cdef void *hold(self, array, dtype) except NULL:
        cdef Py_buffer view
        array = np.ascontiguousarray(array, dtype=dtype)
        self.owned.append(array)
        PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
        cdef void *start = view.buf
        PyBuffer_Release(&view)
        return start

    cdef void *zeros(self, Py_ssize_t count, Py_ssize_t itemsize) except NULL:
        # The padding keeps two threads' scratch off one cache line.
        cdef unsigned char[::1] block = np.zeros(count * itemsize + 192, dtype=np.uint8)
        self.owned.append(block.base)
        return <void *> ((<size_t> &block[0] + 63) & ~(<size_t> 63))

    cdef double *floats(self, Py_ssize_t count) except NULL:
        return <double *> self.zeros(count, sizeof(double))

    cdef sg_trie trie(self, trie, surpluses) except *:
        """The padded `surpluses` are read in place."""
        cdef sg_trie to
        to.basis, to.degree, to.dimensions, to.width = trie.basis, trie.degree, len(trie.lower), surpluses.shape[1]
        to.varying_count = len(trie.varying)
        to.varying = <int32_t *> self.hold(trie.varying, np.int32)
        to.first_slot = <int32_t *> self.hold(trie.first_slot, np.int32)
        to.slot_dimension = <int32_t *> self.hold(trie.slot_dimension, np.int32)
        to.branches = <sg_branch *> self.hold(trie.branches, np.int32)
        to.edges = <sg_edge *> self.hold(trie.edges, np.int32)
        to.kept = <int32_t *> self.hold(trie.kept, np.int32)
        to.lower = <double *> self.hold(trie.lower, np.float64)
        to.span = <double *> self.hold(trie.span, np.float64)
        to.surpluses = <double *> self.hold(surpluses, np.float64)
        to.recurrence = <double *> self.hold(trie.recurrence, np.float64)
        to.centre = to.columns = NULL
        if len(trie.centre):
            to.centre = <double *> self.hold(trie.centre, np.float64)
            to.columns = <double *> self.hold(trie.columns, np.float64)
        return to

    cdef sg_walker walker(self, tries, int width) except *:
        """One thread's scratch, with room for any of the tries."""
        dimensions = len(tries[0].lower)
        slots = max([len(trie.slot_dimension) for trie in tries])
        capacity = max([len(trie.branches) for trie in tries]) + dimensions
        kept = max([trie.kept_count for trie in tries])
        depth = max([trie.depth for trie in tries]) + 1
        cdef sg_walker to
        to.at, to.root, to.root_growth = self.floats(dimensions), self.floats(dimensions), self.floats(dimensions)
        to.ratio, to.growth = self.floats(slots), self.floats(slots)
        to.side = <int32_t *> self.zeros(slots, sizeof(int32_t))
        to.capacity, to.cloud = capacity, 0
        to.queue = <int32_t *> self.zeros(2 * capacity, sizeof(int32_t))
        to.weights = self.floats(2 * capacity)
        to.rows = <const double **> self.zeros(2 * capacity, sizeof(double *))
        to.kept_in_cloud = <int64_t *> self.zeros(kept, sizeof(int64_t))
        to.sums, to.stack = self.floats(kept * width), self.floats(depth * width)
        to.position, to.first = self.floats(dimensions), self.floats(dimensions)
        to.coordinates, to.grid_slopes = self.floats(dimensions), self.floats(dimensions * width)
        to.grid_slope_row = <int32_t *> self.zeros(dimensions, sizeof(int32_t))
        return to


def walk(trie, surpluses, const double[:, ::1] queries, double[:, :, ::1] out, int threads):
    """`out` is (q, 1, width) for the values, or (q, 1 + d, width) for the values and then the slopes."""
    cdef Arena arena = Arena()
    cdef sg_trie held = arena.trie(trie, surpluses)
    cdef const int32_t *slope_row = <int32_t *> arena.hold(np.arange(queries.shape[1]), np.int32)
    cdef sg_walker *walkers = <sg_walker *> arena.zeros(threads, sizeof(sg_walker))
    cdef Py_ssize_t i
    for i in range(threads):
        walkers[i] = arena.walker([trie], held.width)
    for i in prange(queries.shape[0], nogil=True, num_threads=threads, schedule="static"):
        if out.shape[1] == 1:
            sg_fused_begin(&held, &walkers[threadid()], &queries[i, 0])
            sg_fused_value(&held, &walkers[threadid()], &queries[i, 0], &out[i, 0, 0])
        else:
            sg_fused_gradient(&held, &walkers[threadid()], &queries[i, 0], slope_row, &out[i, 0, 0], &out[i, 1, 0])
