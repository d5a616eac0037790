from libc.stdint cimport int32_t, int64_t, uint8_t


cdef extern from "fused/fused.h" nogil:
    ctypedef struct sg_edge:
        int32_t slot
    ctypedef struct sg_branch:
        int32_t row
    enum: SG_VALUES, SG_AXES, SG_SLOPES, SG_HINTS, SG_AHEAD
    ctypedef struct sg_entry:
        int32_t row
    ctypedef struct sg_cofactor:
        int32_t factor
    ctypedef struct sg_expansion:
        int factors, cofactor_count, shared_factors
        int32_t constant_row
        const int32_t *first_factor
        const int32_t *order
        const int32_t *bounds
        const sg_entry *entries
        const sg_cofactor *cofactors
    ctypedef struct sg_frame:
        const double *centre
        const double *matrix
        const double *columns
        const double *axes
        const double *tolerance
        const double *negligible
    ctypedef struct sg_block:
        int lanes, stride
        double *positions
        double *coordinates
        double *values
        double *slopes
        double *weights
        uint8_t *live
        sg_entry *entries
        double *sums
        double *own_sums
        double *totals
        double *shared_totals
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
        const int32_t *is_varying
        sg_frame frame
        sg_expansion expansion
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
        double *turned
        int32_t *hints
    void sg_fused_begin(const sg_trie *trie, sg_walker *walker, const double *x)
    void sg_fused_expand(const sg_trie *trie, sg_block *block, int count, int wanted)
    bint sg_fused_near(
        const sg_trie *trie, sg_walker *walker, const sg_block *block, int lane, int node, const double *x, double *out,
        double *coordinates
    )
    void sg_expand_moves(
        const sg_trie *trie, sg_walker *walker, const sg_block *block, const int *origins, sg_block *moved, int count
    )
    void sg_centre_gradient(
        const sg_trie *trie, sg_walker *walker, const sg_block *block, int lane, const int32_t *slope_row, double *out,
        double *slopes
    )
    void sg_fused_value(const sg_trie *trie, sg_walker *walker, const double *x, double *out)
    void sg_fused_gradient(
        const sg_trie *trie, sg_walker *walker, const double *x, const int32_t *slope_row, double *out, double *slopes
    )


cdef enum:
    LANES = 16  # positions in a block: enough that reading the surpluses from memory takes less time than using them


cdef class Arena:
    cdef list owned
    cdef void *hold(self, array, dtype) except NULL
    cdef void *zeros(self, Py_ssize_t count, Py_ssize_t itemsize) except NULL
    cdef double *floats(self, Py_ssize_t count) except NULL
    cdef sg_trie trie(self, trie, surpluses) except *
    cdef sg_walker walker(self, tries, int width) except *
    cdef sg_block block(self, tries, int width, int lanes, int wanted) except *
