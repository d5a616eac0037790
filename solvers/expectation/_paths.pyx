"""Follow a policy through time, with no Python in the loop. simulator.py prepares the routine.

A thread takes a block of paths through time together, so that their interpolation is one matrix product.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport exp, isnan, log
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from sparsegrid.fused._walk cimport LANES, SG_VALUES, Arena, sg_fused_begin, sg_fused_expand, sg_fused_value, sg_trie
from sparsegrid.solvers.expectation._kernel cimport (
    MARKOV, MEMORY, NEXT_MARKOV, PERIOD, SHOCK, STATE, STORED, Routine, Scratch, as_routine, run
)

import numpy as np


cdef class Corrector:
    """Improves on what was interpolated at a state, before the agents act on it. This one leaves it as it is."""

    cdef void correct(self, int thread, const double *state, int piece, double *stored) noexcept nogil:
        pass


cdef class BeyondBox(Corrector):
    """Has another correct the states outside a box, short of a second box. That one takes the levels of the `logs`."""

    cdef Corrector inner
    cdef const double[:, ::1] near, far
    cdef const Py_ssize_t[::1] logs

    def __init__(self, Corrector inner, near, far, logs):
        self.inner, self.near, self.far, self.logs = inner, near, far, np.flatnonzero(logs)

    cdef void correct(self, int thread, const double *state, int markov, double *stored) noexcept nogil:
        cdef Py_ssize_t k
        cdef bint is_near = True, is_far = False
        for k in range(self.near.shape[1]):
            is_near &= self.near[0, k] <= state[k] <= self.near[1, k]
            is_far |= not self.far[0, k] <= state[k] <= self.far[1, k]
        if is_near or is_far:
            return
        for k in range(self.logs.shape[0]):
            stored[self.logs[k]] = exp(stored[self.logs[k]])
        self.inner.correct(thread, state, markov, stored)
        for k in range(self.logs.shape[0]):
            stored[self.logs[k]] = log(stored[self.logs[k]])


# The arrays of `follow_all`, from one path on.
cdef struct Paths:
    Py_ssize_t periods
    int32_t *markov
    const double *shocks
    double *states
    double *outputs


cdef struct Traveller:
    Scratch scratch
    double period
    double *interpolated  # what stands if the corrector fails
    double *next_state
    double *memory  # for each of LANES paths
    double *next_memory
    double *chances  # of tomorrow's Markov states, if they depend on the economy


cdef int drawn(int32_t lot, const double *chances, int count, int state) noexcept nogil:
    """Never a state that has no chance. If none has, as on a path that has turned NaN, today's `state` stays."""
    cdef double left = 1 + lot / 2147483648.0  # LOTS in markov.py
    cdef int following
    for following in range(count):
        if left >= 0 and chances[following] > 0:
            state, left = following, left - chances[following]
    return state


cdef class PolicyKernel:
    """What a loop needs to move an economy by a policy. Simulations and the particle filter derive from it."""

    def __init__(self, space, routines, tries, surpluses, Corrector corrector, int threads):
        cdef Arena arena = Arena()
        self.arena, self.corrector, self.threads = arena, corrector or Corrector(), threads
        self.locate, self.step = as_routine(arena, routines["locate"]), as_routine(arena, routines["step"])
        self.outputs, self.states, self.memory = [len(rows) for rows, _ in routines["step"].patterns]
        self.markov_states, self.markov_width = space.chain.table.shape
        self.markov_table = <double *> arena.hold(space.chain.table, np.float64)
        self.periods_solved = len(tries) // self.markov_states
        self.tries = <sg_trie *> arena.zeros(len(tries), sizeof(sg_trie))
        cdef Py_ssize_t index
        for index, trie in enumerate(tries):
            self.tries[index] = arena.trie(trie, surpluses[index])

    cdef int equip(self, Scratch *scratch, routines, tries, Py_ssize_t stored) except -1:
        """Give one thread the memory to run the routines and to interpolate."""
        scratch.work = self.arena.floats(max([routine.work for routine in routines.values()]))
        scratch.walker = self.arena.walker(tries, stored)
        scratch.block = self.arena.block(tries, stored, LANES, SG_VALUES)
        scratch.stored = self.arena.floats(stored)
        return 0


