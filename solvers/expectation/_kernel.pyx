"""E[h(s, x, e, s', policy(s'))] with s' = g(s, x, e), and its derivative in x, with no Python in the loop.

Queries go in blocks. The interpolant is expanded about tomorrow's state at the centre of the rule, for a whole block in
one matrix product, and each node is then a correction to that: see fused.h.

expectation.py prepares the routines, and checks every shape: this module trusts its input.
"""

cimport cython
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from sparsegrid.fused._walk cimport (
    LANES, SG_AXES, SG_SLOPES, SG_VALUES, sg_centre_gradient, sg_expand_moves, sg_fused_begin, sg_fused_expand,
    sg_fused_gradient, sg_fused_near, sg_fused_value
)

import numpy as np


cdef extern from "expectation/lu.h" nogil:
    void sg_add_multiple(int count, double multiple, const double *row, double *to)
    void sg_chain(
        int directions, int width, int count, const double *inner, int non_zeros, const int32_t *rows,
        const int32_t *columns, const double *outer, double *to
    )


cdef Routine as_routine(Arena arena, routine) except *:
    arena.owned.append(routine)
    return Routine(<Function> <size_t> routine.address, <double *> arena.hold(routine.constants, np.float64))


cdef Pattern as_pattern(Arena arena, pattern) except *:
    rows, columns = pattern
    return Pattern(len(rows), <int32_t *> arena.hold(rows, np.int32), <int32_t *> arena.hold(columns, np.int32))


cdef Rule as_rule(Arena arena, nodes, weights) except *:
    return Rule(len(weights), <double *> arena.hold(nodes, np.float64), <double *> arena.hold(weights, np.float64))


