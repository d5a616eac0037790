/* Walk a trie of the grid's points at one query, in the grid's coordinates.
 *
 * The points form a trie. A point's path lists its varying dimensions first, then its shared ones, with one edge for
 * each level above the first. Its weight is its trie parent's times one ratio of 1-D basis values, and a subtree with
 * weight zero is skipped. Below each trie node that is reached through varying dimensions alone hangs a subtree in the
 * shared dimensions. Its sum is the same for the whole cloud, so it is computed when first needed, and kept.
 *
 * In a polynomial basis a slot is a (dimension, degree), a path has one edge for each dimension, and there is one side.
 */
#ifndef SG_TRIE_H
#define SG_TRIE_H

#include "combine.h"

/* Stands in for a basis value of zero whose slope is wanted: small enough to vanish from every sum. */
#define SG_TINY 1e-100

SG_INLINE void
sg_tabulate(const sg_trie *trie, sg_walker *walker, int dimension, double x, int with_slope) {
    const double span = trie->span[dimension], u = (x - trie->lower[dimension]) / span;
    const int first = trie->first_slot[dimension], levels = trie->first_slot[dimension + 1] - first + 1;
    double before = 1.0, growth_before = 0.0;
    walker->at[dimension] = x;
    if (trie->basis >= SG_CHEBYSHEV) {
        sg_polynomials polynomials = sg_polynomials_start(trie->basis, trie->recurrence, u);
        for (int slot = first; slot < first + levels - 1; slot++) {
            double value, slope;
            sg_polynomials_next(trie->basis, &polynomials, &value, &slope);
            walker->ratio[slot] = with_slope && value == 0.0 ? SG_TINY : value;
            if (with_slope) walker->growth[slot] = slope / (walker->ratio[slot] * span);
        }
        return;
    }
    for (int level = 1; level <= levels; level++) {
        int32_t cell;
        double value, slope, growth = 0.0;
        sg_basis(trie->basis, trie->degree, level, u, &cell, &value, &slope);
        if (with_slope) {
            if (value == 0.0) value = SG_TINY;
            growth = slope / (value * span);
        }
        if (level == 1) {
            walker->root[dimension] = value;
            walker->root_growth[dimension] = growth;
        } else {
            walker->ratio[first + level - 2] = before == 0.0 ? 0.0 : value / before;
            walker->growth[first + level - 2] = growth - growth_before;
            walker->side[first + level - 2] = cell & 1;
        }
        before = value;
        growth_before = growth;
    }
}

static inline double sg_root_weight(const sg_trie *trie, const sg_walker *walker) {
    double weight = 1.0;
    if (trie->basis == SG_INTERIOR)
        for (int dimension = 0; dimension < trie->dimensions; dimension++) weight *= walker->root[dimension];
    return weight;
}

/* Breadth first and without branches: an absent or weightless child is written, then overwritten. */
SG_INLINE int64_t
sg_descend(const sg_trie *trie, const sg_walker *walker, int32_t start, double weight, int shared,
           int32_t *restrict queue, double *restrict weights, const double **restrict rows) {
    const double *restrict ratio = walker->ratio;
    const int32_t *restrict side = walker->side;
    int64_t count = 1;
    queue[0] = start;
    weights[0] = weight;
    for (int64_t head = 0; head < count; head++) {
        const sg_branch branch = trie->branches[queue[head]];
        const double above = weights[head];
        const sg_edge *edge = trie->edges + (shared ? branch.middle : branch.begin);
        const sg_edge *last = trie->edges + (shared ? branch.end : branch.middle);
        rows[head] = trie->surpluses + (int64_t)branch.row * trie->width;
        for (; edge < last; edge++) {
            const int32_t child = edge->child[side[edge->slot]];
            queue[count] = child;
            weights[count] = above * ratio[edge->slot];
            count += (child >= 0) & (ratio[edge->slot] != 0.0);
        }
    }
    return count;
}

