/* Evaluate at one query. Part of the template in evaluate.h. */

INLINE void NAME(walk_tree)(const Layout *g, const Table *table, int scalar, const double *values, const int32_t *sides,
                            double *full_sum, double *linked_sum) {
    const Step *const steps = g->steps, *const end = steps + g->step_count;
    const double *const rows = table->rows;
    const uint32_t stride = table->stride;
    double weight[MAX_DEPTH], full_weights[WALK_TERMS], linked_weights[WALK_TERMS], full = rows[0], linked = 0.0;
    uint32_t full_offsets[WALK_TERMS], linked_offsets[WALK_TERMS];
    int32_t point[MAX_DEPTH];
    int full_terms = 0, linked_terms = 0;
    weight[0] = 1.0, point[0] = 0;
    for (const Step *step = steps + 1; step < end;) {
        int32_t p = (point[step->above] << step->split) + sides[step->slot];
        if (step->links >= 0 && (p = g->links[step->links + p]) < 0) {
            step = steps + step->skip;
            continue;
        }
        const double w = weight[step->depth] = weight[step->depth - 1] * values[step->slot];
        point[step->depth] = p;
        if (scalar) {
            if (step->links < 0) full = FMA1(w, rows[step->start + p], full);
            else linked = FMA1(w, rows[step->start + p], linked);
        } else if (step->links < 0) {
            full_weights[full_terms] = w, full_offsets[full_terms] = (step->start + p) * stride;
            if (++full_terms == WALK_TERMS)
                NAME(add_terms)(table, full_weights, full_offsets, WALK_TERMS, 1, 1, full_sum), full_terms = 0;
        } else {
            linked_weights[linked_terms] = w, linked_offsets[linked_terms] = (step->start + p) * stride;
            if (++linked_terms == WALK_TERMS)
                NAME(add_terms)(table, linked_weights, linked_offsets, WALK_TERMS, 1, 1, linked_sum), linked_terms = 0;
        }
        step++;
    }
    if (scalar) *full_sum = full, *linked_sum = linked;
    if (full_terms) NAME(add_terms)(table, full_weights, full_offsets, full_terms, 1, 1, full_sum);
    if (linked_terms) NAME(add_terms)(table, linked_weights, linked_offsets, linked_terms, 1, 1, linked_sum);
}

FUNCTION void NAME(walk)(const Layout *g, const Table *table, const double *x, int clip, char *scratch,
                         double *restrict out) {
    double *values = TAKE(double, g->slots), *slopes = TAKE(double, g->slots), scale;
    double *full_sum = TAKE(double, table->stride), *linked_sum = TAKE(double, table->stride);
    int32_t *sides = TAKE(int32_t, g->slots);
    NAME(tabulate_one)(g, x, clip, values, slopes, sides, &scale);
    if (table->stride == 1) NAME(walk_tree)(g, table, 1, values, sides, full_sum, linked_sum);
    else {
        memcpy(full_sum, table->rows, table->stride * sizeof(double));
        memset(linked_sum, 0, table->stride * sizeof(double));
        NAME(walk_tree)(g, table, 0, values, sides, full_sum, linked_sum);
    }
    for (ptrdiff_t c = 0; c < table->outputs; c++) out[c] = (full_sum[c] + linked_sum[c]) * scale;
}