@cython.final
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
        self.rule = self.centre = as_rule(arena, space.shocks.mean, [1.0])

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
        self.transition_hoists, self.integrand_hoists = sizes["transition_prelude"], sizes["integrand_prelude"]

        cdef Scratch *scratch
        self.scratch = <Scratch *> arena.zeros(threads, sizeof(Scratch))
        for thread in range(threads):
            scratch = &self.scratch[thread]
            scratch.work = arena.floats(max([routine.work for routine in routines.values()]))
            scratch.hoisted_transition = arena.floats(LANES * self.transition_hoists)
            scratch.hoisted_integrand = arena.floats(LANES * self.integrand_hoists)
            scratch.moved_sums = arena.floats(LANES * self.expectations)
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

    def set_rule(self, nodes, weights, centre):
        self.rule_arena = Arena()
        self.rule, self.centre = as_rule(self.rule_arena, nodes, weights), as_rule(self.rule_arena, centre, [1.0])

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
                self.scratch[index].block = self.walker_arena.block(tries, self.width, LANES, SG_SLOPES)
                self.scratch[index].moved = self.walker_arena.block(tries, self.width, LANES, SG_VALUES)
            self.expands = any([trie.expansion is not None for trie in tries])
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
        """At the state being visited, write the expectations to `out` and their derivative to `slopes`, unless NULL."""
        cdef Query query = Query(scratch.slots[STATE], scratch.markov, x, out, NULL)
        cdef double probability
        cdef int following
        if slopes == NULL and rule == &self.rule:
            self.expect_block(scratch, &query, 1)
            return
        if out != NULL:
            memset(out, 0, self.expectations * sizeof(double))
        if slopes != NULL:
            memset(slopes, 0, self.expectations * self.unknowns * sizeof(double))
        for following in range(self.markov_states):
            probability = self.matrix[scratch.markov * self.markov_states + following]
            if probability != 0:
                self.enter(scratch, &query, 0, following)
                sg_fused_begin(&self.tries[following], &scratch.walker, scratch.position)
                self.add_nodes(scratch, rule, &self.tries[following], probability, NULL, NULL, out, slopes)

    cdef int block_size(self, Py_ssize_t count) noexcept nogil:
        """How many of so many queries a thread takes at a time. No result depends on it."""
        if self.expands:
            return min((count + self.threads - 1) // self.threads, LANES) if count else 1
        return 1 + min(count // (64 * self.threads), 7)

    cdef void expect_block(self, Scratch *scratch, const Query *queries, int count) noexcept nogil:
        """For LANES queries at most, which all want the same. The last state visited is then any of theirs."""
        cdef const Query *arriving[LANES]
        cdef int following, i, lanes
        for i in range(count):
            if queries[i].out != NULL:
                memset(queries[i].out, 0, self.expectations * sizeof(double))
            if queries[i].slopes != NULL:
                memset(queries[i].slopes, 0, self.expectations * self.unknowns * sizeof(double))
        for following in range(self.markov_states):
            lanes = 0
            for i in range(count):  # a state that cannot follow adds nothing, even if tomorrow is infinite there
                arriving[lanes] = &queries[i]
                lanes += self.matrix[queries[i].markov * self.markov_states + following] != 0
            if lanes:
                self.add_block(scratch, arriving, lanes, following)

    cdef void add_block(self, Scratch *scratch, const Query **queries, int count, int following) noexcept nogil:
        cdef const sg_trie *trie = &self.tries[following]
        cdef const Query *query = queries[0]
        cdef double probability
        cdef int i, wanted
        if trie.expansion.bounds != NULL:
            for i in range(count):
                self.enter(scratch, queries[i], i, following)
                memcpy(scratch.block.positions + i * self.states, scratch.position, self.states * sizeof(double))
            wanted = SG_SLOPES if query.slopes != NULL else SG_AXES if self.rule.count > 1 else SG_VALUES
            sg_fused_expand(trie, &scratch.block, count, wanted)
            if query.out != NULL:
                self.add_corrections(scratch, queries, count, following)
        for i in range(count):
            query = queries[i]
            probability = self.matrix[query.markov * self.markov_states + following]
            if trie.expansion.bounds == NULL:
                self.enter(scratch, query, 0, following)
                sg_fused_begin(trie, &scratch.walker, scratch.position)
                if query.out != NULL:
                    self.add_nodes(scratch, &self.rule, trie, probability, NULL, NULL, query.out, NULL)
                if query.slopes != NULL:
                    self.add_nodes(scratch, &self.centre, trie, probability, NULL, NULL, NULL, query.slopes)
            elif query.slopes != NULL:
                self.point_to(scratch, query, i)
                scratch.slots[SHOCK], scratch.slots[STORED] = self.centre.nodes, scratch.stored
                scratch.slots[POSITION] = scratch.block.positions + i * self.states
                sg_centre_gradient(
                    trie, &scratch.walker, &scratch.block, i, self.slope_row, scratch.stored, scratch.stored_slopes
                )
                self.add_slopes(scratch, probability, query.slopes)

    cdef void add_corrections(self, Scratch *scratch, const Query **queries, int count, int following) noexcept nogil:
        """Go through the nodes for a block that has been expanded, all queries at each.

        Nodes that are on no axis wait until there are enough for a product. They have sums of their own, so that no
        rounding depends on when that is.
        """
        cdef const sg_trie *trie = &self.tries[following]
        cdef Py_ssize_t node, i, waiting = 0
        cdef double weight
        cdef double *to
        memset(scratch.moved_sums, 0, count * self.expectations * sizeof(double))
        for node in range(self.rule.count):
            for i in range(count):
                self.point_to(scratch, queries[i], i)
                to = scratch.moved.positions + waiting * self.states
                scratch.slots[SHOCK] = scratch.moved_shocks[waiting] = self.rule.nodes + node * self.shocks
                scratch.slots[POSITION], scratch.slots[STORED] = to, scratch.stored
                run(&self.transition, scratch, &to)
                if node == 0:
                    to = scratch.hoisted_integrand + i * self.integrand_hoists
                    run(&self.integrand_prelude, scratch, &to)
                weight = self.matrix[queries[i].markov * self.markov_states + following] * self.rule.weights[node]
                if sg_fused_near(
                    trie, &scratch.walker, &scratch.block, i, node, scratch.slots[POSITION], scratch.stored,
                    scratch.moved.coordinates + waiting * self.states
                ):
                    self.add_integrand(scratch, weight, queries[i].out)
                    continue
                scratch.origins[waiting], scratch.moved_weights[waiting] = i, weight
                waiting += 1
                if waiting == LANES:
                    self.add_moves(scratch, queries, waiting, following)
                    waiting = 0
        if waiting:
            self.add_moves(scratch, queries, waiting, following)
        for i in range(count):
            sg_add_multiple(self.expectations, 1, scratch.moved_sums + i * self.expectations, queries[i].out)

    cdef void add_moves(self, Scratch *scratch, const Query **queries, int count, int following) noexcept nogil:
        cdef int i, origin
        sg_expand_moves(&self.tries[following], &scratch.walker, &scratch.block, scratch.origins, &scratch.moved, count)
        for i in range(count):
            origin = scratch.origins[i]
            self.point_to(scratch, queries[origin], origin)
            scratch.slots[SHOCK] = scratch.moved_shocks[i]
            scratch.slots[POSITION] = scratch.moved.positions + i * self.states
            scratch.slots[STORED] = scratch.moved.totals + i * scratch.moved.stride
            self.add_integrand(scratch, scratch.moved_weights[i], scratch.moved_sums + origin * self.expectations)

    cdef void point_to(self, Scratch *scratch, const Query *query, int lane) noexcept nogil:
        """Fill the slots that belong to a query."""
        scratch.markov = query.markov
        scratch.slots[STATE], scratch.slots[UNKNOWN] = query.state, query.x
        scratch.slots[MARKOV] = self.markov_table + query.markov * self.markov_width
        scratch.slots[HOISTED_TRANSITION] = scratch.hoisted_transition + lane * self.transition_hoists
        scratch.slots[HOISTED_INTEGRAND] = scratch.hoisted_integrand + lane * self.integrand_hoists

    cdef void enter(self, Scratch *scratch, const Query *query, int lane, int following) noexcept nogil:
        """Fill the slots for a query and tomorrow's Markov state, and find the position at the centre of the rule."""
        cdef double *hoisted = scratch.hoisted_transition + lane * self.transition_hoists
        self.point_to(scratch, query, lane)
        scratch.slots[NEXT_MARKOV] = self.markov_table + following * self.markov_width
        scratch.slots[POSITION], scratch.slots[STORED] = scratch.position, scratch.stored
        scratch.slots[SHOCK] = self.centre.nodes
        run(&self.transition_prelude, scratch, &hoisted)
        run(&self.transition, scratch, &scratch.position)

    cdef void add_nodes(
        self, Scratch *scratch, const Rule *rule, const sg_trie *trie, double probability, double *listed,
        const double *given, double *out, double *slopes
    ) noexcept nogil:
        """Go through the nodes one by one, for the query that was entered in lane 0. It adds to `out` and to `slopes`.

        Tomorrow's policy comes from the trie, or from `given` (nodes, outputs). With `listed` (nodes, states), it only
        writes tomorrow's positions there.
        """
        cdef double weight
        cdef Py_ssize_t node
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
                self.add_integrand(scratch, weight, out)

    cdef void add_integrand(self, Scratch *scratch, double weight, double *out) noexcept nogil:
        run(&self.integrand, scratch, &scratch.integrand)
        sg_add_multiple(self.expectations, weight, scratch.integrand, out)

    cdef void add_slopes(self, Scratch *scratch, double weight, double *slopes) noexcept nogil:
        """The chain rule at one node: dh/dx + (dh/ds' + dh/dpolicy dpolicy/ds') ds'/dx, over the non-zeros only."""
        cdef const Pattern *pattern = &self.integrand_by_position
        cdef int count = self.expectations, unknowns = self.unknowns, k, i, row
        cdef double *jacobians[3]
        cdef double *total
        cdef double *column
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
        sg_chain(
            self.moving, self.width, count, scratch.stored_slopes, self.integrand_by_stored.count,
            self.integrand_by_stored.rows, self.integrand_by_stored.columns, scratch.integrand_by_stored,
            scratch.integrand_slopes
        )
        pattern = &self.position_by_unknown
        for k in range(pattern.count):
            total = scratch.integrand_slopes + self.slope_row[pattern.rows[k]] * count
            factor, column = weight * scratch.position_by_unknown[k], slopes + pattern.columns[k]
            for i in range(count):
                column[i * unknowns] += factor * total[i]
        pattern = &self.integrand_by_unknown
        for k in range(pattern.count):
            slopes[pattern.rows[k] * self.unknowns + pattern.columns[k]] += weight * scratch.integrand_by_unknown[k]

    def expect_all(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x, double[:, ::1] out
    ):
        cdef Py_ssize_t i, count = states.shape[0], size = self.block_size(count), block
        for block in prange((count + size - 1) // size, nogil=True, num_threads=self.threads, schedule="guided"):
            i = block * size
            self.expect_rows(threadid(), min(size, count - i), &states[i, 0], &markov[i], &x[i, 0], &out[i, 0])

    cdef void expect_rows(
        self, int thread, int count, const double *states, const int32_t *markov, const double *x, double *out
    ) noexcept nogil:
        cdef Query queries[LANES]
        cdef int i
        for i in range(count):
            queries[i] = Query(
                states + i * self.states, markov[i], x + i * self.unknowns, out + i * self.expectations, NULL
            )
        self.expect_block(&self.scratch[thread], queries, count)

    def count_upper_halves(self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x):
        """For each query, in how many of the shared positions tomorrow is above the middle of the box."""
        cdef Scratch *scratch = &self.scratch[0]
        cdef const sg_trie *trie = &self.tries[0]
        cdef int32_t[::1] counts = np.zeros(states.shape[0], np.int32)
        cdef Query query
        cdef Py_ssize_t i, k
        for i in range(states.shape[0]):
            query = Query(&states[i, 0], markov[i], &x[i, 0], NULL, NULL)
            self.enter(scratch, &query, 0, markov[i])
            for k in range(self.states):
                counts[i] += not trie.is_varying[k] and scratch.position[k] > trie.lower[k] + trie.span[k] / 2
        return counts.base

    def list_nodes(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x, int following,
        double[:, :, ::1] positions
    ):
        """Write tomorrow's positions (q, nodes, d), in the Markov state `following`."""
        cdef Scratch *scratch
        cdef Query query
        cdef Py_ssize_t i
        for i in prange(states.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            scratch, query = &self.scratch[threadid()], Query(&states[i, 0], markov[i], &x[i, 0], NULL, NULL)
            self.enter(scratch, &query, 0, following)
            self.add_nodes(scratch, &self.rule, NULL, 1, &positions[i, 0, 0], NULL, NULL, NULL)

    def integrate(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x, int following,
        const double[:, :, ::1] stored, double[:, ::1] out
    ):
        """Add to `out` the expectations over those nodes, given what is stored there, (q, nodes, outputs)."""
        cdef Scratch *scratch
        cdef Query query
        cdef Py_ssize_t i
        for i in prange(states.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            scratch, query = &self.scratch[threadid()], Query(&states[i, 0], markov[i], &x[i, 0], NULL, NULL)
            self.enter(scratch, &query, 0, following)
            self.add_nodes(scratch, &self.rule, NULL, 1, NULL, &stored[i, 0, 0], &out[i, 0], NULL)
