"""The point solver: a semismooth Newton method for F(x) complementary to lower <= x <= upper.

Each step solves the linearized complementarity problem exactly, by switching bounds on and off (Josephy's method):
that is cheap beside one residual. The Jacobian is first taken at the central shock alone, and is reused while the steps
shrink quickly. If they do not, it is replaced by the exact one. A step is accepted when the next one would be shorter
(Deuflhard's test), which does not depend on the units of the equations.

A thread takes a block of points in step with each other, so that their expectations are taken together. No point's
result depends on the others.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.stdint cimport int32_t
from libc.string cimport memcmp, memcpy, memmove, memset

from sparsegrid.fused._walk cimport LANES, Arena
from sparsegrid.solvers.expectation._kernel cimport (
    EXPECTED, UNKNOWN, ExpectationKernel, Pattern, Query, Routine, Scratch, as_pattern, as_routine, run
)
from sparsegrid.solvers.expectation._paths cimport Corrector

import numpy as np


cdef extern from "expectation/lu.h" nogil:
    bint sg_lu_factor(int n, double *a, double *scale, int32_t *pivots)
    void sg_lu_solve(int n, const double *a, const double *scale, const int32_t *pivots, double *b)
    void sg_add_multiple(int count, double multiple, const double *row, double *to)
    double sg_dot(int count, const double *a, const double *b)
    bint sg_all_finite(Py_ssize_t count, const double *values)


cdef enum:
    MOST_STEPS = 60
    MOST_TRIALS = 150
    FREE = 0
    AT_LOWER = 1
    AT_UPPER = 2

cdef double QUICK = 0.25  # steps that shrink by this factor need no new Jacobian
cdef double BESIDE = 0.01  # of an unknown's size
cdef double SHORTEST_STEP = 1e-3
cdef double LONGEST_ROUGH_STEP = 10  # without risk a portfolio is indeterminate, so the central Jacobian is singular
cdef double LONGEST_STEP = 1e13  # times an unknown's size; a longer one comes of a singular system

# A point that is being solved, and its working memory.
cdef struct Point:
    const double *state
    int markov
    double *x
    double *outcome    # where the rate goes, or NaN
    double rate        # by which the steps are expected to shrink
    double seen        # the worst rate so far
    double length      # of the step from x
    double fraction    # of that step, at the trial
    int steps, trials
    bint exact         # whether the Jacobian is the exact one at x
    Scratch *scratch
    double *lower
    double *upper
    double *expected
    double *expected_slopes
    double *by_unknown
    double *by_expected
    double *jacobian
    const double *lent  # where that Jacobian was copied from
    double *factors
    double *scale
    int32_t *pivots
    int32_t *held      # for each unknown: FREE, AT_LOWER or AT_UPPER
    int32_t *factored  # the `held` that the factors belong to; its first entry is -1 when there are none
    int32_t *rows      # the equations, and their unknowns, in the order of solving
    int32_t *columns
    int first, last    # where the core begins and ends in that order
    double *core       # its right-hand side
    double *residual
    double *step
    double *trial
    double *trial_residual
    double *trial_step
    double *inside     # x, moved off its bounds


cdef inline double clip(double x, double lower, double upper) noexcept nogil:
    return lower if x < lower else upper if x > upper else x


cdef inline double *take(double **room, Py_ssize_t count) noexcept nogil:
    room[0] += (count + 7) // 8 * 8
    return room[0] - (count + 7) // 8 * 8


def _structure(n, routines):
    """Which unknowns (columns) may move each equation, at once or through the expectations."""
    structure, (direct, expected) = np.zeros((n, n), dtype=bool), routines["equations_slopes"].patterns
    moving = np.append(routines["transition_slopes"].patterns[0][1], routines["integrand_slopes"].patterns[2][1])
    structure[direct] = structure[np.ix_(np.unique(expected[0]), np.unique(moving))] = True
    return structure


cdef class NewtonKernel(Corrector):
    cdef ExpectationKernel expectation
    cdef Arena arena
    cdef Routine bounds, equations, equations_slopes
    cdef Pattern by_unknown, by_expected
    cdef Point *points  # LANES for each thread
    cdef int n
    cdef const int32_t *only_unknown   # of each equation, or -1
    cdef const int32_t *only_equation  # of each unknown, or -1
    cdef double *floors
    cdef double *magnitudes

    def __init__(self, ExpectationKernel expectation, routines):
        cdef Arena arena = Arena()
        cdef int n = expectation.unknowns
        self.expectation, self.arena, self.n = expectation, arena, n
        self.bounds = as_routine(arena, routines["bounds"])
        self.equations = as_routine(arena, routines["equations"])
        self.equations_slopes = as_routine(arena, routines["equations_slopes"])
        self.by_unknown = as_pattern(arena, routines["equations_slopes"].patterns[0])
        self.by_expected = as_pattern(arena, routines["equations_slopes"].patterns[1])
        structure = _structure(n, routines)
        self.only_unknown = <int32_t *> arena.hold(np.where(structure.sum(1) == 1, structure.argmax(1), -1), np.int32)
        self.only_equation = <int32_t *> arena.hold(np.where(structure.sum(0) == 1, structure.argmax(0), -1), np.int32)
        self.points = <Point *> arena.zeros(expectation.threads * LANES, sizeof(Point))
        cdef Py_ssize_t count = expectation.expectations, index
        cdef Py_ssize_t size = (count + 2 * n + 15) * n + count + 8 * 21
        size += self.by_unknown.count + self.by_expected.count
        cdef double *room
        cdef Point *point
        for index in range(expectation.threads * LANES):
            point, room = &self.points[index], arena.floats(size)
            point.scratch = &expectation.scratch[index // LANES]
            point.lower, point.upper, point.scale = take(&room, n), take(&room, n), take(&room, n)
            point.residual, point.step, point.trial = take(&room, n), take(&room, n), take(&room, n)
            point.trial_residual, point.trial_step, point.inside = take(&room, n), take(&room, n), take(&room, n)
            point.pivots, point.held = <int32_t *> take(&room, n), <int32_t *> take(&room, n)
            point.factored, point.core = <int32_t *> take(&room, n), take(&room, n)
            point.rows, point.columns = <int32_t *> take(&room, n), <int32_t *> take(&room, n)
            point.by_unknown = take(&room, self.by_unknown.count)
            point.by_expected = take(&room, self.by_expected.count)
            point.expected, point.expected_slopes = take(&room, count), take(&room, count * n)
            point.jacobian, point.factors = take(&room, n * n), take(&room, n * n)
        self.floors, self.magnitudes = arena.floats(n), arena.floats(n)
        self.set_units(np.ones(n), np.ones(n))

    def set_units(self, const double[::1] floors, const double[::1] magnitudes):
        """A step is measured against the larger of its unknown and its floor; a residual, against its magnitude."""
        memcpy(self.floors, &floors[0], self.n * sizeof(double))
        memcpy(self.magnitudes, &magnitudes[0], self.n * sizeof(double))

    def solve_all(
        self, const double[:, ::1] states, const int32_t[::1] markov, double[:, ::1] x, double[::1] rates, double tol
    ):
        """Solve each row, from the guess in `x`, to a relative error of `tol`.

        `rates` holds the factor by which each point's steps are known to shrink, or 1. A small one lets a single step
        go unchecked. On return it holds the factor seen, or NaN where the solve failed, with `x` left anywhere.
        """
        cdef Py_ssize_t count = states.shape[0], size = self.expectation.block_size(count), block, i
        cdef int threads = self.expectation.threads if count > 1 else 1
        for block in prange((count + size - 1) // size, nogil=True, num_threads=threads, schedule="dynamic"):
            i = block * size
            self.solve_block(threadid(), min(size, count - i), &states[i, 0], &markov[i], &x[i, 0], &rates[i], tol)

    def step_all(
        self, const double[:, ::1] states, const int32_t[::1] markov, double[:, ::1] x,
        const double[:, :, ::1] jacobians
    ):
        """Take one step from each x, by the Jacobian that is given for its Markov state. NaN where there is none."""
        cdef Py_ssize_t count = states.shape[0], size = self.expectation.block_size(count), block, i
        cdef int threads = self.expectation.threads
        for i in range(threads):
            self.points[i * LANES].lent = NULL
        for block in prange((count + size - 1) // size, nogil=True, num_threads=threads, schedule="dynamic"):
            i = block * size
            self.step_block(threadid(), min(size, count - i), &states[i, 0], &markov[i], &x[i, 0], &jacobians[0, 0, 0])

    cdef void step_block(
        self, int thread, int count, const double *states, const int32_t *markov, double *x, const double *jacobians
    ) noexcept nogil:
        """The first lane takes all the steps, and keeps its factors from one to the next."""
        cdef Query queries[LANES]
        cdef Point *point
        cdef Py_ssize_t i, j, n = self.n
        memset(queries, 0, sizeof(queries))
        for i in range(count):
            point = self.visit(thread, i, states + i * self.expectation.states, markov[i])
            point.x = x + i * n
            self.confine(point)
            queries[i] = Query(point.state, point.markov, point.x, point.expected, NULL)
        self.expectation.expect_block(&self.expectation.scratch[thread], queries, count)
        for i in range(count):
            point = self.visit(thread, 0, queries[i].state, markov[i])
            point.x = x + i * n
            memmove(point.expected, queries[i].out, self.expectation.expectations * sizeof(double))
            if point.lent != jacobians + markov[i] * n * n:
                point.lent, point.factored[0] = jacobians + markov[i] * n * n, -1
                memcpy(point.jacobian, point.lent, n * n * sizeof(double))
            if (
                self.confine(point) and self.residual_given_expected(point, point.x, point.residual)
                and self.find_step(point, point.x, point.residual, point.step) < INFINITY
            ):
                self.advance(point, point.x, 1, point.x)
                continue
            for j in range(n):
                point.x[j] = NAN

    def residual_at(self, const double[::1] state, int markov, const double[::1] x):
        cdef Point *point = self.visit(0, 0, &state[0], markov)
        self.residual(point, &x[0], point.residual)
        return np.array(<double[:self.n]> point.residual)

    def jacobian_at(self, const double[::1] state, int markov, const double[::1] x):
        """The exact Jacobian."""
        cdef Point *point = self.visit(0, 0, &state[0], markov)
        self.residual(point, &x[0], point.residual)
        self.differentiate(point, &x[0], True, False)
        return np.array(<double[:self.n, :self.n]> point.jacobian)

    def measure_all(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x,
        const double[:, ::1] expected, bint exact, double[:, ::1] steps, double[:, :, ::1] jacobians=None
    ):
        """Write the Newton step from each x, NaN if there is none, given the expectations there; and the Jacobian."""
        cdef Py_ssize_t count = states.shape[0], size = self.expectation.block_size(count), block, i
        cdef int threads = self.expectation.threads
        cdef bint wanted = jacobians is not None
        for block in prange((count + size - 1) // size, nogil=True, num_threads=threads, schedule="guided"):
            i = block * size
            self.measure_block(
                threadid(), min(size, count - i), &states[i, 0], &markov[i], &x[i, 0], &expected[i, 0], exact,
                &steps[i, 0], &jacobians[i, 0, 0] if wanted else NULL
            )

    cdef void measure_block(
        self, int thread, int count, const double *states, const int32_t *markov, const double *x,
        const double *expected, bint exact, double *steps, double *jacobians
    ) noexcept nogil:
        cdef Query queries[LANES]
        cdef Point *point
        cdef Py_ssize_t i, n = self.n, means = self.expectation.expectations
        memset(queries, 0, sizeof(queries))
        for i in range(count):
            point = self.visit(thread, i, states + i * self.expectation.states, markov[i])
            memcpy(point.expected, expected + i * means, means * sizeof(double))
            queries[i] = Query(point.state, point.markov, x + i * n, NULL, point.expected_slopes)
        if not exact:
            self.expectation.expect_block(&self.expectation.scratch[thread], queries, count)
        for i in range(count):
            point = self.revisit(thread, i)
            self.measure(point, x + i * n, exact, steps + i * n)
            if jacobians != NULL:
                memcpy(jacobians + i * n * n, point.jacobian, n * n * sizeof(double))

    cdef void measure(self, Point *point, const double *x, bint exact, double *step) noexcept nogil:
        cdef int i
        cdef bint finite = self.residual_given_expected(point, x, point.residual)
        self.differentiate(point, x, exact, not exact)
        if finite and self.find_step(point, x, point.residual, step) < INFINITY:
            return
        if finite and not exact:
            self.measure(point, x, True, step)
            return
        for i in range(self.n):
            step[i] = NAN

    cdef void correct(self, int thread, const double *state, int markov, double *stored) noexcept nogil:
        """Solve a simulation's state, from the guess that `stored` begins with."""
        cdef int32_t index = markov, i
        cdef double rate = 1
        self.solve_block(thread, 1, state, &index, stored, &rate, 1e-11)
        if not isfinite(rate):
            for i in range(self.n):
                stored[i] = NAN

    cdef Point *revisit(self, int thread, int lane) noexcept nogil:
        cdef Point *point = &self.points[thread * LANES + lane]
        self.expectation.visit(thread, point.state, point.markov)
        return point

    cdef Point *visit(self, int thread, int lane, const double *state, int markov) noexcept nogil:
        cdef Point *point = &self.points[thread * LANES + lane]
        cdef double *outputs[2]
        point.state, point.markov = state, markov
        self.revisit(thread, lane)
        outputs[0] = point.lower
        outputs[1] = point.upper
        run(&self.bounds, point.scratch, outputs)
        return point

    cdef void call(self, const Routine *routine, Point *point, const double *x, double **outputs) noexcept nogil:
        point.scratch.slots[UNKNOWN], point.scratch.slots[EXPECTED] = x, point.expected
        run(routine, point.scratch, outputs)

    cdef inline double size(self, const double *x, int i) noexcept nogil:
        return max(fabs(x[i]), self.floors[i])

    cdef bint residual(self, Point *point, const double *x, double *out) noexcept nogil:
        """False if it is not finite."""
        self.expectation.expect(point.scratch, &self.expectation.rule, x, point.expected, NULL)
        return self.residual_given_expected(point, x, out)

    cdef bint residual_given_expected(self, Point *point, const double *x, double *out) noexcept nogil:
        cdef int i
        self.call(&self.equations, point, x, &out)
        for i in range(self.n):
            if not isfinite(out[i]):
                return False
        return True

    cdef void differentiate(self, Point *point, const double *x, bint exact, bint known) noexcept nogil:
        """The Jacobian at the x whose residual was taken last. If a slope is infinite on a bound, just inside it.

        The expectations' slopes may be `known` already.
        """
        cdef int i
        cdef double margin
        if self.linearize(point, x, exact, known):
            return
        for i in range(self.n):
            margin = min(1e-10 * self.size(x, i), (point.upper[i] - point.lower[i]) / 2)
            point.inside[i] = clip(x[i], point.lower[i] + margin, point.upper[i] - margin)
        if memcmp(point.inside, x, self.n * sizeof(double)):
            self.linearize(point, point.inside, exact, False)

    cdef bint linearize(self, Point *point, const double *x, bint exact, bint known) noexcept nogil:
        """False if the Jacobian is not finite."""
        cdef double *outputs[2]
        cdef double *row
        cdef int n = self.n, k
        cdef Query query = Query(point.state, point.markov, x, NULL, point.expected_slopes)
        if exact and not known:
            self.expectation.expect(point.scratch, &self.expectation.rule, x, NULL, point.expected_slopes)
        elif not known:
            self.expectation.expect_block(point.scratch, &query, 1)
        outputs[0] = point.by_unknown
        outputs[1] = point.by_expected
        self.call(&self.equations_slopes, point, x, outputs)
        memset(point.jacobian, 0, n * n * sizeof(double))
        for k in range(self.by_unknown.count):
            point.jacobian[self.by_unknown.rows[k] * n + self.by_unknown.columns[k]] = point.by_unknown[k]
        for k in range(self.by_expected.count):
            row = point.jacobian + self.by_expected.rows[k] * n
            sg_add_multiple(n, point.by_expected[k], point.expected_slopes + self.by_expected.columns[k] * n, row)
        point.factored[0] = -1
        return sg_all_finite(n * n, point.jacobian)

    cdef bint factor(self, Point *point) noexcept nogil:
        """Pair the equations with the unknowns, in the order of solving. False if the system is singular.

        A bound that is held, or an equation in one unknown, comes first. An unknown that is in one equation, as a
        multiplier is, comes last. Only the core between them needs a factorization.
        """
        cdef int n = self.n, first = 0, last = n, i, j, count
        cdef int32_t *rows = point.rows
        cdef int32_t *columns = point.columns
        cdef int32_t *taken = point.pivots  # bit 0 for an equation, and bit 1 for an unknown
        memset(taken, 0, n * sizeof(int32_t))
        for i in range(n):
            j = i if point.held[i] != FREE else self.only_unknown[i]
            if j >= 0:
                if taken[j] & 2:
                    return False
                rows[first], columns[first], first = i, j, first + 1
                taken[i] |= 1
                taken[j] |= 2
        for j in range(n):
            i = self.only_equation[j]
            if i >= 0 and not taken[j] & 2 and not taken[i] & 1:
                last -= 1
                rows[last], columns[last] = i, j
                taken[i] |= 1
                taken[j] |= 2
        point.first, point.last, count, j = first, last, first, first
        for i in range(n):
            if not taken[i] & 1:
                rows[count], count = i, count + 1
            if not taken[i] & 2:
                columns[j], j = i, j + 1
        count = last - first
        for i in range(count):
            for j in range(count):
                point.factors[i * count + j] = point.jacobian[rows[first + i] * n + columns[first + j]]
        return sg_lu_factor(count, point.factors, point.scale, point.pivots)

    cdef bint step_with_held(self, Point *point, const double *x, const double *residual, double *step) noexcept nogil:
        """The Newton step that puts the held unknowns on their bounds. False if the system is singular."""
        cdef int n = self.n, i, j, k
        if memcmp(point.held, point.factored, n * sizeof(int32_t)):
            point.factored[0] = -1
            if not self.factor(point):
                return False
            memcpy(point.factored, point.held, n * sizeof(int32_t))
        memset(step, 0, n * sizeof(double))
        for k in range(point.first):
            i, j = point.rows[k], point.columns[k]
            if point.held[i] == FREE:
                step[j] = -residual[i] / point.jacobian[i * n + j]
            else:
                step[i] = (point.lower[i] if point.held[i] == AT_LOWER else point.upper[i]) - x[i]
        for k in range(point.first, point.last):
            i = point.rows[k]
            point.core[k] = -residual[i] - (sg_dot(n, point.jacobian + i * n, step) if point.first else 0)
        sg_lu_solve(point.last - point.first, point.factors, point.scale, point.pivots, point.core + point.first)
        for k in range(point.first, point.last):
            step[point.columns[k]] = point.core[k]
        for k in range(point.last, n):
            i, j = point.rows[k], point.columns[k]
            step[j] = -(residual[i] + sg_dot(n, point.jacobian + i * n, step)) / point.jacobian[i * n + j]
        return True

    cdef double find_step(self, Point *point, const double *x, const double *residual, double *step) noexcept nogil:
        """Solve the linearized problem. Gives the step's relative length, or infinity if there is no step."""
        cdef int i
        cdef double near
        cdef bint bounded = False
        for i in range(self.n):
            # The problem may have several solutions. An unknown that is pressed to a bound just beside it starts there.
            near = min(fabs(residual[i]) / self.magnitudes[i], BESIDE) * self.size(x, i)
            if x[i] <= point.lower[i] + near and residual[i] >= 0:
                point.held[i] = AT_LOWER
            else:
                point.held[i] = AT_UPPER if x[i] >= point.upper[i] - near and residual[i] <= 0 else FREE
        cdef double length = self.pivot(point, x, residual, step, 6)
        if length < INFINITY:
            return length
        # Two constraints that exclude each other make a singular system if both are freed. So free one at a time.
        for i in range(self.n):
            point.held[i] = AT_LOWER if isfinite(point.lower[i]) else AT_UPPER if isfinite(point.upper[i]) else FREE
            bounded |= point.held[i] != FREE
        return self.pivot(point, x, residual, step, 0) if bounded else INFINITY

    cdef double pivot(
        self, Point *point, const double *x, const double *residual, double *step, int bold
    ) noexcept nogil:
        """Switch bounds on and off, from those that are held: all that need it in the first `bold` turns."""
        cdef int n = self.n, i, turn, switched, wanted
        cdef double predicted
        for turn in range(10 + 2 * n):
            if not self.step_with_held(point, x, residual, step):
                return INFINITY
            switched = 0
            for i in range(n):
                if not fabs(step[i]) <= LONGEST_STEP * self.size(x, i):
                    return INFINITY
            for i in range(n):
                wanted = point.held[i]
                if wanted == FREE:
                    predicted = x[i] + step[i]
                    if not point.lower[i] <= predicted <= point.upper[i]:
                        wanted = AT_LOWER if predicted < point.lower[i] else AT_UPPER
                elif point.lower[i] < point.upper[i]:
                    predicted = residual[i] + sg_dot(n, point.jacobian + i * n, step)
                    if predicted < 0 if wanted == AT_LOWER else predicted > 0:
                        wanted = FREE
                # Switching all at once is quick but may cycle. Switching only the first (Murty's rule) does not.
                if wanted != point.held[i] and (turn < bold or not switched):
                    point.held[i] = wanted
                    switched += 1
            if not switched:
                break
        return self.length_of(step, x)

    cdef double length_of(self, const double *step, const double *x) noexcept nogil:
        cdef double length = 0
        cdef int i
        for i in range(self.n):
            length = max(length, fabs(step[i]) / self.size(x, i))
        return length

    cdef void advance(self, Point *point, const double *x, double fraction, double *out) noexcept nogil:
        """x plus a fraction of the step. What a whole step brings within rounding of a bound lands on it."""
        cdef int i
        cdef double moved, rounding
        for i in range(self.n):
            moved = x[i] + fraction * point.step[i]
            rounding = 4e-16 * fabs(x[i]) + 1e-14 * fabs(point.step[i]) + 1e-30 * self.floors[i]
            if moved - point.lower[i] <= rounding or (point.held[i] == AT_LOWER and fraction == 1):
                moved = point.lower[i]
            elif point.upper[i] - moved <= rounding or (point.held[i] == AT_UPPER and fraction == 1):
                moved = point.upper[i]
            out[i] = moved

    cdef bint is_root(self, Point *point, const double *x) noexcept nogil:
        """A short step alone proves nothing: it is short next to a pole as well."""
        cdef int i
        for i in range(self.n):
            if (
                fabs(point.step[i]) > (1e-13 * fabs(x[i]) if point.held[i] == FREE else 1e-9 * self.size(x, i))
                and (point.held[i] != FREE or fabs(point.residual[i]) > 1e-9 * self.magnitudes[i])
            ):
                return False
        return True

    cdef void solve_block(
        self, int thread, int count, const double *states, const int32_t *markov, double *x, double *rates, double tol
    ) noexcept nogil:
        """In each round, take the expectations that the unfinished points ask for, and let each go on to its next."""
        cdef Query queries[LANES]
        cdef int lanes[LANES]
        cdef Point *point
        cdef int i, asking = 0, asked
        cdef bint first = True
        for i in range(count):
            point = self.visit(thread, i, states + i * self.expectation.states, markov[i])
            point.x, point.rate, point.outcome = x + i * self.n, rates[i], rates + i
            rates[i] = NAN
            if self.confine(point):
                queries[asking] = Query(point.state, point.markov, point.x, point.expected, point.expected_slopes)
                lanes[asking] = i
                asking += 1
        while asking:
            self.expectation.expect_block(&self.expectation.scratch[thread], queries, asking)
            asked, asking = asking, 0
            for i in range(asked):
                point = self.revisit(thread, lanes[i])
                if self.begin(point, tol) if first else self.judge_trial(point, tol):
                    queries[asking] = Query(point.state, point.markov, point.trial, point.expected, NULL)
                    lanes[asking] = lanes[i]
                    asking += 1
            first = False

    cdef bint confine(self, Point *point) noexcept nogil:
        """Put the guess within its bounds. False if there is no room between them."""
        cdef int i
        for i in range(self.n):
            if not point.lower[i] <= point.upper[i]:
                return False
            point.x[i] = clip(point.x[i], point.lower[i], point.upper[i])
        return True

    cdef bint begin(self, Point *point, double tol) noexcept nogil:
        """Given the expectations at the guess. This and the next three give whether they want those at the trial."""
        cdef double *x = point.x
        cdef double margin
        cdef int i
        cdef bint finite = self.residual_given_expected(point, x, point.residual)
        if not finite:  # move off the bounds
            for i in range(self.n):
                margin = 0.01 * min(self.size(x, i), point.upper[i] - point.lower[i])
                x[i] = clip(x[i], point.lower[i] + margin, point.upper[i] - margin)
            if not self.residual(point, x, point.residual):
                return False
        point.exact, point.seen, point.steps, point.trials = self.expectation.rule.count == 1, 0, 0, 0
        self.differentiate(point, x, point.exact, finite)
        point.length = self.find_step(point, x, point.residual, point.step)
        return self.propose(point, tol)

    cdef bint propose(self, Point *point, double tol) noexcept nogil:
        """Take the step unchecked and finish, if that is safe. Else try it."""
        if point.steps >= MOST_STEPS:
            return False
        if point.length * point.rate <= tol and (point.rate <= QUICK or self.is_root(point, point.x)):
            self.advance(point, point.x, 1, point.x)
            point.outcome[0] = min(point.seen, 1) if point.steps else point.rate
            return False
        if not point.length < (INFINITY if point.exact else LONGEST_ROUGH_STEP):
            return self.start_again(point, tol)
        point.fraction = 1
        self.advance(point, point.x, 1, point.trial)
        return True

    cdef bint start_again(self, Point *point, double tol) noexcept nogil:
        """From the same x, with the exact Jacobian."""
        if point.exact:
            return False
        point.exact, point.rate, point.seen, point.steps = True, 1, 1, point.steps + 1
        self.residual(point, point.x, point.residual)
        self.differentiate(point, point.x, True, False)
        point.length = self.find_step(point, point.x, point.residual, point.step)
        return self.propose(point, tol)

    cdef bint judge_trial(self, Point *point, double tol) noexcept nogil:
        cdef double length
        point.trials += 1
        if point.trials > MOST_TRIALS:
            return False
        if self.residual_given_expected(point, point.trial, point.trial_residual):
            length = self.find_step(point, point.trial, point.trial_residual, point.trial_step)
            if length < INFINITY:  # against the trial's sizes alone, steps towards 0 would never seem to shrink
                length = min(length, self.length_of(point.trial_step, point.x))
            # A kink just ahead defeats the test, so the shortest step is taken regardless.
            if length <= (1 - point.fraction / 4) * point.length or point.fraction < SHORTEST_STEP:
                self.accept(point, length)
                return self.propose(point, tol)
            if not point.exact:
                return self.start_again(point, tol)
        elif point.fraction < 1e-12:
            return self.start_again(point, tol)
        point.fraction /= 2
        self.advance(point, point.x, point.fraction, point.trial)
        return True

    cdef void accept(self, Point *point, double length) noexcept nogil:
        """Move to the trial, from which the next step has this length."""
        cdef int n = self.n
        point.rate = length / point.length if point.fraction == 1 and point.length > 0 else 1
        point.seen = max(point.seen, point.rate)
        memcpy(point.x, point.trial, n * sizeof(double))
        memcpy(point.residual, point.trial_residual, n * sizeof(double))
        memcpy(point.step, point.trial_step, n * sizeof(double))
        point.length, point.exact = length, False
        if point.rate > QUICK:
            point.rate, point.exact = 1, point.steps >= 3 or length < 1e-3 or self.expectation.rule.count == 1
            self.differentiate(point, point.x, point.exact, False)
            point.length = self.find_step(point, point.x, point.residual, point.step)
        point.steps += 1
