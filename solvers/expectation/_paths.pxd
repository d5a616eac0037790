from sparsegrid.fused._walk cimport Arena, sg_trie
from sparsegrid.solvers.expectation._kernel cimport Routine, Scratch


cdef class Corrector:
    cdef void correct(self, int thread, const double *state, int piece, double *stored) noexcept nogil


cdef class PolicyKernel:
    cdef Arena arena
    cdef Corrector corrector
    cdef Routine locate, step
    cdef sg_trie *tries  # one for each Markov state, and for each period if the policy changes with time
    cdef const double *markov_table
    cdef int states, outputs, memory, shocks, markov_states, markov_width, periods_solved, threads

    cdef int equip(self, Scratch *scratch, routines, tries, Py_ssize_t stored) except -1
