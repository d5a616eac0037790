from libc.stdint cimport int32_t, int64_t

cdef extern from "basis.h" nogil:
    enum:
        SG_BOUNDARY, SG_MODIFIED, SG_INTERIOR
    int sg_cell_bits(int basis, int level)
    double sg_point(int basis, int level, int32_t cell)
    double sg_integral(int basis, int degree, int level, int32_t cell)

cdef enum:
    MAX_PATH = 64  # more than any point's dimensions above level 1, since its total level is at most 60

cdef struct Entry:  # a subspace: `prefix`, raised from level 1 to `level` in `dim`, which follows the prefix's dims
    int32_t prefix
    int32_t dim
    int32_t level

cdef struct Path:  # a subspace spelled out: its dimensions above level 1, ascending
    int subspace
    int count
    int total_level
    int32_t prefix[MAX_PATH]  # the subspace of the first j of them
    int32_t dim[MAX_PATH]
    int32_t level[MAX_PATH]
    int32_t shift[MAX_PATH]  # how many of a key's bits belong to the j-th and those after it


cdef class Trie:
    cdef readonly int basis
    cdef readonly int size
    cdef Entry *entries
    cdef int32_t *buckets  # open addressing; 0 is empty, since the root is nobody's child
    cdef size_t capacity

    cdef int reserve(self, size_t capacity) except -1
    cdef int32_t *bucket(self, int prefix, int dim, int level) noexcept
    cdef int child(self, int prefix, int dim, int level, bint create) except -2
    cdef void spell(self, int subspace, Path *path) noexcept
    cdef int moved(self, const Path *path, int j, int dim, int level, bint create) except -2


cdef inline int32_t cell_of(const Path *path, int j, int64_t key) noexcept nogil:
    return <int32_t>((key & ((<int64_t>1 << path.shift[j]) - 1)) >> path.shift[j + 1])


cdef inline int64_t without_bits(int64_t key, int shift, int count) noexcept nogil:
    """Cut out the `count` bits above the lowest `shift`: the key of an ancestor."""
    return (key >> (shift + count) << shift) | (key & ((<int64_t>1 << shift) - 1))
