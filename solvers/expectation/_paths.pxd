cdef class Corrector:
    cdef void correct(self, int thread, const double *state, int piece, double *stored) noexcept nogil
