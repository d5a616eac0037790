"""Move particles through one period, with no Python in the loop. state_space.py prepares the routines.

A particle is the states, and the tracked variables that tomorrow needs. Its *outcome* is tomorrow's particle and the
observed series. With standard normal shocks u, the density to sample from is exp(-|F(u)|² / 2), where

    F(u) = [u; rows @ outcome(u) - aims].

`propose` samples by "randomize, then optimize" (Bardsley, Solonen, Haario and Laine 2014). Near the mode it takes the
Jacobian of F as QR. It draws a standard normal z, and solves Q'F(u) = z. That u has the density |det Q'F'(u)| φ(z).
So the draws meet the data however small the measurement errors are, and in a linear model they are exact.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, exp, fabs, fmax, isfinite, log, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from sparsegrid.fused._walk cimport LANES, SG_VALUES, Arena, sg_fused_begin, sg_fused_expand, sg_fused_value, sg_trie
from sparsegrid.solvers.expectation._kernel cimport (
    MARKOV, MEMORY, NEXT_MARKOV, PERIOD, SHOCK, STATE, STORED, Routine, Scratch, as_routine, run
)
from sparsegrid.solvers.expectation._paths cimport Corrector, PolicyKernel

import numpy as np


cdef extern from "expectation/lu.h" nogil:
    bint sg_lu_factor(int n, double *a, double *scale, int32_t *pivots)
    void sg_lu_solve(int n, const double *a, const double *scale, const int32_t *pivots, double *b)
    double sg_inner(int count, const double *a, const double *b)


cdef enum:
    MOST_MODE_STEPS = 8
    MOST_TRIALS = 40

cdef double DIFFERENCE = 1e-4  # the step of a slope, in standard deviations of the shock
cdef double NEAR_MODE = 1.0  # these two are squared distances, in standard deviations given the data
cdef double SOLVED = 1e-4
cdef double QUICK = 0.05  # squared steps that shrink by this factor need no new Jacobian

# One thread's working memory. There are k normal shocks, and F has n elements.
cdef struct Worker:
    Scratch scratch
    const double *particle
    int markov, next_markov
    const double *event  # the discrete shocks, and the means of the others
    double period, draw  # the draw picks a discrete choice
    double *stored  # at the particle
    double *combined  # the grid's states, if they are fewer than the user's
    double *shocks  # these three have LANES rows
    double *outputs
    double *outcomes
    double *next_outputs
    double *unused
    double *zeros
    double *u  # (k)
    double *f  # (n) F(u)
    double *outcome  # at u
    double *slopes  # (k, n)
    double *basis  # (k, n): Q, by columns
    double *square  # (k, k): Q'F', and then its factors
    double *scale
    int32_t *pivots
    double *gap  # (k): z - Q'F
    double *last  # (k): the best u so far
    double *moves  # the probabilities of tomorrow's Markov states
    double *chances  # of each alternative


cdef class PeriodKernel(PolicyKernel):
    cdef Routine combine, observe, moves  # the last, if the chain depends on the economy
    cdef Worker *workers
    cdef const double *matrix
    cdef const double *events
    cdef const double *probabilities
    cdef const double *std
    cdef const int32_t *normal  # the place of each normal shock
    cdef int dimensions  # of the grids
    cdef int width, k, event_count
    # The period at hand.
    cdef int period, row_count
    cdef bint moving
    cdef const double *rows
    cdef const double *aims

    def __init__(self, space, routines, tries, surpluses, Corrector corrector, int threads):
        super().__init__(space, routines, tries, surpluses, corrector, threads)
        cdef Arena arena = self.arena
        self.observe, self.width = as_routine(arena, routines["observe"]), len(routines["observe"].patterns[0][0])
        self.dimensions = len(routines["locate"].patterns[0][0])
        if "combine" in routines:
            self.combine = as_routine(arena, routines["combine"])
        if "chances" in routines:
            self.moves = as_routine(arena, routines["chances"])
        self.matrix = <double *> arena.hold(space.chain.matrix, np.float64)
        (self.event_count, self.shocks), self.k = space.shocks.outcomes.shape, space.shocks.normals
        self.events = <double *> arena.hold(np.append(space.shocks.outcomes, 0), np.float64)
        self.probabilities = <double *> arena.hold(space.shocks.probabilities, np.float64)
        self.std = <double *> arena.hold(np.append(space.shocks.std, 0), np.float64)
        self.normal = <int32_t *> arena.hold(np.append(np.flatnonzero(space.shocks.std), 0), np.int32)
        cdef Py_ssize_t index, k = self.k, n = self.k + self.width, stored = surpluses[0].shape[1]
        cdef Worker *w
        self.workers = <Worker *> arena.zeros(threads, sizeof(Worker))
        for index in range(threads):
            w = &self.workers[index]
            self.equip(&w.scratch, routines, tries, stored)
            w.stored, w.combined = arena.floats(stored), arena.floats(self.dimensions)
            w.shocks, w.outputs = arena.floats(LANES * (self.shocks + 1)), arena.floats(LANES * self.outputs)
            w.outcomes, w.next_outputs = arena.floats(LANES * self.width), arena.floats(self.outputs)
            w.unused, w.zeros = arena.floats(self.states + self.memory), arena.floats(self.memory)
            w.u, w.gap, w.last, w.scale = arena.floats(k), arena.floats(k), arena.floats(k), arena.floats(k)
            w.f, w.outcome, w.moves = arena.floats(n), arena.floats(self.width), arena.floats(self.markov_states)
            w.slopes, w.basis, w.square = arena.floats(k * n), arena.floats(k * n), arena.floats(k * k)
            w.pivots, w.chances = <int32_t *> arena.floats(k), arena.floats(self.markov_states * self.event_count)
            w.scratch.slots[PERIOD], w.scratch.slots[MEMORY] = &w.period, w.zeros

    def advance(
        self, int period, bint moving, const double[:, ::1] particles, const int32_t[:, ::1] markov,
        const double[:, ::1] shocks, double[:, ::1] outcomes
    ):
        """Fill the `outcomes` in `period`. Each particle has two Markov states, and its shocks end with a draw."""
        cdef Py_ssize_t i, count = particles.shape[0]
        cdef Worker *w
        self.period, self.moving = period, moving
        for i in prange(count, nogil=True, num_threads=self.threads_for(count), schedule="static"):
            w = self.visit(threadid(), &particles[i, 0], markov[i, 0])
            w.next_markov = markov[i, 1]
            memcpy(w.shocks, &shocks[i, 0], (self.shocks + 1) * sizeof(double))
            self.evaluate(w, 1)
            memcpy(&outcomes[i, 0], w.outcomes, self.width * sizeof(double))

    def propose(
        self, int period, bint moving, const double[:, ::1] rows, const double[::1] aims, double blind,
        const double[:, ::1] particles, int32_t[:, ::1] markov, const double[:, ::1] guesses,
        const double[:, ::1] draws, double[:, ::1] shocks, double[:, ::1] outcomes, double[:, ::1] weights
    ):
        """Choose each particle's second Markov state and its shocks, whose last column is given, and fill its outcome.

        The share `blind` is drawn without a look at the data. `guesses` are of the mode. Each row of `draws` has two
        uniforms, and then the normals. Each row of `weights` gets the log weight, and how far that is from the one
        which a linear model would give.
        """
        cdef Py_ssize_t i, count = particles.shape[0]
        cdef Worker *w
        if rows.shape[0] > self.width:
            raise ValueError("there are more rows than outcomes")
        self.period, self.moving, self.row_count = period, moving, rows.shape[0]
        self.rows, self.aims = &rows[0, 0], &aims[0]
        for i in prange(count, nogil=True, num_threads=self.threads_for(8 * count), schedule="static"):
            w = self.visit(threadid(), &particles[i, 0], markov[i, 0])
            w.draw = shocks[i, self.shocks]
            self.sample(w, blind, &guesses[i, 0], &draws[i, 0], &weights[i, 0])
            markov[i, 1] = w.next_markov
            self.write_shocks(w, &shocks[i, 0])
            memcpy(&outcomes[i, 0], w.outcome, self.width * sizeof(double))

    cdef int threads_for(self, Py_ssize_t evaluations) noexcept nogil:
        return min(self.threads, 1 + evaluations // 512)

    # The model.

    cdef Worker *visit(self, int thread, const double *particle, int markov) noexcept nogil:
        cdef Worker *w = &self.workers[thread]
        cdef const sg_trie *trie = self.trie(self.period - self.moving, markov)
        w.particle, w.markov = particle, markov
        w.period, w.scratch.slots[MARKOV] = self.period - self.moving, self.markov_table + markov * self.markov_width
        self.expand(w, trie, particle, 1)
        self.interpolate(w, trie, 0, particle, w.stored)
        return w

    cdef const sg_trie *trie(self, int period, int markov) noexcept nogil:
        return &self.tries[max(min(period, self.periods_solved - 1), 0) * self.markov_states + markov]

    cdef void expand(self, Worker *w, const sg_trie *trie, const double *outcomes, int count) noexcept nogil:
        cdef double *position
        cdef int i
        for i in range(count):
            w.scratch.slots[STATE] = outcomes + i * self.width
            position = w.scratch.block.positions + i * self.dimensions
            run(&self.locate, &w.scratch, &position)
        if trie.expansion.bounds != NULL:
            sg_fused_expand(trie, &w.scratch.block, count, SG_VALUES)

    cdef void interpolate(
        self, Worker *w, const sg_trie *trie, int lane, const double *state, double *stored
    ) noexcept nogil:
        cdef const double *position = w.scratch.block.positions + lane * self.dimensions
        if trie.expansion.bounds != NULL:
            memcpy(stored, w.scratch.block.totals + lane * w.scratch.block.stride, trie.width * sizeof(double))
        else:
            sg_fused_begin(trie, &w.scratch.walker, position)
            sg_fused_value(trie, &w.scratch.walker, position, stored)
        if self.dimensions < self.states:
            w.scratch.slots[STATE] = state
            run(&self.combine, &w.scratch, &w.combined)
            state = w.combined
        self.corrector.correct(w - self.workers, state, trie - self.tries, stored)

    cdef void evaluate(self, Worker *w, int count) noexcept nogil:
        """The first rows of `outcomes`, from those of `shocks`."""
        cdef Scratch *scratch = &w.scratch
        cdef const sg_trie *trie = self.trie(self.period, w.next_markov)
        cdef const double *row = self.markov_table + w.next_markov * self.markov_width
        cdef const double *inputs[8]
        cdef double *results[3]
        cdef double *outcome
        cdef int i
        w.period, results[2] = self.period - self.moving, w.unused + self.states
        scratch.slots[STATE], scratch.slots[STORED], scratch.slots[NEXT_MARKOV] = w.particle, w.stored, row
        scratch.slots[MARKOV] = self.markov_table + w.markov * self.markov_width
        for i in range(count):
            scratch.slots[SHOCK] = w.shocks + i * (self.shocks + 1)
            results[0], results[1] = w.outputs + i * self.outputs, w.outcomes + i * self.width
            run(&self.step, scratch, results)
            if not self.moving:
                memcpy(results[1], w.particle, self.states * sizeof(double))
        w.period, scratch.slots[MARKOV], scratch.slots[STORED] = self.period, row, scratch.stored
        self.expand(w, trie, w.outcomes, count)
        results[0], results[1] = w.next_outputs, w.unused
        for i in range(count):
            scratch.slots[STATE] = outcome = w.outcomes + i * self.width
            self.interpolate(w, trie, i, outcome, scratch.stored)
            run(&self.step, scratch, results)
            memcpy(w.unused, outcome, self.states * sizeof(double))
            # As in state_space.py.
            inputs[0], inputs[1], inputs[2] = w.particle, w.outputs + i * self.outputs, w.shocks + i * (self.shocks + 1)
            inputs[3], inputs[4], inputs[5], inputs[6] = w.unused, w.next_outputs, row, &w.period
            inputs[7] = self.observe.constants
            self.observe.function(inputs, &outcome, NULL, scratch.work, 0)

    # F and its slopes.

    cdef void write_shocks(self, Worker *w, double *shocks) noexcept nogil:
        cdef int j
        memcpy(shocks, w.event, self.shocks * sizeof(double))
        shocks[self.shocks] = w.draw
        for j in range(self.k):
            shocks[self.normal[j]] += self.std[self.normal[j]] * w.u[j]

    cdef double measure(self, Worker *w) noexcept nogil:
        """Set F and the outcome at u. Gives |F|²."""
        cdef int i, n = self.k + self.row_count
        self.write_shocks(w, w.shocks)
        self.evaluate(w, 1)
        memcpy(w.outcome, w.outcomes, self.width * sizeof(double))
        memcpy(w.f, w.u, self.k * sizeof(double))
        for i in range(self.row_count):
            w.f[self.k + i] = sg_inner(self.width, self.rows + i * self.width, w.outcome) - self.aims[i]
        return sg_inner(n, w.f, w.f)

    cdef void differentiate(self, Worker *w) noexcept nogil:
        """At the u that was measured last."""
        cdef int first = 0, count, lane, i, j, n = self.k + self.row_count
        cdef double *moved
        while first < self.k:
            count = min(self.k - first, LANES)
            for lane in range(count):
                moved, j = w.shocks + lane * (self.shocks + 1), self.normal[first + lane]
                self.write_shocks(w, moved)
                moved[j] += DIFFERENCE * self.std[j]
            self.evaluate(w, count)
            for lane in range(count):
                moved, j = w.outcomes + lane * self.width, first + lane
                for i in range(self.width):
                    moved[i] = (moved[i] - w.outcome[i]) / DIFFERENCE
                for i in range(self.k):
                    w.slopes[j * n + i] = i == j
                for i in range(self.row_count):
                    w.slopes[j * n + self.k + i] = sg_inner(self.width, self.rows + i * self.width, moved)
            first += count

    cdef void orthonormalize(self, Worker *w) noexcept nogil:
        """Q, from the slopes, by Gram and Schmidt's method."""
        cdef int i, j, e, n = self.k + self.row_count
        cdef double share
        cdef double *column
        memcpy(w.basis, w.slopes, self.k * n * sizeof(double))
        for j in range(self.k):
            column = w.basis + j * n
            for i in range(j):
                share = sg_inner(n, w.basis + i * n, column)
                for e in range(n):
                    column[e] -= share * w.basis[i * n + e]
            share = 1 / sqrt(sg_inner(n, column, column))
            for e in range(n):
                column[e] *= share

    cdef double factor(self, Worker *w) noexcept nogil:
        """Factor Q'F', and give its log determinant; or -inf, where u -> Q'F(u) folds back or is flat."""
        cdef int i, j, k = self.k, n = self.k + self.row_count
        cdef double total = 0, product = 1
        for i in range(k):
            for j in range(k):
                w.square[i * k + j] = sg_inner(n, w.basis + i * n, w.slopes + j * n)
        if not sg_lu_factor(k, w.square, w.scale, w.pivots):
            return -INFINITY
        for i in range(k):
            product *= w.square[i * k + i] / w.scale[i] * (1 if w.pivots[i] == i else -1)
            if not 1e-100 < fabs(product) < 1e100:
                total, product = total + log(fabs(product)), product / fabs(product)
        return total + log(product) if product > 0 else -INFINITY

    cdef double distance(self, Worker *w, const double *z) noexcept nogil:
        """Set the gap to z, or to 0, and give its square."""
        cdef int j, n = self.k + self.row_count
        for j in range(self.k):
            w.gap[j] = (z[j] if z != NULL else 0) - sg_inner(n, w.basis + j * n, w.f)
        return sg_inner(self.k, w.gap, w.gap)

    cdef double newton_step(self, Worker *w) noexcept nogil:
        """Turn the gap into a step, and give its square."""
        sg_lu_solve(self.k, w.square, w.scale, w.pivots, w.gap)
        return sg_inner(self.k, w.gap, w.gap)

    cdef void take_step(self, Worker *w) noexcept nogil:
        cdef int j
        for j in range(self.k):
            w.last[j] = w.u[j]
            w.u[j] += w.gap[j]

    # Sampling.

    cdef double find_mode(self, Worker *w, const double *guess) noexcept nogil:
        """By the Gauss-Newton method. Gives Laplace's approximation of the log weight, or -inf."""
        cdef double size, volume, gap
        cdef int steps
        memcpy(w.u, guess, self.k * sizeof(double))
        for steps in range(MOST_MODE_STEPS):
            if steps:
                self.newton_step(w)
                self.take_step(w)
            size = self.measure(w)
            self.differentiate(w)
            self.orthonormalize(w)
            volume, gap = self.factor(w), self.distance(w, NULL)
            if not isfinite(size + volume):
                return -INFINITY
            if gap <= NEAR_MODE:
                break
        return (gap - size) / 2 - volume

    cdef bint solve(self, Worker *w, const double *z) noexcept nogil:
        """Q'F(u) = z by Newton's method, from where `find_mode` ended. A step is halved until the next is shorter."""
        cdef double best = INFINITY, size
        cdef int trial, j
        for trial in range(MOST_TRIALS):
            if trial:
                self.measure(w)
            if self.distance(w, z) <= SOLVED:
                return True
            size = self.newton_step(w)
            if not size < best:
                for j in range(self.k):
                    w.u[j] = (w.u[j] + w.last[j]) / 2
                continue
            if size > QUICK * best:
                self.differentiate(w)
                if not isfinite(self.factor(w)):
                    return False
                self.distance(w, z)
                size = self.newton_step(w)
            best = size
            self.take_step(w)
        return False

    cdef void find_moves(self, Worker *w) noexcept nogil:
        cdef Scratch *scratch = &w.scratch
        if self.moves.function == NULL:
            memcpy(w.moves, self.matrix + w.markov * self.markov_states, self.markov_states * sizeof(double))
            return
        w.period, w.shocks[self.shocks] = self.period - self.moving, w.draw
        scratch.slots[STATE], scratch.slots[STORED], scratch.slots[SHOCK] = w.particle, w.stored, w.shocks
        scratch.slots[MARKOV] = self.markov_table + w.markov * self.markov_width
        run(&self.moves, scratch, &w.moves)

    cdef double enter(self, Worker *w, int alternative) noexcept nogil:
        """An alternative is a Markov state and a row of discrete shocks. Gives its probability."""
        cdef int event = alternative % self.event_count
        w.next_markov, w.event = alternative // self.event_count, self.events + event * self.shocks
        if not self.moving:
            return self.probabilities[event] * (w.next_markov == w.markov)
        return self.probabilities[event] * fmax(w.moves[w.next_markov], 0)

    cdef double choose(self, Worker *w, double blind, const double *guess, double draw) noexcept nogil:
        """Enter an alternative, the likelier the better it fits. Gives the log of its probability over that chance."""
        cdef int count = self.markov_states * self.event_count, a, chosen = 0
        cdef double top = -INFINITY, total = 0, prior
        for a in range(count):
            prior = self.enter(w, a)
            w.chances[a] = log(prior) + self.find_mode(w, guess) if prior > 0 and blind < 1 else -INFINITY
            top = fmax(top, w.chances[a])
        for a in range(count):
            w.chances[a] = exp(w.chances[a] - top) if isfinite(top) else self.enter(w, a)
            total += w.chances[a]
        for a in range(count):
            w.chances[a] = (1 - blind) * w.chances[a] / total + blind * self.enter(w, a)
            if w.chances[a] > 0 and draw >= 0:
                chosen, draw = a, draw - w.chances[a]
        return log(self.enter(w, chosen) / w.chances[chosen])

    cdef void sample(
        self, Worker *w, double blind, const double *guess, const double *draws, double *weight
    ) noexcept nogil:
        cdef double chosen = 0, linear = -INFINITY, prior, guided, top
        cdef bint found = True
        self.find_moves(w)
        if self.markov_states * self.event_count > 1:
            chosen = self.choose(w, blind, guess, draws[0])
        else:
            self.enter(w, 0)
        if blind < 1 and self.k:
            linear = self.find_mode(w, guess)
        if isfinite(linear) and draws[1] >= blind:
            found = self.solve(w, draws + 2)
        else:
            memcpy(w.u, draws + 2, self.k * sizeof(double))
            self.measure(w)
        # The density that was sampled from is a mixture of the prior and the guided one.
        top = prior = -sg_inner(self.k, w.u, w.u) / 2
        if isfinite(linear) and found:
            self.differentiate(w)
            top = guided = self.factor(w) - self.distance(w, NULL) / 2
            if blind > 0:
                top = fmax(prior, guided)
                top += log(blind * exp(prior - top) + (1 - blind) * exp(guided - top))
        weight[0] = -sg_inner(self.k + self.row_count, w.f, w.f) / 2 - top
        if not (found and isfinite(weight[0] + chosen)):
            weight[0] = -INFINITY
        weight[1] = fabs(weight[0] - linear) if isfinite(linear) else 0
        weight[0] += chosen if isfinite(chosen) else 0
