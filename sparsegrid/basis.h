/* The one-dimensional bases on [0, 1]: the one definition for every kernel, on the host and on a CUDA device.
 *
 * The functions of one level have disjoint supports, called cells and counted from 0, left to right. Level 1 has one
 * cell and level 2 has two. Each cell then splits in two, except that level 3 of "boundary" keeps level 2's cells.
 * A function is 1 at its own point. At degree 1 it is a hat. At degrees 2 and 3 it is the polynomial that vanishes at
 * its nearest ancestors, as many as it has (Bungartz's hierarchical Lagrange basis).
 */
#ifndef SPARSEGRID_BASIS_H
#define SPARSEGRID_BASIS_H

#include <stdint.h>

#ifdef __CUDACC__
#define SG_FUNCTION static inline __host__ __device__
#else
#define SG_FUNCTION static inline __attribute__((always_inline, unused))
#endif

enum { SG_BOUNDARY = 0, SG_MODIFIED = 1, SG_INTERIOR = 2, SG_CHEBYSHEV = 3, SG_LEJA_UNIFORM = 4, SG_LEJA_NORMAL = 5 };

/* The global basis has no cells: its functions are T_n(2u - 1), along their tangents outside [0, 1]. They come from a
 * recurrence, which starts at T_0. */
typedef struct {
    double x, beyond;                /* 2u - 1, as the nearest place in [-1, 1] and the rest */
    double t, dt, t_below, dt_below; /* T_n and its derivative there, and the same for T_(n-1) */
} sg_chebyshev;

SG_FUNCTION sg_chebyshev sg_chebyshev_start(double u) {
    const double whole = 2.0 * u - 1.0, x = whole > -1.0 ? (whole < 1.0 ? whole : 1.0) : -1.0;
    const sg_chebyshev start = {x, whole - x, 1.0, 0.0, x, 1.0}; /* T_(-1) is T_1 */
    return start;
}

/* Move to the next degree, and give its value and d/du. */
SG_FUNCTION void sg_chebyshev_next(sg_chebyshev *c, double *value, double *slope) {
    const double t = 2.0 * c->x * c->t - c->t_below, dt = 2.0 * (c->t + c->x * c->dt) - c->dt_below;
    c->t_below = c->t, c->dt_below = c->dt, c->t = t, c->dt = dt;
    *value = t + dt * c->beyond, *slope = 2.0 * dt;
}

/* The Leja bases are global too. Polynomial n + 1 is polynomial n times (u - recurrence[2n]) * recurrence[2n + 1].
 * Under the uniform weight they follow their tangents outside [0, 1]. */
typedef struct {
    const double *recurrence;
    double u, beyond, p, dp;
} sg_leja;

SG_FUNCTION sg_leja sg_leja_start(int basis, const double *recurrence, double u) {
    const double inside = basis == SG_LEJA_NORMAL ? u : u > 0.0 ? (u < 1.0 ? u : 1.0) : 0.0;
    const sg_leja start = {recurrence, inside, u - inside, 1.0, 0.0};
    return start;
}

/* Move to the next degree, and give its value and d/du. */
SG_FUNCTION void sg_leja_next(sg_leja *c, double *value, double *slope) {
    const double distance = c->u - c->recurrence[0], scale = c->recurrence[1];
    c->dp = (c->dp * distance + c->p) * scale, c->p *= distance * scale, c->recurrence += 2;
    *value = c->p + c->dp * c->beyond, *slope = c->dp;
}

/* Either kind of polynomial. */
typedef struct {
    sg_chebyshev chebyshev;
    sg_leja leja;
} sg_polynomials;

SG_FUNCTION sg_polynomials sg_polynomials_start(int basis, const double *recurrence, double u) {
    const sg_polynomials start = {sg_chebyshev_start(u), sg_leja_start(basis, recurrence, u)};
    return start;
}

SG_FUNCTION void sg_polynomials_next(int basis, sg_polynomials *c, double *value, double *slope) {
    if (basis == SG_CHEBYSHEV) sg_chebyshev_next(&c->chebyshev, value, slope);
    else sg_leja_next(&c->leja, value, slope);
}

/* A level has 2^bits cells. */
SG_FUNCTION int sg_cell_bits(int basis, int level) {
    return basis == SG_BOUNDARY && level > 2 ? level - 2 : level - 1;
}

/* Where a cell's point lies. */
SG_FUNCTION double sg_point(int basis, int level, int32_t cell) {
    if (basis == SG_BOUNDARY && level == 2) return cell;
    return (cell + 0.5) / (double)((int32_t)1 << sg_cell_bits(basis, level));
}

/* The function of `level` whose cell holds u: its cell, its value and d/du.
 * At a kink the slope is the one from the right, and at u = 1 from the left. Outside [0, 1] the outermost function
 * continues along its tangent at the edge. */
