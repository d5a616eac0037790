"""Find the knots: by one sweep for each period of a horizon, or else by Newton's method on all of them at once.

A sweep takes the expectations once for each value of p, and solves for the points that lead there. It notes where it
read tomorrow's curves, as *links*. With each knot's response to its expectations, those make up the Jacobian.
"""

from libc.math cimport INFINITY, NAN, exp, fabs, isfinite, log, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memmove, memset

from sparsegrid.solvers.knots._curves cimport (
    AFTER, AT_UPPER, CHOICES, EXPECTED, LINE, NEXT_LINE, NEXT_POINT, OPEN, PERIOD, POINT, ROW, SHOCK, SIZE,
    SLOT_COUNT, TERMS, Curve, Curves, Reading, run
)
from sparsegrid.solvers.knots._linear cimport Linear, add

import numpy as np

cdef enum:
    MOST_PASSES = 40  # of taking the expectations again, after a direct control has moved
    MOST_SWEEPS = 1200
    MOST_UNSETTLED = 60  # sweeps after which other knots have a solution than before
    MOST_STEPS = 50  # of Newton's method
    MOST_FAILURES = 7  # of Newton steps; each is followed by twice as many plain sweeps as the last
    SMOOTHING = 10  # plain sweeps after a step that was no shorter than the last

cdef double STALLED, NEAR  # a Newton step's share of the last one, and its size
STALLED, NEAR = 0.8, 0.03
cdef double ROUGHLY = 1e-3  # a Newton step is solved for to this share of the residual

cdef struct Link:
    int32_t line
    int32_t first  # of the four places that it reads; a line has one for each knot, and one beyond each end
    bint is_corner
    double weights[4]
    double chance, t, share  # the last two as in a `Reading`


cdef inline double between(int place, double share) noexcept nogil:
    """The weight of one of a link's four places, on a straight line between the middle two."""
    return 1 - share if place == 1 else share if place == 2 else 0


cdef inline double tried(double control, double share, const double *bounds, int n) noexcept nogil:
    """By this share of the way to its upper bound or, if negative, its lower. Without one, of four times its size."""
    control = min(max(control, bounds[n]), bounds[2 * n])
    cdef double far = bounds[n] if share < 0 else bounds[2 * n]
    return control + share * (fabs(far - control) if isfinite(far) else 4 * (fabs(control) + fabs(bounds[0])))