cdef class PathKernel(PolicyKernel):
    cdef Routine chances
    cdef Traveller *travellers

    def __init__(self, space, routines, tries, surpluses, Corrector corrector, int threads):
        super().__init__(space, routines, tries, surpluses, corrector, threads)
        cdef Arena arena = self.arena
        cdef Py_ssize_t index, stored = surpluses[0].shape[1]
        cdef Traveller *one
        self.travellers = <Traveller *> arena.zeros(threads, sizeof(Traveller))
        for index in range(threads):
            one = &self.travellers[index]
            self.equip(&one.scratch, routines, tries, stored)
            one.scratch.position = arena.floats(self.states)
            one.next_state, one.interpolated = arena.floats(self.states), arena.floats(stored)
            one.memory, one.next_memory = arena.floats(LANES * self.memory), arena.floats(self.memory)
            one.scratch.slots[PERIOD], one.scratch.slots[STORED] = &one.period, one.scratch.stored

    def settle_lots(self, chances):
        """From now on a negative Markov state is a lot, which gives way to the state that it draws by these chances."""
        self.chances = as_routine(self.arena, chances)
        for index in range(self.threads):
            self.travellers[index].chances = self.arena.floats(self.markov_states)

    def follow_all(
        self, int32_t[:, ::1] markov, const double[:, :, ::1] shocks, int first_period, double[:, :, ::1] states,
        double[:, :, ::1] outputs
    ):
        """Fill each path of `states` and `outputs` from its first state. Shock t moves period t to t + 1."""
        cdef Py_ssize_t count = states.shape[0], size = min(count // self.threads + 1, LANES), block, i
        cdef Paths paths
        self.shocks = shocks.shape[2]
        for block in prange((count + size - 1) // size, nogil=True, num_threads=self.threads, schedule="dynamic"):
            i = block * size
            paths = Paths(states.shape[1], &markov[i, 0], &shocks[i, 0, 0], &states[i, 0, 0], &outputs[i, 0, 0])
            self.follow(threadid(), first_period, &paths, min(size, count - i))

    cdef void follow(self, int thread, int first_period, const Paths *paths, int count) noexcept nogil:
        cdef int lanes[LANES]
        cdef Py_ssize_t t
        cdef int first, lane, together, moved
        memset(self.travellers[thread].memory, 0, count * self.memory * sizeof(double))
        for t in range(paths.periods):
            self.travellers[thread].period, moved = first_period + t, 0  # a bit for each lane
            for first in range(count):
                if moved >> first & 1:
                    continue
                together = 0
                for lane in range(first, count):
                    if paths.markov[lane * paths.periods + t] == paths.markov[first * paths.periods + t]:
                        lanes[together] = lane
                        together, moved = together + 1, moved | 1 << lane
                self.move(thread, paths, t, lanes, together)

    cdef void move(self, int thread, const Paths *paths, Py_ssize_t t, const int *lanes, int count) noexcept nogil:
        """Through period t, the paths that are in one Markov state."""
        cdef Traveller *one = &self.travellers[thread]
        cdef Scratch *scratch = &one.scratch
        cdef int markov = paths.markov[lanes[0] * paths.periods + t], i
        cdef int piece = min(t, self.periods_solved - 1) * self.markov_states + markov
        cdef const sg_trie *trie = &self.tries[piece]
        cdef double *results[3]
        cdef double *position
        cdef double *state
        cdef Py_ssize_t row
        cdef bint last = t + 1 == paths.periods
        scratch.slots[MARKOV] = self.markov_table + markov * self.markov_width
        for i in range(count):
            scratch.slots[STATE] = paths.states + (lanes[i] * paths.periods + t) * self.states
            position = scratch.block.positions + i * self.states
            run(&self.locate, scratch, &position)
        if trie.expansion.bounds != NULL:
            sg_fused_expand(trie, &scratch.block, count, SG_VALUES)
        for i in range(count):
            row, position = lanes[i] * paths.periods + t, scratch.block.positions + i * self.states
            state = paths.states + row * self.states
            if trie.expansion.bounds != NULL:
                memcpy(scratch.stored, scratch.block.totals + i * scratch.block.stride, trie.width * sizeof(double))
            else:
                sg_fused_begin(trie, &scratch.walker, position)
                sg_fused_value(trie, &scratch.walker, position, scratch.stored)
            memcpy(one.interpolated, scratch.stored, trie.width * sizeof(double))
            self.corrector.correct(thread, state, piece, scratch.stored)
            if isnan(scratch.stored[0]):
                memcpy(scratch.stored, one.interpolated, trie.width * sizeof(double))
            scratch.slots[STATE], scratch.slots[SHOCK] = state, paths.shocks + row * self.shocks
            scratch.slots[MEMORY] = one.memory + lanes[i] * self.memory
            if not last and paths.markov[row + 1] < 0:
                run(&self.chances, scratch, &one.chances)
                paths.markov[row + 1] = drawn(paths.markov[row + 1], one.chances, self.markov_states, markov)
            scratch.slots[NEXT_MARKOV] = self.markov_table + paths.markov[row + (not last)] * self.markov_width
            results[0], results[2] = paths.outputs + row * self.outputs, one.next_memory
            results[1] = one.next_state if last else state + self.states
            run(&self.step, scratch, results)
            memcpy(one.memory + lanes[i] * self.memory, one.next_memory, self.memory * sizeof(double))
