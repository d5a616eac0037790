"""Lay a grid out for evaluation (c/layout.h), and run the evaluation kernels on it."""

import numpy as np

from sparsegrid.limits import check_memory

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport isfinite
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset, strcmp

from sparsegrid.tree._trie cimport sg_cell_bits


cdef extern from "c/evaluate.h" nogil:
    enum:
        MAX_DEPTH, BLOCK, LANES, SG_OPENMP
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
        int32_t step_count, dimensions, slots, max_depth, basis, degree
    ctypedef struct Table:
        const double *rows
        Py_ssize_t outputs, stride
    ctypedef void (*Kernel)(const Layout *g, const Table *table, const double *x, int count, int clip, int gradient,
                            int together, char *scratch, double *out) noexcept nogil
    Kernel kernel_of_width(int width)
    size_t scratch_bytes(const Layout *g, const Table *table, size_t lanes, int gradient)
    int sg_vector_width()

cdef enum:
    FULL_FROM = 3  # a subspace with one in so many of its points is padded to full, which is faster to evaluate
    BLOCK_FROM = 5  # queries
    MAX_BLOCK_SCRATCH = 1 << 26  # bytes
    THREADED_FROM = 1 << 16  # work, in about nanoseconds
    BETWEEN_INTERRUPTS = 1 << 28
    HOLDS_GIL_BELOW = 1 << 12

OPENMP = bool(SG_OPENMP)
cdef object empty = np.empty, ndarray = np.ndarray, float64 = np.float64


def vector_width():
    return sg_vector_width()


cdef int width_for(Py_ssize_t outputs) noexcept:
    return min(sg_vector_width(), 4 if outputs <= 4 else 8)


cdef Py_ssize_t stride_for(Py_ssize_t outputs, int width) noexcept:
    """A table's rows are padded to whole vectors, unless they hold one number."""
    return 1 if outputs == 1 else (outputs + width - 1) // width * width


cdef class Tree:
    """The layout of a set of points that holds each one's tree parent."""

    cdef Layout layout
    cdef Step *steps
    cdef object arrays  # what the layout points into
    cdef readonly object rows  # the packed row of each rank, or None if they are the same

    def __cinit__(self, points, const double[::1] lower, const double[::1] upper, int degree):
        subspaces = points.subspaces
        cdef const int32_t[:, ::1] entries = subspaces.entries
        cdef int s, count = entries.shape[0], d = lower.shape[0]
        cdef int32_t[::1] first_slot = np.zeros(d + 1, np.int32)
        for s in range(1, count):
            first_slot[entries[s, 1] + 1] = max(first_slot[entries[s, 1] + 1], entries[s, 2] - 1)
        cdef int32_t[::1] slot_dim = np.repeat(np.arange(d, dtype=np.int32), first_slot.base[1:])
        for s in range(d):
            first_slot[s + 1] += first_slot[s]
        cdef uint8_t[::1] memory = np.zeros((count + 1) * sizeof(Step), np.uint8)
        self.steps = <Step *>&memory[0]
        self.layout = Layout(self.steps, NULL, &first_slot[0], &slot_dim[0], &lower[0], &upper[0], count, d,
                             first_slot[d], subspaces.active.max(), subspaces.basis, degree)
        cdef int32_t[::1] parents = np.zeros(count, np.int32)
        size = self.write_steps(entries, subspaces.active, subspaces.offsets, points.starts, parents)
        if size >= 2**31:
            raise ValueError(f"the grid's {len(points):,} points are too scattered to evaluate; refine it less")
        cdef int32_t[::1] links = np.full(size, -1, np.int32)
        self.layout.links, self.arrays = &links[0], (memory, links, first_slot, slot_dim, lower, upper)
        if len(points) < subspaces.offsets[count]:
            self.rows = self.write_links(subspaces.offsets, points.starts, points.positions, parents, links)

    cdef int64_t write_steps(self, const int32_t[:, ::1] entries, const uint8_t[::1] depths, const int64_t[::1] offsets,
                             const int64_t[::1] starts, int32_t[::1] parents) noexcept:
        """Returns how many links they need."""
        cdef Step *steps = self.steps
        cdef int32_t last[MAX_DEPTH]
        cdef int64_t size, links = 0
        cdef int s, parent, level, count = entries.shape[0]
        last[0], steps[0].links, steps[1].start, steps[count].depth = 0, -1, 1, 1
        for s in range(1, count):
            level = entries[s, 2]
            steps[s].slot = self.layout.first_slot[entries[s, 1]] + level - 2
            steps[s].depth, steps[s].above, steps[s].skip = depths[s], depths[s] - (level == 2), s + 1
            steps[s].split = sg_cell_bits(self.layout.basis, level) - sg_cell_bits(self.layout.basis, level - 1)
            parent = parents[s] = last[steps[s].above]
            last[depths[s]] = s
            size = starts[s + 1] - starts[s]
            if steps[parent].links < 0 and FULL_FROM * size >= offsets[s + 1] - offsets[s]:
                steps[s].links, size = -1, offsets[s + 1] - offsets[s]
            else:
                steps[s].links = links & 0x7FFFFFFF
                links += (steps[parent + 1].start - steps[parent].start) << steps[s].split
            steps[s + 1].start = steps[s].start + size
        for s in range(count - 1, 0, -1):
            steps[parents[s]].skip = max(steps[parents[s]].skip, steps[s].skip)
        return links

    cdef object write_links(self, const int64_t[::1] offsets, const int64_t[::1] starts, const int64_t[::1] positions,
                            const int32_t[::1] parents, int32_t[::1] links):
        """Returns the packed row of each rank."""
        cdef int32_t[::1] rows = np.zeros(positions.shape[0], np.int32)
        cdef int64_t rank, key, above
        cdef int s, parent
        cdef Step step
        for s in range(1, parents.shape[0]):
            step, parent = self.steps[s], parents[s]
            above = starts[parent]
            for rank in range(starts[s], starts[s + 1]):
                key = positions[rank] - offsets[s]
                if step.links < 0:
                    rows[rank] = step.start + key
                    continue
                while positions[above] - offsets[parent] < key >> step.split:
                    above += 1
                links[step.links + ((rows[above] - self.steps[parent].start) << step.split) + (key & step.split)] = (
                    rank - starts[s])
                rows[rank] = step.start + rank - starts[s]
        return rows.base


