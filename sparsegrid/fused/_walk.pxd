from libc.stdint cimport int32_t, int64_t


cdef extern from "fused/fused.h" nogil:
    ctypedef struct sg_edge:
        int32_t slot
    ctypedef struct sg_branch:
        int32_t row
    ctypedef struct sg_trie:
        int basis, degree, dimensions, width, varying_count
        const int32_t *varying
        const int32_t *first_slot
        const int32_t *slot_dimension
        const sg_branch *branches
        const sg_edge *edges
        const int32_t *kept
        const double *lower
        const double *span
        const double *surpluses
        const double *recurrence
        const double *centre
        const double *columns
    ctypedef struct sg_walker:
        double *at
        double *root
        double *root_growth
        double *ratio
        double *growth
        int32_t *side
        int32_t *queue
        double *weights
        const double **rows
        int64_t capacity, cloud
        int64_t *kept_in_cloud
        double *sums
        double *stack
        double *position
        double *first
        double *coordinates
        double *grid_slopes
        int32_t *grid_slope_row
    void sg_fused_begin(const sg_trie *trie, sg_walker *walker, const double *x)
    void sg_fused_value(const sg_trie *trie, sg_walker *walker, const double *x, double *out)
    void sg_fused_gradient(
        const sg_trie *trie, sg_walker *walker, const double *x, const int32_t *slope_row, double *out, double *slopes
    )


cdef class Arena:
    cdef list owned
    cdef void *hold(self, array, dtype) except NULL
    cdef void *zeros(self, Py_ssize_t count, Py_ssize_t itemsize) except NULL
    cdef double *floats(self, Py_ssize_t count) except NULL
    cdef sg_trie trie(self, trie, surpluses) except *
    cdef sg_walker walker(self, tries, int width) except *
