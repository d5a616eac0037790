"""A transition by endogenous grid points, with no Python in the loops. euler.py says what each routine gives.

A *curve* is one date's policy in one Markov state. It has a row for each knot: the state, and then for each stored
value the four coefficients of a cubic in the distance from that state. The last row's is the tangent.
"""

from libc.math cimport fabs, isfinite
from libc.stdint cimport int64_t, uintptr_t

import numpy as np

ctypedef int (*Function)(const double **, double **, long long *, double *, int) noexcept nogil

cdef struct Routine:
    Function function
    const double *constants

cdef enum:
    STATE, MARKOV, STORED, AFTER, SHOCK, NEXT_MARKOV, EXPECTED, CONSTANTS, SLOT_COUNT

cdef enum:  # what "system" gives
    F, F_S, F_X, P, P_S, P_X, LOWER, UPPER, REST, SYSTEM_SIZE

cdef enum:
    MOST_STEPS = 60

cdef double SETTLED = 1e-6  # of the knots' spacing: the error after a Newton step this short is its square


cdef inline Py_ssize_t hunt(
    const double *knots, Py_ssize_t stride, Py_ssize_t count, double state, Py_ssize_t near
) noexcept nogil:
    """The last knot that is not above the state, or the first."""
    while near + 1 < count and knots[(near + 1) * stride] <= state:
        near += 1
    while near > 0 and knots[near * stride] > state:
        near -= 1
    return near