cdef class Evaluator:
    """A tree and its surpluses. It never changes, and each call has its own scratch, so threads may share it."""

    cdef Tree tree
    cdef Table table
    cdef const double[:, ::1] packed
    cdef Kernel kernel
    cdef object thread_count
    cdef int64_t work  # for one query

    def __cinit__(self, Tree tree, const double[:, ::1] surpluses, const int32_t[::1] rows, int width, thread_count):
        """`rows` has the packed row of each row of `surpluses`, or is None if they are the same."""
        cdef Py_ssize_t i, m = surpluses.shape[1], count = tree.steps[tree.layout.step_count].start
        width = min(width, width_for(m))
        cdef Py_ssize_t stride = stride_for(m, width)
        self.tree, self.kernel, self.thread_count, self.packed = tree, kernel_of_width(width), thread_count, surpluses
        self.work = (tree.layout.step_count + tree.layout.slots + tree.layout.dimensions) * (stride // 16 + 1)
        if count * stride >= 1LL << 32:
            raise ValueError(f"{count:,} points with {m:,} outputs are over 2**32 numbers; fit fewer outputs at a time")
        cdef double[:, ::1] packed
        if stride > 1 or rows is not None:
            check_memory(8 * count * stride, f"evaluating {m:,} outputs", "fit fewer at a time")
            packed = np.zeros((count * stride + 8, 1))
            packed = packed[(-<Py_ssize_t>&packed[0, 0] & 63) // 8:]
            for i in range(surpluses.shape[0]):
                memcpy(&packed[(i if rows is None else rows[i]) * stride, 0], &surpluses[i, 0], m * sizeof(double))
            self.packed = packed
        self.table = Table(&self.packed[0, 0], m, stride)

    def evaluate(self, const double[:, ::1] queries, bint clip):
        out = empty((queries.shape[0], self.table.outputs))
        self.run(&queries[0, 0], queries.shape[0], clip, False, start_of(out))
        return out

    def gradient(self, const double[:, ::1] queries, bint clip):
        out = empty((queries.shape[0], self.table.outputs, queries.shape[1]))
        self.run(&queries[0, 0], queries.shape[0], clip, True, start_of(out))
        return out

    def evaluate_one(self, x, bint scalar):
        """The value at `x` if that is one finite, contiguous float64 query, else None. Has no Python overhead."""
        cdef Py_buffer view
        cdef double value
        cdef int k
        if type(x) is not ndarray or x.dtype.type is not float64:
            return None
        PyObject_GetBuffer(x, &view, PyBUF_RECORDS_RO)
        try:
            if (view.ndim != 1 or view.shape[0] != self.tree.layout.dimensions or view.strides[0] != sizeof(double)
                    or strcmp(view.format, b"d")):
                return None
            for k in range(view.shape[0]):
                if not isfinite((<double *>view.buf)[k]):
                    return None
            out = None if scalar else empty(self.table.outputs)
            self.run(<double *>view.buf, 1, False, False, &value if scalar else start_of(out))
            return float64(value) if scalar else out
        finally:
            PyBuffer_Release(&view)

    cdef int run(self, const double *x, Py_ssize_t count, bint clip, bint gradient, double *out) except -1:
        cdef const Layout *g = &self.tree.layout
        cdef Py_ssize_t d = g.dimensions, each = self.table.outputs * (d if gradient else 1)
        cdef int64_t work = self.work * (8 if gradient else 1)
        cdef int threads = min(self.thread_count(), count) if count > 1 and count * work >= THREADED_FROM else 1
        cdef Py_ssize_t blocks = threads * ((count + threads * BLOCK - 1) // (threads * BLOCK))
        if count == 0:
            return 0
        cdef Py_ssize_t block = (count + blocks - 1) // blocks
        cdef bint together = (block >= BLOCK_FROM and not gradient
                              and scratch_bytes(g, &self.table, LANES, gradient) <= MAX_BLOCK_SCRATCH)
        if together:
            block = (block + 7) & ~7
        cdef size_t size = scratch_bytes(g, &self.table, LANES if together else 2, gradient)
        cdef Py_ssize_t first = 0, stop, i, b, batch = block * threads * (BETWEEN_INTERRUPTS // (block * work) + 1)
        cdef char *scratch = <char *>malloc(threads * size)
        if scratch == NULL:
            raise MemoryError
        try:
            if count <= block and count * work < HOLDS_GIL_BELOW:
                self.kernel(g, &self.table, x, count, clip, gradient, together, scratch, out)
                return 0
            while first < count:
                stop = min(first + batch, count)
                for b in prange((stop - first + block - 1) // block, nogil=True, num_threads=threads,
                                schedule="guided"):
                    i = first + b * block
                    self.kernel(g, &self.table, x + i * d, min(block, stop - i), clip, gradient, together,
                                scratch + threadid() * size, out + i * each)
                first = stop
                PyErr_CheckSignals()
        finally:
            free(scratch)
        return 0


cdef class SectionEvaluator:
    """Interpolants on one tree, each a weighted sum of the same layers of surpluses: see sections.py."""

    cdef Tree tree
    cdef Table table  # without its rows, which each section has for itself
    cdef const double[:, ::1] surpluses
    cdef const int32_t[::1] rows
    cdef const int64_t[::1] starts
    cdef Kernel kernel
    cdef object thread_count

    def __cinit__(
        self, Tree tree, const double[:, ::1] surpluses, const int32_t[::1] rows, const int64_t[::1] starts,
        thread_count
    ):
        """Layer k is surpluses[starts[k]:starts[k + 1]], and `rows` has the packed row of each surplus."""
        cdef Py_ssize_t m = surpluses.shape[1]
        cdef int width = width_for(m)
        self.tree, self.surpluses, self.rows, self.starts = tree, surpluses, rows, starts
        self.kernel, self.thread_count = kernel_of_width(width), thread_count
        self.table = Table(NULL, m, stride_for(m, width))

    def evaluate(
        self, const double[:, ::1] queries, const int32_t[::1] along, const int64_t[::1] order,
        const int64_t[::1] bounds, const double[:, ::1] weights, bint clip, double[:, ::1] out
    ):
        """The rows order[bounds[k]:bounds[k + 1]] take the layers with weights[k], in the dimensions `along`."""
        cdef const Layout *g = &self.tree.layout
        cdef Py_ssize_t k, packed = self.tree.steps[g.step_count].start * self.table.stride
        cdef Py_ssize_t size = packed + BLOCK * (g.dimensions + self.table.outputs)
        size = (size + scratch_bytes(g, &self.table, LANES, False) // 8 + 8) & ~7
        cdef int threads = min(self.thread_count(), weights.shape[0])
        cdef double[::1] memory = empty(threads * size + 8)
        cdef double *scratch = &memory[(-<Py_ssize_t>&memory[0] & 63) // 8]
        for k in prange(weights.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
            self.add_layers(&weights[k, 0], scratch + threadid() * size, packed)
            self.run(
                &queries[0, 0], queries.shape[1], &along[0], &order[bounds[k]], bounds[k + 1] - bounds[k], clip,
                scratch + threadid() * size, packed, &out[0, 0]
            )

    cdef void add_layers(self, const double *weights, double *section, Py_ssize_t packed) noexcept nogil:
        cdef Py_ssize_t layer, i, c, m = self.table.outputs, stride = self.table.stride
        cdef const double *surpluses = &self.surpluses[0, 0]
        cdef double *row
        cdef double weight
        memset(section, 0, packed * sizeof(double))
        for layer in range(self.starts.shape[0] - 1):
            weight = weights[layer]
            if weight != 0:
                for i in range(self.starts[layer], self.starts[layer + 1]):
                    row = section + self.rows[i] * stride
                    for c in range(m):
                        row[c] += weight * surpluses[i * m + c]

    cdef void run(
        self, const double *queries, Py_ssize_t width, const int32_t *along, const int64_t *order, Py_ssize_t count,
        bint clip, double *section, Py_ssize_t packed, double *out
    ) noexcept nogil:
        """The scratch follows the section."""
        cdef Table table = Table(section, self.table.outputs, self.table.stride)
        cdef Py_ssize_t d = self.tree.layout.dimensions, m = table.outputs, block, i, k
        cdef double *x = section + packed
        cdef double *values = x + BLOCK * d
        while count:
            block = min(count, BLOCK)
            for i in range(block):
                for k in range(d):
                    x[i * d + k] = queries[order[i] * width + along[k]]
            self.kernel(
                &self.tree.layout, &table, x, block, clip, False, block >= BLOCK_FROM, <char *>(values + BLOCK * m),
                values
            )
            for i in range(block):
                for k in range(m):
                    out[order[i] * m + k] = values[i * m + k]
            order += block
            count -= block


cdef double *start_of(array) except? NULL:
    """Of a contiguous array that the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_WRITABLE)
    cdef double *start = <double *>view.buf
    PyBuffer_Release(&view)
    return start
