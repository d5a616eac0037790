"""Follow a policy through time, with no Python in the loop. simulator.py prepares the routine."""

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from sparsegrid.fused._walk cimport Arena, sg_fused_begin, sg_fused_value, sg_trie
from sparsegrid.solvers.expectation._kernel cimport (
    MARKOV, MEMORY, NEXT_MARKOV, PERIOD, SHOCK, STATE, STORED, Routine, Scratch, as_routine, run
)

import numpy as np


cdef class Corrector:
    """Improves on what was interpolated at a state, before the agents act on it. This one leaves it as it is."""

    cdef void correct(self, int thread, const double *state, int markov, double *stored) noexcept nogil:
        pass


cdef struct Traveller:
    Scratch scratch
    double period
    double *next_state
    double *memory
    double *next_memory


cdef class PathKernel:
    cdef Arena arena
    cdef Corrector corrector
    cdef Routine locate, step
    cdef sg_trie *tries
    cdef Traveller *travellers
    cdef const double *markov_table
    cdef int states, outputs, shocks, memory, markov_states, markov_width, periods_solved, threads

    def __init__(self, space, routines, tries, surpluses, Corrector corrector, int threads):
        """There is a trie for each Markov state, and for each period if the policy changes with time."""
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
        cdef Traveller *one
        self.travellers = <Traveller *> arena.zeros(threads, sizeof(Traveller))
        for index in range(threads):
            one = &self.travellers[index]
            one.scratch.work = arena.floats(max(routines["locate"].work, routines["step"].work))
            one.scratch.walker = arena.walker(tries, surpluses[0].shape[1])
            one.scratch.position, one.scratch.stored = arena.floats(self.states), arena.floats(surpluses[0].shape[1])
            one.next_state = arena.floats(self.states)
            one.memory, one.next_memory = arena.floats(self.memory), arena.floats(self.memory)
            one.scratch.slots[PERIOD], one.scratch.slots[MEMORY] = &one.period, one.memory
            one.scratch.slots[STORED] = one.scratch.stored

    def follow_all(
        self, const int32_t[:, ::1] markov, const double[:, :, ::1] shocks, int first_period, double[:, :, ::1] states,
        double[:, :, ::1] outputs
    ):
        """Fill each path of `states` and `outputs` from its first state. Shock t moves period t to t + 1."""
        cdef Py_ssize_t path
        self.shocks = shocks.shape[2]
        for path in prange(states.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            self.follow(
                threadid(), first_period, states.shape[1], &markov[path, 0], &shocks[path, 0, 0], &states[path, 0, 0],
                &outputs[path, 0, 0]
            )

    cdef void follow(
        self, int thread, int first_period, Py_ssize_t periods, const int32_t *markov, const double *shocks,
        double *states, double *outputs
    ) noexcept nogil:
        cdef Traveller *one = &self.travellers[thread]
        cdef Scratch *scratch = &one.scratch
        cdef const sg_trie *trie
        cdef double *results[3]
        cdef double *state
        cdef Py_ssize_t t
        memset(one.memory, 0, self.memory * sizeof(double))
        for t in range(periods):
            state, one.period = states + t * self.states, first_period + t
            scratch.slots[STATE], scratch.slots[SHOCK] = state, shocks + t * self.shocks
            scratch.slots[MARKOV] = self.markov_table + markov[t] * self.markov_width
            scratch.slots[NEXT_MARKOV] = self.markov_table + markov[min(t + 1, periods - 1)] * self.markov_width
            trie = &self.tries[min(t, self.periods_solved - 1) * self.markov_states + markov[t]]
            run(&self.locate, scratch, &scratch.position)
            sg_fused_begin(trie, &scratch.walker, scratch.position)
            sg_fused_value(trie, &scratch.walker, scratch.position, scratch.stored)
            self.corrector.correct(thread, state, markov[t], scratch.stored)
            results[0], results[2] = outputs + t * self.outputs, one.next_memory
            results[1] = state + self.states if t + 1 < periods else one.next_state
            run(&self.step, scratch, results)
            memcpy(one.memory, one.next_memory, self.memory * sizeof(double))