cdef class Sweeps:
    cdef const double[:, :, :, ::1] matrices  # (periods or 1, choices, lines, lines)
    cdef const double[:, :, ::1] nodes  # (periods or 1, nodes, shocks and then the weight)
    cdef const double[:, :, :, ::1] ranges  # (periods, choices, lines, 2): those of p
    cdef const double[::1] shares  # of that range, at each knot
    cdef double[:, :, ::1] means  # (lines, knots, terms + 1)
    cdef int[:, :, ::1] near  # (lines, choices, nodes): the cell that was last read
    cdef bint separable[CHOICES]
    cdef double settled
    cdef readonly double work  # in readings of a curve
    cdef readonly double lowest  # of tomorrow's states
    cdef readonly list changes
    # The Jacobian. The links of each line are in order of knots, lines of tomorrow and nodes.
    cdef Link *links
    cdef int64_t[::1] starts
    cdef double[::1] slopes  # for each link, of the terms by tomorrow's controls
    cdef double[:, :, ::1] responses, normals  # (lines, knots + 2, ...): see `linearize`
    cdef double[::1] scales, residuals, right, moves
    cdef readonly Linear linear
    cdef object memory
    cdef int n, terms, lines, count

    def __init__(self, Curves curves, separable, matrices, nodes, ranges, shares, double settled):
        """For curves like these. A direct control has `settled` when it moves by less than this share of its size."""
        self.matrices, self.nodes, self.ranges, self.shares, self.settled = matrices, nodes, ranges, shares, settled
        self.lowest = INFINITY
        self.n, self.terms, self.lines, self.count = curves.n, curves.terms, curves.lines, curves.count
        self.means, self.changes = np.empty((self.lines, self.count, self.terms + 1)), []
        self.near = np.zeros((self.lines, curves.choices, nodes.shape[1]), dtype=np.intc)
        for c, each in enumerate(separable):
            self.separable[c] = each

    cdef bint expect(
        self, Curves today, const Curve *curve, Curves later, const Curve *tomorrow, int only, const double *row,
        double *expected, double *by_point, Py_ssize_t link
    ) noexcept nogil:
        """The expectations at a row's p and point, over all of tomorrow's lines or `only` one; and their slopes.

        Without curves for `tomorrow`, it has the terminal value. Links are noted from this `link` on, unless it is -1.
        """
        cdef const double *slots[SLOT_COUNT]
        cdef double ahead[1 + SIZE]
        cdef double v[TERMS * (1 + 2 * SIZE) + 1]
        cdef double odds[CHOICES]
        cdef Reading found[CHOICES]
        cdef int n = self.n, size = n + 1, terms = self.terms, stride = 1 + 2 * size, t = curve.period
        cdef int choices = today.choices if tomorrow != NULL else 1, line, node, c, best, i, k
        cdef int own = (curve - today.curves) % self.lines, weight_column = self.nodes.shape[2] - 1
        cdef const double *chances = &self.matrices[min(t, self.matrices.shape[0] - 1), curve.choice, own, 0]
        cdef const double *term
        cdef double weight, value, total
        memset(expected, 0, (terms + 1) * sizeof(double))
        if by_point != NULL:
            memset(by_point, 0, terms * size * sizeof(double))
        slots[POINT], slots[LINE], slots[PERIOD], slots[AFTER] = row, curve.line, curve.date, row + today.P
        for line in range(max(only, 0), only + 1 if only >= 0 else self.lines):
            slots[NEXT_LINE] = tomorrow[line].line if tomorrow != NULL else curve[line - own].line
            for node in range(self.nodes.shape[1] if only >= 0 or chances[line] else 0):
                slots[SHOCK] = &self.nodes[min(t, self.nodes.shape[0] - 1), node, 0]
                weight = slots[SHOCK][weight_column] * (1 if only >= 0 else chances[line])
                if weight == 0 and link < 0:
                    continue
                run(&today.routines[curve.choice].ahead, slots, ahead)
                best, self.work, self.lowest = -1, self.work + choices, min(self.lowest, ahead[0])
                for c in range(choices):
                    if tomorrow == NULL:
                        memset(found, 0, sizeof(Reading))
                        found[0].point[0] = ahead[0]
                    elif not later.read(
                        tomorrow + c * self.lines + line, ahead[0], &self.near[line, c, node], found + c
                    ):
                        found[c].value = -INFINITY
                        continue
                    self.work += 3 * (found[c].cell < 0 or not 0 <= found[c].t <= 1)
                    if best < 0 or found[c].value >= found[best].value:
                        best = c
                if best < 0:
                    expected[0] = NAN
                    return False
                value, total = found[best].value, 0
                for c in range(choices):
                    odds[c] = exp((found[c].value - value) / today.taste) if today.taste else c == best
                    total += odds[c]
                for c in range(choices):
                    if not odds[c]:
                        continue
                    slots[NEXT_POINT], odds[c] = found[c].point, odds[c] * weight / total
                    run(&today.routines[curve.choice].terms[c if tomorrow != NULL else today.choices], slots, v)
                    for i in range(terms):
                        term = v + i * stride
                        expected[i] += odds[c] * term[0]
                        if by_point != NULL:
                            value = term[1]
                            for k in range(1, size):
                                value += term[1 + k] * found[c].slopes[k]
                            for k in range(size):
                                by_point[i * size + k] += odds[c] * (term[1 + size + k] + value * ahead[1 + k])
                        for k in range(n if link >= 0 else 0):
                            self.slopes[(link * terms + i) * n + k] = weight * term[2 + k]
                value = found[best].value + v[terms * stride] + (today.taste * log(total) if today.taste else 0)
                expected[terms] += weight * value
                if link >= 0:
                    self.note(later, tomorrow + line, line, found, weight, self.links + link)
                    link += 1
        return isfinite(expected[0] + expected[terms])

    cdef void note(
        self, Curves curves, const Curve *curve, int line, const Reading *found, double chance, Link *link
    ) noexcept nogil:
        """How a reading moves with the knots around it. These are the weights of `Curves.cubics`."""
        cdef int width = curves.width, j = found.cell
        cdef const double *row = curve.rows + j * width
        cdef double *w = link.weights
        cdef double t = found.t, h, before = 1, after = 1, left, right, place
        link.chance, w[0], w[1], w[2], w[3] = chance, 0, 0, 0, 0
        link.line, link.is_corner = line, j < 0 or j == self.count - 1
        if link.is_corner:
            link.first, w[3 * (j > 0)] = max(j - 1, 0), 1
            return
        link.first, link.t, link.share, w[1], w[2] = j, t, found.share, 1 - t, t
        left, right, h = row[curves.BENDS], row[curves.BENDS + 1], row[width] - row[0]
        if not 0 <= t <= 1:
            return
        if left >= 0:
            before = (row[0] - row[-width]) / h
        if right >= 0:
            after = (row[2 * width] - row[width]) / h
        place = 1 if left < 0 else 0 if right < 0 else (before + t) / (before + 1 + after)
        left = max(left, 0) * (1 - place) * t * (t - 1) / (1 + before)
        right = max(right, 0) * place * t * (t - 1) / (1 + after)
        w[0], w[3] = left / before, right / after
        w[1] += right - left - w[0]
        w[2] += left - right - w[3]

    cdef bint sweep(self, Curves today, int t, Curves later, const Curve *tomorrow, const Curve *start) noexcept nogil:
        """The curves of period t, with the knots of `start` as a guess, if there are any."""
        cdef double row[ROW]
        cdef int terms = self.terms + 1, count = self.count, width = today.width, c, i, j, line
        cdef const double *chances
        cdef Curve *curves
        cdef double *rows
        cdef double *limits
        for c in range(today.choices):
            curves = today.curves + (t * today.choices + c) * self.lines
            for i in range(self.lines):
                limits = <double *> &self.ranges[t, c, i, 0]
                for j in range(count):
                    curves[i].rows[j * width + today.P] = limits[0] + (limits[1] - limits[0]) * self.shares[j]
            # 1. Where the terms are the same from every line, their mean on each of tomorrow's.
            for line in range(self.lines if self.separable[c] else 0):
                for j in range(count):
                    self.expect(
                        today, curves, later, tomorrow, line, curves.rows + j * width, &self.means[line, j, 0], NULL,
                        self.first_link(line, j)
                    )
            for i in range(self.lines):
                # 2. Their expectation from this line.
                rows, chances = curves[i].rows, &self.matrices[min(t, self.matrices.shape[0] - 1), c, i, 0]
                for j in range(count - 1, -1, -1):
                    memset(row, 0, terms * sizeof(double))
                    for line in range(self.lines if self.separable[c] else 0):
                        if chances[line]:
                            add(row, chances[line], &self.means[line, j, 0], terms)
                    memcpy(rows + j * width + today.E, row, terms * sizeof(double))
                    # 3. The point that leads to each p.
                    self.knot(today, curves + i, i, j, later, tomorrow, start + c * self.lines + i if start else NULL)
                if not today.fit(curves + i):
                    return False
                if not (today.is_bellman or curves[i].rising):
                    return False
        return True

    cdef inline Py_ssize_t first_link(self, int line, int j) noexcept nogil:
        if self.links == NULL:
            return -1
        return self.starts[line] + j * ((self.starts[line + 1] - self.starts[line]) // self.count)

    cdef void knot(
        self, Curves today, const Curve *curve, int line, int j, Curves later, const Curve *tomorrow, const Curve *start
    ) noexcept nogil:
        """From where the knot was, or else from the one above it, or else from the model's guess."""
        cdef double by_point[TERMS * SIZE]
        cdef double before[SIZE]
        cdef int size = self.n + 1, width = today.width, attempt, turn, k
        cdef double *row = curve.rows + j * width
        cdef double *responses = &self.responses[line, j + 1, 0] if self.links != NULL else NULL
        cdef const bint *direct = today.direct[curve.choice]
        cdef double gap = fabs(row[today.P] - row[today.P + (width if j == 0 else -width)]), moved, first
        gap *= min(self.settled / ROUGHLY / 10, 1)  # for a finer tolerance
        cdef bint is_direct = False, is_separable = self.separable[curve.choice]
        for k in range(size):
            is_direct |= direct[k]
        for attempt in range(3):
            if attempt == 0 and start != NULL:
                memmove(row, start.rows + j * width, size * sizeof(double))
            elif attempt == 1 and j + 1 < self.count:
                memcpy(row, row + width, size * sizeof(double))
            elif attempt == 2:
                row[0] = today.top
                today.guess(curve, row)
            else:
                continue
            if not isfinite(row[0]):
                continue
            for k in range(2, size if j == 0 and isfinite(row[width]) else 0):  # one who saves nothing has no portfolio
                row[k] = row[k + width] if direct[k] else row[k]
            for turn in range(MOST_PASSES):
                if not is_separable:
                    self.expect(
                        today, curve, later, tomorrow, -1, row, row + today.E, by_point if is_direct else NULL,
                        self.first_link(line, j)
                    )
                if not isfinite(row[today.E] + row[today.E + self.terms]):
                    break
                if today.is_bellman and row[today.E] <= 0 and self.is_worthless(today, curve, row):
                    row[0] = INFINITY
                    return
                memcpy(before, row, size * sizeof(double))
                first, moved, self.work = row[today.E], 0, self.work + 3
                if not today.solve(curve, row, by_point if is_direct else NULL, OPEN, gap, responses):
                    self.work += 50
                    break
                for k in range(2, size):
                    if direct[k] and row[k] != before[k]:
                        moved = max(moved, fabs(row[k] - before[k]) / max(fabs(row[k]), fabs(before[k])))
                if direct[0] or direct[1]:
                    moved = fabs(row[today.E] / first - 1)
                if not moved > self.settled:
                    return
                for k in range(2, size if turn > 3 else 0):
                    row[k] = (row[k] + before[k]) / 2 if direct[k] else row[k]
        row[0] = NAN

    cdef bint is_worthless(self, Curves today, const Curve *curve, const double *row) noexcept nogil:
        """Where W does not rise with p, as below a floor: whether p has a cost, so that no s leads there."""
        cdef const double *slots[SLOT_COUNT]
        cdef double v[(SIZE + 2) * (1 + SIZE + TERMS) + 1]
        cdef double expected[TERMS]
        memset(expected, 0, sizeof(expected))
        slots[POINT], slots[LINE], slots[PERIOD], slots[EXPECTED] = row, curve.line, curve.date, expected
        expected[0] = 1
        run(&today.routines[curve.choice].system, slots, v)
        return row[today.E] == 0 or isfinite(v[0])

    def backward(self, Curves curves, Curves start=None, Curves after=None):
        """Solve each period, from the knots of `start` if given. The last is followed by the curves `after`, or else by
        the terminal value. Whether it succeeded."""
        cdef int each = curves.choices * self.lines, t
        cdef const Curve *tomorrow = after.curves if after is not None else NULL
        cdef const Curve *guess = NULL
        cdef Curves later = after or curves
        for t in range(curves.periods - 1, -1, -1):
            if start is not None:
                guess = start.curves + t * each
            if not self.sweep(curves, t, later, tomorrow, guess):
                return False
            guess = tomorrow = curves.curves + t * each
            later = curves
        return True

    def settle(self, Curves old, Curves new, int plain, double tol):
        """The curves that a sweep does not move, by Newton's method from the `old` ones, after some `plain` sweeps.

        They take the place of the old or the `new` ones. None if it fails. `tol` is a share of the expectations.
        """
        self.prepare()
        cdef double size, share, rate, last = 0, residual, before = INFINITY
        cdef int failures = 0, unsettled = 0, stalls = 0, most = len(self.changes) + MOST_STEPS
        cdef bint is_good
        kept = None  # the sweep that a Newton step has replaced
        for _ in range(MOST_SWEEPS):
            is_good = self.sweep(new, 0, old, old.curves, old.curves) and self.rises(new)
            residual = self.linearize(old, new, False, tol) if is_good and plain <= 0 else INFINITY
            if kept is not None and not residual < 2 * before + tol:
                failures += 1
                if failures > MOST_FAILURES or not old.adopt(kept):
                    return None
                kept, plain, last = None, 4 << failures, 0
                continue
            unsettled += plain <= 0 and not residual < INFINITY
            if not is_good or len(self.changes) > most or unsettled > MOST_UNSETTLED:
                return None
            kept, plain = None, plain - 1
            if residual < INFINITY:
                kept, before = new.knots.copy(), residual
                size, share = self.newton(False, ROUGHLY * residual), 1
                self.changes.append(size)
                rate = max(min(size / last, 1), 10 * ROUGHLY) if last else 1
                if 0 < STALLED * last < size < NEAR:  # by a kink, steps may go to and fro, which sweeps do not
                    share, kept, plain, stalls = 0.5, None, SMOOTHING, stalls + (size < ROUGHLY)
                if self.advance(new, False, share if isfinite(size) else 0) and size * rate < tol * (1 + stalls):
                    if not new.is_bellman or self.revalue(old, new, tol * (1 + stalls)):
                        return new
                last = size
            old, new = new, old
        return None

    cdef bint revalue(self, Curves old, Curves new, double tol):
        """Once the policy is known, V is linear in itself, unless a cubic was held back. Whether it is done."""
        cdef int i, j, at
        cdef double moved = 0
        for i in range(self.lines):  # the slopes of its cubics must have settled too
            for j in range(new.curves[i].first, self.count):
                at = j * new.width + new.MARGINAL
                moved += fabs(old.curves[i].rows[at] / new.curves[i].rows[at] - 1)
        if moved > 10 * tol * self.lines * self.count:
            return False
        self.linearize(old, new, True, tol)
        cdef double size = self.newton(True, tol / 10)
        self.advance(new, True, isfinite(size))
        cdef bint was_clamped = old.clamped or new.clamped
        return size < 100 * tol or (isfinite(size) and not was_clamped)

    cdef bint rises(self, Curves curves) noexcept nogil:
        cdef int i
        for i in range(self.lines):
            if not curves.curves[i].rising:
                return False
        return True

    cdef prepare(self):
        cdef int rows = self.count + 2, n = self.n, terms = self.terms + 1
        matrix = np.asarray(self.matrices[0, 0])
        each = (np.ones(self.lines, int) if self.separable[0] else (matrix != 0).sum(axis=1)) * self.nodes.shape[1]
        self.linear = Linear(matrix if self.separable[0] else None, each, self.count, self.terms)
        self.starts = np.append(0, each.cumsum()) * self.count
        cdef char[::1] memory = np.zeros(self.starts[self.lines] * sizeof(Link), dtype=np.byte)
        self.memory, self.links = memory, <Link *> &memory[0]
        self.slopes = np.zeros(self.starts[self.lines] * self.terms * n)
        self.responses = np.zeros((self.lines, rows, (n + 3) * terms))
        self.normals = np.zeros((self.lines, rows, n * terms))
        self.scales, self.residuals = np.zeros((2, self.lines * rows * n))
        self.right, self.moves = np.zeros((2, self.linear.size))

    cdef double linearize(self, Curves old, Curves new, bint of_value, double tol) noexcept nogil:
        """Find the residuals of the controls, and their mean size; or else V's. Infinite if other knots are solved.

        Each is how far a curve has moved at a fixed s, at a knot or beyond an end. Its scale is how far the curve would
        move if the expectations doubled. The `normals` say how it moves with each of them.
        """
        cdef double corner[ROW]
        cdef int n = self.n, terms = self.terms + 1, count = self.count, width = new.width
        cdef int i, j, k, e, place, side, at
        cdef const Curve *curve
        cdef const double *row
        cdef const double *was
        cdef const double *cubic
        cdef double *responses
        cdef double *normals
        cdef double gap, slope, scale, residual, total = 0
        memset(&self.residuals[0], 0, self.residuals.shape[0] * sizeof(double))
        memset(&self.scales[0], 0, self.scales.shape[0] * sizeof(double))
        for i in range(self.lines):
            curve = new.curves + i
            if curve.first != old.curves[i].first or not old.curves[i].rising:
                return INFINITY
            for place in range(count + 2):
                j, side = min(max(place - 1, 0), count - 1), 0 if place == 0 else 1 if place > count else -1
                row, was = curve.rows + j * width, old.curves[i].rows + j * width
                responses, normals = &self.responses[i, place, 0], &self.normals[i, place, 0]
                if j < curve.first or (side >= 0 and curve.ends[side] == OPEN):
                    continue
                if side >= 0:
                    memcpy(corner, row, new.RATE * sizeof(double))
                    gap = fabs(row[new.P] - row[new.P + (1 - 2 * side) * width])
                    if not new.solve(curve, corner, NULL, curve.ends[side], gap, responses):
                        continue
                if of_value:
                    at, scale = i * (count + 2) + place, 0
                    for e in range(terms - 1):
                        scale += fabs(self.responses[i, j + 1, e] * row[new.E + e] * row[new.MARGINAL])
                    normals[0] = responses[(n + 2) * terms - 1]
                    self.scales[at] = scale + 1e-12 / tol * fabs(row[new.VALUE])  # no finer than rounding allows
                    residual = row[n + 1] - was[n + 1] - (row[n + 2] + was[n + 2]) / 2 * (row[0] - was[0])
                    self.residuals[at] = residual
                    continue
                for k in range(n):
                    at, cubic = (i * (count + 2) + place) * n + k, row + new.CUBICS + 3 * (k + 1)
                    if j + 1 < count:
                        slope = cubic[0] / (row[width] - row[0])
                    else:
                        slope = (row[k + 1] - row[k + 1 - width]) / (row[0] - row[-width])
                    residual = row[k + 1] - was[k + 1] - slope * (row[0] - was[0]) if side < 0 else 0
                    scale = fabs(row[k + 1]) if k else 0
                    for e in range(terms - 1):
                        normals[k * terms + e] = responses[(k + 1) * terms + e] - slope * responses[e]
                        scale += fabs(normals[k * terms + e] * row[new.E + e])
                        residual += normals[k * terms + e] * (row[new.E + e] - was[new.E + e]) if side >= 0 else 0
                    if scale > 0:
                        self.scales[at], self.residuals[at] = scale, residual
                        total += (residual / scale) ** 2
        return sqrt(total / (self.lines * count * n))

    cdef double newton(self, bint of_value, double tol) noexcept nogil:
        """Put into `moves` how the expectations change in Newton's step. It returns the step's size.

        They change with the residuals of tomorrow's curves, and with those curves' own response to the change.
        """
        cdef int lines = self.lines, count = self.count, n = 1 if of_value else self.n, stride = self.terms + 1
        cdef int terms = 1 if of_value else self.terms, line, j, k, m, e, column, place, knot, first, target, at
        cdef Py_ssize_t link, entry = 0, each
        cdef const Link *own
        cdef const double *normals
        cdef double *w
        cdef double *right = &self.right[0]
        cdef double *means = &self.linear.means[0]
        cdef double weight, slope, straight, total, squares = 0
        cdef bint mixes = self.separable[0], is_solved
        self.linear.terms = terms
        memset(right, 0, lines * count * terms * sizeof(double))
        for j in range(count):
            memset(means, 0, lines * terms * sizeof(double))
            for line in range(lines):
                at, each = (j * lines + line) * terms, self.linear.each[line]
                memset(&self.linear.diagonal[at], 0, terms * sizeof(double))
                for link in range(self.starts[line] + j * each, self.starts[line] + (j + 1) * each):
                    own, w = self.links + link, &self.linear.weights[4 * entry * terms * terms]
                    target, first = own.line, min(max(own.first - 1, 0), count - 4)
                    self.linear.first[entry], entry = first * lines + target, entry + 1
                    memset(w, 0, 4 * terms * terms * sizeof(double))
                    for m in range(4):
                        weight = own.weights[m]
                        if of_value:
                            weight = own.chance * (weight if own.is_corner else between(m, own.share))
                        if weight == 0:
                            continue
                        place = target * (count + 2) + own.first + m
                        knot = min(max(own.first + m - 1, 0), count - 1)
                        normals = &self.normals[0, 0, 0] + place * self.n * stride
                        straight = 0
                        if knot == j and (mixes or target == line):
                            straight = 1 if own.is_corner else min(max(between(m, own.t), 0), 1)
                            straight = weight if of_value else straight
                        for e in range(terms):
                            for k in range(n):
                                slope = 1 if of_value else self.slopes[(link * terms + e) * n + k]
                                if not (isfinite(slope) and self.scales[place * n + k]):
                                    continue
                                means[line * terms + e] += weight * slope * self.residuals[place * n + k]
                                self.linear.diagonal[at + e] += straight * slope * normals[k * stride + e]
                                column = ((knot - first) * terms + e) * terms
                                add(w + column, weight * slope, normals + k * stride, terms)
            for line in range(lines):
                place, at = line * (count + 2) + j + 1, (j * lines + line) * terms
                if mixes:
                    for target in range(self.linear.mixed[0, line], self.linear.mixed[1, line]):
                        add(right + at, self.matrices[0, 0, line, target], means + target * terms, terms)
                else:
                    memcpy(right + at, means + line * terms, terms * sizeof(double))
                for e in range(terms):
                    weight = self.linear.diagonal[at + e] * (self.matrices[0, 0, line, line] if mixes else 1)
                    self.linear.diagonal[at + e], total = 1 / max(1 - weight, ROUGHLY), 0
                    for k in range(n):
                        if self.scales[place * n + k]:
                            total += fabs(self.normals[line, j + 1, k * stride + e]) / self.scales[place * n + k]
                    self.linear.norms[at + e] = total * total
        self.work -= self.linear.work * entry / 15
        is_solved = self.linear.solve(right, tol, &self.moves[0])
        self.work += self.linear.work * entry / 15 + entry
        if not is_solved:
            return INFINITY
        for line in range(lines):
            for j in range(count):
                for k in range(n):
                    place, at = (line * (count + 2) + j + 1) * n + k, (j * lines + line) * terms
                    total = self.residuals[place]
                    for e in range(terms):
                        total += self.normals[line, j + 1, k * stride + e] * self.moves[at + e]
                    squares += (total / self.scales[place]) ** 2 if self.scales[place] else 0
        return 2 * sqrt(squares / (lines * count))

    cdef bint advance(self, Curves new, bint of_value, double share) noexcept nogil:
        """Move each knot, at its own p, by its response to this share of the `moves`."""
        cdef int terms = 1 if of_value else self.terms, stride = self.terms + 1, skipped = self.terms * of_value
        cdef int i, j, k, e
        cdef double *row
        cdef double move
        new.clamped = False
        for i in range(self.lines):
            for j in range(new.curves[i].first, self.count):
                row = new.curves[i].rows + j * new.width
                for e in range(terms):
                    move = share * self.moves[(j * self.lines + i) * terms + e]
                    row[new.E + skipped + e] += move
                    for k in range(self.n + 3):
                        row[k] += self.responses[i, j + 1, k * stride + skipped + e] * move
            if not new.fit(new.curves + i):
                return False
        return self.rises(new)

    def trials(
        self, Curves curves, const int64_t[:, ::1] places, const double[::1] states, const double[:, :, ::1] moves
    ):
        """At states on these (period, line), try other controls: each `moves` a share of the way to a bound.

        For each state it gives what is read of V, and the most that a trial is worth. For an equilibrium model it gives
        0, and then 1 if a limit is taken to bind, though the lead's equation pulls away from it.
        """
        cdef const double *slots[SLOT_COUNT]
        cdef double[:, ::1] out = np.full((2, states.shape[0]), -INFINITY if curves.is_bellman else 0.0)
        cdef double v[(SIZE + 2) * (1 + SIZE + TERMS) + 1]
        cdef double bounds[3 * SIZE]
        cdef double row[ROW]
        cdef int n = self.n, stride = n + 3 + self.terms, each = curves.choices * self.lines, q, c, m, k, t, near = 0
        cdef const Curve *curve
        cdef const Curve *tomorrow
        cdef Reading found
        cdef bint is_found, is_last
        slots[POINT], slots[EXPECTED] = row, row + curves.E
        for q in range(states.shape[0]):
            t = places[q, 0]
            is_last = not curves.is_endless and t + 1 == curves.periods
            tomorrow = NULL if is_last else curves.curves + min(t + 1, curves.periods - 1) * each
            for c in range(curves.choices):
                curve, row[0] = curves.curves + t * each + c * self.lines + places[q, 1], states[q]
                slots[LINE], slots[PERIOD] = curve.line, curve.date
                run(&curves.routines[c].bounds, slots, bounds)
                is_found = curves.read(curve, states[q], &near, &found)
                if not is_found:
                    memcpy(found.point + 1, bounds, n * sizeof(double))
                elif curves.is_bellman:
                    out[0, q] = max(out[0, q], found.value)
                elif 0 <= found.cell < self.count - 1:
                    continue
                for m in range(moves.shape[1] if curves.is_bellman else is_found):
                    for k in range(n):
                        row[k + 1] = tried(found.point[k + 1], moves[q, m, k], bounds + k, n)
                    run(&curves.routines[c].system, slots, v)
                    row[curves.P] = v[n * stride]
                    if not (bounds[n] <= bounds[2 * n] and v[(n + 3) * stride] >= -1e-12 * fabs(row[1])):
                        continue
                    if self.expect(curves, curve, curves, tomorrow, -1, row, row + curves.E, NULL, -1):
                        run(&curves.routines[c].system, slots, v)
                        k = curve.ends[found.cell > 0]
                        if not curves.is_bellman:
                            out[1, q] = v[0] > 0 if k == AT_UPPER else v[0] < 0
                        elif v[(n + 1) * stride] > out[1, q]:
                            out[1, q] = v[(n + 1) * stride]
        return np.asarray(out)

    def is_concave(
        self, Curves curves, const int64_t[:, ::1] places, const double[::1] states, const double[:, ::1] moves
    ):
        """Whether at these states the cost of p moves one way only, as the lead makes its rising `moves`.

        Otherwise several states may lead to one p, and a curve has just one of them. The same goes for each other
        control, whose equation must rise with it.
        """
        cdef const double *slots[SLOT_COUNT]
        cdef double v[(SIZE + 2) * (1 + SIZE + TERMS) + 1]
        cdef double bounds[3 * SIZE]
        cdef double row[ROW]
        cdef int n = self.n, stride = n + 3 + self.terms, q, c, m, k, near = 0
        cdef const double *own
        cdef const double *p
        cdef const Curve *curve
        cdef Reading found
        cdef double last, way
        slots[POINT], slots[EXPECTED] = row, row + curves.E
        for q in range(states.shape[0]):
            for c in range(curves.choices):
                curve = curves.curves + (places[q, 0] * curves.choices + c) * self.lines + places[q, 1]
                if not curves.read(curve, states[q], &near, &found):
                    continue
                memcpy(row, curve.rows + (self.count - 1) * curves.width, curves.RATE * sizeof(double))
                memcpy(row, found.point, (n + 1) * sizeof(double))
                slots[LINE], slots[PERIOD], last, way = curve.line, curve.date, NAN, 0
                run(&curves.routines[c].bounds, slots, bounds)
                for m in range(moves.shape[1]):
                    row[1] = tried(found.point[1], moves[q, m], bounds, n)
                    run(&curves.routines[c].system, slots, v)
                    if not (isfinite(v[0] + v[2]) and v[(n + 3) * stride] >= 0):
                        continue
                    way = way or v[2]
                    if way * v[2] < 0 or (way * (v[0] - last) < 0 and fabs(v[0] - last) > ROUGHLY ** 3):
                        return False
                    last = v[0]
                for m in range((n - 1) * moves.shape[1]):
                    k = 1 + m // moves.shape[1]
                    memcpy(row, found.point, (n + 1) * sizeof(double))
                    row[k + 1] = tried(row[k + 1], moves[q, m % moves.shape[1]], bounds + k, n)
                    run(&curves.routines[c].system, slots, v)
                    own, p = v + k * stride, v + n * stride
                    way = own[k + 2] - own[2] * p[k + 2] / p[2]
                    if way < -(ROUGHLY ** 3) * fabs(own[k + 2]) and isfinite(v[0]) and v[(n + 3) * stride] >= 0:
                        return False
        return True
