/* The 1-D tables: for each dimension and level, the value of the one function whose cell holds the query, and which
 * side of its parent that cell is on. Part of the template in evaluate.h.
 *
 * Level 1 of "interior" is a hat, not 1. So its functions are tabulated relative to that hat, and the product of the
 * hats multiplies the sum. At the edge and beyond, both are lines through zero, and the ratio is that of their slopes.
 */

INLINE double NAME(unit)(const Layout *g, int k, double x, int clip) {
    const double u = (x - g->lower[k]) / (g->upper[k] - g->lower[k]);
    return clip ? (u < 0.0 ? 0.0 : u > 1.0 ? 1.0 : u) : u;
}

INLINE void NAME(tabulate_level)(int basis, int degree, int level, const double *restrict u, int count,
                                 double *restrict values, double *restrict slopes, int32_t *restrict sides) {
    const int32_t split = sg_cell_bits(basis, level) - sg_cell_bits(basis, level - 1);
    for (int q = 0; q < count; q++) {
        double value, slope, root, root_slope;
        int32_t cell, root_cell;
        sg_basis(basis, degree, level, u[q], &cell, &value, &slope);
        if (basis == SG_INTERIOR) {
            sg_basis(basis, degree, 1, u[q], &root_cell, &root, &root_slope);
            value = (root > 0.0 ? value : slope) / (root > 0.0 ? root : root_slope);
            slope -= value * root_slope;
        }
        values[q] = value, sides[q] = cell & split;
        if (slopes) slopes[q] = slope;
    }
}

/* All levels of one dimension. The first levels stand apart, so that each loop above is free of tests on its level. */
INLINE void NAME(tabulate_levels)(int basis, int degree, int levels, const double *u, int count, ptrdiff_t lanes,
                                  double *values, double *slopes, int32_t *sides) {
#define LEVEL(level) \
    NAME(tabulate_level)(basis, degree, level, u, count, values + (level - 2) * lanes, \
                         slopes ? slopes + (level - 2) * lanes : NULL, sides + (level - 2) * lanes)
    const int general = basis == SG_INTERIOR ? 2 : degree == 1 ? 3 : 4;
    if (general > 2 && levels >= 2) LEVEL(2);
    if (general > 3 && levels >= 3) LEVEL(3);
    for (int level = general; level <= levels && level <= 30; level++) LEVEL(level);
#undef LEVEL
}

/* Fills the tables for `count` queries, and `scale` with the product of their level-1 functions. */
INLINE void NAME(tabulate_family)(const Layout *g, int basis, int degree, const double *x, int count, ptrdiff_t lanes,
                                  int clip, double *values, double *slopes, int32_t *sides, double *restrict scale) {
    double u[BLOCK];
    for (int q = 0; q < count; q++) scale[q] = 1.0;
    for (int k = 0; k < g->dimensions; k++) {
        const ptrdiff_t first = g->first_slot[k] * lanes, d = g->dimensions;
        for (int q = 0; q < count; q++) u[q] = NAME(unit)(g, k, x[q * d + k], clip);
        NAME(tabulate_levels)(basis, degree, g->first_slot[k + 1] - g->first_slot[k] + 1, u, count, lanes,
                              values + first, slopes ? slopes + first : NULL, sides + first);
        for (int q = 0; basis == SG_INTERIOR && q < count; q++) {
            double root, root_slope;
            int32_t cell;
            sg_basis(basis, degree, 1, u[q], &cell, &root, &root_slope);
            scale[q] *= root;
        }
    }
}

FUNCTION void NAME(tabulate_one)(const Layout *g, const double *x, int clip, double *values, double *slopes,
                                 int32_t *sides, double *scale) {
    NAME(tabulate_family)(g, g->basis, g->degree, x, 1, 1, clip, values, slopes, sides, scale);
}

FUNCTION void NAME(tabulate_block)(const Layout *g, const double *x, int count, int clip, double *values,
                                   int32_t *sides, double *scale) {
#define FAMILY(basis_, degree_) \
    if (g->basis == basis_ && g->degree == degree_) \
    NAME(tabulate_family)(g, basis_, degree_, x, count, LANES, clip, values, NULL, sides, scale)
    FAMILY(SG_BOUNDARY, 1); FAMILY(SG_BOUNDARY, 2); FAMILY(SG_BOUNDARY, 3);
    FAMILY(SG_MODIFIED, 1); FAMILY(SG_MODIFIED, 2); FAMILY(SG_MODIFIED, 3);
    FAMILY(SG_INTERIOR, 1); FAMILY(SG_INTERIOR, 2); FAMILY(SG_INTERIOR, 3);
#undef FAMILY
}
