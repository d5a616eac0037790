"""The point solver: a semismooth Newton method for F(x) complementary to lower <= x <= upper.

Each step solves the linearized complementarity problem exactly, by switching bounds on and off (Josephy's method):
that is cheap beside one residual. The Jacobian is first taken at the mean shock alone, and is reused while the steps
shrink quickly. If they do not, it is replaced by the exact one. A step is accepted when the next one would be shorter
(Deuflhard's test), which does not depend on the units of the equations.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.stdint cimport int32_t
from libc.string cimport memcmp, memcpy, memset

from sparsegrid.fused._walk cimport Arena
from sparsegrid.solvers.expectation._kernel cimport (
    EXPECTED, UNKNOWN, ExpectationKernel, Pattern, Routine, Scratch, as_pattern, as_routine, run
)
from sparsegrid.solvers.expectation._paths cimport Corrector

import numpy as np


cdef extern from "expectation/lu.h" nogil:
    bint sg_lu_factor(int n, double *a, double *scale, int32_t *pivots)
    void sg_lu_solve(int n, const double *a, const double *scale, const int32_t *pivots, double *b)


cdef enum:
    MOST_STEPS = 60
    FREE = 0
    AT_LOWER = 1
    AT_UPPER = 2

cdef double QUICK = 0.25  # steps that shrink by this factor need no new Jacobian
cdef double SHORTEST_STEP = 1e-3

# The point that one thread is solving, and its working memory.
cdef struct Point:
    Scratch *scratch
    double *lower
    double *upper
    double *expected
    double *expected_slopes
    double *by_unknown
    double *by_expected
    double *jacobian
    double *factors
    double *scale
    int32_t *pivots
    int32_t *held      # for each unknown: FREE, AT_LOWER or AT_UPPER
    int32_t *factored  # the `held` that the factors belong to; its first entry is -1 when there are none
    double *residual
    double *step
    double *trial
    double *trial_residual
    double *trial_step
    double *inside     # x, moved off its bounds


cdef inline double clip(double x, double lower, double upper) noexcept nogil:
    return lower if x < lower else upper if x > upper else x


cdef class NewtonKernel(Corrector):
    cdef ExpectationKernel expectation
    cdef Arena arena
    cdef Routine bounds, equations, equations_slopes
    cdef Pattern by_unknown, by_expected
    cdef Point *points
    cdef int n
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
        self.points = <Point *> arena.zeros(expectation.threads, sizeof(Point))
        cdef Point *point
        cdef int thread
        for thread in range(expectation.threads):
            point = &self.points[thread]
            point.scratch = &expectation.scratch[thread]
            point.lower, point.upper, point.scale = arena.floats(n), arena.floats(n), arena.floats(n)
            point.expected = arena.floats(expectation.expectations)
            point.expected_slopes = arena.floats(expectation.expectations * n)
            point.by_unknown = arena.floats(self.by_unknown.count)
            point.by_expected = arena.floats(self.by_expected.count)
            point.jacobian, point.factors = arena.floats(n * n), arena.floats(n * n)
            point.pivots = <int32_t *> arena.zeros(n, sizeof(int32_t))
            point.held = <int32_t *> arena.zeros(n, sizeof(int32_t))
            point.factored = <int32_t *> arena.zeros(n, sizeof(int32_t))
            point.residual, point.step, point.trial = arena.floats(n), arena.floats(n), arena.floats(n)
            point.trial_residual, point.trial_step, point.inside = arena.floats(n), arena.floats(n), arena.floats(n)
        self.floors, self.magnitudes = arena.floats(n), arena.floats(n)
        self.set_units(np.ones(n), np.ones(n))

    def set_units(self, const double[::1] floors, const double[::1] magnitudes):
        """A step is long or short against the larger of its unknown and its floor; a residual, against its magnitude."""
        memcpy(self.floors, &floors[0], self.n * sizeof(double))
        memcpy(self.magnitudes, &magnitudes[0], self.n * sizeof(double))

    def solve_all(
        self, const double[:, ::1] states, const int32_t[::1] markov, double[:, ::1] x, double[::1] rates, double tol,
        const double[:, ::1] expected=None
    ):
        """Solve each row, from the guess in `x`, to a relative error of `tol`.

        `rates` holds the factor by which each point's steps are known to shrink, or 1. A small one lets a single step
        go unchecked. On return it holds the factor seen, or NaN where the solve failed, with `x` left anywhere.
        `expected` holds the expectations at the guesses, if they are known.
        """
        cdef Py_ssize_t i
        cdef int threads = self.expectation.threads if states.shape[0] > 1 else 1
        cdef int together = 1 + min(states.shape[0] // (64 * threads), 7)
        cdef bint known = expected is not None
        for i in prange(states.shape[0], nogil=True, num_threads=threads, schedule="dynamic", chunksize=together):
            rates[i] = self.solve(
                self.visit(threadid(), &states[i, 0], markov[i]), &x[i, 0], rates[i], tol,
                &expected[i, 0] if known else NULL
            )

    def residual_at(self, const double[::1] state, int markov, const double[::1] x):
        cdef Point *point = self.visit(0, &state[0], markov)
        self.residual(point, &x[0], point.residual)
        return np.array(<double[:self.n]> point.residual)

    def jacobian_at(self, const double[::1] state, int markov, const double[::1] x):
        """The exact Jacobian."""
        cdef Point *point = self.visit(0, &state[0], markov)
        self.residual(point, &x[0], point.residual)
        self.differentiate(point, &x[0], True)
        return np.array(<double[:self.n, :self.n]> point.jacobian)

    def measure_all(
        self, const double[:, ::1] states, const int32_t[::1] markov, const double[:, ::1] x,
        const double[:, ::1] expected, bint exact, double[:, ::1] steps, double[:, :, ::1] jacobians=None
    ):
        """Write the Newton step from each x, NaN if there is none, given the expectations there; and the Jacobian."""
        cdef Py_ssize_t i
        cdef Point *point
        cdef bint wanted = jacobians is not None
        for i in prange(states.shape[0], nogil=True, num_threads=self.expectation.threads, schedule="guided"):
            point = self.visit(threadid(), &states[i, 0], markov[i])
            memcpy(point.expected, &expected[i, 0], self.expectation.expectations * sizeof(double))
            self.measure(point, &x[i, 0], exact, &steps[i, 0])
            if wanted:
                memcpy(&jacobians[i, 0, 0], point.jacobian, self.n * self.n * sizeof(double))

    cdef void measure(self, Point *point, const double *x, bint exact, double *step) noexcept nogil:
        cdef int i
        cdef bint finite = self.residual_given_expected(point, x, point.residual)
        self.differentiate(point, x, exact)
        if finite and self.find_step(point, x, point.residual, step) < INFINITY:
            return
        if finite and not exact:
            self.measure(point, x, True, step)
            return
        for i in range(self.n):
            step[i] = NAN

    cdef void correct(self, int thread, const double *state, int markov, double *stored) noexcept nogil:
        """Solve a simulation's state, from the guess that `stored` begins with."""
        cdef int i
        if not isfinite(self.solve(self.visit(thread, state, markov), stored, 1, 1e-11, NULL)):
            for i in range(self.n):
                stored[i] = NAN

    cdef Point *visit(self, int thread, const double *state, int markov) noexcept nogil:
        cdef Point *point = &self.points[thread]
        cdef double *outputs[2]
        self.expectation.visit(thread, state, markov)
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

    cdef void differentiate(self, Point *point, const double *x, bint exact) noexcept nogil:
        """The Jacobian at the x whose residual was taken last. If a slope is infinite on a bound, just inside it."""
        cdef int i
        cdef double margin
        if self.linearize(point, x, exact):
            return
        for i in range(self.n):
            margin = min(1e-10 * self.size(x, i), (point.upper[i] - point.lower[i]) / 2)
            point.inside[i] = clip(x[i], point.lower[i] + margin, point.upper[i] - margin)
        if memcmp(point.inside, x, self.n * sizeof(double)):
            self.linearize(point, point.inside, exact)

    cdef bint linearize(self, Point *point, const double *x, bint exact) noexcept nogil:
        """False if the Jacobian is not finite."""
        cdef double *outputs[2]
        cdef double *row
        cdef const double *slopes
        cdef int n = self.n, k, j
        cdef double factor
        self.expectation.expect(
            point.scratch, &self.expectation.rule if exact else &self.expectation.mean_rule, x, NULL,
            point.expected_slopes
        )
        outputs[0] = point.by_unknown
        outputs[1] = point.by_expected
        self.call(&self.equations_slopes, point, x, outputs)
        memset(point.jacobian, 0, n * n * sizeof(double))
        for k in range(self.by_unknown.count):
            point.jacobian[self.by_unknown.rows[k] * n + self.by_unknown.columns[k]] = point.by_unknown[k]
        for k in range(self.by_expected.count):
            row = point.jacobian + self.by_expected.rows[k] * n
            slopes, factor = point.expected_slopes + self.by_expected.columns[k] * n, point.by_expected[k]
            for j in range(n):
                row[j] += factor * slopes[j]
        point.factored[0] = -1
        for k in range(n * n):
            if not isfinite(point.jacobian[k]):
                return False
        return True

    cdef bint step_with_held(self, Point *point, const double *x, const double *residual, double *step) noexcept nogil:
        """The Newton step that puts the held unknowns on their bounds. False if the system is singular."""
        cdef int n = self.n, i
        if memcmp(point.held, point.factored, n * sizeof(int32_t)):
            memcpy(point.factors, point.jacobian, n * n * sizeof(double))
            for i in range(n):
                if point.held[i] != FREE:
                    memset(point.factors + i * n, 0, n * sizeof(double))
                    point.factors[i * n + i] = 1
            point.factored[0] = -1
            if not sg_lu_factor(n, point.factors, point.scale, point.pivots):
                return False
            memcpy(point.factored, point.held, n * sizeof(int32_t))
        for i in range(n):
            if point.held[i] == FREE:
                step[i] = -residual[i]
            else:
                step[i] = (point.lower[i] if point.held[i] == AT_LOWER else point.upper[i]) - x[i]
        sg_lu_solve(n, point.factors, point.scale, point.pivots, step)
        return True

    cdef double find_step(self, Point *point, const double *x, const double *residual, double *step) noexcept nogil:
        """Solve the linearized problem. Gives the step's relative length, or infinity if there is no step."""
        cdef int n = self.n, i, j, turn, switched, wanted
        cdef double predicted, length = 0
        for i in range(n):
            if x[i] <= point.lower[i] and residual[i] >= 0:
                point.held[i] = AT_LOWER
            else:
                point.held[i] = AT_UPPER if x[i] >= point.upper[i] and residual[i] <= 0 else FREE
        for turn in range(10 + 2 * n):
            if not self.step_with_held(point, x, residual, step):
                return INFINITY
            switched = 0
            for i in range(n):
                wanted = point.held[i]
                if wanted == FREE:
                    predicted = x[i] + step[i]
                    if not point.lower[i] <= predicted <= point.upper[i]:
                        wanted = AT_LOWER if predicted < point.lower[i] else AT_UPPER
                elif point.lower[i] < point.upper[i]:
                    predicted = residual[i]
                    for j in range(n):
                        predicted += point.jacobian[i * n + j] * step[j]
                    if predicted < 0 if wanted == AT_LOWER else predicted > 0:
                        wanted = FREE
                # Switching all at once is quick but may cycle. Switching only the first (Murty's rule) does not.
                if wanted != point.held[i] and (turn < 6 or not switched):
                    point.held[i] = wanted
                    switched += 1
            if not switched:
                break
        for i in range(n):
            if not isfinite(step[i]):
                return INFINITY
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

    cdef bint start(self, Point *point, double *x, const double *expected) noexcept nogil:
        """Put the guess within its bounds, and off them if the residual is not finite there."""
        cdef int i
        cdef double margin
        for i in range(self.n):
            if not point.lower[i] <= point.upper[i]:
                return False
            if not point.lower[i] <= x[i] <= point.upper[i]:
                x[i], expected = clip(x[i], point.lower[i], point.upper[i]), NULL
        if expected != NULL:
            memcpy(point.expected, expected, self.expectation.expectations * sizeof(double))
        else:
            self.expectation.expect(point.scratch, &self.expectation.rule, x, point.expected, NULL)
        if self.residual_given_expected(point, x, point.residual):
            return True
        for i in range(self.n):
            margin = 0.01 * min(self.size(x, i), point.upper[i] - point.lower[i])
            x[i] = clip(x[i], point.lower[i] + margin, point.upper[i] - margin)
        return self.residual(point, x, point.residual)

    cdef double solve(self, Point *point, double *x, double rate, double tol, const double *expected) noexcept nogil:
        cdef double length, next_length = 0, fraction, seen = 0
        cdef bint exact = self.expectation.rule.count == 1  # whether the Jacobian is the exact one at x
        cdef int count, n = self.n
        if not self.start(point, x, expected):
            return NAN
        self.differentiate(point, x, exact)
        length = self.find_step(point, x, point.residual, point.step)
        for count in range(MOST_STEPS):
            if length * rate <= tol and (rate <= QUICK or self.is_root(point, x)):
                self.advance(point, x, 1, x)
                return min(seen, 1) if count else rate
            fraction = 1
            while length < INFINITY:
                self.advance(point, x, fraction, point.trial)
                if self.residual(point, point.trial, point.trial_residual):
                    next_length = self.find_step(point, point.trial, point.trial_residual, point.trial_step)
                    if next_length <= (1 - fraction / 4) * length or fraction < SHORTEST_STEP:
                        break  # a kink just ahead defeats the test, so the shortest step is taken regardless
                    if not exact:
                        length = INFINITY
                elif fraction < 1e-12:
                    length = INFINITY
                fraction /= 2
            if length == INFINITY:
                if exact:
                    return NAN
                exact, rate, seen = True, 1, 1
                self.residual(point, x, point.residual)
                self.differentiate(point, x, exact)
                length = self.find_step(point, x, point.residual, point.step)
                continue
            rate = next_length / length if fraction == 1 and length > 0 else 1
            seen = max(seen, rate)
            memcpy(x, point.trial, n * sizeof(double))
            memcpy(point.residual, point.trial_residual, n * sizeof(double))
            memcpy(point.step, point.trial_step, n * sizeof(double))
            length, exact = next_length, False
            if rate > QUICK:
                rate, exact = 1, count >= 3 or length < 1e-3 or self.expectation.rule.count == 1
                self.differentiate(point, x, exact)
                length = self.find_step(point, x, point.residual, point.step)
        return NAN
