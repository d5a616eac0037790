from libc.stdint cimport int32_t, int64_t


cdef inline void add(double *target, double factor, const double *source, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        target[i] += factor * source[i]


cdef class Linear:
    cdef readonly double work  # products with the matrix
    cdef int lines, count, terms, size
    cdef const double[:, ::1] mixing  # (lines, lines), or empty
    cdef int32_t[:, ::1] mixed  # for each line, the range of those that it mixes
    cdef int64_t[::1] each  # the entries that each line has for each knot
    # The entries, in order of knots and then of lines. Each reads a line at four knots.
    cdef int32_t[::1] first  # the first of them, as knot * lines + line
    cdef double[::1] weights  # (entries, 4, terms, terms)
    cdef double[::1] diagonal, norms  # as a vector: (knots, lines, terms)
    cdef double[::1] means
    cdef double[:, ::1] basis, upper

    cdef void row(self, int knot, const double *vector, double *out) noexcept nogil
    cdef void apply(self, const double *vector, double *out) noexcept nogil
    cdef void relax(self, const double *right, double *out) noexcept nogil
    cdef bint solve(self, const double *right, double tol, double *out) noexcept nogil
    cdef double dot(self, const double *first, const double *second) noexcept nogil