cdef class Kernel:
    cdef Routine ahead, terms, system, step
    cdef const double *slots[SLOT_COUNT]
    cdef double state, after
    cdef double stored[2]
    cdef double[::1] work
    cdef int width, term_count
    cdef bint limited
    cdef object routines

    def __init__(self, routines, int width, int term_count, bint limited):
        """`width` values are stored. If `limited`, the first knot is where a limit on p begins to bind."""
        self.routines, self.width, self.term_count, self.limited = routines, width, term_count, limited
        self.work = np.empty(max(routine.work for routine in routines.values()) + 1)
        self.ahead, self.terms = self.routine("ahead"), self.routine("terms")
        self.system, self.step = self.routine("system"), self.routine("step")
        self.slots[STATE], self.slots[STORED], self.slots[AFTER] = &self.state, self.stored, &self.after

    cdef Routine routine(self, name):
        cdef uintptr_t address = self.routines[name].address, constants = self.routines[name].constants.ctypes.data
        return Routine(<Function> address, <const double *> constants)

    cdef inline void run(self, const Routine *routine, double *out) noexcept nogil:
        self.slots[CONSTANTS] = routine.constants
        routine.function(self.slots, &out, NULL, &self.work[0], 0)

    cdef inline Py_ssize_t read(self, const double *curve, Py_ssize_t knots, int width, Py_ssize_t near) noexcept nogil:
        """Put the first `width` values at `state` into `stored`."""
        cdef Py_ssize_t stride = 1 + 4 * self.width
        near = hunt(curve, stride, knots, self.state, near)
        cdef const double *c = curve + near * stride + 1
        cdef double h = self.state - curve[near * stride]
        self.stored[0] = c[0] + h * (c[1] + (h * (c[2] + h * c[3]) if h > 0 else 0))
        if width > 1:
            self.stored[1] = c[4] + h * (c[5] + h * (c[6] + h * c[7]) if h > 0 else 0 if self.limited else c[5])
        return near

    def evaluate(self, const double[:, :, ::1] curves, const double[::1] states, const int64_t[::1] markov):
        """What one date's curves store at these states."""
        cdef double[:, ::1] out = np.empty((states.shape[0], self.width))
        cdef Py_ssize_t i, k, near = 0
        for i in range(states.shape[0]):
            self.state = states[i]
            near = self.read(&curves[markov[i], 0, 0], curves.shape[1], self.width, near)
            for k in range(self.width):
                out[i, k] = self.stored[k]
        return np.asarray(out)

    def backward(
        self,
        const double[:, :, ::1] tables,    # IN (dates + 1, Markov states, columns)
        const double[:, :, ::1] matrices,  # IN (dates + 1, Markov states, Markov states)
        const double[:, :, ::1] nodes,     # IN (dates, nodes, shocks and then the weight)
        const double[:, ::1] after,        # IN (dates, knots): the grid of p
        const double[:, :, :, ::1] last,   # IN (Markov states, nodes, knots, width): stored after the last date
        const double[:, :, ::1] start,     # IN (Markov states, knots, 2): a guess of that date's states and choices
        double[:, :, :, ::1] curves,       # OUT (dates, Markov states, knots, 1 + 4 width)
    ):
        """Whether every knot was found, within the bounds and in rising order."""
        cdef Py_ssize_t dates = curves.shape[0], count = curves.shape[1], knots = curves.shape[2]
        cdef Py_ssize_t t, z, y, n, j, k, near, terms = self.term_count
        cdef double[:, ::1] means = np.empty((count, knots * terms))
        cdef double[::1] expected = np.empty(knots * terms), found = np.empty(terms), slopes = np.empty(knots)
        cdef double weight, state, choice
        cdef const double *old
        cdef double *row
        for t in range(dates - 1, -1, -1):
            # 1. For each of tomorrow's Markov states, the mean of the terms over the shocks.
            means[:, :] = 0
            self.slots[MARKOV] = &tables[t, 0, 0]
            for y in range(count):
                self.slots[NEXT_MARKOV] = &tables[t + 1, y, 0]
                for n in range(nodes.shape[1]):
                    self.slots[SHOCK], weight, near = &nodes[t, n, 0], nodes[t, n, nodes.shape[2] - 1], 0
                    for j in range(knots):
                        self.after = after[t, j]
                        self.run(&self.ahead, &self.state)
                        if t + 1 < dates:
                            near = self.read(&curves[t + 1, y, 0, 0], knots, self.width, near)
                        else:
                            self.stored[0], self.stored[1] = last[y, n, j, 0], last[y, n, j, self.width - 1]
                        self.run(&self.terms, &found[0])
                        for k in range(terms):
                            means[y, j * terms + k] += weight * found[k]
            for z in range(count):
                # 2. Their expectation from today's.
                expected[:] = 0
                for y in range(count):
                    weight = matrices[t, z, y]
                    if weight > 0:
                        for k in range(knots * terms):
                            expected[k] += weight * means[y, k]
                # 3. The state and the choice that lead to each p, from where they were a date later.
                self.slots[MARKOV] = &tables[t, z, 0]
                for j in range(knots):
                    row, old = &curves[t, z, j, 0], &start[z, j, 0]
                    if t + 1 < dates:
                        old = &curves[t + 1, z, j, 0]
                    self.slots[EXPECTED], state, choice = &expected[j * terms], old[0], old[1]
                    weight = after[t, j + 1] - after[t, j] if j + 1 < knots else after[t, j] - after[t, j - 1]
                    if not self.solve(after[t, j], weight, state, choice, row):
                        return False
                    if j and not row[0] > curves[t, z, j - 1, 0]:
                        return False
                for k in range(self.width):
                    fit(&curves[t, z, 0, 0], curves.shape[3], knots, 1 + 4 * k, &slopes[0])
        return True

    cdef inline bint solve(self, double after, double gap, double state, double choice, double *row) noexcept nogil:
        """Newton's method on two equations. A step that leaves the model's formulas undefined is halved."""
        cdef double v[SYSTEM_SIZE]
        cdef double by_state = 0, by_choice = 0, scale, moved, leeway
        for _ in range(MOST_STEPS):
            self.state, self.stored[0] = state + by_state, choice + by_choice
            self.run(&self.system, v)
            scale = 1 / (v[F_S] * v[P_X] - v[F_X] * v[P_S])
            if not isfinite(scale * v[F]):
                by_state, by_choice = by_state / 2, by_choice / 2
                continue
            state, choice = self.state, self.stored[0]
            by_state = (v[F_X] * (v[P] - after) - v[P_X] * v[F]) * scale
            by_choice = (v[P_S] * v[F] - v[F_S] * (v[P] - after)) * scale
            moved = fabs(by_choice * v[P_X]) + fabs(by_state) * (fabs(v[P_S]) + fabs(v[F_S] / v[F_X] * v[P_X]))
            if moved <= SETTLED * gap:
                row[0], row[1], leeway = state + by_state, choice + by_choice, 2 * SETTLED * gap / fabs(v[P_X])
                if self.width > 1:
                    row[5] = v[REST]
                return v[LOWER] - leeway <= choice <= v[UPPER] + leeway
        return False

    def forward(
        self,
        const double[:, :, ::1] tables,
        const double[:, :, ::1] matrices,
        const double[:, :, ::1] nodes,
        const double[:, :, :, ::1] curves,
        bint waits,                # whether tomorrow's state is known before its Markov state
        const double[::1] axis,    # IN (points,)
        double[:, :, ::1] masses,  # IN and OUT (dates, Markov states, points): the first is given, and the rest are 0
    ):
        """The mass that pressed against each end of the axis, times how far."""
        cdef Py_ssize_t count = masses.shape[1], points = axis.shape[0], t, z, y, n, i, near, cell
        cdef double[::1] arrived = np.empty(points), reciprocal = 1 / np.diff(axis)
        cdef double below = 0, above = 0, following, mass, share, weight
        cdef double *target
        for t in range(masses.shape[0] - 1):
            for z in range(count):
                self.slots[MARKOV] = &tables[t, z, 0]
                arrived[:] = 0
                for y in range(1 if waits else count):
                    self.slots[NEXT_MARKOV] = &tables[t + 1, y, 0]
                    target = &arrived[0] if waits else &masses[t + 1, y, 0]
                    for n in range(nodes.shape[1] if waits or matrices[t, z, y] > 0 else 0):
                        self.slots[SHOCK], near, cell = &nodes[t, n, 0], 0, 0
                        weight = nodes[t, n, nodes.shape[2] - 1] * (1 if waits else matrices[t, z, y])
                        for i in range(points):
                            self.state, mass = axis[i], weight * masses[t, z, i]
                            near = self.read(&curves[t, z, 0, 0], curves.shape[2], 1, near)
                            self.run(&self.step, &following)
                            cell = hunt(&axis[0], 1, points - 1, following, cell)
                            share = (following - axis[cell]) * reciprocal[cell]
                            if not share >= 0:
                                below, share = below + mass * (axis[0] - following), 0
                            elif share > 1:
                                above, share = above + mass * (following - axis[points - 1]), 1
                            target[cell] += mass - mass * share
                            target[cell + 1] += mass * share
                for y in range(count if waits else 0):
                    weight, target = matrices[t, z, y], &masses[t + 1, y, 0]
                    for i in range(points):
                        target[i] += weight * arrived[i]
        return below, above


cdef void fit(double *curve, Py_ssize_t stride, Py_ssize_t knots, int column, double *chords) noexcept nogil:
    """Cubic pieces, whose slope at each knot is that of the parabola through it and its neighbours."""
    cdef Py_ssize_t j, middle
    cdef double left, right, bend
    cdef double *c
    for j in range(knots - 1):
        c = curve + j * stride
        chords[j] = (c[stride + column] - c[column]) / (c[stride] - c[0])
    for j in range(knots):
        middle = min(max(j, 1), knots - 2)
        c = curve + middle * stride
        left, right = curve[(middle - 1) * stride], c[stride]
        bend = (chords[middle] - chords[middle - 1]) / (right - left)
        curve[j * stride + column + 1] = chords[middle] + bend * (2 * curve[j * stride] - c[0] - right)
    for j in range(knots - 1):
        c, right = curve + j * stride + column, 1 / (curve[(j + 1) * stride] - curve[j * stride])
        c[2] = (3 * chords[j] - 2 * c[1] - c[stride + 1]) * right
        c[3] = (c[1] + c[stride + 1] - 2 * chords[j]) * right * right
    c = curve + (knots - 1) * stride + column
    c[2] = c[3] = 0
