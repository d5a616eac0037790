cdef class Corrector:
    cdef void correct(self, int thread, const double *state, int markov, double *stored) noexcept nogil
