/* Evaluate one interpolant at a cloud of queries that agree in the grid's *shared* dimensions and differ in the others,
 * the *varying* ones. The quadrature nodes of one point are such a cloud.
 *
 * Start a cloud with sg_fused_begin, at any of its queries. Or expand about the centres of a block of clouds with
 * sg_fused_expand, and start each with sg_fused_resume. A query that differs from the centre in one coordinate, as the
 * nodes of a monomial rule do, then costs a few rows (expansion.h). Any other query walks the trie (trie.h).
 */
#ifndef SG_FUSED_H
#define SG_FUSED_H

#include "frame.h"
#include "trie.h"

/* Start a cloud at its first query. */
static inline void sg_fused_begin(const sg_trie *trie, sg_walker *walker, const double *x) {
    memcpy(walker->position, x, trie->dimensions * sizeof(double));
    sg_coordinates(trie, x, walker->first);
    walker->cloud++, walker->tabulated = 0, walker->block = NULL;
}

/* Expand about the first `count` of the block's `positions`. The trie must have an expansion. */
static inline void sg_fused_expand(const sg_trie *trie, sg_block *block, int count, int wanted) {
    for (int64_t at = 0; at < (int64_t)count * trie->dimensions; at += trie->dimensions)
        sg_coordinates(trie, block->positions + at, block->coordinates + at);
    sg_expand_coordinates(trie, block, count, wanted);
}

/* Start the cloud around one lane of a block that was expanded for SG_AXES or more. */
static inline void sg_fused_resume(const sg_trie *trie, sg_walker *walker, const sg_block *block, int lane) {
    memcpy(walker->position, block->positions + (int64_t)lane * trie->dimensions, trie->dimensions * sizeof(double));
    memcpy(walker->first, block->coordinates + (int64_t)lane * trie->dimensions, trie->dimensions * sizeof(double));
    walker->cloud++, walker->tabulated = 0, walker->block = block, walker->lane = lane, walker->queries = 0;
}

/* The interpolant at the cloud's centre, but with the coordinate `axis` at t. */
static inline void sg_along_axis(const sg_trie *trie, sg_walker *walker, int axis, double t, double *out) {
    const sg_block *block = walker->block;
    const int first = trie->expansion.first_factor[axis], factors = trie->expansion.first_factor[axis + 1] - first;
    double *values = walker->weights + walker->capacity;
    int count = 1;
    sg_factors(trie, axis, t, 1, values, NULL);
    walker->weights[0] = 1.0, walker->rows[0] = sg_row_of(block, block->totals, 0, walker->lane);
    for (int k = 0; k < factors; k++) {
        walker->weights[count] = values[k] - block->values[(int64_t)(first + k) * block->lanes + walker->lane];
        walker->rows[count] = sg_row_of(block, block->sums, first + k, walker->lane);
        count += walker->weights[count] != 0.0;
    }
    sg_combine(trie->width, count, walker->weights, walker->rows, out);
}

/* How many coordinates of x differ from `from`. If it is one, `axis` is that one. */
SG_DISPATCH static int64_t sg_differences(int d, const double *x, const double *from, int *axis) {
    int64_t count = 0, sum = 0;
    for (int64_t k = 0; k < d; k++) count += x[k] != from[k], sum += x[k] != from[k] ? k : 0;
    *axis = (int)sum;
    return count;
}

/* The interpolant at one query of the cloud. */
static inline void sg_fused_value(const sg_trie *trie, sg_walker *walker, const double *x, double *out) {
    const sg_block *block = walker->block;
    int axis = 0;
    double distance;
    const int64_t differences = block ? sg_differences(trie->dimensions, x, walker->position, &axis) : -1;
    if (!differences)
        return (void)memcpy(out, sg_row_of(block, block->totals, 0, walker->lane), trie->width * sizeof(double));
    if (!trie->frame.centre) {
        if (differences == 1 && trie->is_varying[axis]) return sg_along_axis(trie, walker, axis, x[axis], out);
        return sg_trie_value(trie, walker, x, out);
    }
    /* Finding the axis takes the whole matrix, and checking it takes one row. Each cloud has its queries in the same
     * order, so the last cloud's axis is tried first. */
    int32_t *hint = &walker->hints[walker->queries++ & (SG_HINTS - 1)];
    if (block && trie->is_varying[*hint] && sg_is_on_axis(trie, *hint, x, walker->position, &distance))
        return sg_along_axis(trie, walker, *hint, walker->first[*hint] + distance, out);
    memcpy(walker->coordinates, walker->first, trie->dimensions * sizeof(double));
    sg_turn(trie, x, walker->position, walker->coordinates);
    if (block && trie->varying_count) {
        double farthest = -1.0;
        for (int i = 0; i < trie->varying_count; i++) {
            const int k = trie->varying[i];
            const double moved = fabs(walker->coordinates[k] - walker->first[k]) / trie->span[k];
            if (moved > farthest) farthest = moved, *hint = k;
        }
        if (farthest >= 0.0 && sg_is_on_axis(trie, *hint, x, walker->position, &distance))
            return sg_along_axis(trie, walker, *hint, walker->first[*hint] + distance, out);
    }
    sg_trie_value(trie, walker, walker->coordinates, out);
}

/* The interpolant and its slopes in the grid's coordinates, at the cloud's centre. */
static inline void sg_centre_gradient(const sg_trie *trie, sg_walker *walker, const int32_t *slope_row, double *out,
                                      double *slopes) {
    const sg_block *block = walker->block;
    const int32_t *first = trie->expansion.first_factor;
    memcpy(out, sg_row_of(block, block->totals, 0, walker->lane), trie->width * sizeof(double));
    for (int dimension = 0; dimension < trie->dimensions; dimension++) {
        int count = 0;
        if (slope_row[dimension] < 0) continue;
        for (int64_t factor = first[dimension]; factor < first[dimension + 1]; factor++) {
            walker->weights[count] = block->slopes[factor * block->lanes + walker->lane];
            walker->rows[count] = sg_row_of(block, block->sums, factor, walker->lane);
            count += walker->weights[count] != 0.0;
        }
        sg_combine(trie->width, count, walker->weights, walker->rows, slopes + (int64_t)slope_row[dimension] * trie->width);
    }
}

/* The interpolant at any x, and its slope in each position whose slope_row is not -1. */
static inline void sg_fused_gradient(const sg_trie *trie, sg_walker *walker, const double *x, const int32_t *slope_row,
                                     double *out, double *slopes) {
    const int turned = trie->frame.centre != NULL;
    const int32_t *rows = turned ? walker->grid_slope_row : slope_row;
    double *to = turned ? walker->grid_slopes : slopes;
    if (walker->block && walker->block->wanted == SG_SLOPES &&
        !memcmp(x, walker->position, trie->dimensions * sizeof(double))) {
        sg_centre_gradient(trie, walker, rows, out, to);
    } else {
        sg_coordinates(trie, x, walker->coordinates);
        sg_trie_gradient(trie, walker, walker->coordinates, rows, out, to);
    }
    if (turned) sg_turn_slopes(trie, walker, slope_row, slopes);
}

#endif
