/* The matrix products of expansion.h, for one length of vector. It is included once for each, with SG_NAME, SG_TARGET,
 * SG_DOUBLES (in a vector) and SG_GROUP (lanes whose sums fit the registers together) defined.
 *
 * Each row of surpluses that is loaded serves a whole group of lanes. Every sum is added up in the same order whatever
 * its group, so no result depends on which positions share a block.
 */
typedef double SG_NAME(vector) __attribute__((vector_size(8 * SG_DOUBLES), aligned(8), may_alias));

#define SG_VECTOR SG_NAME(vector)
#define SG_EACH                                                                                                        \
    _Pragma("GCC unroll 8") for (int p = 0; p < group; p++) _Pragma("GCC unroll 3") for (int v = 0; v < vectors; v++)
#define SG_AT(table) (*(SG_VECTOR *)((table) + (int64_t)(lane + p) * stride + column + v * SG_DOUBLES))
#define SG_RUN(run)                                                                                                    \
    for (const sg_entry *entry = job->entries + job->bounds[run], *end = job->entries + job->bounds[run + 1];          \
         entry < end; entry++) {                                                                                       \
        const SG_VECTOR *row = (const SG_VECTOR *)(rows + entry->row * width);                                         \
        const double *weight = weights + entry->cofactor * lanes;                                                      \
        for (int line = 0; line < vectors * SG_DOUBLES; line += 8)                                                     \
            __builtin_prefetch(rows + entry[SG_AHEAD].row * width + line + 7);                                         \
        SG_EACH sums[p][v] += weight[p] * row[v];                                                                      \
    }

SG_INLINE void SG_NAME(tile)(const sg_product *job, const int group, const int vectors, int lane, int column) {
    const int64_t width = job->width, lanes = job->lanes, stride = job->stride;
    const double *rows = job->rows + column, *weights = job->weights + lane;
    SG_VECTOR sums[SG_GROUP][3];
    SG_EACH sums[p][v] = (SG_VECTOR){0.0};
    SG_RUN(0)
    if (job->own_sums) SG_EACH SG_AT(job->own_sums) = sums[p][v];
    if (!job->totals) return;
    SG_RUN(1)
    SG_EACH SG_AT(job->totals) += job->values[lane + p] * sums[p][v];
    if (!job->sums) return;
    SG_RUN(2)
    SG_EACH SG_AT(job->sums) = sums[p][v];
}

SG_INLINE void SG_NAME(tiles)(const sg_product *job, const int vectors, int column) {
    for (int lane = 0; lane < job->count; lane += SG_GROUP) {
        if (job->count - lane > SG_GROUP / 2) SG_NAME(tile)(job, SG_GROUP, vectors, lane, column);
        else if (job->count - lane > 1) SG_NAME(tile)(job, SG_GROUP / 2, vectors, lane, column);
        else SG_NAME(tile)(job, 1, vectors, lane, column);
    }
}

SG_TARGET static void SG_NAME(multiply)(const sg_product *job) {
    for (int column = 0, left = (job->width + SG_DOUBLES - 1) / SG_DOUBLES; left;) {
        const int vectors = left == 4 ? 2 : left < 3 ? left : 3;
        if (vectors == 3) SG_NAME(tiles)(job, 3, column);
        else if (vectors == 2) SG_NAME(tiles)(job, 2, column);
        else SG_NAME(tiles)(job, 1, column);
        column += vectors * SG_DOUBLES, left -= vectors;
    }
}

#undef SG_VECTOR
#undef SG_EACH
#undef SG_AT
#undef SG_RUN
#undef SG_NAME
#undef SG_TARGET
#undef SG_DOUBLES
#undef SG_GROUP