SG_FUNCTION void sg_basis(int basis, int degree, int level, double u, int32_t *cell, double *value, double *slope) {
    if (level == 1 && basis != SG_INTERIOR) {
        *cell = 0, *value = 1.0, *slope = 0.0;
        return;
    }
    if (level == 2 && basis == SG_BOUNDARY) {
        *cell = u >= 0.5;
        *slope = u >= 0.5 ? 2.0 : -2.0;
        *value = (u - 0.5) * *slope;
        return;
    }
    const int32_t last = ((int32_t)1 << sg_cell_bits(basis, level)) - 1;
    const double cells = last + 1.0;
    const double inside = u > 0.0 ? (u < 1.0 ? u : 1.0) : 0.0;
    const int32_t below = (int32_t)(inside * cells);
    const int32_t c = below < last ? below : last;
    const double t = 2.0 * (inside * cells - c); /* from 0 to 2 across the cell, with the point at 1 */
    double v, dv;                                /* the value and d/dt */
    if (basis == SG_MODIFIED && (c == 0 || c == last)) {
        const double s = c == 0 ? t : 2.0 - t; /* from the boundary: the ancestors lie at 2, 4 and 8 */
        v = 2.0 - s, dv = -1.0;
        if (degree >= 2 && level >= 3) dv = (dv * (4.0 - s) - v) * (1.0 / 3), v *= (4.0 - s) * (1.0 / 3);
        if (degree >= 3 && level >= 4) dv = (dv * (8.0 - s) - v) * (1.0 / 7), v *= (8.0 - s) * (1.0 / 7);
        dv = c == 0 ? dv : -dv;
    } else if (degree == 1) {
        v = t < 1.0 ? t : 2.0 - t, dv = t < 1.0 ? 1.0 : -1.0;
    } else {
        v = t * (2.0 - t), dv = 2.0 - 2.0 * t;
        if (degree == 3 && level >= (basis == SG_INTERIOR ? 2 : 4)) {
            /* The third zero is the far end of the parent's cell, or the next ancestor if that end has no point. */
            double third_slope = c & 1 ? 1.0 / 3 : -1.0 / 3;
            if (basis == SG_MODIFIED) third_slope = c == 1 ? -1.0 / 5 : c == last - 1 ? 1.0 / 5 : third_slope;
            const double factor = 1.0 + third_slope * (t - 1.0);
            dv = dv * factor + v * third_slope, v *= factor;
        }
    }
    *cell = c;
    *slope = dv * (2.0 * cells);
    *value = v + *slope * (u - inside);
}

/* The integral of a cell's function over [0, 1]. */
SG_FUNCTION double sg_integral(int basis, int degree, int level, int32_t cell) {
    if (level == 1 && basis != SG_INTERIOR) return 1.0;
    if (level == 2 && basis == SG_BOUNDARY) return 0.25;
    const int32_t last = ((int32_t)1 << sg_cell_bits(basis, level)) - 1;
    const double half = 0.5 / (last + 1.0);
    if (basis == SG_MODIFIED && (cell == 0 || cell == last)) {
        const int zeros = degree < level - 1 ? degree : level - 1;
        return half * (zeros == 1 ? 2.0 : zeros == 2 ? 20.0 / 9 : 148.0 / 63);
    }
    return half * (degree == 1 ? 1.0 : 4.0 / 3);
}

/* Where the function of a cell, or its polynomial continued, vanishes. Returns how many such places there are. */
SG_FUNCTION int sg_zeros(int basis, int degree, int level, int32_t cell, double zeros[3]) {
    if (level == 1 && basis != SG_INTERIOR) return 0;
    if (level == 2 && basis == SG_BOUNDARY) return zeros[0] = 0.5, 1;
    const int32_t last = ((int32_t)1 << sg_cell_bits(basis, level)) - 1;
    const double width = 1.0 / (last + 1.0);
    if (basis == SG_MODIFIED && (cell == 0 || cell == last)) {
        for (int i = 0; i < 3; i++) zeros[i] = cell == 0 ? width * (1 << i) : 1.0 - width * (1 << i);
        return degree < level - 1 ? degree : level - 1;
    }
    zeros[0] = width * cell, zeros[1] = width * (cell + 1);
    if (degree < 3 || level < (basis == SG_INTERIOR ? 2 : 4)) return 2;
    zeros[2] = width * (cell & 1 ? cell - 1 : cell + 2);
    if (basis == SG_MODIFIED && cell == 1) zeros[2] = 4.0 * width;
    if (basis == SG_MODIFIED && cell == last - 1) zeros[2] = 1.0 - 4.0 * width;
    return 3;
}

#endif
