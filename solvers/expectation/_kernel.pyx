"""E[h(s', policy(s'))] with s' = g(s, x, e), and its derivative in x, with no Python in the loop.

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
    def __init__(self, space, rule, routines, moving, int unknowns, int outputs, int threads):
        cdef Arena arena = Arena()
        self.arena = arena
        self.states, self.shocks = len(space.states), len(space.shocks.variables)
        self.markov_states, self.markov_width = space.chain.table.shape
        self.unknowns, self.outputs, self.threads = unknowns, outputs, threads
        self.width = (outputs + 3) // 4 * 4
        self.moving = np.count_nonzero(moving)
        self.slope_row = <int32_t *> arena.hold(np.where(moving, np.cumsum(moving) - 1, -1), np.int32)
        self.matrix = <double *> arena.hold(space.chain.matrix, np.float64)
        self.markov_values = np.array(space.chain.table)
        self.markov_table = <double *> arena.hold(self.markov_values, np.float64)
        self.rule = as_rule(arena, rule[0], rule[1])
        self.mean_rule = as_rule(arena, space.shocks.mean, [1.0])

        self.transition_prelude = as_routine(arena, routines["transition_prelude"])
        self.transition = as_routine(arena, routines["transition"])
        self.transition_slopes = as_routine(arena, routines["transition_slopes"])
        self.expected_prelude = as_routine(arena, routines["expected_prelude"])
        self.expected = as_routine(arena, routines["expected"])
        self.expected_slopes = as_routine(arena, routines["expected_slopes"])
        self.state_by_unknown = as_pattern(arena, routines["transition_slopes"].patterns[0])
        self.integrand_by_state = as_pattern(arena, routines["expected_slopes"].patterns[0])
        self.integrand_by_policy = as_pattern(arena, routines["expected_slopes"].patterns[1])
        sizes = {name: len(routine.patterns[0][0]) for name, routine in routines.items()}
        self.expectations = sizes["expected"]

        cdef Scratch *scratch
        self.scratch = <Scratch *> arena.zeros(threads, sizeof(Scratch))
        for thread in range(threads):
            scratch = &self.scratch[thread]
            scratch.work = arena.floats(max([routine.work for routine in routines.values()]))
            scratch.hoisted_transition = arena.floats(sizes["transition_prelude"])
            scratch.hoisted_expected = arena.floats(sizes["expected_prelude"])
            scratch.next_state = arena.floats(self.states)
            scratch.policy = arena.floats(self.width)
            scratch.integrand = arena.floats(self.expectations)
            scratch.policy_slopes = arena.floats(self.moving * self.width)
            scratch.integrand_slopes = arena.floats(self.moving * self.expectations)
            scratch.state_by_unknown = arena.floats(self.state_by_unknown.count)
            scratch.integrand_by_state = arena.floats(self.integrand_by_state.count)
            scratch.integrand_by_policy = arena.floats(self.integrand_by_policy.count)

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

    cdef void hoist_transition(
        self, Scratch *scratch, const double **inputs, const double *state, int markov, const double *x, int following
    ) noexcept nogil:
        """Fill the transition's seven `inputs`, and do the part of it that no shock touches."""
        inputs[0] = state
        inputs[1] = self.markov_table + markov * self.markov_width
        inputs[2] = x
        inputs[3] = self.mean_rule.nodes
        inputs[4] = self.markov_table + following * self.markov_width
        run(&self.transition_prelude, inputs, 5, &scratch.hoisted_transition, scratch.work)

    cdef void move(self, Scratch *scratch, const double **inputs, const double *shock) noexcept nogil:
        inputs[3] = shock
        inputs[5] = scratch.hoisted_transition
        run(&self.transition, inputs, 6, &scratch.next_state, scratch.work)

    cdef void expect(
        self, Scratch *scratch, const double *state, int markov, const double *x, double *out
    ) noexcept nogil:
        cdef const double *today[7]
        cdef const double *tomorrow[5]
        cdef const double *integrand = scratch.integrand
        cdef double probability, weight
        cdef int following, node, i
        memset(out, 0, self.expectations * sizeof(double))
        tomorrow[0] = scratch.next_state
        tomorrow[2] = scratch.policy
        for following in range(self.markov_states):
            probability = self.matrix[markov * self.markov_states + following]
            if probability == 0:  # adds nothing, even where tomorrow is infinite
                continue
            self.hoist_transition(scratch, today, state, markov, x, following)
            tomorrow[1] = today[4]
            for node in range(self.rule.count):
                self.move(scratch, today, self.rule.nodes + node * self.shocks)
                if node == 0:
                    sg_fused_begin(&self.tries[following], &scratch.walker, scratch.next_state)
                    run(&self.expected_prelude, tomorrow, 3, &scratch.hoisted_expected, scratch.work)
                    tomorrow[3] = scratch.hoisted_expected
                sg_fused_value(&self.tries[following], &scratch.walker, scratch.next_state, scratch.policy)
                run(&self.expected, tomorrow, 4, &scratch.integrand, scratch.work)
                weight = probability * self.rule.weights[node]
                for i in range(self.expectations):
                    out[i] += weight * integrand[i]

    cdef void differentiate(
        self, Scratch *scratch, const Rule *rule, const double *state, int markov, const double *x, double *out,
        double *slopes
    ) noexcept nogil:
        """The expectation by `rule`, unless `out` is NULL, and its derivative (expectations, unknowns)."""
        cdef const double *today[7]
        cdef const double *tomorrow[5]
        cdef double *jacobians[2]
        cdef double probability, weight
        cdef int following, node, i
        if out != NULL:
            memset(out, 0, self.expectations * sizeof(double))
        memset(slopes, 0, self.expectations * self.unknowns * sizeof(double))
        tomorrow[0] = scratch.next_state
        tomorrow[2] = scratch.policy
        jacobians[0] = scratch.integrand_by_state
        jacobians[1] = scratch.integrand_by_policy
        for following in range(self.markov_states):
            probability = self.matrix[markov * self.markov_states + following]
            if probability == 0:
                continue
            self.hoist_transition(scratch, today, state, markov, x, following)
            tomorrow[1] = today[4]
            for node in range(rule.count):
                weight = probability * rule.weights[node]
                self.move(scratch, today, rule.nodes + node * self.shocks)
                run(&self.transition_slopes, today, 5, &scratch.state_by_unknown, scratch.work)
                sg_fused_gradient(
                    &self.tries[following], &scratch.walker, scratch.next_state, self.slope_row, scratch.policy,
                    scratch.policy_slopes
                )
                run(&self.expected_slopes, tomorrow, 3, jacobians, scratch.work)
                self.add_slopes(scratch, weight, slopes)
                if out != NULL:
                    if node == 0:
                        run(&self.expected_prelude, tomorrow, 3, &scratch.hoisted_expected, scratch.work)
                    tomorrow[3] = scratch.hoisted_expected
                    run(&self.expected, tomorrow, 4, &scratch.integrand, scratch.work)
                    for i in range(self.expectations):
                        out[i] += weight * scratch.integrand[i]

    cdef void add_slopes(self, Scratch *scratch, double weight, double *slopes) noexcept nogil:
        """The chain rule at one node: (dh/ds' + dh/dpolicy dpolicy/ds') ds'/dx, over the non-zeros only."""
        cdef const Pattern *pattern = &self.integrand_by_state
        cdef int count = self.expectations, k, i, row
        cdef double *total
        cdef const double *policy
        cdef double factor
        memset(scratch.integrand_slopes, 0, self.moving * count * sizeof(double))
        for k in range(pattern.count):
            row = self.slope_row[pattern.columns[k]]
            if row >= 0:
                scratch.integrand_slopes[row * count + pattern.rows[k]] = scratch.integrand_by_state[k]
        pattern = &self.integrand_by_policy
        for row in range(self.moving):
            total, policy = scratch.integrand_slopes + row * count, scratch.policy_slopes + row * self.width
            for k in range(pattern.count):
                total[pattern.rows[k]] += scratch.integrand_by_policy[k] * policy[pattern.columns[k]]
        pattern = &self.state_by_unknown
        for k in range(pattern.count):
            total = scratch.integrand_slopes + self.slope_row[pattern.rows[k]] * count
            factor = weight * scratch.state_by_unknown[k]
            for i in range(count):
                slopes[i * self.unknowns + pattern.columns[k]] += factor * total[i]

    def expect_all(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x, double[:, ::1] out
    ):
        cdef Py_ssize_t i
        for i in prange(states.shape[0], nogil=True, num_threads=self.threads, schedule="guided"):
            self.expect(&self.scratch[threadid()], &states[i, 0], markov[i], &x[i, 0], &out[i, 0])

    def fill_nodes(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x, int following,
        double[:, :, ::1] next_states
    ):
        """Tomorrow's states (q, nodes, d), in the Markov state `following`."""
        cdef Py_ssize_t i
        for i in prange(states.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            list_nodes(
                self, &self.scratch[threadid()], &states[i, 0], markov[i], &x[i, 0], following, &next_states[i, 0, 0]
            )

    def integrate(
        self, const double[:, :, ::1] next_states, const double[:, :, ::1] policy, int following, double[:, ::1] out
    ):
        """The expectations over those nodes, given the policy (q, nodes, outputs) there."""
        cdef Py_ssize_t i
        for i in prange(out.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            sum_nodes(self, &self.scratch[threadid()], &next_states[i, 0, 0], &policy[i, 0, 0], following, &out[i, 0])

    def simulate(
        self, const int32_t[:, ::1] markov, const double[:, :, ::1] shocks, double[:, :, ::1] states,
        double[:, :, ::1] outputs
    ):
        """Fill each path from its first state. Shock t moves period t to t + 1. The policy's outputs are the x."""
        cdef Py_ssize_t path
        for path in prange(states.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            follow(
                self, &self.scratch[threadid()], states.shape[1], &markov[path, 0], &shocks[path, 0, 0],
                &states[path, 0, 0], &outputs[path, 0, 0]
            )


cdef void list_nodes(
    ExpectationKernel kernel, Scratch *scratch, const double *state, int markov, const double *x, int following,
    double *out
) noexcept nogil:
    cdef const double *today[7]
    cdef Py_ssize_t node
    kernel.hoist_transition(scratch, today, state, markov, x, following)
    for node in range(kernel.rule.count):
        kernel.move(scratch, today, kernel.rule.nodes + node * kernel.shocks)
        memcpy(out + node * kernel.states, scratch.next_state, kernel.states * sizeof(double))


cdef void sum_nodes(
    ExpectationKernel kernel, Scratch *scratch, const double *next_states, const double *policy, int following,
    double *out
) noexcept nogil:
    cdef const double *tomorrow[5]
    cdef Py_ssize_t node, i
    memset(out, 0, kernel.expectations * sizeof(double))
    tomorrow[1] = kernel.markov_table + following * kernel.markov_width
    for node in range(kernel.rule.count):
        tomorrow[0] = next_states + node * kernel.states
        tomorrow[2] = policy + node * kernel.outputs
        if node == 0:
            run(&kernel.expected_prelude, tomorrow, 3, &scratch.hoisted_expected, scratch.work)
        tomorrow[3] = scratch.hoisted_expected
        run(&kernel.expected, tomorrow, 4, &scratch.integrand, scratch.work)
        for i in range(kernel.expectations):
            out[i] += kernel.rule.weights[node] * scratch.integrand[i]


cdef void follow(
    ExpectationKernel kernel, Scratch *scratch, Py_ssize_t periods, const int32_t *markov, const double *shocks,
    double *states, double *outputs
) noexcept nogil:
    cdef const double *today[7]
    cdef double *state
    cdef Py_ssize_t t
    for t in range(periods):
        state = states + t * kernel.states
        sg_fused_begin(&kernel.tries[markov[t]], &scratch.walker, state)
        sg_fused_value(&kernel.tries[markov[t]], &scratch.walker, state, scratch.policy)
        memcpy(outputs + t * kernel.outputs, scratch.policy, kernel.outputs * sizeof(double))
        if t + 1 < periods:
            kernel.hoist_transition(scratch, today, state, markov[t], scratch.policy, markov[t + 1])
            kernel.move(scratch, today, shocks + t * kernel.shocks)
            memcpy(state + kernel.states, scratch.next_state, kernel.states * sizeof(double))
