/* The gradient (m, d), in reverse mode. Part of the template in evaluate.h.
 *
 * sums[depth] gathers the subtree of the open subspace at that depth, relative to its weight. When the subspace closes,
 * the sum passes to its prefix and to the derivative in its last dimension. So all d derivatives cost two multiply-adds
 * for each subspace and output.
 */

/* From derivatives in the tables' units to the user's. Numbers of neighbouring dimensions lie `apart`. */
FUNCTION void NAME(finish_gradient)(const Layout *g, ptrdiff_t m, const double *x, int clip, const double *sum,
                                    const double *partials, ptrdiff_t apart, double *roots, double *restrict out) {
    const ptrdiff_t d = g->dimensions;
    const int interior = g->basis == SG_INTERIOR;
    double *root_slopes = roots + d, *later = roots + 2 * d, product = 1.0; /* of the level-1 functions passed */
    for (int k = d - 1; interior && k >= 0; k--) {
        int32_t cell;
        sg_basis(SG_INTERIOR, g->degree, 1, NAME(unit)(g, k, x[k], clip), &cell, roots + k, root_slopes + k);
        later[k] = product, product *= roots[k];
    }
    product = 1.0;
    for (int k = 0; k < d; k++) {
        const int flat = clip && (x[k] < g->lower[k] || x[k] > g->upper[k]);
        const double factor = flat ? 0.0 : (interior ? product * later[k] : 1.0) / (g->upper[k] - g->lower[k]);
        const double root_slope = interior ? root_slopes[k] : 0.0;
        for (ptrdiff_t c = 0; c < m; c++) out[c * d + k] = (partials[k * apart + c] + root_slope * sum[c]) * factor;
        if (interior) product *= roots[k];
    }
}

INLINE void NAME(walk_reverse)(const Layout *g, const double *rows, ptrdiff_t stride, const double *values,
                               const double *slopes, const int32_t *sides, double *sums, double *partials) {
    double weight[MAX_DEPTH];
    int32_t point[MAX_DEPTH], open[MAX_DEPTH];
    weight[0] = 1.0, point[0] = 0;
    for (int s = 1, depth = 0;;) {
        const Step *step = g->steps + s; /* the one past the last has depth 1, and so closes all */
        for (; depth >= step->depth; depth--) {
            const int slot = open[depth];
            const double *sum = sums + depth * stride;
            NAME(add_row)(values[slot], sum, stride, sums + (depth - 1) * stride);
            NAME(add_row)(weight[depth - 1] * slopes[slot], sum, stride, partials + g->slot_dim[slot] * stride);
        }
        if (s == g->step_count) break;
        int32_t p = (point[step->above] << step->split) + sides[step->slot];
        if (step->links >= 0 && (p = g->links[step->links + p]) < 0) {
            s = step->skip;
            continue;
        }
        const double *row = rows + (step->start + p) * stride;
        const int slot = step->slot;
        point[step->depth] = p;
        if (step->skip == ++s) { /* a leaf closes at once */
            NAME(add_row)(values[slot], row, stride, sums + depth * stride);
            NAME(add_row)(weight[depth] * slopes[slot], row, stride, partials + g->slot_dim[slot] * stride);
            continue;
        }
        depth++;
        weight[depth] = weight[depth - 1] * values[slot], open[depth] = slot;
        memcpy(sums + depth * stride, row, stride * sizeof(double));
    }
}

FUNCTION void NAME(walk_gradient)(const Layout *g, const Table *table, const double *x, int clip, char *scratch,
                                  double *restrict out) {
    const ptrdiff_t stride = table->stride, d = g->dimensions;
    double *values = TAKE(double, g->slots), *slopes = TAKE(double, g->slots), *roots = TAKE(double, 3 * d), scale;
    double *sums = TAKE(double, (g->max_depth + 1) * stride), *partials = TAKE(double, d * stride);
    int32_t *sides = TAKE(int32_t, g->slots);
    NAME(tabulate_one)(g, x, clip, values, slopes, sides, &scale);
    memcpy(sums, table->rows, stride * sizeof(double));
    memset(partials, 0, d * stride * sizeof(double));
    if (stride == 1) NAME(walk_reverse)(g, table->rows, 1, values, slopes, sides, sums, partials);
    else if (stride == WIDTH) NAME(walk_reverse)(g, table->rows, WIDTH, values, slopes, sides, sums, partials);
    else NAME(walk_reverse)(g, table->rows, stride, values, slopes, sides, sums, partials);
    NAME(finish_gradient)(g, table->outputs, x, clip, sums, partials, stride, roots, out);
}
