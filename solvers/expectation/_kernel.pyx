"""E[h(s, x, e, s', policy(s'))] with s' = g(s, x, e), and its derivative in x, with no Python in the loop.

expectation.py prepares the routines, and checks every shape: this module trusts its input.
"""

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from sparsegrid.fused._walk cimport sg_fused_begin, sg_fused_gradient, sg_fused_value

import numpy as np


cdef Routine as_routine(Arena arena, routine) except *:
    arena.owned.append(routine)
    return Routine(<Function> <size_t> routine.address, <double *> arena.hold(routine.constants, np.float64))


cdef Pattern as_pattern(Arena arena, pattern) except *:
    rows, columns = pattern
    return Pattern(len(rows), <int32_t *> arena.hold(rows, np.int32), <int32_t *> arena.hold(columns, np.int32))


cdef Rule as_rule(Arena arena, nodes, weights) except *:
    return Rule(len(weights), <double *> arena.hold(nodes, np.float64), <double *> arena.hold(weights, np.float64))


cdef class ExpectationKernel:
    def __init__(self, space, routines, moving, int unknowns, int outputs, int threads):
        cdef Arena arena = Arena()
        self.arena = arena
        self.states, self.shocks = len(space.states), len(space.shocks.variables)
        self.markov_states, self.markov_width = space.chain.table.shape
        self.unknowns, self.outputs, self.threads = unknowns, outputs, threads
        self.width = (outputs + 3) // 4 * 4
        self.moving = np.count_nonzero(moving)
        self.slope_row = <int32_t *> arena.hold(np.where(moving, np.cumsum(moving) - 1, -1), np.int32)
        self.matrix = <double *> arena.hold(space.chain.matrix, np.float64)
        self.markov_table = <double *> arena.hold(space.chain.table, np.float64)
        self.rule = self.mean_rule = as_rule(arena, space.shocks.mean, [1.0])

        self.transition_prelude = as_routine(arena, routines["transition_prelude"])
        self.transition = as_routine(arena, routines["transition"])
        self.transition_slopes = as_routine(arena, routines["transition_slopes"])
        self.integrand_prelude = as_routine(arena, routines["integrand_prelude"])
        self.integrand = as_routine(arena, routines["integrand"])
        self.integrand_slopes = as_routine(arena, routines["integrand_slopes"])
        self.position_by_unknown = as_pattern(arena, routines["transition_slopes"].patterns[0])
        self.integrand_by_position = as_pattern(arena, routines["integrand_slopes"].patterns[0])
        self.integrand_by_stored = as_pattern(arena, routines["integrand_slopes"].patterns[1])
        self.integrand_by_unknown = as_pattern(arena, routines["integrand_slopes"].patterns[2])
        sizes = {name: len(routine.patterns[0][0]) for name, routine in routines.items()}
        self.expectations = sizes["integrand"]

        cdef Scratch *scratch
        self.scratch = <Scratch *> arena.zeros(threads, sizeof(Scratch))
        for thread in range(threads):
            scratch = &self.scratch[thread]
            scratch.work = arena.floats(max([routine.work for routine in routines.values()]))
            scratch.hoisted_transition = arena.floats(sizes["transition_prelude"])
            scratch.hoisted_integrand = arena.floats(sizes["integrand_prelude"])
            scratch.position = arena.floats(self.states)
            scratch.stored = arena.floats(self.width)
            scratch.integrand = arena.floats(self.expectations)
            scratch.stored_slopes = arena.floats(self.moving * self.width)
            scratch.integrand_slopes = arena.floats(self.moving * self.expectations)
            scratch.position_by_unknown = arena.floats(self.position_by_unknown.count)
            scratch.integrand_by_position = arena.floats(self.integrand_by_position.count)
            scratch.integrand_by_stored = arena.floats(self.integrand_by_stored.count)
            scratch.integrand_by_unknown = arena.floats(self.integrand_by_unknown.count)
            scratch.slots[PERIOD] = &self.period
            scratch.slots[HOISTED_TRANSITION] = scratch.hoisted_transition
            scratch.slots[HOISTED_INTEGRAND] = scratch.hoisted_integrand

    def set_rule(self, nodes, weights):
        self.rule_arena = Arena()
        self.rule = as_rule(self.rule_arena, nodes, weights)

    def set_tries(self, tries, surpluses, bint changed):
        """One trie for each Markov state, and its (points + 1, width) surpluses, which are read in place."""
        cdef Arena arena = Arena()
        cdef sg_trie *built = <sg_trie *> arena.zeros(len(tries), sizeof(sg_trie))
        cdef Py_ssize_t index
        for index, trie in enumerate(tries):
            built[index] = arena.trie(trie, surpluses[index])
        if changed:
            self.walker_arena = Arena()
            for index in range(self.threads):
                self.scratch[index].walker = self.walker_arena.walker(tries, self.width)
        self.tries, self.policy_arena = built, arena

    cdef Scratch *visit(self, int thread, const double *state, int markov) noexcept nogil:
        """Make this state the thread's today."""
        cdef Scratch *scratch = &self.scratch[thread]
        scratch.markov = markov
        scratch.slots[STATE] = state
        scratch.slots[MARKOV] = self.markov_table + markov * self.markov_width
        return scratch

    cdef void expect(
        self, Scratch *scratch, const Rule *rule, const double *x, double *out, double *slopes
    ) noexcept nogil:
        """Write the expectations to `out`, and their derivative (expectations, unknowns) to `slopes`, unless NULL."""
        cdef double probability
        cdef int following
        if out != NULL:
            memset(out, 0, self.expectations * sizeof(double))
        if slopes != NULL:
            memset(slopes, 0, self.expectations * self.unknowns * sizeof(double))
        scratch.slots[UNKNOWN] = x
        for following in range(self.markov_states):
            probability = self.matrix[scratch.markov * self.markov_states + following]
            if probability != 0:  # else it adds nothing, even where tomorrow is infinite
                self.add_nodes(scratch, rule, following, probability, NULL, NULL, out, slopes)

    cdef void add_nodes(
        self, Scratch *scratch, const Rule *rule, int following, double probability, double *listed,
        const double *given, double *out, double *slopes
    ) noexcept nogil:
        """The one loop over nodes, for tomorrow's Markov state `following`. It adds to `out` and to `slopes`.

        Tomorrow's policy comes from the trie, or from `given` (nodes, outputs). With `listed` (nodes, states), it only
        writes tomorrow's positions there.
        """
        cdef const sg_trie *trie = &self.tries[following]
        cdef const double *integrand = scratch.integrand
        cdef double weight
        cdef Py_ssize_t node, i
        scratch.slots[NEXT_MARKOV] = self.markov_table + following * self.markov_width
        scratch.slots[POSITION] = scratch.position
        scratch.slots[STORED] = scratch.stored
        scratch.slots[SHOCK] = self.mean_rule.nodes
        run(&self.transition_prelude, scratch, &scratch.hoisted_transition)
        if listed == NULL and given == NULL and slopes == NULL:
            run(&self.transition, scratch, &scratch.position)
            sg_fused_begin(trie, &scratch.walker, scratch.position)
        for node in range(rule.count):
            weight = probability * rule.weights[node]
            scratch.slots[SHOCK] = rule.nodes + node * self.shocks
            run(&self.transition, scratch, &scratch.position)
            if listed != NULL:
                memcpy(listed + node * self.states, scratch.position, self.states * sizeof(double))
                continue
            if given != NULL:
                scratch.slots[STORED] = given + node * self.outputs
            elif slopes == NULL:
                sg_fused_value(trie, &scratch.walker, scratch.position, scratch.stored)
            else:
                sg_fused_gradient(
                    trie, &scratch.walker, scratch.position, self.slope_row, scratch.stored, scratch.stored_slopes
                )
                self.add_slopes(scratch, weight, slopes)
            if out != NULL:
                if node == 0:
                    run(&self.integrand_prelude, scratch, &scratch.hoisted_integrand)
                run(&self.integrand, scratch, &scratch.integrand)
                for i in range(self.expectations):
                    out[i] += weight * integrand[i]

    cdef void add_slopes(self, Scratch *scratch, double weight, double *slopes) noexcept nogil:
        """The chain rule at one node: dh/dx + (dh/ds' + dh/dpolicy dpolicy/ds') ds'/dx, over the non-zeros only."""
        cdef const Pattern *pattern = &self.integrand_by_position
        cdef int count = self.expectations, k, i, row
        cdef double *jacobians[3]
        cdef double *total
        cdef const double *stored
        cdef double factor
        jacobians[0] = scratch.integrand_by_position
        jacobians[1] = scratch.integrand_by_stored
        jacobians[2] = scratch.integrand_by_unknown
        run(&self.transition_slopes, scratch, &scratch.position_by_unknown)
        run(&self.integrand_slopes, scratch, jacobians)
        memset(scratch.integrand_slopes, 0, self.moving * count * sizeof(double))
        for k in range(pattern.count):
            row = self.slope_row[pattern.columns[k]]
            if row >= 0:
                scratch.integrand_slopes[row * count + pattern.rows[k]] = scratch.integrand_by_position[k]
        pattern = &self.integrand_by_stored
        for row in range(self.moving):
            total, stored = scratch.integrand_slopes + row * count, scratch.stored_slopes + row * self.width
            for k in range(pattern.count):
                if stored[pattern.columns[k]] != 0:  # else an infinite slope of h would make NaN of nothing
                    total[pattern.rows[k]] += scratch.integrand_by_stored[k] * stored[pattern.columns[k]]
        pattern = &self.position_by_unknown
        for k in range(pattern.count):
            total = scratch.integrand_slopes + self.slope_row[pattern.rows[k]] * count
            factor = weight * scratch.position_by_unknown[k]
            for i in range(count):
                slopes[i * self.unknowns + pattern.columns[k]] += factor * total[i]
        pattern = &self.integrand_by_unknown
        for k in range(pattern.count):
            slopes[pattern.rows[k] * self.unknowns + pattern.columns[k]] += weight * scratch.integrand_by_unknown[k]

    def expect_all(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x, double[:, ::1] out
    ):
        cdef Py_ssize_t i
        for i in prange(states.shape[0], nogil=True, num_threads=self.threads, schedule="guided"):
            self.expect(self.visit(threadid(), &states[i, 0], markov[i]), &self.rule, &x[i, 0], &out[i, 0], NULL)

    def list_nodes(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x, int following,
        double[:, :, ::1] positions
    ):
        """Write tomorrow's positions (q, nodes, d), in the Markov state `following`."""
        cdef Scratch *scratch
        cdef Py_ssize_t i
        for i in prange(states.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            scratch = self.visit(threadid(), &states[i, 0], markov[i])
            scratch.slots[UNKNOWN] = &x[i, 0]
            self.add_nodes(scratch, &self.rule, following, 1, &positions[i, 0, 0], NULL, NULL, NULL)

    def integrate(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x, int following,
        const double[:, :, ::1] stored, double[:, ::1] out
    ):
        """Add to `out` the expectations over those nodes, given what is stored there, (q, nodes, outputs)."""
        cdef Scratch *scratch
        cdef Py_ssize_t i
        for i in prange(states.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            scratch = self.visit(threadid(), &states[i, 0], markov[i])
            scratch.slots[UNKNOWN] = &x[i, 0]
            self.add_nodes(scratch, &self.rule, following, 1, NULL, &stored[i, 0, 0], &out[i, 0], NULL)
