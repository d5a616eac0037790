/* Expand an interpolant about a block of positions, so that moving along any one axis costs a few rows.
 *
 * A term is a row of surpluses times *factors*: one-dimensional basis functions, at most one for each dimension. For a
 * factor b, let S_b be the sum of the terms that have b, with b left out, at the position u. Then
 *
 *     f(u with t in dimension j) = f(u) + sum over the factors b of dimension j of (b(t) - b(u_j)) S_b,
 *
 * and the slope in dimension j is the sum of b'(u_j) S_b. For a block of positions each S_b is a matrix product, of
 * weights (positions, terms) by surpluses (terms, outputs), so the table is read once for the whole block.
 *
 * A term lists its varying factors first. The entries of a factor come in three runs: terms that it leads and whose
 * other factors are all shared, the other terms that it leads, and the rest. The first run is one of the trie's kept
 * sums. The first two, times the factor and added over all factors, are f(u).
 */
#ifndef SG_EXPANSION_H
#define SG_EXPANSION_H

#include "layout.h"

#define SG_AHEAD 16 /* rows are fetched this many entries early, so each list of entries has as many to spare */

/* One factor's sums for `count` lanes. The first run goes to `own_sums`, if that is not NULL. Without `totals` it stops
 * there, and without `sums` after the second. Rows are read, and lanes are written, up to the next multiple of 8. */
typedef struct {
    int count, lanes, width, stride;
    const sg_entry *entries;
    const int32_t *bounds;
    const double *rows, *weights, *values;
    double *own_sums, *totals, *sums;
} sg_product;

#define SG_NAME(name) sg_narrow_##name
#define SG_TARGET SG_DISPATCH
#define SG_DOUBLES 4
#define SG_GROUP 4
#include "products.h"

#ifdef __x86_64__
#define SG_NAME(name) sg_wide_##name
#define SG_TARGET __attribute__((target("avx512f,avx512vl,fma")))
#define SG_DOUBLES 8
#define SG_GROUP 8
#include "products.h"
#else
#define sg_wide_multiply sg_narrow_multiply
#endif

static inline void sg_multiply(const sg_product *job) {
    if (sg_vector_width() == 8) sg_wide_multiply(job);
    else sg_narrow_multiply(job);
}

/* The factors of one dimension at x, `step` doubles apart, and their slopes unless `slopes` is NULL. */
SG_INLINE void sg_factors(const sg_trie *trie, int dimension, double x, int64_t step, double *values, double *slopes) {
    const int count = trie->expansion.first_factor[dimension + 1] - trie->expansion.first_factor[dimension];
    const double span = trie->span[dimension], u = (x - trie->lower[dimension]) / span;
    double value, slope;
    if (trie->basis >= SG_CHEBYSHEV) {
        sg_polynomials polynomials = sg_polynomials_start(trie->basis, trie->recurrence, u);
        for (int k = 0; k < count; k++) {
            sg_polynomials_next(trie->basis, &polynomials, &values[k * step], &slope);
            if (slopes) slopes[k * step] = slope / span;
        }
        return;
    }
    for (int k = 0; k < count; k++) {
        values[k * step] = 0.0;
        if (slopes) slopes[k * step] = 0.0;
    }
    for (int level = 2, first = 0; first < count; first += 1 << sg_cell_bits(trie->basis, level++)) {
        int32_t cell;
        sg_basis(trie->basis, trie->degree, level, u, &cell, &value, &slope);
        values[(first + cell) * step] = value;
        if (slopes) slopes[(first + cell) * step] = slope / span;
    }
}

/* Fill the weights. Gives whether some cofactor is 0 in every lane. */
SG_DISPATCH static int sg_weigh(const sg_expansion *expansion, sg_block *block, int count) {
    const int64_t lanes = block->lanes;
    int some_dead = 0;
    for (int lane = 0; lane < count; lane++) block->weights[lane] = 1.0;
    block->live[0] = 1;
    for (int c = 1; c < expansion->cofactor_count; c++) {
        const double *restrict earlier = block->weights + expansion->cofactors[c].earlier * lanes;
        const double *restrict values = block->values + expansion->cofactors[c].factor * lanes;
        double *restrict weights = block->weights + c * lanes;
        int64_t live = 0;
        for (int lane = 0; lane < count; lane++) live |= (weights[lane] = earlier[lane] * values[lane]) != 0.0;
        block->live[c] = live, some_dead |= !live;
    }
    return some_dead;
}

/* Whether the third run of the factor at `place` in the order is needed. */
SG_INLINE int sg_wants_sums(const sg_expansion *expansion, int wanted, int place) {
    return wanted == SG_SLOPES || (wanted == SG_AXES && place >= expansion->shared_factors);
}

static inline void sg_keep_live_entries(const sg_expansion *expansion, sg_block *block) {
    const uint8_t *restrict live = block->live;
    sg_entry *restrict kept = block->entries;
    int64_t count = 0;
    for (int run = 0; run < 3 * expansion->factors; run++) {
        const sg_entry *entry = expansion->entries + expansion->bounds[run];
        const sg_entry *end = expansion->entries + expansion->bounds[run + 1];
        if (run % 3 < 2 || sg_wants_sums(expansion, block->wanted, run / 3))
            for (; entry < end; entry++) kept[count] = *entry, count += live[entry->cofactor];
        block->bounds[run + 1] = count;
    }
}

/* Expand about the coordinates in the first `count` lanes. */
static inline void sg_expand_coordinates(const sg_trie *trie, sg_block *block, int count, int wanted) {
    const sg_expansion *expansion = &trie->expansion;
    const int64_t lanes = block->lanes, rows = lanes * block->stride;
    block->wanted = wanted;
    for (int lane = 0; lane < count; lane++) {
        for (int dimension = 0; dimension < trie->dimensions; dimension++) {
            const int64_t at = expansion->first_factor[dimension] * lanes + lane;
            sg_factors(trie, dimension, block->coordinates[(int64_t)lane * trie->dimensions + dimension], lanes,
                       block->values + at, wanted == SG_SLOPES ? block->slopes + at : NULL);
        }
    }
    memset(block->totals, 0, rows * sizeof(double));
    for (int lane = 0; lane < count; lane++)
        memcpy(block->totals + lane * block->stride, trie->surpluses + (int64_t)expansion->constant_row * trie->width,
               trie->width * sizeof(double));
    const int sparse = sg_weigh(expansion, block, count);
    if (sparse) sg_keep_live_entries(expansion, block);
    sg_product job = {count, lanes, trie->width, block->stride, sparse ? block->entries : expansion->entries};
    job.rows = trie->surpluses, job.weights = block->weights, job.totals = block->totals;
    for (int place = 0; place <= expansion->factors; place++) {
        if (place == expansion->shared_factors) memcpy(block->shared_totals, block->totals, rows * sizeof(double));
        if (place == expansion->factors) break;
        const int64_t factor = expansion->order[place];
        job.bounds = (sparse ? block->bounds : expansion->bounds) + 3 * place;
        job.values = block->values + factor * lanes;
        job.own_sums = wanted && place >= expansion->shared_factors ? block->own_sums + factor * rows : NULL;
        job.sums = sg_wants_sums(expansion, wanted, place) ? block->sums + factor * rows : NULL;
        sg_multiply(&job);
    }
}

/* A lane's row in one of the block's tables of (factors, lanes) rows. */
SG_INLINE const double *sg_row_of(const sg_block *block, const double *table, int64_t factor, int lane) {
    return table + (factor * block->lanes + lane) * block->stride;
}

#endif
