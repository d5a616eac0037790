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
 * other factors are all shared, the other terms that it leads, and the rest. The first two, times the factor and added
 * over all factors, are f(u). A move in several varying dimensions leaves the first run's sum as it is, so only the
 * second is summed again: for a block of such moves, in another matrix product.
 */
#ifndef SG_EXPANSION_H
#define SG_EXPANSION_H

#include "combine.h"

#define SG_AHEAD 16 /* rows are fetched this many entries early, so each list of entries has as many to spare */

/* One factor's sums for `count` lanes. The first run goes to `own_sums`, if that is not NULL. Without `totals` it stops
 * there, and without `sums` after the second. Rows are read, and lanes are written, up to the next multiple of 8. */
typedef struct {
    int count, lanes, width, stride;
    const sg_entry *entries;
    int32_t bounds[4];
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

SG_INLINE int sg_any(const double *values, int count) {
    int64_t some = 0;
    for (int lane = 0; lane < count; lane++) some |= values[lane] != 0.0;
    return some;
}

/* Point the job at the runs from `first` to `last` of the factor at `place` in the order; the others are empty. If
 * `sparse`, it gets a copy of them without the entries whose cofactor is dead. */
static inline void sg_choose_entries(const sg_expansion *expansion, sg_block *block, int place, int first, int last,
                                     int sparse, sg_product *job) {
    const int32_t *bounds = expansion->bounds + 3 * place;
    const uint8_t *restrict live = block->live;
    sg_entry *restrict kept = block->entries;
    job->entries = sparse ? kept : expansion->entries;
    int32_t count = job->bounds[0] = sparse ? 0 : bounds[first];
    for (int run = 0; run < 3; job->bounds[++run] = count) {
        if (run < first || run > last) continue;
        if (!sparse) count = bounds[run + 1];
        for (const sg_entry *entry = expansion->entries + bounds[run]; sparse && entry < expansion->entries + bounds[run + 1]; entry++)
            kept[count] = *entry, count += live[entry->cofactor];
    }
}

/* Tabulate the factors at the coordinates in the first `count` lanes. Gives a job with all but its factor filled in. */
static inline sg_product sg_start_block(const sg_trie *trie, sg_block *block, int count, int wanted) {
    const int64_t lanes = block->lanes = count > 1 ? (count + 7) / 8 * 8 : 1;
    block->wanted = wanted;
    for (int lane = 0; lane < count; lane++) {
        for (int dimension = 0; dimension < trie->dimensions; dimension++) {
            const int64_t at = trie->expansion.first_factor[dimension] * lanes + lane;
            sg_factors(trie, dimension, block->coordinates[(int64_t)lane * trie->dimensions + dimension], lanes,
                       block->values + at, wanted == SG_SLOPES ? block->slopes + at : NULL);
        }
    }
    memset(block->totals, 0, lanes * block->stride * sizeof(double));
    return (sg_product){count, lanes, trie->width, block->stride, .rows = trie->surpluses, .weights = block->weights,
                        .totals = block->totals};
}

/* Expand about the coordinates in the first `count` lanes. */
static inline void sg_expand_coordinates(const sg_trie *trie, sg_block *block, int count, int wanted) {
    const sg_expansion *expansion = &trie->expansion;
    sg_product job = sg_start_block(trie, block, count, wanted);
    const int64_t lanes = block->lanes, rows = lanes * block->stride;
    for (int lane = 0; lane < count; lane++)
        memcpy(block->totals + lane * block->stride, trie->surpluses + (int64_t)expansion->constant_row * trie->width,
               trie->width * sizeof(double));
    const int sparse = sg_weigh(expansion, block, count);
    for (int place = 0; place <= expansion->factors; place++) {
        if (place == expansion->shared_factors) memcpy(block->shared_totals, block->totals, rows * sizeof(double));
        if (place == expansion->factors) break;
        const int64_t factor = expansion->order[place];
        const int moves = wanted && place >= expansion->shared_factors;
        const int whole = moves || (wanted == SG_SLOPES && sg_any(block->slopes + factor * lanes, count));
        job.values = block->values + factor * lanes;
        if (!whole && !sg_any(job.values, count)) continue;
        job.own_sums = moves ? block->own_sums + factor * rows : NULL;
        job.sums = whole ? block->sums + factor * rows : NULL;
        sg_choose_entries(expansion, block, place, 0, whole ? 2 : 1, sparse, &job);
        sg_multiply(&job);
    }
}

/* A lane's row in one of the block's tables of (factors, lanes) rows. */
SG_INLINE const double *sg_row_of(const sg_block *block, const double *table, int64_t factor, int lane) {
    return table + (factor * block->lanes + lane) * block->stride;
}

/* Fill the totals of the first `count` lanes of `moved`. Lane i differs from lane `origins[i]` of `block` in varying
 * dimensions alone. */
static inline void sg_expand_moves(const sg_trie *trie, sg_walker *walker, const sg_block *block, const int *origins,
                                   sg_block *moved, int count) {
    const sg_expansion *expansion = &trie->expansion;
    sg_product job = sg_start_block(trie, moved, count, SG_VALUES);
    for (int lane = 0; lane < count; lane++) {
        int terms = 1;
        walker->weights[0] = 1.0, walker->rows[0] = sg_row_of(block, block->shared_totals, 0, origins[lane]);
        for (int place = expansion->shared_factors; place < expansion->factors; place++) {
            walker->weights[terms] = moved->values[(int64_t)expansion->order[place] * moved->lanes + lane];
            walker->rows[terms] = sg_row_of(block, block->own_sums, expansion->order[place], origins[lane]);
            terms += walker->weights[terms] != 0.0;
        }
        sg_combine(trie->width, terms, walker->weights, walker->rows, moved->totals + lane * moved->stride);
    }
    const int sparse = sg_weigh(expansion, moved, count);
    for (int place = expansion->shared_factors; place < expansion->factors; place++) {
        job.values = moved->values + (int64_t)expansion->order[place] * moved->lanes;
        if (expansion->bounds[3 * place + 1] == expansion->bounds[3 * place + 2] || !sg_any(job.values, count)) continue;
        sg_choose_entries(expansion, moved, place, 1, 1, sparse, &job);
        sg_multiply(&job);
    }
}

#endif
