"""Hand a trie to fused.h, and evaluate it at a batch of queries."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy, memset

import numpy as np


cdef extern from "fused/fused.h" nogil:
    void sg_rows_times(
        int count, int64_t depth, int64_t width, const double *rows, const double *shift, const double *matrix,
        double *out
    )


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
        memset(&to, 0, sizeof(to))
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
        to.is_varying = <int32_t *> self.hold(trie.is_varying, np.int32)
        if (frame := trie.frame) is not None:
            to.frame.centre = <double *> self.hold(frame.centre, np.float64)
            to.frame.matrix = <double *> self.hold(frame.matrix, np.float64)
            to.frame.columns = <double *> self.hold(frame.columns, np.float64)
            to.frame.axes = <double *> self.hold(frame.axes, np.float64)
            to.frame.tolerance = <double *> self.hold(frame.tolerance, np.float64)
            to.frame.negligible = <double *> self.hold(frame.negligible, np.float64)
        if (terms := trie.expansion) is not None:
            to.expansion.factors, to.expansion.cofactor_count = len(terms.order), len(terms.cofactors)
            to.expansion.shared_factors, to.expansion.constant_row = terms.shared_factors, terms.constant_row
            to.expansion.first_factor = <int32_t *> self.hold(terms.first_factor, np.int32)
            to.expansion.order = <int32_t *> self.hold(terms.order, np.int32)
            to.expansion.bounds = <int32_t *> self.hold(terms.bounds, np.int32)
            to.expansion.entries = <sg_entry *> self.hold(terms.entries, np.int32)
            to.expansion.cofactors = <sg_cofactor *> self.hold(terms.cofactors, np.int32)
        return to

    cdef sg_walker walker(self, tries, int width) except *:
        """One thread's scratch, with room for any of the tries."""
        dimensions = len(tries[0].lower)
        slots = max([len(trie.slot_dimension) for trie in tries])
        factors = max([len(trie.expansion.order) if trie.expansion else 0 for trie in tries])
        capacity = max([len(trie.branches) for trie in tries]) + dimensions + factors + SG_AHEAD
        kept = max([trie.kept_count for trie in tries])
        depth = max([trie.depth for trie in tries]) + 1
        cdef sg_walker to
        memset(&to, 0, sizeof(to))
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
        to.coordinates, to.grid_slopes = self.floats(dimensions), self.floats(dimensions * width + 8)
        to.grid_slope_row = <int32_t *> self.hold(np.arange(dimensions), np.int32)
        to.turned, to.hints = self.floats(8 * (width + 8)), <int32_t *> self.zeros(SG_HINTS, sizeof(int32_t))
        return to

    cdef sg_block block(self, tries, int width, int lanes, int wanted) except *:
        """One thread's room for expansions about `lanes` positions, up to `wanted`, with any of the tries."""
        sizes = [trie.expansion.sizes for trie in tries if trie.expansion]
        factors, cofactors, entries = np.max([(0, 0, 0), *sizes], axis=0)
        dimensions = len(tries[0].lower)
        cdef sg_block to
        to.lanes, to.stride = (lanes + 7) // 8 * 8 if lanes > 1 else 1, (width + 7) // 8 * 8
        rows = <Py_ssize_t> to.lanes * to.stride
        to.positions, to.coordinates = self.floats(to.lanes * dimensions), self.floats(to.lanes * dimensions)
        to.values, to.slopes = self.floats(factors * to.lanes), self.floats(factors * to.lanes)
        to.weights, to.live = self.floats(cofactors * to.lanes), <uint8_t *> self.zeros(cofactors, 1)
        to.entries = <sg_entry *> self.zeros(entries + 1 + SG_AHEAD, sizeof(sg_entry))
        to.sums = self.floats(factors * rows if wanted else 0)
        to.own_sums = self.floats(factors * rows if wanted else 0)
        to.totals, to.shared_totals = self.floats(rows), self.floats(rows)
        return to


def multiply(const double[:, ::1] rows, const double[:, ::1] matrix, double[:, ::1] out, int threads):
    cdef Py_ssize_t block, i, count = rows.shape[0], depth = matrix.shape[0], width = matrix.shape[1]
    for block in prange((count + 7) // 8, nogil=True, num_threads=threads, schedule="static"):
        i = 8 * block
        sg_rows_times(min(8, count - i), depth, width, &rows[i, 0], NULL, &matrix[0, 0], &out[i, 0])


def expand(trie, surpluses, const double[:, ::1] queries, double[:, :, ::1] out, int threads):
    """`out` is (q, 1, width) for the values, or (q, 1 + d, width) for the values and then the slopes."""
    cdef Arena arena = Arena()
    cdef sg_trie held = arena.trie(trie, surpluses)
    cdef int wanted = SG_VALUES if out.shape[1] == 1 else SG_SLOPES, lanes = max(min(queries.shape[0], LANES), 1)
    cdef sg_walker *walkers = <sg_walker *> arena.zeros(threads, sizeof(sg_walker))
    cdef sg_block *blocks = <sg_block *> arena.zeros(threads, sizeof(sg_block))
    cdef Py_ssize_t i
    for i in range(threads):
        blocks[i] = arena.block([trie], held.width, lanes, wanted)
        if wanted:
            walkers[i] = arena.walker([trie], held.width)
    for i in prange((queries.shape[0] + lanes - 1) // lanes, nogil=True, num_threads=threads, schedule="static"):
        expand_block(
            &held, &walkers[threadid()], &blocks[threadid()], min(lanes, queries.shape[0] - i * lanes), wanted,
            &queries[i * lanes, 0], &out[i * lanes, 0, 0]
        )


cdef void expand_block(
    const sg_trie *trie, sg_walker *walker, sg_block *block, int count, int wanted, const double *queries, double *out
) noexcept nogil:
    cdef Py_ssize_t d = trie.dimensions, width = trie.width, lane
    cdef double *own
    memcpy(block.positions, queries, count * d * sizeof(double))
    sg_fused_expand(trie, block, count, wanted)
    for lane in range(count):
        if wanted:
            own = out + lane * (1 + d) * width
            sg_centre_gradient(trie, walker, block, lane, walker.grid_slope_row, own, own + width)
        else:
            memcpy(out + lane * width, block.totals + lane * block.stride, width * sizeof(double))
