"""Solve x = right + A x, where A says how the expectations at the knots move with those of tomorrow.

A's rows are means over the shocks, which the Markov chain may then mix. It moves what it reads along the lines, which
GMRES alone would follow one knot at a time. Gauss and Seidel's sweeps, up the knots and down again, do so at once.
"""

from libc.math cimport fabs, hypot, sqrt
from libc.string cimport memcpy, memset

import numpy as np

cdef enum:
    KEPT = 60  # directions, before GMRES starts again
    RESTARTS = 4


cdef class Linear:
    def __init__(self, mixing, each, int count, int terms):
        """There is room for `terms`, and may be fewer. With `mixing` None, each line has its own rows."""
        self.lines, self.count, self.terms, self.each = len(each), count, terms, each
        self.size, entries = self.lines * count * terms, count * int(each.sum())
        self.mixing = np.empty((0, 1)) if mixing is None else mixing
        if mixing is not None:
            ends = (mixing != 0).argmax(axis=1), self.lines - (mixing[:, ::-1] != 0).argmax(axis=1)
            self.mixed = np.array(ends, dtype=np.int32)
        self.first, self.weights = np.empty(entries, dtype=np.int32), np.empty(4 * entries * terms * terms)
        self.diagonal, self.norms, self.means = np.empty(self.size), np.empty(self.size), np.empty(self.lines * terms)
        self.basis, self.upper = np.empty((2 * KEPT + 2, self.size)), np.empty((KEPT, KEPT + 1))

    cdef void row(self, int knot, const double *vector, double *out) noexcept nogil:
        """A x at one knot of every line."""
        cdef int lines = self.lines, terms = self.terms, stride = lines * terms, line, other, m, e, f
        cdef Py_ssize_t entry = knot * (self.first.shape[0] // self.count), _entry
        cdef const int32_t *first = &self.first[entry]
        cdef const double *w = &self.weights[4 * entry * terms * terms]
        cdef const double *v
        cdef double *means = &self.means[0] if self.mixing.shape[0] else out
        cdef double total
        for line in range(lines):
            if terms == 1:
                total = 0
                for _entry in range(self.each[line]):
                    v = vector + first[0]
                    total += (w[0] * v[0] + w[1] * v[stride]) + (w[2] * v[2 * stride] + w[3] * v[3 * stride])
                    first, w = first + 1, w + 4
                means[line] = total
                continue
            memset(means + line * terms, 0, terms * sizeof(double))
            for _entry in range(self.each[line]):
                for m in range(4):
                    v = vector + first[0] * terms + m * stride
                    for e in range(terms):
                        for f in range(terms):
                            means[line * terms + e] += w[f] * v[f]
                        w += terms
                first += 1
        for line in range(self.mixing.shape[0]):
            w = &self.mixing[line, 0]
            for e in range(terms):
                total = 0
                for other in range(self.mixed[0, line], self.mixed[1, line]):
                    total += w[other] * means[other * terms + e]
                out[line * terms + e] = total

    cdef void apply(self, const double *vector, double *out) noexcept nogil:
        cdef int knot
        self.work += 1
        for knot in range(self.count):
            self.row(knot, vector, out + knot * self.lines * self.terms)

    cdef void relax(self, const double *right, double *out) noexcept nogil:
        """Roughly the solution. `diagonal` is one over that of 1 - A, had A straight pieces, which keeps it stable."""
        cdef int stride = self.lines * self.terms, turn, knot, i, at
        cdef double *moved = &self.basis[2 * KEPT + 1, 0]
        cdef const double *diagonal = &self.diagonal[0]
        self.work += 2
        memset(out, 0, self.count * stride * sizeof(double))
        for turn in range(2 * self.count):
            knot = turn if turn < self.count else 2 * self.count - 1 - turn
            self.row(knot, out, moved)
            for i in range(stride):
                at = knot * stride + i
                out[at] += (right[at] + moved[i] - out[at]) * diagonal[at]

    cdef double dot(self, const double *first, const double *second) noexcept nogil:
        cdef const double *norms = &self.norms[0]
        cdef double sums[4]
        cdef int size = self.count * self.lines * self.terms, i, k
        sums[:] = [0, 0, 0, 0]
        for i in range(size // 4):
            for k in range(4):
                sums[k] += first[4 * i + k] * second[4 * i + k] * norms[4 * i + k]
        for i in range(size // 4 * 4, size):
            sums[0] += first[i] * second[i] * norms[i]
        return ((sums[0] + sums[1]) + (sums[2] + sums[3])) / size

    cdef bint solve(self, const double *right, double tol, double *out) noexcept nogil:
        """Whether the mean square of the miss, each entry times its norm, came within the square of `tol`."""
        cdef int size = self.count * self.lines * self.terms, used, i, j
        cdef double cosines[KEPT]
        cdef double sines[KEPT]
        cdef double misses[KEPT + 1]
        cdef double *column
        cdef double *new = &self.basis[0, 0]
        cdef double *relaxed
        cdef double norm, turned
        memset(out, 0, size * sizeof(double))
        memcpy(new, right, size * sizeof(double))
        for _ in range(RESTARTS):
            norm = misses[0] = sqrt(self.dot(new, new))
            used = 0
            while used < KEPT and fabs(misses[used]) > tol:
                for i in range(size):
                    new[i] *= 1 / norm
                relaxed, column = &self.basis[2 * used + 1, 0], &self.upper[used, 0]
                self.relax(new, relaxed)
                new = &self.basis[2 * used + 2, 0]
                self.apply(relaxed, new)
                for i in range(size):
                    new[i] = relaxed[i] - new[i]
                for j in range(used + 1):
                    column[j] = self.dot(new, &self.basis[2 * j, 0])
                    add(new, -column[j], &self.basis[2 * j, 0], size)
                norm = sqrt(self.dot(new, new))
                for j in range(used):
                    turned = cosines[j] * column[j] + sines[j] * column[j + 1]
                    column[j], column[j + 1] = turned, cosines[j] * column[j + 1] - sines[j] * column[j]
                turned = hypot(column[used], norm)
                cosines[used], sines[used], column[used] = column[used] / turned, norm / turned, turned
                misses[used + 1], misses[used] = -sines[used] * misses[used], cosines[used] * misses[used]
                used += 1
            for j in range(used - 1, -1, -1):
                misses[j] /= self.upper[j, j]
                add(misses, -misses[j], &self.upper[j, 0], j)
                add(out, misses[j], &self.basis[2 * j + 1, 0], size)
            if not fabs(misses[used]) > tol:
                return fabs(misses[used]) <= tol
            new = &self.basis[0, 0]
            self.apply(out, new)
            for i in range(size):
                new[i] += right[i] - out[i]
        return False

    def growth(self, int sweeps):
        """The factor by which a disturbance grows over so many plain sweeps, once as many have passed.

        Above 1, this is a root that iterating backwards would leave.
        """
        cdef double[:, ::1] both = np.ones((2, self.size))
        cdef double sizes[2]
        cdef int k
        for k in range(2 * sweeps):
            self.apply(&both[k % 2, 0], &both[1 - k % 2, 0])
            if (k + 1) % sweeps == 0:
                sizes[k // sweeps] = self.dot(&both[1 - k % 2, 0], &both[1 - k % 2, 0])
        return sqrt(sizes[1] / sizes[0]) if sizes[0] else 0.0
