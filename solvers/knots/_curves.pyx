"""Curves through endogenous grid points: solve for one knot, fit the pieces between knots, and read them.

A *line* is a Markov state and a node of each other state. On it, each choice has a curve, with a *knot* for each value
of p: the s and the controls that lead there, V, V', p and the expectations. Beyond the knot at which a limit on p
begins to bind, today's problem is solved at the query. Where s does not rise with p there are several maxima, and the
best one is read: the upper envelope of Iskhakov, Jorgensen, Rust and Schjerning (2017).
"""

from libc.math cimport INFINITY, NAN, exp, fabs, floor, isfinite, isnan, log
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.string cimport memcpy, memset

from sparsegrid.solvers.expectation._kernel cimport Function
from sparsegrid.solvers.expectation._paths cimport Corrector

import numpy as np

cdef enum:
    MOST_STEPS = 80

cdef enum:
    STATE, LOWEST, SPACING, NODES, SCALE  # the columns of `axes`

cdef double SETTLED = 1e-4  # of the knots' spacing: the error after a Newton step this short is its square
cdef double UNEVEN = 4  # a cell with curvatures further apart than this, at its two knots, is taken to lie by a kink


cdef inline double larger(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double clipped(double x, double lower, double upper) noexcept nogil:
    return lower if x < lower else upper if x > upper else x


cdef inline bint eliminate(double[SIZE + TERMS + 1] *a, int size, int columns) noexcept nogil:
    """Gauss and Jordan's, on scaled rows. The solutions take the place of the columns after the first `size`."""
    cdef int i, j, k, best
    cdef double factor
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if fabs(a[i][k]) > fabs(a[best][k]):
                best = i
        factor = 1 / a[best][k]
        if not isfinite(factor):
            return False
        for j in range(k, columns):
            a[best][j], a[k][j] = a[k][j], a[best][j] * factor
        for i in range(size):
            if i != k:
                for j in range(k + 1, columns):
                    a[i][j] -= a[i][k] * a[k][j]
    return True


cdef inline double tolerance_slope(double left, double left_rate, double right, double right_rate) noexcept nogil:
    """Of -V' / V'', which is straight if V' is a power of s plus a constant; the slope is then one over that power.

    It comes from the widths of two cells, and the logs of the growth of V' across them.
    """
    cdef double first = 2 * (left / left_rate - right / right_rate) / (left + right)
    return first / (1 + first * (right * right_rate - left * left_rate) / (6 * (left + right)))


cdef Routine routine(compiled):
    cdef uintptr_t address = compiled.address, constants = compiled.constants.ctypes.data
    return Routine(<Function> address, <const double *> constants)


cdef class Curves:
    def __init__(self, form, table, dates, axes, ends, int count, double unit, double top, settings):
        """With `count` knots on each curve, none of them solved yet.

        `table` is (periods or 1, lines, columns), `dates` what the form gives, and `ends` (periods, choices, lines, 2).
        `axes` has a row for each other state. `unit` is a usual change in s for one in p, and `top` the box's last s.
        """
        layout, compiled = form.layout, form.routines
        self.periods, self.choices, self.lines = ends.shape[:3]
        self.n, self.terms = len(layout.orders[0]), layout.terms
        self.own, self.is_bellman = layout.own, layout.is_bellman
        self.axes, self.orders = axes, np.array(layout.orders, dtype=np.int32)
        self.count, self.unit, self.top, self.states = count, unit, top, len(axes) + 1
        self.is_endless = not settings.get("horizon")
        self.taste, self.vanishes = settings.get("taste_scale", 0), settings.get("value_limit") == [0, -1]
        self.columns, self.stored = table.shape[2], self.choices * (self.n + self.is_bellman)
        self.VALUE, self.MARGINAL, self.P, self.E = self.n + 1, self.n + 2, self.n + 3, self.n + 4
        self.RATE = self.E + self.terms + 1
        self.BENDS, self.CUBICS = self.RATE + 6, self.RATE + 8
        self.LAST = self.CUBICS + 3 * (self.n + 1)
        self.width, self.markov_states = self.LAST + 2, self.lines
        cdef int c, k, t, i
        cdef Routines *own
        for k in range(self.states - 1):
            self.markov_states //= <int> self.axes[k, NODES]
        for c in range(self.choices):
            own = &self.routines[c]
            own.bounds, own.step = routine(compiled[f"bounds{c}"]), routine(compiled[f"step{c}"])
            own.system, own.ahead = routine(compiled[f"system{c}"]), routine(compiled[f"ahead{c}"])
            for k in range(self.choices + (f"terms{c}_{self.choices}" in compiled)):
                own.terms[k] = routine(compiled[f"terms{c}_{k}"])
            for k in range(self.n + 1):
                self.direct[c][k] = layout.direct[c][k]
        cdef double[:, :, :, :, ::1] rows = np.zeros((self.periods, self.choices, self.lines, count, self.width))
        cdef const double[:, :, ::1] lines = table
        cdef const double[:, ::1] dated = dates
        cdef const int32_t[:, :, :, ::1] kinds = ends
        cdef char[::1] memory = np.zeros(self.periods * self.choices * self.lines * sizeof(Curve), dtype=np.byte)
        cdef Curve *curve = <Curve *> &memory[0]
        self.curves, self.table, self.held = curve, &lines[0, 0, 0], (form, table, dates, memory)
        self.knots = np.asarray(rows)[..., : self.RATE]
        for t in range(self.periods):
            for c in range(self.choices):
                for i in range(self.lines):
                    curve.rows, curve.line = &rows[t, c, i, 0, 0], &lines[min(t, lines.shape[0] - 1), i, 0]
                    curve.count, curve.first, curve.choice, curve.period = count, count, c, t
                    curve.date = &dated[min(t, dated.shape[0] - 2), 0]
                    curve.ends[0], curve.ends[1] = kinds[t, c, i, 0], kinds[t, c, i, 1]
                    curve += 1

    def adopt(self, knots):
        """Take these knots. Whether they make curves."""
        self.knots[...] = knots
        return all([self.fit(&self.curves[i]) for i in range(self.periods * self.choices * self.lines)])

    cdef void guess(self, const Curve *curve, double *point) noexcept nogil:
        cdef const double *slots[SLOT_COUNT]
        cdef double bounds[3 * SIZE]
        slots[POINT], slots[LINE], slots[PERIOD] = point, curve.line, curve.date
        run(&self.routines[curve.choice].bounds, slots, bounds)
        memcpy(point + 1, bounds, self.n * sizeof(double))

    cdef bint solve(
        self, const Curve *curve, double *row, const double *by_point, int held, double gap, double *responses
    ) noexcept nogil:
        """Newton's method for the point that leads to the row's p; or, if a limit is `held`, for the controls at its s.

        It starts from the row's point. The expectations are the row's, and move with the point by any slopes
        `by_point`. It may give the `responses` of the point, V and V' to them, (n + 3, terms + 1).
        """
        cdef const double *slots[SLOT_COUNT]
        cdef double a[SIZE][SIZE + TERMS + 1]
        cdef double v[(SIZE + 2) * (1 + SIZE + TERMS) + 1]
        cdef double bounds[3 * SIZE]
        cdef double expected[TERMS]
        cdef double point[SIZE]
        cdef double trial[SIZE]
        cdef double step[SIZE]
        cdef double sizes[SIZE]
        cdef double scales[SIZE]
        cdef int n = self.n, size = n + 1, terms = self.terms + 1, stride = 1 + size + terms, i, j, k
        cdef int columns = size + 1 + (terms if responses != NULL else 0)
        cdef double *lower = bounds + n - 1
        cdef double *upper = bounds + 2 * n - 1
        cdef double *p = v + n * stride
        cdef double *f
        cdef double merit, last = INFINITY, total, excess, leeway, target, moved
        cdef double low = curve.rows[self.P], high = curve.rows[(curve.count - 1) * self.width + self.P]
        cdef bint is_fit, fixed
        for k in range(size):
            point[k], step[k], scales[k] = row[k], 0, 0
        memcpy(expected, row + self.E, terms * sizeof(double))
        slots[POINT], slots[LINE], slots[PERIOD], slots[EXPECTED] = trial, curve.line, curve.date, expected
        for _ in range(MOST_STEPS):
            # 1. Try the step. Halve it if it leaves the bounds or the formulas' range, or makes matters much worse.
            for k in range(size):
                trial[k] = point[k] + step[k]
            run(&self.routines[curve.choice].bounds, slots, bounds)
            is_fit = lower[1] <= upper[1]
            for k in range(2, size):
                trial[k], is_fit = clipped(trial[k], lower[k], upper[k]), is_fit and lower[k] <= upper[k]
            if held == AT_LOWER or held == AT_UPPER:
                trial[1] = lower[1] if held == AT_LOWER else upper[1]
            for i in range(terms - 1 if by_point != NULL else 0):
                expected[i] = row[self.E + i]
                for k in range(size):
                    expected[i] += by_point[i * size + k] * (trial[k] - row[k])
            run(&self.routines[curve.choice].system, slots, v)
            leeway = 2 * SETTLED * gap + 1e-12 * (fabs(p[0]) + fabs(trial[1] * p[2]))
            excess = larger(larger(low - p[0], p[0] - high), 0)
            is_fit &= larger(lower[1] - trial[1], trial[1] - upper[1]) * fabs(p[2]) <= 2 * excess + leeway
            is_fit &= v[(n + 3) * stride] >= -leeway or excess > 0 or held != OPEN
            merit = fabs(p[0] - row[self.P]) * scales[n]
            for i in range(held != OPEN, n):
                merit += fabs(v[i * stride]) * scales[i]
            if not (is_fit and merit <= 2 * last + SETTLED):
                if last == INFINITY:
                    return False
                for k in range(size):
                    step[k] /= 2
                continue
            # 2. The equations, in units of a usual step. One whose control stays put gives way to that.
            sizes[0], sizes[1], last = gap * self.unit, gap / fabs(p[2]), 0
            for k in range(2, size):
                sizes[k] = (fabs(trial[k]) + fabs(bounds[k - 1])) / 10 or 1
            for i in range(size):
                f, total, point[i] = v + i * stride, 0, trial[i]
                if i == 0 and held != OPEN:
                    fixed, k, target = True, 0, trial[0]
                elif i == n:
                    fixed, k, target = held == AT_LOWER or held == AT_UPPER, 1, trial[1]
                else:
                    fixed, k = False, i + 1
                for j in range(0 if fixed else size):
                    a[i][j] = f[1 + j]
                    if by_point != NULL:
                        for k in range(terms - 1):
                            a[i][j] += f[1 + size + k] * by_point[k * size + j]
                    a[i][j] *= sizes[j]
                    total += fabs(a[i][j])
                if 0 < i < n:
                    k = i + 1
                    target = lower[k] if f[0] > 0 else upper[k] if f[0] < 0 else NAN
                    fixed = total == 0 or trial[k] == target or (held != OPEN and self.direct[curve.choice][k])
                    if held != OPEN or not isfinite(target):
                        target = trial[k]
                if fixed:
                    memset(a[i], 0, columns * sizeof(double))
                    a[i][k], a[i][size], scales[i] = 1, (target - trial[k]) / sizes[k], 0
                    continue
                scales[i] = 1 / total
                a[i][size] = row[self.P] - f[0] if i == n else -f[0]
                for j in range(size + 1, columns):
                    a[i][j] = -f[j]
                for j in range(columns):
                    a[i][j] *= scales[i]
                last += fabs(a[i][size])
            if not (isfinite(last) and eliminate(a, size, columns)):
                return False
            moved = 0
            for k in range(size):
                step[k] = a[k][size] * sizes[k]
                moved = larger(moved, (fabs(step[k]) - 1e-12 * (fabs(trial[k]) + fabs(p[0] / p[2]))) / sizes[k])
            if moved <= SETTLED:
                break
        else:
            return False
        if v[(n + 3) * stride] < -leeway or (held != OPEN and fabs(p[0] - row[self.P]) > gap / 100 + leeway):
            return False
        # 3. Take the last step along the tangents. A direct control's gain is the mean of its slopes times its move.
        for k in range(size):
            point[k] = trial[k] + step[k] if k < 2 else clipped(trial[k] + step[k], lower[k], upper[k])
        for i in range(terms - 1 if by_point != NULL else 0):
            for k in range(size):
                expected[i] += by_point[i * size + k] * (point[k] - trial[k])
            if self.is_bellman and i:
                total = (row[self.E + i] + expected[i]) / 2 * (point[i + 1] - row[i + 1])
                expected[terms - 1] += total
                p[stride] += p[2 * stride - 1] * total
        for i in range(size, size + 2):
            f = v + i * stride
            row[i] = f[0]
            for k in range(size):
                row[i] += f[1 + k] * (point[k] - trial[k]) if point[k] != trial[k] else 0
        row[self.RATE] = -p[1] / p[2]  # the lead's slope by s, at this p
        memcpy(row, point, size * sizeof(double))
        memcpy(row + self.E, expected, terms * sizeof(double))
        for j in range(columns - size - 1):
            for k in range(size):
                responses[k * terms + j] = a[k][size + 1 + j] * sizes[k]
            for i in range(size, size + 2):
                f, total = v + i * stride, 0
                for k in range(size):
                    total += f[1 + k] * responses[k * terms + j] if responses[k * terms + j] else 0
                responses[i * terms + j] = f[1 + size + j] + total
        return isfinite(row[self.VALUE])

    cdef bint fit(self, Curve *curve) noexcept nogil:
        """False if a knot has no solution, and one below it has. A knot that no s leads to has an infinite one.

        The first knot of a rising run holds the number of its last, which holds that of the next run's first.
        """
        cdef int width = self.width, count = curve.count, j, start = -1
        cdef double *rows = curve.rows
        cdef double *row
        cdef double *link
        cdef bint rises, goes_on
        curve.first, curve.rising = 0, True
        while curve.first < count and isnan(rows[curve.first * width]):
            curve.first += 1
        for j in range(curve.first, count):
            row = rows + j * width
            if isnan(row[0]):
                curve.first, curve.rising = count, False
                return False
            if self.is_bellman and j + 1 < count:
                row[self.RATE] = log(row[width + self.MARGINAL] / row[self.MARGINAL])
        if curve.first + 1 >= count:
            curve.rising = False
            return curve.first == count
        link, goes_on = rows + curve.first * width + self.LAST + 1, self.rises(curve, curve.first)
        for j in range(curve.first, count):
            rises, goes_on = goes_on, self.rises(curve, j + 1)
            if rises:
                if start < 0:
                    start = link[0] = j
                self.cubics(rows + j * width, j > start, goes_on)
                continue
            curve.rising &= j + 1 == count
            if start >= 0:
                rows[start * width + self.LAST], link, start = j, rows + j * width + self.LAST + 1, -1
        link[0] = count
        return True

    cdef bint rises(self, const Curve *curve, int cell) noexcept nogil:
        cdef const double *row = curve.rows + cell * self.width
        return cell + 1 < curve.count and row[0] < row[self.width] < INFINITY and not self.jumps(curve, cell)

    cdef bint jumps(self, const Curve *curve, int cell) noexcept nogil:
        """Whether the slope of W rises in this cell, and falls in the cells on either side, as where tomorrow's choice
        changes. The curve then has no points within it, and its two branches go on to where their values cross."""
        cdef int width = self.width
        cdef const double *row = curve.rows + cell * width
        cdef const double *slope = row + self.E
        if not (self.is_bellman and (self.choices > 1 or not self.is_endless) and curve.first < cell < curve.count - 2):
            return False
        return (
            slope[-width] > slope[0] < slope[width] > slope[2 * width]
            and row[-width] < row[0] < INFINITY
            and row[width] < row[2 * width] < INFINITY
        )

    cdef void cubics(self, double *row, bint has_left, bint has_right) noexcept nogil:
        """Of the cell above a knot, in the share t of the way across it.

        A control's passes through the next knot on either side too, unless that bends it far more at one end. V's has
        the slopes V', in a variable in which V would be straight under constant risk aversion.
        """
        cdef int width = self.width, k
        cdef double *above = row + width
        cdef double *cubic = row + self.CUBICS
        cdef double h = above[0] - row[0], rise, left, right, most, rate
        cdef double before = (row[0] - row[-width]) / h if has_left else 1
        cdef double after = (above[width] - above[0]) / h if has_right else 1
        for k in range(1, self.n + 1):
            rise = above[k] - row[k]
            left = (rise - (row[k] - row[k - width]) / before) / (1 + before) if has_left else 0
            right = ((above[k + width] - above[k]) / after - rise) / (1 + after) if has_right else left
            left = left if has_left else right
            most = UNEVEN * min(fabs(left), fabs(right))
            if k == 1:  # what the Jacobian needs: how much of each curvature is kept
                row[self.BENDS] = -1 if not has_left else most / fabs(left) if fabs(left) > most else 1
                row[self.BENDS + 1] = -1 if not has_right else most / fabs(right) if fabs(right) > most else 1
            left, right = clipped(left, -most, most), clipped(right, -most, most)
            cubic[3 * k + 2] = (right - left) / (before + 1 + after)
            left += before * cubic[3 * k + 2]
            cubic[3 * k], cubic[3 * k + 1] = rise - left, left - cubic[3 * k + 2]
        if not self.is_bellman:
            return
        rate, rise, left, right = row[self.RATE], above[self.VALUE] - row[self.VALUE], NAN, NAN
        if has_left:
            left = tolerance_slope(before, row[self.RATE - width], 1, rate)
        if has_right:
            right = tolerance_slope(1, rate, after, above[self.RATE])
        left, right = left if has_left else right, right if has_right else left
        row[self.RATE + 1] = min(2 * left * right / (left + right), UNEVEN) if left > 0 and right > 0 else 0
        left, right = h * row[self.MARGINAL], h * above[self.MARGINAL]
        if isfinite(rate):
            left = right = left / self.reshape(row)
            if not fabs(left) <= 3 * fabs(rise):  # it would overshoot
                left = right = 3 * rise
                self.clamped = True
        else:
            row[self.RATE] = row[self.RATE + 1] = 0
            self.reshape(row)
        cubic[0], cubic[1], cubic[2] = left, 3 * rise - 2 * left - right, left + right - 2 * rise

    cdef double reshape(self, double *row) noexcept nogil:
        """From the log of the growth of V' across the cell, and one over its power: the variable of V's cubic, which is
        ((1 + b t)^(1 - power) - 1) / ((1 + b)^(1 - power) - 1). It returns that variable's first slope."""
        cdef double *shape = row + self.RATE
        cdef double spread = -shape[0] * shape[1], rate = shape[0] + spread
        memset(shape + 2, 0, 4 * sizeof(double))
        if fabs(spread) > SETTLED:
            shape[2], shape[3] = exp(spread) - 1, 1 / spread
        if fabs(rate) > SETTLED:
            shape[4], shape[5] = rate, 1 / (exp(rate) - 1)
        return (shape[2] * shape[3] or 1) * (shape[4] * shape[5] or 1)

    cdef void within(self, const double *row, double s, Reading *found) noexcept nogil:
        cdef const double *cubic = row + self.CUBICS
        cdef double per_state = 1 / (row[self.width] - row[0]), t = (s - row[0]) * per_state
        cdef const double *shape = row + self.RATE
        cdef int k
        for k in range(1, self.n + 1):
            found.point[k] = row[k] + t * (cubic[3 * k] + t * (cubic[3 * k + 1] + t * cubic[3 * k + 2]))
            found.slopes[k] = (cubic[3 * k] + t * (2 * cubic[3 * k + 1] + 3 * t * cubic[3 * k + 2])) * per_state
        found.point[0], found.t, found.value = s, t, 0
        if self.is_bellman:
            t = log(1 + shape[2] * t) * shape[3] if shape[2] else t
            t = (exp(shape[4] * t) - 1) * shape[5] if shape[4] else t
            found.value = row[self.VALUE] + t * (cubic[0] + t * (cubic[1] + t * cubic[2]))
            found.share = t * t * (3 - 2 * t)

    cdef bint beyond(self, const Curve *curve, int side, double s, Reading *found) noexcept nogil:
        """Below the first knot, or above the last. False if nothing is feasible there."""
        cdef double row[ROW]
        cdef int cell = curve.count - 2 if side else curve.first, n = self.n, k
        cdef const double *left = curve.rows + cell * self.width
        cdef const double *right = left + self.width
        cdef const double *end = right if side else left
        cdef double gap = right[self.P] - left[self.P]
        if curve.ends[side] != OPEN and (side or not curve.first):
            memcpy(row, end, self.RATE * sizeof(double))
            row[0] = s
            if not (isfinite(end[0]) and self.solve(curve, row, NULL, curve.ends[side], gap, NULL)):
                self.guess(curve, row)
                for k in range(2, n + 1):
                    row[k] = end[k] if self.direct[curve.choice][k] and isfinite(end[0]) else row[k]
                if not self.solve(curve, row, NULL, curve.ends[side], gap, NULL):
                    return False
            for k in range(n + 1):
                found.point[k], found.slopes[k] = row[k], 0
            found.slopes[1] = row[self.RATE]
            found.value, found.t, found.cell = row[self.VALUE], side, curve.count - 1 if side else -1
            return True
        return self.extended(curve, cell, side, s, found)

    cdef bint extended(self, const Curve *curve, int cell, int side, double s, Reading *found) noexcept nogil:
        """Past one side of a cell. The controls go on straight, and V in step with the reward."""
        cdef const double *slots[SLOT_COUNT]
        cdef double nothing[TERMS]
        cdef double v[(SIZE + 2) * (1 + SIZE + TERMS) + 1]
        cdef int n = self.n, k
        cdef const double *left = curve.rows + cell * self.width
        cdef const double *right = left + self.width
        cdef const double *end = right if side else left
        cdef double *value = v + (n + 1) * (n + 3 + self.terms)
        cdef double h = right[0] - left[0], reward, rest, slope, power
        if not 0 < h < INFINITY:
            return False
        found.point[0], found.t, found.cell, found.share, found.value = s, (s - left[0]) / h, cell, side, 0
        slots[POINT], slots[LINE], slots[PERIOD], slots[EXPECTED] = found.point, curve.line, curve.date, nothing
        memset(nothing, 0, sizeof(nothing))  # so that the system's V is the reward alone
        run(&self.routines[curve.choice].bounds, slots, v)
        for k in range(1, n + 1):
            if not v[n + k - 1] <= v[2 * n + k - 1]:
                return False
            found.slopes[k] = (right[k] - left[k]) / h
            found.point[k] = clipped(end[k] + found.slopes[k] * (s - end[0]), v[n + k - 1], v[2 * n + k - 1])
        if self.is_bellman:
            run(&self.routines[curve.choice].system, slots, v)
            reward, slots[POINT] = value[0], end
            run(&self.routines[curve.choice].system, slots, v)
            slope = value[1]
            for k in range(1, n + 1):
                slope += value[1 + k] * found.slopes[k]
            rest = value[0]
            power = end[self.MARGINAL] * rest / (slope * end[self.VALUE])
            if self.vanishes and 1 / UNEVEN < power < UNEVEN and reward / rest > 0:
                found.value = end[self.VALUE] * exp(power * log(reward / rest))
            else:
                slope = (reward - rest) / slope if slope * end[self.MARGINAL] > 0 else s - end[0]
                found.value = end[self.VALUE] + end[self.MARGINAL] * slope
        return isfinite(found.value)

    cdef bint across(self, const Curve *curve, int cell, int side, double s, Reading *found) noexcept nogil:
        """A branch that ends with this cell, where it goes on into a jump beside it. False if there is none at s."""
        cdef int width = self.width, jump = cell + 2 * side - 1
        if not self.jumps(curve, jump):
            return False
        cdef const double *row = curve.rows + cell * width
        cdef const double *gap = curve.rows + jump * width
        cdef double cells = (gap[width + self.P] - gap[self.P]) / (row[width + self.P] - row[self.P])
        if fabs(s - row[side * width]) > 2 * cells * (row[width] - row[0]) + larger(gap[width] - gap[0], 0):
            return False
        if not self.extended(curve, cell, side, s, found):
            return False
        found.cell, found.t = jump, 0
        return True

    cdef bint read(self, const Curve *curve, double s, int *near, Reading *found) noexcept nogil:
        """False if nothing is feasible at s. The search starts from the cell `near`."""
        cdef int width = self.width, last = curve.count - 1, j, low, high, middle, side
        cdef const double *rows = curve.rows
        cdef Reading other
        cdef bint is_found = False
        if curve.first >= last or isnan(s):
            return False
        if curve.rising:
            if s < rows[curve.first * width] or s > rows[last * width]:
                return self.beyond(curve, s > rows[last * width], s, found)
            j = min(max(near[0], curve.first), last - 1)
            while rows[(j + 1) * width] < s:
                j += 1
            while rows[j * width] > s:
                j -= 1
            self.within(rows + j * width, s, found)
            near[0] = found.cell = j
            return True
        if s <= rows[curve.first * width]:
            is_found = self.beyond(curve, 0, s, found)
        if s >= rows[last * width] and self.beyond(curve, 1, s, &other) and (not is_found or other.value > found.value):
            found[0], is_found = other, True
        low = <int> rows[curve.first * width + self.LAST + 1]
        while low < last:
            j = high = <int> rows[low * width + self.LAST]
            if rows[low * width] <= s <= rows[high * width]:
                while high - low > 1:
                    middle = (low + high) // 2
                    if rows[middle * width] <= s:
                        low = middle
                    else:
                        high = middle
                self.within(rows + low * width, s, &other)
                if not is_found or other.value > found.value:
                    other.cell = low
                    found[0], is_found = other, True
            else:
                side = s > rows[high * width]
                if self.across(curve, high - 1 if side else low, side, s, &other):
                    if not is_found or other.value > found.value:
                        found[0], is_found = other, True
            low = <int> rows[j * width + self.LAST + 1]
        return is_found

    cdef int around(self, const double *state, bint clamped, int *lines, double *weights) noexcept nogil:
        """How many lines of a Markov state there are around the other states; and which, with their weights.

        Those are cubic, but straight between whole numbers and past an axis's ends, unless it is `clamped` there.
        """
        cdef double own[4]
        cdef int count = 1, k, nodes, first, used, i, j
        cdef double u
        lines[0], weights[0] = 0, 1
        for k in range(self.states - 1):
            u, nodes = state[<int> self.axes[k, STATE]], <int> self.axes[k, NODES]
            u = ((log(u) if self.axes[k, SCALE] > 0 else u) - self.axes[k, LOWEST]) / self.axes[k, SPACING]
            u = clipped(u, 0, nodes - 1) if clamped else u
            if not fabs(u) < 1e9:
                return 0
            if fabs(u - floor(u + 0.5)) < 1e-9 and -0.5 < u < nodes - 0.5:
                first, used, own[0] = <int> floor(u + 0.5), 1, 1
            else:
                used = 4 if self.axes[k, SCALE] >= 0 and 0 < u < nodes - 1 else 2
                first = min(max(<int> floor(u) + 1 - used // 2, 0), nodes - used)
                for i in range(used):
                    own[i] = 1
                    for j in range(used):
                        own[i] *= (u - first - j) / (i - j) if j != i else 1
            for i in range(count * used - 1, -1, -1):
                lines[i], weights[i] = lines[i // used] * nodes + first + i % used, weights[i // used] * own[i % used]
            count *= used
        return count

    cdef bint blended(self, const Curve *base, const double *state, double *line, Reading *found) noexcept nogil:
        """Read between the lines that follow `base`. Knots move smoothly from line to line, even where the policy has a
        kink. So it is they that are interpolated, if they can be."""
        cdef int lines[MIXED]
        cdef double weights[MIXED]
        cdef double rows[2 * ROW]
        cdef int count = self.around(state, False, lines, weights), width = self.width, low = 0, high = self.count - 1
        cdef int i, k, middle, near = self.count // 2
        cdef double s = state[self.own], total
        cdef const Curve *curve
        cdef Curve between = base[lines[0]]
        cdef Reading part
        cdef bint are_alike = True
        if count <= 1:
            return count and self.read(base + lines[0], s, &near, found)
        for i in range(count):
            curve = base + lines[i]
            are_alike &= curve.rising and curve.ends[0] == between.ends[0] and curve.ends[1] == between.ends[1]
            low = max(low, curve.first)
        if are_alike:
            while high - low > 1:
                middle, total = (low + high) // 2, 0
                for i in range(count):
                    total += weights[i] * base[lines[i]].rows[middle * width]
                if total <= s:
                    low = middle
                else:
                    high = middle
            memset(rows, 0, 2 * width * sizeof(double))
            for i in range(count):
                for k in range(width + self.RATE):
                    rows[k] += weights[i] * base[lines[i]].rows[low * width + k]
            self.reshape(rows)
            between.rows, between.count, between.first, between.line = rows, 2, 0, line
            between.ends[0] = between.ends[0] if low == 0 else OPEN
            if rows[0] < rows[width] and self.read(&between, s, &near, found):
                found.cell += low
                return True
        memset(found, 0, sizeof(Reading))
        for i in range(count):
            if not self.read(base + lines[i], s, &near, &part):
                return False
            for k in range(self.n + 1):
                found.point[k] += weights[i] * part.point[k]
            found.value, found.cell, found.t = found.value + weights[i] * part.value, part.cell, part.t
        return True

    cdef int answer(self, int piece, const double *state, double *stored, Reading *best) noexcept nogil:
        """What a solution stores: each choice's V, if there is one, and then each one's controls. It returns the best
        choice, or -1 if none is feasible. One that is not has its guess, and a value far below the best."""
        cdef const double *slots[SLOT_COUNT]
        cdef double bounds[3 * SIZE]
        cdef double line[COLUMNS]
        cdef int n = self.n, chosen = -1, c, k
        cdef int first = piece % self.markov_states * (self.lines // self.markov_states)
        cdef const Curve *base = self.curves + piece // self.markov_states * self.choices * self.lines + first
        cdef double *controls = stored + self.choices * self.is_bellman
        cdef Reading found
        cdef bint is_found
        memcpy(line, base.line, self.columns * sizeof(double))
        memcpy(line, state, self.states * sizeof(double))
        slots[POINT], slots[LINE], slots[PERIOD] = state + self.own, line, base.date
        for c in range(self.choices):
            is_found = self.blended(base + c * self.lines, state, line, &found)
            run(&self.routines[c].bounds, slots, bounds)
            for k in range(n):
                found.point[k + 1] = found.point[k + 1] if is_found else bounds[k]
                found.point[k + 1] = clipped(found.point[k + 1], bounds[n + k], bounds[2 * n + k])
                controls[c * n + self.orders[c, k]] = found.point[k + 1]
            if self.is_bellman:
                stored[c] = found.value if is_found else NAN
            if is_found and (chosen < 0 or found.value >= best.value):
                best[0], chosen = found, c
        for k in range(self.stored):
            if chosen < 0:
                stored[k] = NAN
            elif k < self.choices and isnan(stored[k]):
                stored[k] = best.value - (fabs(best.value) or 1) - 40 * self.taste
        return chosen

    def evaluate(self, const double[:, ::1] states, const int64_t[::1] pieces):
        """What is stored at these states; the best choice's cell; and whether it is below an open end's knots."""
        cdef double[:, ::1] stored = np.empty((states.shape[0], self.stored))
        cdef int64_t[:, ::1] places = np.zeros((2, states.shape[0]), dtype=np.int64)
        cdef Reading best
        cdef Py_ssize_t i
        with nogil:
            for i in range(states.shape[0]):
                if self.answer(pieces[i], &states[i, 0], &stored[i, 0], &best) >= 0:
                    places[0, i] = min(max(best.cell, 0), self.count - 2)
                    places[1, i] = best.cell >= 0 and best.t < 0 and best.cell < self.count - 1
        return np.asarray(stored), *np.asarray(places)

    def chances(self, const double[:, :, :, ::1] following, const double[:, :, ::1] weights):
        """The weight of each line tomorrow, from the states `following` each line, Markov state and node."""
        cdef double[:, ::1] matrix = np.zeros((self.lines, self.lines))
        cdef int lines[MIXED]
        cdef double shares[MIXED]
        cdef int i, y, node, k, count, each = self.lines // self.markov_states
        for i in range(self.lines):
            for y in range(self.markov_states):
                for node in range(weights.shape[2] if weights[i, y, 0] else 0):
                    count = self.around(&following[i, y, node, 0], True, lines, shares)
                    matrix[i, i] += 0 if count else NAN
                    for k in range(count):
                        matrix[i, y * each + lines[k]] += weights[i, y, node] * shares[k]
        return np.asarray(matrix)

    def follow(
        self, const double[:, ::1] matrix, const double[:, ::1] lots, const double[:, :, ::1] shocks,
        int64_t[:, ::1] markov, double[:, :, ::1] states
    ):
        """Fill each path of `markov` and `states` from its first period, under the best choices."""
        cdef const double *slots[SLOT_COUNT]
        cdef double stored[CHOICES * SIZE]
        cdef double line[COLUMNS]
        cdef double left
        cdef int each = self.lines // self.markov_states * self.columns, i, t, c, y, period
        cdef Reading best
        slots[POINT], slots[LINE] = best.point, line
        for i in range(markov.shape[0]):
            for t in range(markov.shape[1] - 1):
                left = lots[i, t]
                for y in range(self.markov_states):
                    if left >= 0 and matrix[markov[i, t], y] > 0:
                        markov[i, t + 1], left = y, left - matrix[markov[i, t], y]
                period = min(t, self.periods - 1)
                c = self.answer(period * self.markov_states + markov[i, t], &states[i, t, 0], stored, &best)
                if c < 0:
                    states[i, t + 1 :, :] = NAN
                    break
                memcpy(line, self.table + markov[i, t] * each, self.columns * sizeof(double))
                memcpy(line, &states[i, t, 0], self.states * sizeof(double))
                slots[PERIOD] = self.curves[period * self.choices * self.lines].date
                slots[SHOCK], slots[NEXT_LINE] = &shocks[i, t, 0], self.table + markov[i, t + 1] * each
                run(&self.routines[c].step, slots, &states[i, t + 1, 0])


cdef class Reader(Corrector):
    """For the simulator, whose pieces start with the `first` of these curves'."""

    cdef Curves curves
    cdef int first

    def __init__(self, Curves curves, int first):
        self.curves, self.first = curves, first

    cdef void correct(self, int thread, const double *state, int piece, double *stored) noexcept nogil:
        cdef Reading best
        self.curves.answer(self.first + piece, state, stored, &best)
