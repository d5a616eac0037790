/* The small dense algebra of one point. At these sizes LAPACK's overhead exceeds the work, and its result may depend on
 * its threads. */
#ifndef SG_LU_H
#define SG_LU_H

#include <math.h>
#include <stdint.h>

#include "vector.h"

#define SG_DENSE SG_DISPATCH __attribute__((unused)) static
#define SG_PANEL 4 /* columns that are eliminated together, so that each later row is read and written once for all */

SG_DENSE void sg_add_multiple(int count, double multiple, const double *restrict row, double *restrict to) {
    for (int64_t k = 0; k < count; k++) to[k] += multiple * row[k];
}

/* The chain rule in several directions: each row of `to` gains a sparse `outer` times that row of `inner`. What does not
 * move adds nothing, even where `outer` is infinite. */
static inline void sg_chain(int directions, int width, int count, const double *inner, int non_zeros, const int32_t *rows,
                            const int32_t *columns, const double *outer, double *restrict to) {
    for (int64_t k = 0; k < non_zeros; k++) {
        const double *from = inner + columns[k], factor = outer[k];
        double *column = to + rows[k];
        if (isfinite(factor))
            for (int64_t i = 0; i < directions; i++) column[i * count] += factor * from[i * width];
        else
            for (int64_t i = 0; i < directions; i++) column[i * count] += from[i * width] != 0.0 ? factor * from[i * width] : 0.0;
    }
}

SG_DENSE int sg_all_finite(int64_t count, const double *values) {
    int64_t finite = 0;
    for (int64_t k = 0; k < count; k++) finite += fabs(values[k]) < INFINITY;
    return finite == count;
}

/* Factor the row-major a (n, n) in place, after scaling its rows. Returns 0 if it is singular, or not finite. */
SG_DENSE int sg_lu_factor(int n, double *a, double *scale, int32_t *pivots) {
    for (int64_t i = 0; i < n; i++) {
        union { int64_t bits; double value; } largest = {0}, size; /* sizes order as their bits do, with NaN on top */
        for (int64_t j = 0; j < n; j++) {
            size.value = fabs(a[i * n + j]);
            largest.bits = size.bits > largest.bits ? size.bits : largest.bits;
        }
        if (!(largest.value > 0.0 && largest.value < INFINITY)) return 0;
        const double inverse = scale[i] = 1.0 / largest.value;
        for (int64_t j = 0; j < n; j++) a[i * n + j] *= inverse;
    }
    for (int64_t first = 0; first < n; first += SG_PANEL) {
        const int64_t end = first + SG_PANEL < n ? first + SG_PANEL : n;
        for (int64_t k = first; k < end; k++) {
            int64_t best = k;
            double size = fabs(a[k * n + k]);
            for (int64_t i = k + 1; i < n; i++)
                if (fabs(a[i * n + k]) > size) best = i, size = fabs(a[i * n + k]);
            if (!(size > 1e-30)) return 0;
            pivots[k] = best;
            double *restrict pivot_row = a + k * n;
            for (int64_t j = 0; j < n && best != k; j++) {
                const double held = pivot_row[j];
                pivot_row[j] = a[best * n + j], a[best * n + j] = held;
            }
            for (int64_t above = first; above < k; above++) {
                const double factor = pivot_row[above], *restrict row = a + above * n;
                for (int64_t j = end; j < n; j++) pivot_row[j] -= factor * row[j];
            }
            const double inverse = 1.0 / pivot_row[k];
            for (int64_t i = k + 1; i < n; i++) {
                double *restrict row = a + i * n;
                const double factor = row[k] *= inverse;
                if (k + 1 < end) row[k + 1] -= factor * pivot_row[k + 1];
                if (k + 2 < end) row[k + 2] -= factor * pivot_row[k + 2];
                if (k + 3 < end) row[k + 3] -= factor * pivot_row[k + 3];
            }
        }
        const double *restrict u = a + first * n;
        for (int64_t i = end; i < n; i++) {
            double *restrict row = a + i * n;
            const double f0 = row[first], f1 = row[first + 1], f2 = row[first + 2], f3 = row[first + 3];
            if (f0 == 0.0 && f1 == 0.0 && f2 == 0.0 && f3 == 0.0) continue;
            for (int64_t j = end; j < n; j++) row[j] = row[j] - f0 * u[j] - f1 * u[n + j] - f2 * u[2 * n + j] - f3 * u[3 * n + j];
        }
    }
    return 1;
}

/* In eight parts, so that it vectorizes. */
SG_INLINE double sg_inner(int count, const double *a, const double *b) {
    double parts[8] = {0.0}, sum = 0.0;
    int64_t k = 0;
    for (; k + 8 <= count; k += 8)
        for (int64_t i = 0; i < 8; i++) parts[i] += a[k + i] * b[k + i];
    if (k) sum = ((parts[0] + parts[4]) + (parts[1] + parts[5])) + ((parts[2] + parts[6]) + (parts[3] + parts[7]));
    for (; k < count; k++) sum += a[k] * b[k];
    return sum;
}

SG_DENSE double sg_dot(int count, const double *a, const double *b) { return sg_inner(count, a, b); }

/* Replace b by the solution of a x = b. */
SG_DENSE void sg_lu_solve(int n, const double *a, const double *scale, const int32_t *pivots, double *b) {
    for (int64_t i = 0; i < n; i++) b[i] *= scale[i];
    for (int64_t i = 0; i < n; i++) {
        const double own = b[pivots[i]];
        b[pivots[i]] = b[i];
        b[i] = own - sg_inner(i, a + i * n, b);
    }
    for (int64_t i = n - 1; i >= 0; i--) b[i] = (b[i] - sg_inner(n - i - 1, a + i * n + i + 1, b + i + 1)) / a[i * n + i];
}

#endif
