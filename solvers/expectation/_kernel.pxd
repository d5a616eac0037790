from libc.stdint cimport int32_t

from sparsegrid.fused._walk cimport Arena, sg_trie, sg_walker

ctypedef int (*Function)(const double **, double **, long long *, double *, int) noexcept nogil

# The inputs of every routine. See slots.py.
cdef enum:
    STATE, MARKOV, PERIOD, UNKNOWN, SHOCK, NEXT_MARKOV, POSITION, STORED, EXPECTED, MULTIPLIER, MEMORY
    HOISTED_TRANSITION, HOISTED_INTEGRAND, CONSTANTS, SLOT_COUNT

# A compiled tape. See solvers/tracing/compiler.py.
cdef struct Routine:
    Function function
    const double *constants

# Where the non-zeros of a Jacobian belong.
cdef struct Pattern:
    int count
    const int32_t *rows
    const int32_t *columns

# A quadrature rule: `count` shock vectors, one after the other.
cdef struct Rule:
    int count
    const double *nodes
    const double *weights

# One thread's working memory.
cdef struct Scratch:
    const double *slots[SLOT_COUNT]
    int markov                # today's
    sg_walker walker
    double *work
    double *hoisted_transition
    double *hoisted_integrand
    double *position          # tomorrow's, at one node
    double *stored            # the interpolant there
    double *integrand
    double *stored_slopes     # (moving states, width)
    double *integrand_slopes  # (moving states, expectations)
    double *position_by_unknown  # the non-zeros of four Jacobians
    double *integrand_by_position
    double *integrand_by_stored
    double *integrand_by_unknown


cdef Routine as_routine(Arena arena, routine) except *
cdef Pattern as_pattern(Arena arena, pattern) except *


cdef class ExpectationKernel:
    cdef readonly int states, shocks, unknowns, outputs, expectations, markov_states, markov_width, threads
    cdef readonly int width
    cdef public double period
    cdef int moving
    cdef Arena arena, policy_arena, walker_arena, rule_arena
    cdef Routine transition_prelude, transition, transition_slopes, integrand_prelude, integrand, integrand_slopes
    cdef Pattern position_by_unknown, integrand_by_position, integrand_by_stored, integrand_by_unknown
    cdef Rule rule, mean_rule
    cdef const double *matrix
    cdef const double *markov_table
    cdef const int32_t *slope_row  # for each state, its place among those that today's unknowns move, or -1
    cdef sg_trie *tries            # one for each Markov state
    cdef Scratch *scratch          # one for each thread

    cdef Scratch *visit(self, int thread, const double *state, int markov) noexcept nogil
    cdef void expect(
        self, Scratch *scratch, const Rule *rule, const double *x, double *out, double *slopes
    ) noexcept nogil
    cdef void add_nodes(
        self, Scratch *scratch, const Rule *rule, int following, double probability, double *listed,
        const double *given, double *out, double *slopes
    ) noexcept nogil
    cdef void add_slopes(self, Scratch *scratch, double weight, double *slopes) noexcept nogil


cdef inline void run(const Routine *routine, Scratch *scratch, double **outputs) noexcept nogil:
    """Call a routine on what the slots hold."""
    scratch.slots[CONSTANTS] = routine.constants
    routine.function(scratch.slots, outputs, NULL, scratch.work, 0)
