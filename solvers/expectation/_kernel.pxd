from libc.stdint cimport int32_t

from sparsegrid.fused._walk cimport LANES, Arena, sg_block, sg_trie, sg_walker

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

# One expectation to take.
cdef struct Query:
    const double *state
    int markov
    const double *x
    double *out     # (expectations), or NULL
    double *slopes  # (expectations, unknowns), at the centre of the rule alone; or NULL

# One thread's working memory.
cdef struct Scratch:
    const double *slots[SLOT_COUNT]
    int markov                # today's
    sg_walker walker
    sg_block block            # about the centre of each query's nodes
    sg_block moved            # at the nodes that are on no axis through their centre
    int origins[LANES]        # for each of those, its query
    double moved_weights[LANES]
    const double *moved_shocks[LANES]
    double *moved_sums        # (LANES, expectations)
    double *work
    double *hoisted_transition  # for each of LANES queries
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
    cdef bint expands
    cdef public double period
    cdef int moving, transition_hoists, integrand_hoists
    cdef Arena arena, policy_arena, walker_arena, rule_arena
    cdef Routine transition_prelude, transition, transition_slopes, integrand_prelude, integrand, integrand_slopes
    cdef Pattern position_by_unknown, integrand_by_position, integrand_by_stored, integrand_by_unknown
    cdef Rule rule, centre  # the second is one node, from which the others differ little
    cdef const double *matrix
    cdef const double *markov_table
    cdef const int32_t *slope_row  # for each state, its place among those that today's unknowns move, or -1
    cdef sg_trie *tries            # one for each Markov state
    cdef Scratch *scratch          # one for each thread

    cdef Scratch *visit(self, int thread, const double *state, int markov) noexcept nogil
    cdef void expect(
        self, Scratch *scratch, const Rule *rule, const double *x, double *out, double *slopes
    ) noexcept nogil
    cdef int block_size(self, Py_ssize_t count) noexcept nogil
    cdef void expect_block(self, Scratch *scratch, const Query *queries, int count) noexcept nogil
    cdef void add_block(self, Scratch *scratch, const Query **queries, int count, int following) noexcept nogil
    cdef void add_corrections(self, Scratch *scratch, const Query **queries, int count, int following) noexcept nogil
    cdef void add_moves(self, Scratch *scratch, const Query **queries, int count, int following) noexcept nogil
    cdef void add_integrand(self, Scratch *scratch, double weight, double *out) noexcept nogil
    cdef void point_to(self, Scratch *scratch, const Query *query, int lane) noexcept nogil
    cdef void enter(self, Scratch *scratch, const Query *query, int lane, int following) noexcept nogil
    cdef void expect_rows(
        self, int thread, int count, const double *states, const int32_t *markov, const double *x, double *out
    ) noexcept nogil
    cdef void add_nodes(
        self, Scratch *scratch, const Rule *rule, const sg_trie *trie, double probability, double *listed,
        const double *given, double *out, double *slopes
    ) noexcept nogil
    cdef void add_slopes(self, Scratch *scratch, double weight, double *slopes) noexcept nogil


cdef inline void run(const Routine *routine, Scratch *scratch, double **outputs) noexcept nogil:
    """Call a routine on what the slots hold."""
    scratch.slots[CONSTANTS] = routine.constants
    routine.function(scratch.slots, outputs, NULL, scratch.work, 0)
