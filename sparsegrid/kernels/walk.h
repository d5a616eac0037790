/* Evaluate at one query, with or without the gradient. */
#include <string.h>

#include "basis.h"
#include "layout.h"
#include "vector.h"

/* Level 1 of "interior" is a hat, not 1. So its functions are tabulated relative to that hat, and the product of the
 * hats multiplies the sum. At the edge and beyond, both are lines through zero, and the ratio is that of their slopes. */
SG_INLINE double tabulate(const Layout *g, const double *x, int clip, double *values, double *slopes, int32_t *sides) {
    double scale = 1.0;
    for (int k = 0; k < g->dimensions; k++) {
        double u = (x[k] - g->lower[k]) / (g->upper[k] - g->lower[k]), root, root_slope;
        int32_t cell;
        if (clip) u = u < 0.0 ? 0.0 : u > 1.0 ? 1.0 : u;
        sg_basis(g->basis, g->degree, 1, u, &cell, &root, &root_slope);
        scale *= root;
        for (int slot = g->first_slot[k], level = 2; slot < g->first_slot[k + 1]; slot++, level++) {
            sg_basis(g->basis, g->degree, level, u, &cell, values + slot, slopes + slot);
            sides[slot] = g->basis == SG_BOUNDARY && level == 3 ? 0 : cell & 1;
            if (g->basis != SG_INTERIOR) continue;
            values[slot] = root > 0.0 ? values[slot] / root : slopes[slot] / root_slope;
            slopes[slot] -= values[slot] * root_slope;
        }
    }
    return scale;
}

static inline size_t walk_scratch(const Layout *g, ptrdiff_t m) {
    return 3 * (size_t)g->first_slot[g->dimensions] + (g->max_depth + 1 + g->dimensions) * m + g->dimensions;
}

SG_DISPATCH static void walk(const Layout *g, const double *surpluses, ptrdiff_t m, const double *x, int clip,
                             double *scratch, double *restrict out) {
    const int slots = g->first_slot[g->dimensions];
    double *values = scratch, weight[MAX_DEPTH];
    int32_t *sides = (int32_t *)(scratch + 2 * slots), point[MAX_DEPTH];
    const double scale = tabulate(g, x, clip, values, scratch + slots, sides);
    weight[0] = 1.0, point[0] = 0;
    memcpy(out, surpluses, m * sizeof(double));
    for (int s = 1; s < g->step_count;) {
        const Step *step = g->steps + s;
        int32_t p = (point[step->above] << step->split) + sides[step->slot];
        if (step->links >= 0 && (p = g->links[step->links + p]) < 0) {
            s = step->skip;
            continue;
        }
        const double w = weight[step->depth] = weight[step->depth - 1] * values[step->slot];
        const double *row = surpluses + (ptrdiff_t)(step->start + p) * m;
        point[step->depth] = p;
        for (ptrdiff_t c = 0; c < m; c++) out[c] += w * row[c];
        s++;
    }
    for (ptrdiff_t c = 0; c < m; c++) out[c] *= scale;
}

/* The gradient (m, d), in reverse mode. sums[depth] gathers the subtree of the open subspace at that depth, relative to
 * its weight. When the subspace closes, the sum passes to its prefix and to the derivative in its last dimension. */
SG_DISPATCH static void walk_gradient(const Layout *g, const double *surpluses, ptrdiff_t m, const double *x, int clip,
                                      double *scratch, double *restrict out) {
    const int slots = g->first_slot[g->dimensions], d = g->dimensions;
    double *values = scratch, *slopes = scratch + slots, *sums = scratch + 3 * slots, weight[MAX_DEPTH];
    double *partials = sums + (g->max_depth + 1) * m, *later_roots = partials + d * m;
    int32_t *sides = (int32_t *)(scratch + 2 * slots), point[MAX_DEPTH], open[MAX_DEPTH];
    tabulate(g, x, clip, values, slopes, sides);
    weight[0] = 1.0, point[0] = 0;
    memcpy(sums, surpluses, m * sizeof(double));
    memset(partials, 0, d * m * sizeof(double));
    for (int s = 1, depth = 0;;) {
        const Step *step = g->steps + s;
        for (const int next = s < g->step_count ? step->depth : 1; depth >= next; depth--) {
            const double value = values[open[depth]], slope = weight[depth - 1] * slopes[open[depth]];
            double *restrict prefix = sums + (depth - 1) * m, *restrict partial = partials + g->slot_dim[open[depth]] * m;
            const double *restrict sum = sums + depth * m;
#pragma omp simd
            for (ptrdiff_t c = 0; c < m; c++) prefix[c] += value * sum[c], partial[c] += slope * sum[c];
        }
        if (s == g->step_count) break;
        int32_t p = (point[step->above] << step->split) + sides[step->slot];
        if (step->links >= 0 && (p = g->links[step->links + p]) < 0) {
            s = step->skip;
            continue;
        }
        depth = step->depth;
        weight[depth] = weight[depth - 1] * values[step->slot], point[depth] = p, open[depth] = step->slot;
        memcpy(sums + depth * m, surpluses + (ptrdiff_t)(step->start + p) * m, m * sizeof(double));
        s++;
    }
    double roots = 1.0; /* the product of the level-1 functions of the dimensions passed so far */
    for (int pass = 0; pass < 2 * d; pass++) {
        const int k = pass < d ? d - 1 - pass : pass - d;
        const double width = g->upper[k] - g->lower[k], u = (x[k] - g->lower[k]) / width;
        const int flat = clip && (u < 0.0 || u > 1.0);
        double root, root_slope;
        int32_t cell;
        sg_basis(g->basis, g->degree, 1, flat ? (u > 1.0) : u, &cell, &root, &root_slope);
        if (pass == d) roots = 1.0;
        if (pass < d) later_roots[k] = roots;
        else
            for (ptrdiff_t c = 0; c < m; c++)
                out[c * d + k] = flat ? 0.0 : (partials[k * m + c] + root_slope * sums[c]) * roots * later_roots[k] / width;
        roots *= root;
    }
}
