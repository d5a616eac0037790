"""The compiled search: maximize reward(x) + W(x) within bounds and constraints, where W is tomorrow's value.

W is an interpolant, and the maximum often lies on its kinks, where Newton's method stalls. So each step solves a
quadratic program with the exact curvature of the reward and the constraints, in which W is the least of its tangent
planes at the places tried so far (a proximal bundle method; Kiwiel 1990). A step that gains little leaves x where it
is, and adds its plane. Where W behaves smoothly between two places, its curvature is learnt from them (BFGS).

The search ends when the program expects to gain less than the accuracy times the *stakes*: how much the objective
varies with the controls near x. So no test depends on the model's units.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from sparsegrid.fused._walk cimport Arena
from sparsegrid.solvers.expectation._kernel cimport (
    MULTIPLIER, UNKNOWN, ExpectationKernel, Pattern, Routine, Scratch, as_pattern, as_routine, run
)

import numpy as np


cdef extern from "bellman/qp.h" nogil:
    enum:
        SG_UNUSED, SG_CUT, SG_INEQUALITY, SG_EQUALITY
    ctypedef struct sg_qp:
        int n, count
        double unit
        int32_t *kinds
        int32_t *active
        int32_t *pivots
        double *rows
        double *offsets
        double *weights
        double *z
        double *system
        double *solution
        double *scale
        double *lengths
    double sg_dot "sg_qp_dot"(int n, const double *a, const double *b)
    double sg_qp_solve(sg_qp *q)
    bint sg_inverse_root(int n, double *a, double *row)

cdef double LOCALITY = 0.05  # a plane is raised by this times its squared distance, since W need not be concave
cdef double LEAST_DAMPING = 1e-3  # of the stakes; it keeps a step finite where nothing is curved
cdef double SMOOTH = 0.1  # how far off the middle of a step a change in W's slope may seem to lie, and pass for a bend
cdef double FINE = 1e-8  # from this accuracy on, one more step is taken: controls are only as good as its square root
cdef double ROUNDING = 1e-14  # of the value; a smaller gain is noise

# A place that was tried. `slopes` are W's, and `future` its value.
cdef struct Place:
    double *x
    double *slopes
    double future
    int age

# The point that one thread is solving. The program's rows are the constraints, the two bounds of each control, and a
# cut for each place.
cdef struct Point:
    Scratch *scratch
    const double *added_slopes
    int centre, evaluations
    double discount, damping, least_damping, reward, stakes
    Place *places
    sg_qp qp
    double *lower
    double *upper
    double *sizes  # of the controls
    double *slacks
    double *trial_slacks
    double *penalties
    double *gradient  # of the reward
    double *jacobian  # of the slacks
    double *curvature  # of the reward and the constraints, negated
    double *learnt  # and of W
    double *root  # the inverse root of the damped curvature: a step is its transpose times z
    double *step
    double *entries


cdef inline double negligible(const Point *p, double value, double accuracy) noexcept nogil:
    return max(max(accuracy, 1e-13) * p.stakes, ROUNDING * fabs(value))


cdef inline double snapped(double x, double lower, double upper) noexcept nogil:
    """A guess that misses a bound by rounding may be next to a pole of W, where the stakes would hide every gain."""
    return lower if x - lower < 1e-10 * fabs(x) else upper if upper - x < 1e-10 * fabs(x) else x


cdef class Maximizer:
    cdef ExpectationKernel expectation
    cdef Arena arena
    cdef Routine bounds, discount, payoff, payoff_slopes, curvature
    cdef Pattern of_reward, of_slacks, of_curvature
    cdef const int32_t *equal
    cdef const double *units
    cdef Point *points
    cdef double least_stakes  # for where every slope vanishes, as it may at a maximum
    cdef readonly int n
    cdef int m, cuts, first_cut

    def __init__(self, ExpectationKernel expectation, routines, equal, units):
        cdef Arena arena = Arena()
        cdef int n = expectation.unknowns, m = len(equal), thread, k
        self.expectation, self.arena, self.n, self.m = expectation, arena, n, m
        self.cuts, self.first_cut = n + 8, m + 2 * n
        self.bounds, self.discount = as_routine(arena, routines["bounds"]), as_routine(arena, routines["discount"])
        self.payoff, self.curvature = as_routine(arena, routines["payoff"]), as_routine(arena, routines["curvature"])
        self.payoff_slopes = as_routine(arena, routines["payoff_slopes"])
        self.of_reward = as_pattern(arena, routines["payoff_slopes"].patterns[0])
        self.of_slacks = as_pattern(arena, routines["payoff_slopes"].patterns[1])
        self.of_curvature = as_pattern(arena, routines["curvature"].patterns[0])
        self.equal = <int32_t *> arena.hold(equal, np.int32)
        self.units = <double *> arena.hold(units, np.float64)
        self.points = <Point *> arena.zeros(expectation.threads, sizeof(Point))
        cdef int count = self.first_cut + self.cuts
        cdef Point *p
        for thread in range(expectation.threads):
            p = &self.points[thread]
            p.places = <Place *> arena.zeros(self.cuts, sizeof(Place))
            for k in range(self.cuts):
                p.places[k].x, p.places[k].slopes = arena.floats(n), arena.floats(n)
            p.lower, p.upper, p.sizes, p.step = arena.floats(n), arena.floats(n), arena.floats(n), arena.floats(n)
            p.slacks, p.trial_slacks, p.penalties = arena.floats(m), arena.floats(m), arena.floats(m)
            p.gradient, p.jacobian, p.entries = arena.floats(n), arena.floats(m * n), arena.floats(n * (n + m + 2))
            p.curvature, p.learnt, p.root = arena.floats(n * n), arena.floats(n * n), arena.floats(n * n)
            p.qp.n, p.qp.count, p.qp.z, p.qp.rows = n, count, arena.floats(n), arena.floats(count * n)
            p.qp.kinds, p.qp.active = <int32_t *> arena.floats(count), <int32_t *> arena.floats(count)
            p.qp.offsets, p.qp.weights = arena.floats(count), arena.floats(count)
            p.qp.system, p.qp.pivots = arena.floats((count + 1) * (count + 1)), <int32_t *> arena.floats(count + 1)
            p.qp.solution, p.qp.scale = arena.floats(count + 1), arena.floats(count + 1)
            p.qp.lengths = arena.floats(count + 1)

    def solve_all(
        self, const double[:, ::1] states, const int32_t[::1] markov, double[:, ::1] x, double accuracy,
        double least_stakes, const double[:, ::1] added_slopes
    ):
        """Search from the guesses in `x` (q, n), which is overwritten, with `added_slopes` times x added to W.

        Gives (q, 3): each value, the gain that was too small to pursue, and how often W was evaluated. A value is -inf
        if the bounds cross or the guess is worth that, and NaN on failure.
        """
        cdef double[:, ::1] found = np.zeros((states.shape[0], 3))
        cdef Py_ssize_t i
        cdef Point *p
        self.least_stakes = least_stakes
        cdef int threads = self.expectation.threads if states.shape[0] > 1 else 1
        for i in prange(states.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
            p = self.visit(threadid(), &states[i, 0], markov[i], &added_slopes[i, 0])
            found[i, 0] = self.solve(p, &x[i, 0], accuracy)
            found[i, 1] = negligible(p, found[i, 0], accuracy) if isfinite(found[i, 0]) else 0
            found[i, 2] = p.evaluations
        return found.base

    def measure(self, const double[:, ::1] states, const int32_t[::1] markov, double[:, ::1] x):
        """The objective (q,), and the slopes of W (q, n)."""
        cdef double[::1] values = np.empty(x.shape[0])
        cdef double[:, ::1] slopes = np.empty_like(x)
        cdef Py_ssize_t i
        for i in prange(x.shape[0], nogil=True, num_threads=self.expectation.threads, schedule="dynamic"):
            values[i] = self.objective(self.visit(threadid(), &states[i, 0], markov[i], NULL), &x[i, 0], &slopes[i, 0])
        return values.base, slopes.base

    cdef double objective(self, Point *p, double *x, double *slopes) noexcept nogil:
        cdef Place place
        place.x, place.slopes = x, slopes
        return self.today(p, x, p.slacks) + self.tomorrow(p, &place)

    def first_order(self, const double[::1] state, int markov, const double[::1] x):
        """The objective; the gradients (2, n) of the reward and of W; the slacks; and their Jacobian."""
        cdef Point *p = self.visit(0, &state[0], markov, NULL)
        cdef int n = self.n
        value = self.objective(p, <double *> &x[0], p.places[0].slopes)
        self.differentiate(p, &x[0])
        gradients = np.array([<double[:n]> p.gradient, <double[:n]> p.places[0].slopes])
        slacks, jacobian = np.array(<double[:self.m + 1]> p.slacks), np.array(<double[:self.m * n + 1]> p.jacobian)
        return value, gradients, slacks[:self.m], jacobian[:self.m * n].reshape(self.m, n)

    def curvature_at(self, const double[::1] state, int markov, const double[::1] x, const double[::1] multipliers):
        """The Hessian of the reward plus the multipliers times the slacks."""
        cdef Point *p = self.visit(0, &state[0], markov, NULL)
        self.curve(p, &x[0], &multipliers[0])
        return -np.array(<double[:self.n, :self.n]> p.curvature)

    cdef void call(
        self, const Routine *routine, Point *p, const double *x, const double *multipliers, double *first,
        double *second
    ) noexcept nogil:
        cdef double *outputs[2]
        p.scratch.slots[UNKNOWN], p.scratch.slots[MULTIPLIER] = x, multipliers
        outputs[0], outputs[1] = first, second
        run(routine, p.scratch, outputs)

    cdef Point *visit(self, int thread, const double *state, int markov, const double *added_slopes) noexcept nogil:
        cdef Point *p = &self.points[thread]
        p.scratch, p.added_slopes, p.evaluations = self.expectation.visit(thread, state, markov), added_slopes, 0
        self.call(&self.bounds, p, NULL, NULL, p.lower, p.upper)
        self.call(&self.discount, p, NULL, NULL, &p.discount, NULL)
        return p

    cdef double today(self, Point *p, const double *x, double *slacks) noexcept nogil:
        """The reward, or NaN if a slack is not finite."""
        cdef double reward
        cdef int j
        self.call(&self.payoff, p, x, NULL, &reward, slacks)
        for j in range(self.m):
            if not isfinite(slacks[j]):
                return NAN
        return reward

    cdef double tomorrow(self, Point *p, Place *place) noexcept nogil:
        """W, or NaN if it is finite and its slopes are not."""
        cdef int i
        self.expectation.expect(p.scratch, &self.expectation.rule, place.x, &place.future, place.slopes)
        place.future *= p.discount
        p.evaluations += 1
        for i in range(self.n):
            place.slopes[i] *= p.discount
            if p.added_slopes != NULL:
                place.slopes[i] += p.added_slopes[i]
                place.future += p.added_slopes[i] * place.x[i]
            if isfinite(place.future) and not isfinite(place.slopes[i]):
                place.future = NAN
        return place.future

    cdef bint differentiate(self, Point *p, const double *x) noexcept nogil:
        cdef int n = self.n, k
        cdef double total = 0
        self.call(&self.payoff_slopes, p, x, NULL, p.entries, p.entries + n)
        for k in range(self.of_reward.count):
            p.gradient[self.of_reward.columns[k]] = p.entries[k]
            total += p.entries[k]
        for k in range(self.of_slacks.count):
            p.jacobian[self.of_slacks.rows[k] * n + self.of_slacks.columns[k]] = p.entries[n + k]
            total += p.entries[n + k]
        return isfinite(total)

    cdef void curve(self, Point *p, const double *x, const double *multipliers) noexcept nogil:
        cdef int k
        self.call(&self.curvature, p, x, multipliers, p.entries, NULL)
        for k in range(self.of_curvature.count):
            p.curvature[self.of_curvature.rows[k] * self.n + self.of_curvature.columns[k]] = (
                -p.entries[k] if isfinite(p.entries[k]) else 0)

    cdef void set_row(self, Point *p, int row, const double *vector) noexcept nogil:
        cdef int i
        for i in range(self.n):
            p.qp.rows[row * self.n + i] = sg_dot(i + 1, p.root + i * self.n, vector)

    cdef double distance(self, Point *p, const double *step) noexcept nogil:
        """Squared, by the diagonal of the damped curvature."""
        cdef double total = 0
        cdef int i
        for i in range(self.n):
            total += step[i] * step[i] * (fabs(p.curvature[i * self.n + i]) + p.damping / (p.sizes[i] * p.sizes[i]))
        return total

    cdef void set_cut(self, Point *p, int k) noexcept nogil:
        cdef Place *centre = &p.places[p.centre]
        cdef Place *place = &p.places[k]
        cdef int n = self.n, i
        for i in range(n):
            p.entries[i] = centre.x[i] - place.x[i]
        p.qp.offsets[self.first_cut + k] = max(
            fabs(place.future + sg_dot(n, place.slopes, p.entries) - centre.future),
            LOCALITY * self.distance(p, p.entries))
        for i in range(n):
            p.entries[i] = p.gradient[i] + place.slopes[i]
        self.set_row(p, self.first_cut + k, p.entries)

    cdef bint pose(self, Point *p) noexcept nogil:
        """Set the program up around the centre. More damping makes the curvature positive."""
        cdef const double *x = p.places[p.centre].x
        cdef int n = self.n, i, j, row
        while True:
            for i in range(n * n):
                p.root[i] = p.curvature[i] + p.learnt[i]
            for i in range(n):
                p.root[i * n + i] += p.damping / (p.sizes[i] * p.sizes[i])
            if sg_inverse_root(n, p.root, p.entries):
                break
            p.damping *= 4
            if not isfinite(p.damping):
                return False
        for j in range(self.m):
            self.set_row(p, j, p.jacobian + j * n)
        for i in range(n):
            row = self.m + 2 * i
            p.qp.offsets[row], p.qp.offsets[row + 1] = x[i] - p.lower[i], p.upper[i] - x[i]
            for j in range(n):
                p.qp.rows[row * n + j], p.qp.rows[(row + 1) * n + j] = p.root[j * n + i], -p.root[j * n + i]
        for j in range(self.cuts):
            if p.qp.kinds[self.first_cut + j] == SG_CUT:
                self.set_cut(p, j)
        return True

    cdef bint learn(self, Point *p, const Place *trial) noexcept nogil:
        """Update W's curvature by the step to `trial`, unless that crossed a kink. Says whether it did update."""
        cdef const Place *centre = &p.places[p.centre]
        cdef double *fall = p.entries  # of W's slopes
        cdef double *foreseen = p.entries + self.n
        cdef int n = self.n, i, j
        for i in range(n):
            fall[i], foreseen[i] = centre.slopes[i] - trial.slopes[i], sg_dot(n, p.learnt + i * n, p.step)
        cdef double bend = sg_dot(n, fall, p.step), known = sg_dot(n, foreseen, p.step)
        cdef double misfit = trial.future - centre.future - sg_dot(n, centre.slopes, p.step) + bend / 2
        cdef bint smooth = fabs(misfit) < SMOOTH * bend
        if not smooth and not bend < known / 4:
            return False
        for i in range(n):
            for j in range(n):
                if known > 0:
                    p.learnt[i * n + j] -= foreseen[i] * foreseen[j] / known
                if smooth:
                    p.learnt[i * n + j] += fall[i] * fall[j] / bend
        return True

    cdef void take_step(self, Point *p, double *trial) noexcept nogil:
        """From the program's solution. A control whose bound is active lands exactly on it."""
        cdef const double *x = p.places[p.centre].x
        cdef int n = self.n, i, j
        for i in range(n):
            trial[i] = x[i]
            for j in range(i, n):
                trial[i] += p.root[j * n + i] * p.qp.z[j]
            if trial[i] < p.lower[i] or p.qp.weights[self.m + 2 * i] > 0:
                trial[i] = p.lower[i]
            elif trial[i] > p.upper[i] or p.qp.weights[self.m + 2 * i + 1] > 0:
                trial[i] = p.upper[i]
            p.step[i] = trial[i] - x[i]

    cdef double penalty(self, Point *p, const double *slacks) noexcept nogil:
        cdef double total = 0
        cdef int j
        for j in range(self.m):
            total += p.penalties[j] * (fabs(slacks[j]) if self.equal[j] else max(-slacks[j], 0))
        return total

    cdef double reach(self, Point *p, const double *gradient) noexcept nogil:
        """How much a function with this gradient varies over the controls' sizes."""
        cdef double total = 0
        cdef int i
        for i in range(self.n):
            total += fabs(gradient[i]) * p.sizes[i]
        return total

    cdef void weigh(self, Point *p) noexcept nogil:
        """Set the stakes, and the least damping, at the centre.

        Near a pole, as of 1 / c, the reward's slope holds only over a short distance, which its curvature tells.
        """
        cdef const Place *centre = &p.places[p.centre]
        cdef double slope, bend, distance
        cdef int n = self.n, i
        p.stakes = self.reach(p, centre.slopes)
        for i in range(n):
            slope, bend = fabs(p.gradient[i]), fabs(p.curvature[i * n + i])
            distance = slope / bend if slope < bend * p.sizes[i] else p.sizes[i]
            p.stakes += slope * distance
        p.stakes = max(p.stakes, self.least_stakes)
        if p.stakes == 0:  # no control matters here; any size will do to meet the constraints
            p.stakes = fabs(p.reward + centre.future) if p.reward + centre.future != 0 else 1
        p.stakes = max(p.stakes, ROUNDING * fabs(p.reward + centre.future))
        p.qp.unit, p.least_damping = p.stakes, LEAST_DAMPING * p.stakes / n

    cdef bint is_feasible(self, Point *p) noexcept nogil:
        cdef int j
        for j in range(self.m):
            if (fabs(p.slacks[j]) if self.equal[j] else -p.slacks[j]) > 1e-9 * self.reach(p, p.jacobian + j * self.n):
                return False
        return True

    cdef int free_place(self, Point *p) noexcept nogil:
        """The oldest that the program does not use."""
        cdef int k, oldest = -1
        for k in range(self.cuts):
            if k != p.centre and p.qp.weights[self.first_cut + k] == 0:
                if oldest < 0 or p.places[k].age < p.places[oldest].age:
                    oldest = k
        return oldest

    cdef double start(self, Point *p, const double *guess) noexcept nogil:
        """Make the guess the centre: within its bounds, and off them if it is not finite there. Gives its value."""
        cdef double *x = p.places[0].x
        cdef double margin, value = NAN
        cdef int n = self.n, i, attempt
        for attempt in range(2):
            for i in range(n):
                if p.lower[i] > p.upper[i]:
                    return -INFINITY
                p.sizes[i] = min(self.units[i] + fabs(guess[i]), p.upper[i] - p.lower[i])
                margin = 0.01 * attempt * p.sizes[i]
                x[i] = min(max(snapped(guess[i], p.lower[i], p.upper[i]), p.lower[i] + margin), p.upper[i] - margin)
                p.sizes[i] += 1e-8 * self.units[i]
            p.reward = self.today(p, x, p.slacks)
            value = p.reward + self.tomorrow(p, &p.places[0]) if isfinite(p.reward) else p.reward
            if isfinite(value):
                if self.differentiate(p, x):
                    break
                value = NAN
        memset(p.learnt, 0, n * n * sizeof(double))
        memset(p.qp.weights, 0, p.qp.count * sizeof(double))
        for i in range(self.m):
            p.qp.kinds[i], p.penalties[i] = SG_EQUALITY if self.equal[i] else SG_INEQUALITY, 0
        for i in range(n):
            p.qp.kinds[self.m + 2 * i] = SG_INEQUALITY if isfinite(p.lower[i]) else SG_UNUSED
            p.qp.kinds[self.m + 2 * i + 1] = SG_INEQUALITY if isfinite(p.upper[i]) else SG_UNUSED
        for i in range(self.cuts):
            p.qp.kinds[self.first_cut + i], p.places[i].age = SG_UNUSED, -1
        p.centre, p.qp.kinds[self.first_cut], p.qp.weights[self.first_cut] = 0, SG_CUT, 1
        return value if value < INFINITY else NAN

    cdef double plan(self, Point *p) noexcept nogil:
        """Solve the program. Gives the gain that it expects, with the penalties on the slacks."""
        cdef int j
        cdef double floor
        memcpy(p.qp.offsets, p.slacks, self.m * sizeof(double))
        cdef double forecast = sg_qp_solve(&p.qp)
        for j in range(self.m):
            floor = p.least_damping / (self.reach(p, p.jacobian + j * self.n) + 1e-100)
            p.penalties[j] = max(2 * fabs(p.qp.weights[j]), p.penalties[j] / 2 + fabs(p.qp.weights[j]), floor)
        return forecast + self.penalty(p, p.slacks)

    cdef double solve(self, Point *p, double *x, double accuracy) noexcept nogil:
        cdef double value = self.start(p, x), forecast, gain, reward, cut_gain
        cdef double found = NAN  # the value of x, once it is accurate enough
        cdef int n = self.n, turn, k, j
        cdef bint stale = True, learnt
        cdef Place *trial
        if not isfinite(value):
            return value
        self.curve(p, p.places[0].x, p.qp.weights)
        self.weigh(p)
        p.damping = p.least_damping
        if self.m and self.pose(p) and isfinite(self.plan(p)):  # for the multipliers
            self.curve(p, p.places[0].x, p.qp.weights)
            p.damping = p.least_damping
        for turn in range(200 + 30 * n):
            if stale and not self.pose(p):
                return found
            forecast, value = self.plan(p), p.reward + p.places[p.centre].future
            k = self.free_place(p)
            if not isfinite(forecast) or k < 0:
                return found
            if (forecast <= negligible(p, value, accuracy) or isfinite(found)) and self.is_feasible(p):
                memcpy(x, p.places[p.centre].x, n * sizeof(double))
                if isfinite(found) or accuracy > FINE or forecast <= negligible(p, value, 0):
                    return value
                found = value
            elif isfinite(found):
                return found
            trial, p.qp.kinds[self.first_cut + k] = &p.places[k], SG_UNUSED
            self.take_step(p, trial.x)
            reward = self.today(p, trial.x, p.trial_slacks)
            if isfinite(reward) and self.penalty(p, p.trial_slacks) > 0.1 * forecast:  # correct for their curvature
                for j in range(self.m):
                    p.qp.offsets[j] = p.trial_slacks[j] - sg_dot(n, p.jacobian + j * n, p.step)
                if not isfinite(sg_qp_solve(&p.qp)):
                    return found
                self.take_step(p, trial.x)
                reward = self.today(p, trial.x, p.trial_slacks)
            gain = reward + self.tomorrow(p, trial) - value if isfinite(reward) else NAN
            gain += self.penalty(p, p.slacks) - self.penalty(p, p.trial_slacks) + 4e-16 * fabs(value)
            stale, learnt = True, False
            if isfinite(gain):
                learnt = self.learn(p, trial)
                p.qp.kinds[self.first_cut + k], trial.age = SG_CUT, turn
                if gain >= 0.05 * forecast:
                    if self.differentiate(p, trial.x):
                        p.centre, p.reward = k, reward
                        memcpy(p.slacks, p.trial_slacks, self.m * sizeof(double))
                        self.curve(p, trial.x, p.qp.weights)
                        self.weigh(p)
                        p.damping = max(p.damping / 4, p.least_damping) if gain >= 0.5 * forecast else p.damping
                        continue
                    self.differentiate(p, p.places[p.centre].x)
                else:
                    self.set_cut(p, k)
                    j = self.first_cut + k
                    cut_gain = p.qp.offsets[j] + sg_dot(n, p.qp.rows + j * n, p.qp.z) - sg_dot(n, p.qp.z, p.qp.z) / 2
                    stale = cut_gain + self.penalty(p, p.slacks) > 0.6 * forecast  # the new plane changes too little
            if learnt and gain < 0.05 * forecast and not stale:
                stale = True
            elif stale:
                for j in range(n):
                    p.entries[j] = p.step[j] / p.sizes[j]
                p.damping = max(4 * p.damping, self.distance(p, p.step) / (sg_dot(n, p.entries, p.entries) + 1e-300))
        return found
