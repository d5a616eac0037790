/* Evaluate one interpolant at a cloud of queries that agree in the grid's *shared* dimensions and differ in the others,
 * the *varying* ones. The quadrature nodes of one point are such a cloud.
 *
 * There are two ways. sg_fused_begin starts a cloud, and sg_fused_value then walks the trie for each query (trie.h).
 * Or, if the grid has an expansion, sg_fused_expand expands about the centres of a block of clouds (expansion.h). A query
 * that differs from its centre in one coordinate, as the nodes of a monomial rule do, then costs a few rows, by
 * sg_fused_near. The others are gathered in a second block, for sg_expand_moves.
 */
#ifndef SG_FUSED_H
#define SG_FUSED_H

#include "frame.h"
#include "trie.h"

/* Start a cloud at any of its queries. */
static inline void sg_fused_begin(const sg_trie *trie, sg_walker *walker, const double *x) {
    memcpy(walker->position, x, trie->dimensions * sizeof(double));
    sg_coordinates(trie, 1, x, walker->first);
    walker->cloud++, walker->tabulated = 0;
}

/* The interpolant at one query of the cloud. */
static inline void sg_fused_value(const sg_trie *trie, sg_walker *walker, const double *x, double *out) {
    if (!trie->frame.centre) return sg_trie_value(trie, walker, x, out);
    memcpy(walker->coordinates, walker->first, trie->dimensions * sizeof(double));
    sg_turn(trie, x, walker->position, walker->coordinates);
    sg_trie_value(trie, walker, walker->coordinates, out);
}

/* The interpolant at any x, and its slope in each position whose slope_row is not -1. */
static inline void sg_fused_gradient(const sg_trie *trie, sg_walker *walker, const double *x, const int32_t *slope_row,
                                     double *out, double *slopes) {
    if (!trie->frame.centre) return sg_trie_gradient(trie, walker, x, slope_row, out, slopes);
    sg_coordinates(trie, 1, x, walker->coordinates);
    sg_trie_gradient(trie, walker, walker->coordinates, walker->grid_slope_row, out, walker->grid_slopes);
    sg_turn_slopes(trie, walker, slope_row, slopes);
}

/* Expand about the first `count` of the block's `positions`. The trie must have an expansion. */
static inline void sg_fused_expand(const sg_trie *trie, sg_block *block, int count, int wanted) {
    sg_coordinates(trie, count, block->positions, block->coordinates);
    sg_expand_coordinates(trie, block, count, wanted);
}

/* The interpolant at a lane's centre, but with the coordinate `axis` at t. */
static inline void sg_along_axis(const sg_trie *trie, sg_walker *walker, const sg_block *block, int lane, int axis,
                                 double t, double *out) {
    const int first = trie->expansion.first_factor[axis], factors = trie->expansion.first_factor[axis + 1] - first;
    double *values = walker->weights + walker->capacity;
    int count = 1;
    sg_factors(trie, axis, t, 1, values, NULL);
    walker->weights[0] = 1.0, walker->rows[0] = sg_row_of(block, block->totals, 0, lane);
    for (int k = 0; k < factors; k++) {
        walker->weights[count] = values[k] - block->values[(int64_t)(first + k) * block->lanes + lane];
        walker->rows[count] = sg_row_of(block, block->sums, first + k, lane);
        count += walker->weights[count] != 0.0;
    }
    sg_combine(trie->width, count, walker->weights, walker->rows, out);
}

/* How many coordinates of x differ from `from`, by more than any `tolerance`. If it is one, `axis` is that one. */
SG_DISPATCH static int64_t sg_differences(int d, const double *x, const double *from, const double *tolerance, int *axis) {
    int64_t count = 0, sum = 0;
    if (tolerance)
        for (int64_t k = 0; k < d; k++) count += !(fabs(x[k] - from[k]) <= tolerance[k]);
    else
        for (int64_t k = 0; k < d; k++) count += x[k] != from[k], sum += x[k] != from[k] ? k : 0;
    *axis = (int)sum;
    return count;
}

/* If x lies on an axis through the centre of a lane that was expanded for SG_AXES, write the interpolant there and
 * give 1. Else write the grid's `coordinates` of x. `node` names the query within its cloud. */
static inline int sg_fused_near(const sg_trie *trie, sg_walker *walker, const sg_block *block, int lane, int node,
                                const double *x, double *out, double *coordinates) {
    const int64_t d = trie->dimensions;
    const double *centre = block->positions + lane * d, *first = block->coordinates + lane * d;
    int axis;
    double distance;
    const int64_t differences = sg_differences(d, x, centre, trie->frame.tolerance, &axis);
    if (!differences) return memcpy(out, sg_row_of(block, block->totals, 0, lane), trie->width * sizeof(double)), 1;
    if (!trie->frame.centre) {
        if (differences > 1 || !trie->is_varying[axis]) return memcpy(coordinates, x, d * sizeof(double)), 0;
        return sg_along_axis(trie, walker, block, lane, axis, x[axis], out), 1;
    }
    /* Finding the axis takes the whole matrix, and checking it takes one row. So the node's last axis is tried first. */
    int32_t *hint = &walker->hints[node & (SG_HINTS - 1)];
    if (!trie->is_varying[*hint] || !sg_is_on_axis(trie, *hint, x, centre, &distance)) {
        double farthest = -1.0;
        memcpy(coordinates, first, d * sizeof(double));
        sg_turn(trie, x, centre, coordinates);
        for (int i = 0; i < trie->varying_count; i++) {
            const int k = trie->varying[i];
            const double moved = fabs(coordinates[k] - first[k]) / trie->span[k];
            if (moved > farthest) farthest = moved, *hint = k;
        }
        if (farthest < 0.0 || !sg_is_on_axis(trie, *hint, x, centre, &distance)) return 0;
    }
    return sg_along_axis(trie, walker, block, lane, *hint, first[*hint] + distance, out), 1;
}

/* As sg_fused_gradient, at the centre of a lane that was expanded for SG_SLOPES. */
static inline void sg_centre_gradient(const sg_trie *trie, sg_walker *walker, const sg_block *block, int lane,
                                      const int32_t *slope_row, double *out, double *slopes) {
    const int32_t *first = trie->expansion.first_factor, *rows = trie->frame.centre ? walker->grid_slope_row : slope_row;
    double *to = trie->frame.centre ? walker->grid_slopes : slopes;
    memcpy(out, sg_row_of(block, block->totals, 0, lane), trie->width * sizeof(double));
    for (int dimension = 0; dimension < trie->dimensions; dimension++) {
        int count = 0;
        if (rows[dimension] < 0) continue;
        for (int64_t factor = first[dimension]; factor < first[dimension + 1]; factor++) {
            walker->weights[count] = block->slopes[factor * block->lanes + lane];
            walker->rows[count] = sg_row_of(block, block->sums, factor, lane);
            count += walker->weights[count] != 0.0;
        }
        sg_combine(trie->width, count, walker->weights, walker->rows, to + (int64_t)rows[dimension] * trie->width);
    }
    if (trie->frame.centre) sg_turn_slopes(trie, walker, slope_row, slopes);
}

#endif
