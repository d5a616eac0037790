from libc.stdint cimport int32_t

from sparsegrid.fused._walk cimport Arena, sg_trie, sg_walker

ctypedef int (*Function)(const double **, double **, long long *, double *, int) noexcept nogil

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
    sg_walker walker
    double *work
    double *hoisted_transition
    double *hoisted_expected
    double *next_state
    double *policy           # tomorrow's, at one node
    double *integrand
    double *policy_slopes    # (moving states, width)
    double *integrand_slopes  # (moving states, expectations)
    double *state_by_unknown  # the non-zeros of three Jacobians
    double *integrand_by_state
    double *integrand_by_policy


cdef Routine as_routine(Arena arena, routine) except *
cdef Pattern as_pattern(Arena arena, pattern) except *


cdef class ExpectationKernel:
    cdef readonly int states, shocks, unknowns, outputs, expectations, markov_states, markov_width, threads
    cdef readonly int width
    cdef int moving
    cdef Arena arena, policy_arena, walker_arena
    cdef Routine transition_prelude, transition, transition_slopes, expected_prelude, expected, expected_slopes
    cdef Pattern state_by_unknown, integrand_by_state, integrand_by_policy
    cdef Rule rule, mean_rule
    cdef const double *matrix
    cdef const double *markov_table
    cdef readonly object markov_values  # the array behind it, which its owner may rewrite
    cdef const int32_t *slope_row  # for each state, its place among those that today's unknowns move, or -1
    cdef sg_trie *tries            # one for each Markov state
    cdef Scratch *scratch          # one for each thread

    cdef void expect(
        self, Scratch *scratch, const double *state, int markov, const double *x, double *out
    ) noexcept nogil
    cdef void differentiate(
        self, Scratch *scratch, const Rule *rule, const double *state, int markov, const double *x, double *out,
        double *slopes
    ) noexcept nogil
    cdef void hoist_transition(
        self, Scratch *scratch, const double **inputs, const double *state, int markov, const double *x, int following
    ) noexcept nogil
    cdef void move(self, Scratch *scratch, const double **inputs, const double *shock) noexcept nogil
    cdef void add_slopes(self, Scratch *scratch, double weight, double *slopes) noexcept nogil


cdef inline void run(
    const Routine *routine, const double **inputs, int count, double **outputs, double *work
) noexcept nogil:
    """Call a routine on `count` inputs. `inputs` has room for one more, the constants."""
    inputs[count] = routine.constants
    routine.function(inputs, outputs, NULL, work, 0)
