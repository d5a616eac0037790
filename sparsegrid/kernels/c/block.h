/* Evaluate at a block of queries, which visit each subspace together. Part of the template in evaluate.h.
 *
 * So the tree is read once for the block, weights and points are found with vector instructions across the queries,
 * and the rows of a few subspaces stay in the first-level cache while all the queries use them. In a linked subspace
 * the queries that still have a point are kept in a list, which is narrowed without a branch.
 */

/* Narrow the parent's queries and points to those with a child. The two lists may be the same. Returns how many. */
INLINE int NAME(follow_links)(const int32_t *links, int split, const int32_t *sides, const int32_t *parent_queries,
                              const int32_t *parent_points, int count, int32_t *queries, int32_t *points) {
    ptrdiff_t kept = 0;
    for (int i = 0; i < count; i++) {
        const uint32_t q = parent_queries[i];
        const int32_t point = links[(uint32_t)((parent_points[i] << split) + sides[q])];
        queries[kept] = q, points[kept] = point;
        kept += (uint32_t)~point >> 31;
    }
    return kept;
}

INLINE void NAME(add_listed)(const double *rows, ptrdiff_t stride, const int32_t *queries, const int32_t *points,
                             int count, const double *prefix, const double *values, double *weights, double *sums) {
    for (int i = 0; i < count; i++) {
        const ptrdiff_t q = queries[i];
        NAME(add_row)(weights[q] = prefix[q] * values[q], rows + points[i] * stride, stride, sums + q * stride);
    }
}

INLINE void NAME(descend)(int split, const int32_t *parent_points, const int32_t *sides, const double *prefix,
                          const double *values, int lanes, uint32_t start, uint32_t stride, uint32_t *points,
                          double *weights) {
    for (int q = 0; q < lanes; q += WIDTH) {
        const INDICES p = (*(const INDICES *)(parent_points + q) << split) + *(const INDICES *)(sides + q);
        *(INDICES *)(points + q) = (start + p) * stride;
        *(VECTOR *)(weights + q) = *(const VECTOR *)(prefix + q) * *(const VECTOR *)(values + q);
    }
}

/* With one output, the vectors run across the queries. */
INLINE void NAME(add_across)(const double *rows, const uint32_t *points, const double *weights, int lanes,
                             double *sums) {
    for (int q = 0; q < lanes; q += WIDTH)
        *(VECTOR *)(sums + q) = FMA(*(const VECTOR *)(weights + q), GATHER(rows, (points + q)), *(VECTOR *)(sums + q));
}

FUNCTION void NAME(block)(const Layout *g, const Table *table, const double *x, int count, int clip, char *scratch,
                          double *restrict out) {
    const ptrdiff_t stride = table->stride, m = table->outputs, depths = g->max_depth + 1;
    const int lanes = (count + 7) & ~7;
    double *values = TAKE(double, g->slots * LANES), *weights = TAKE(double, depths * LANES);
    int32_t *sides = TAKE(int32_t, g->slots * LANES), *points = TAKE(int32_t, depths * LANES);
    int32_t *lists = TAKE(int32_t, depths * LANES), *queries[MAX_DEPTH], counts[MAX_DEPTH];
    double *term_weights = TAKE(double, MAX_TERMS * LANES), *scale = TAKE(double, LANES);
    uint32_t *term_offsets = TAKE(uint32_t, MAX_TERMS * LANES);
    double *full_sums = TAKE(double, lanes * stride), *linked_sums = TAKE(double, lanes * stride);

    NAME(tabulate_block)(g, x, count, clip, values, sides, scale);
    for (int q = count; q < lanes; q++)
        for (ptrdiff_t slot = 0; slot < g->slots; slot++) values[slot * LANES + q] = 0.0, sides[slot * LANES + q] = 0;
    for (int q = 0; q < lanes; q++) weights[q] = 1.0, points[q] = 0, lists[q] = q;
    if (stride == 1)
        for (int q = 0; q < lanes; q++) full_sums[q] = table->rows[0];
    else
        for (int q = 0; q < lanes; q++)
            for (ptrdiff_t c = 0; c < stride; c += WIDTH)
                *(VECTOR *)(full_sums + q * stride + c) = *(const VECTOR *)(table->rows + c);
    memset(linked_sums, 0, lanes * stride * sizeof(double));
    queries[0] = lists, counts[0] = count;

    int terms = 0;
    ptrdiff_t touched = 0; /* the numbers in the rows that those terms can reach */
    for (int s = 1; s < g->step_count;) {
        const Step step = g->steps[s];
        const double *value = values + (ptrdiff_t)step.slot * LANES, *rows = table->rows + step.start * stride;
        const int32_t *side = sides + (ptrdiff_t)step.slot * LANES, *parent = points + step.above * LANES;
        double *weight = weights + step.depth * LANES, *prefix = weight - LANES;
        int32_t *point = points + step.depth * LANES, *list = lists + step.depth * LANES;
        if (step.links >= 0) {
            const int kept = NAME(follow_links)(g->links + step.links, step.split, side, queries[step.above], parent,
                                                counts[step.above], list, point);
            queries[step.depth] = list, counts[step.depth] = kept;
            if (stride == 1) NAME(add_listed)(rows, 1, list, point, kept, prefix, value, weight, linked_sums);
            else if (stride == WIDTH) NAME(add_listed)(rows, WIDTH, list, point, kept, prefix, value, weight, linked_sums);
            else NAME(add_listed)(rows, stride, list, point, kept, prefix, value, weight, linked_sums);
            s = kept ? s + 1 : step.skip;
            continue;
        }
        queries[step.depth] = lists, counts[step.depth] = count;
        s++;
        if (stride == 1) {
            NAME(descend)(step.split, parent, side, prefix, value, lanes, 0, 1, (uint32_t *)point, weight);
            NAME(add_across)(rows, (uint32_t *)point, weight, lanes, full_sums);
            continue;
        }
        NAME(descend)(step.split, parent, side, prefix, value, lanes, step.start, stride, term_offsets + terms * LANES,
                      term_weights + terms * LANES);
        if (step.skip > s) NAME(descend)(step.split, parent, side, prefix, value, lanes, 0, 1, (uint32_t *)point, weight);
        touched += (g->steps[s].start - step.start) * stride;
        if (++terms == MAX_TERMS || (terms >= MIN_TERMS && touched >= CACHED)) {
            NAME(add_terms)(table, term_weights, term_offsets, terms, LANES, lanes, full_sums);
            terms = 0, touched = 0;
        }
    }
    if (terms) NAME(add_terms)(table, term_weights, term_offsets, terms, LANES, lanes, full_sums);
    if (stride == 1)
        for (int q = 0; q < count; q++) out[q] = (full_sums[q] + linked_sums[q]) * scale[q];
    else
        for (int q = 0; q < count; q++)
            for (ptrdiff_t c = 0; c < m; c++)
                out[q * m + c] = (full_sums[q * stride + c] + linked_sums[q * stride + c]) * scale[q];
}