/* The interpolant at one query of the cloud. Only the varying coordinates of x are read. */
static inline void sg_trie_value(const sg_trie *trie, sg_walker *walker, const double *x, double *out) {
    for (int dimension = 0; !walker->tabulated && dimension < trie->dimensions; dimension++)
        sg_tabulate(trie, walker, dimension, trie->is_varying[dimension] ? x[dimension] : walker->first[dimension], 0);
    walker->tabulated = 1;
    for (int i = 0; i < trie->varying_count; i++) {
        const int dimension = trie->varying[i];
        if (x[dimension] != walker->at[dimension]) sg_tabulate(trie, walker, dimension, x[dimension], 0);
    }
    const int64_t count =
        sg_descend(trie, walker, 0, sg_root_weight(trie, walker), 0, walker->queue, walker->weights, walker->rows);
    for (int64_t i = 0; i < count; i++) {
        const int32_t branch = walker->queue[i], kept = trie->kept[branch];
        if (kept < 0) continue;
        double *sum = walker->sums + (int64_t)kept * trie->width;
        if (walker->kept_in_cloud[kept] != walker->cloud) {
            double *weights = walker->weights + walker->capacity;
            const double **rows = walker->rows + walker->capacity;
            const int64_t terms = sg_descend(trie, walker, branch, 1.0, 1, walker->queue + walker->capacity, weights, rows);
            sg_combine(trie->width, terms, weights, rows, sum);
            walker->kept_in_cloud[kept] = walker->cloud;
        }
        walker->rows[i] = sum;
    }
    sg_combine(trie->width, count, walker->weights, walker->rows, out);
}

SG_INLINE void sg_add_scaled(int width, double scale, const double *row, double *to) {
    for (int k = 0; k < width; k += 4) *(sg_four *)(to + k) += scale * *(const sg_four *)(row + k);
}

/* The subtree's sum goes to `sum`, and the rows after it are the stack. An edge scales its whole subtree by its
 * ratio, so it adds that subtree's sum, times its growth, to the slope in its dimension. */
SG_DISPATCH static void sg_subtree(const sg_trie *trie, const sg_walker *walker, int32_t index, double weight,
                                   const int32_t *slope_row, double *sum, double *slopes) {
    const int width = trie->width;
    const sg_branch branch = trie->branches[index];
    const double *own = trie->surpluses + (int64_t)branch.row * width;
    for (int k = 0; k < width; k += 4) *(sg_four *)(sum + k) = weight * *(const sg_four *)(own + k);
    for (const sg_edge *edge = trie->edges + branch.begin; edge < trie->edges + branch.end; edge++) {
        const int32_t child = edge->child[walker->side[edge->slot]];
        double scale = weight * walker->ratio[edge->slot];
        if (child < 0 || fabs(scale) < SG_TINY * 1e-50) continue;
        const sg_branch below = trie->branches[child];
        const double *row = trie->surpluses + (int64_t)below.row * width;
        if (below.begin < below.end) {
            sg_subtree(trie, walker, child, scale, slope_row, sum + width, slopes);
            row = sum + width;
            scale = 1.0;
        }
        sg_add_scaled(width, scale, row, sum);
        const int32_t wanted = slope_row[trie->slot_dimension[edge->slot]];
        if (wanted >= 0) sg_add_scaled(width, scale * walker->growth[edge->slot], row, slopes + (int64_t)wanted * width);
    }
}

/* The interpolant at any x, and its slope in each dimension whose slope_row is not -1. */
static inline void sg_trie_gradient(const sg_trie *trie, sg_walker *walker, const double *x, const int32_t *slope_row,
                                    double *out, double *slopes) {
    walker->tabulated = 0;
    const int width = trie->width;
    for (int dimension = 0; dimension < trie->dimensions; dimension++) {
        sg_tabulate(trie, walker, dimension, x[dimension], slope_row[dimension] >= 0);
        if (slope_row[dimension] >= 0) memset(slopes + (int64_t)slope_row[dimension] * width, 0, width * sizeof(double));
    }
    sg_subtree(trie, walker, 0, sg_root_weight(trie, walker), slope_row, walker->stack, slopes);
    memcpy(out, walker->stack, width * sizeof(double));
    if (trie->basis == SG_INTERIOR)
        for (int dimension = 0; dimension < trie->dimensions; dimension++)
            if (slope_row[dimension] >= 0)
                sg_add_scaled(width, walker->root_growth[dimension], out, slopes + (int64_t)slope_row[dimension] * width);
}

#endif
