/* The small quadratic program of one step of the search in _maximize.pyx:
 *
 *     maximize t - |z|^2 / 2   subject to   rows[k] . z + offsets[k] >= t   for the cuts,
 *                                           rows[k] . z + offsets[k] >= 0   (or = 0) for the others.
 *
 * It is solved in the dual, where z = sum of weights[k] * rows[k] and the cuts' weights add up to 1, by an active-set
 * method in the manner of Lawson and Hanson. It starts from the weights that it is given.
 */
#ifndef SG_QP_H
#define SG_QP_H

#include "expectation/lu.h"

enum { SG_UNUSED, SG_CUT, SG_INEQUALITY, SG_EQUALITY };

typedef struct {
    int n, count;
    double unit; /* the size of the objective */
    int32_t *kinds, *active, *pivots;
    double *rows, *offsets, *weights, *z;
    double *system, *solution, *scale, *lengths; /* scratch, for count + 1 equations */
} sg_qp;

SG_INLINE double sg_qp_dot(int n, const double *a, const double *b) {
    double sum = 0.0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* The weights, and last t, that make the `size` active rows hold exactly. A trace of ridge lets them be dependent.
 * The system is freed of units first, so that the pivots do not depend on them. */
SG_INLINE int sg_qp_equalities(sg_qp *q, int size) {
    const int m = size + 1;
    const double root = sqrt(q->unit);
    for (int i = 0; i < size; i++) {
        const int k = q->active[i];
        const double *row = q->rows + k * q->n;
        q->lengths[i] = q->kinds[k] == SG_CUT ? root : sqrt(sg_qp_dot(q->n, row, row));
        for (int j = 0; j <= i; j++)
            q->system[i * m + j] = q->system[j * m + i] =
                sg_qp_dot(q->n, row, q->rows + q->active[j] * q->n) / (q->lengths[i] * q->lengths[j]);
        q->system[i * m + i] *= 1.0 + 2e-14;
        q->system[size * m + i] = q->kinds[k] == SG_CUT, q->system[i * m + size] = -(q->kinds[k] == SG_CUT);
        q->solution[i] = -q->offsets[k] / (q->lengths[i] * root);
    }
    q->system[m * m - 1] = 0.0, q->solution[size] = 1.0;
    if (!sg_lu_factor(m, q->system, q->scale, q->pivots)) return 0;
    sg_lu_solve(m, q->system, q->scale, q->pivots, q->solution);
    for (int i = 0; i < size; i++) q->solution[i] *= root / q->lengths[i];
    q->solution[size] *= q->unit;
    return 1;
}

/* Some cut must have a positive weight. Returns the optimal value, from above, or NaN. */
SG_DISPATCH static double sg_qp_solve(sg_qp *q) {
    const int n = q->n;
    int size = 0, added = -1;
    for (int k = 0; k < q->count; k++)
        if (q->kinds[k] == SG_EQUALITY || (q->kinds[k] != SG_UNUSED && q->weights[k] > 0.0)) q->active[size++] = k;
        else q->weights[k] = 0.0;
    for (int turn = 0; turn < 20 + 4 * q->count; turn++) {
        if (!sg_qp_equalities(q, size)) return NAN;
        int leaving = -1;
        double fraction = 1.0;
        for (int i = 0; i < size; i++) {
            const double now = q->weights[q->active[i]];
            if (q->kinds[q->active[i]] != SG_EQUALITY && q->solution[i] < 0.0 && now <= fraction * (now - q->solution[i]))
                leaving = i, fraction = now / (now - q->solution[i]);
        }
        for (int i = 0; i < size; i++) q->weights[q->active[i]] += fraction * (q->solution[i] - q->weights[q->active[i]]);
        const int stuck = leaving >= 0 && q->active[leaving] == added && fraction == 0.0; /* violated by rounding alone */
        if (leaving >= 0) {
            q->weights[q->active[leaving]] = 0.0, q->active[leaving] = q->active[--size];
            if (!stuck) continue;
        }
        double value = 0.0, worst = 0.0;
        for (int j = 0; j < n; j++) q->z[j] = 0.0;
        for (int i = 0; i < size; i++) {
            const int k = q->active[i];
            value += q->weights[k] * q->offsets[k];
            for (int j = 0; j < n; j++) q->z[j] += q->weights[k] * q->rows[k * n + j];
        }
        const double length = sg_qp_dot(n, q->z, q->z);
        added = -1;
        for (int k = 0; k < q->count && !stuck; k++) {
            if (q->kinds[k] == SG_UNUSED || q->kinds[k] == SG_EQUALITY || q->weights[k] != 0.0) continue;
            const double *row = q->rows + k * n, t = q->kinds[k] == SG_CUT ? q->solution[size] : 0.0;
            const double slack = sg_qp_dot(n, row, q->z) + q->offsets[k] - t;
            if (slack >= 0.0) continue;
            const double distance = slack * slack / (sg_qp_dot(n, row, row) + 1e-300);
            if (distance > worst && distance > 1e-18 * length) worst = distance, added = k;
        }
        for (int i = 0; i < size; i++)
            if (q->active[i] == added) added = -1;
        if (added < 0) return value + length / 2;
        q->active[size++] = added;
    }
    return NAN;
}

/* The inverse of the Cholesky factor of the symmetric a (n, n), into its lower triangle. 0 unless a is positive. */
SG_DISPATCH static int sg_inverse_root(int n, double *a, double *row) {
    for (int i = 0; i < n; i++) {
        double *own = a + i * n;
        for (int j = 0; j < i; j++) row[j] = sg_qp_dot(j + 1, a + j * n, own);
        const double pivot = own[i] - sg_qp_dot(i, row, row);
        if (!(pivot > 1e-12 * own[i] && pivot < INFINITY)) return 0;
        const double inverse = 1.0 / sqrt(pivot);
        for (int j = 0; j < n; j++) own[j] = 0.0;
        for (int j = 0; j < i; j++)
            for (int k = 0; k <= j && row[j] != 0.0; k++) own[k] -= inverse * row[j] * a[j * n + k];
        own[i] = inverse;
    }
    return 1;
}

#endif
