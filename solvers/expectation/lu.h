/* LU factors of the small dense matrices of one point. At these sizes LAPACK's overhead exceeds the work, and its
 * result may depend on its threads. Rows are scaled first, and a zero multiplier skips its row. */
#ifndef SG_LU_H
#define SG_LU_H

#include <math.h>
#include <stdint.h>

#include "vector.h"

/* Factor the row-major a (n, n) in place. Returns 0 if it is singular, or not finite. */
SG_DISPATCH static int sg_lu_factor(int n, double *a, double *scale, int32_t *pivots) {
    for (int i = 0; i < n; i++) {
        double largest = 0.0, sum = 0.0;
        for (int j = 0; j < n; j++) {
            const double size = fabs(a[i * n + j]);
            largest = size > largest ? size : largest;
            sum += size;
        }
        if (!(largest > 0.0 && isfinite(sum))) return 0;
        scale[i] = 1.0 / largest;
        for (int j = 0; j < n; j++) a[i * n + j] *= scale[i];
    }
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(a[i * n + k]) > fabs(a[best * n + k])) best = i;
        if (!(fabs(a[best * n + k]) > 1e-30)) return 0;
        pivots[k] = best;
        for (int j = 0; j < n && best != k; j++) {
            const double held = a[k * n + j];
            a[k * n + j] = a[best * n + j];
            a[best * n + j] = held;
        }
        const double *restrict pivot_row = a + k * n;
        const double inverse = 1.0 / pivot_row[k];
        for (int i = k + 1; i < n; i++) {
            double *restrict row = a + i * n;
            if (row[k] == 0.0) continue;
            const double factor = row[k] *= inverse;
            for (int j = k + 1; j < n; j++) row[j] -= factor * pivot_row[j];
        }
    }
    return 1;
}

/* Replace b by the solution of a x = b. */
static inline void sg_lu_solve(int n, const double *a, const double *scale, const int32_t *pivots, double *b) {
    for (int i = 0; i < n; i++) b[i] *= scale[i];
    for (int i = 0; i < n; i++) {
        double sum = b[pivots[i]];
        b[pivots[i]] = b[i];
        for (int j = 0; j < i; j++) sum -= a[i * n + j] * b[j];
        b[i] = sum;
    }
    for (int i = n - 1; i >= 0; i--) {
        double sum = b[i];
        for (int j = i + 1; j < n; j++) sum -= a[i * n + j] * b[j];
        b[i] = sum / a[i * n + i];
    }
}

#endif
