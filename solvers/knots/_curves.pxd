from libc.stdint cimport int32_t

from sparsegrid.solvers.expectation._kernel cimport Routine

cdef enum:  # SLOTS in choice.py
    POINT, LINE, PERIOD, AFTER, SHOCK, NEXT_POINT, NEXT_LINE, EXPECTED, CONSTANTS, SLOT_COUNT

cdef enum:  # the most that there is room for; all scratch is on the stack, so any thread may read
    SIZE = 6  # a point
    TERMS = 8  # with W
    CHOICES = 6  # with the terminal value
    STATES = 4
    COLUMNS = 60  # of a line
    ROW = 64
    MIXED = 64  # lines around a state
    WORK = 2048

cdef enum:  # what holds p at an end of its range; and a point that is at neither
    OPEN, AT_LOWER, AT_UPPER, AT_CONSTRAINT

cdef struct Routines:  # of one choice
    Routine bounds, system, ahead, step
    Routine terms[CHOICES]

# One choice, on one line, in one period.
cdef struct Curve:
    double *rows  # one for each knot
    int count
    int first  # the knots before it have no solution
    bint rising  # whether s rises from knot to knot
    int ends[2]
    int choice, period
    const double *date  # what depends on the period alone; the next period's follows
    const double *line

cdef struct Reading:
    double point[SIZE]
    double slopes[SIZE]  # by s
    double value
    double t  # the place within the cell
    double share  # of the cell's right knot in V
    int cell  # -1 where the lower limit binds, and that of the last knot where the upper one does


cdef inline void run(const Routine *routine, const double **slots, double *out) noexcept nogil:
    cdef double work[WORK]
    slots[CONSTANTS] = routine.constants
    routine.function(slots, &out, NULL, work, 0)


cdef class Curves:
    cdef object held
    cdef Routines routines[CHOICES]
    cdef Curve *curves  # (periods, choices, lines)
    cdef const double *table  # (periods or 1, lines, columns)
    cdef const double[:, ::1] axes
    cdef const int32_t[:, ::1] orders
    cdef readonly object knots
    cdef readonly int periods, choices, lines, count, stored
    cdef int n, terms, states, own, columns, markov_states
    cdef readonly bint is_bellman, is_endless
    cdef bint clamped  # whether a cubic of V was held back
    cdef bint vanishes  # whether V nears 0 with the reward, in great riches
    cdef bint direct[CHOICES][SIZE]
    cdef double unit, top, taste
    # Places in a knot's row, which starts with the point. What follows the expectations belongs to the cell above it.
    cdef int VALUE, MARGINAL, P, E, RATE, BENDS, CUBICS, LAST, width

    cdef bint solve(
        self, const Curve *curve, double *row, const double *by_point, int held, double gap, double *responses
    ) noexcept nogil
    cdef void guess(self, const Curve *curve, double *point) noexcept nogil
    cdef bint fit(self, Curve *curve) noexcept nogil
    cdef bint rises(self, const Curve *curve, int cell) noexcept nogil
    cdef bint jumps(self, const Curve *curve, int cell) noexcept nogil
    cdef double reshape(self, double *row) noexcept nogil
    cdef bint extended(self, const Curve *curve, int cell, int side, double s, Reading *found) noexcept nogil
    cdef void cubics(self, double *row, bint has_left, bint has_right) noexcept nogil
    cdef bint across(self, const Curve *curve, int cell, int side, double s, Reading *found) noexcept nogil
    cdef bint read(self, const Curve *curve, double s, int *near, Reading *found) noexcept nogil
    cdef void within(self, const double *row, double s, Reading *found) noexcept nogil
    cdef bint beyond(self, const Curve *curve, int side, double s, Reading *found) noexcept nogil
    cdef int around(self, const double *state, bint clamped, int *lines, double *weights) noexcept nogil
    cdef bint blended(self, const Curve *base, const double *state, double *line, Reading *found) noexcept nogil
    cdef int answer(self, int piece, const double *state, double *stored, Reading *best) noexcept nogil
