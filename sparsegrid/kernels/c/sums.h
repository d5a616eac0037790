/* sums[q] += weights[t][q] * rows[offsets[t][q]] over terms t, with the sums held in registers.
 * Part of the template in evaluate.h. */

/* `together` queries and `vectors` vectors of outputs, both constants. Several queries hide the latency of one. */
INLINE void NAME(add_tile)(int together, int vectors, const double *rows, ptrdiff_t stride, const double *weights,
                           const uint32_t *offsets, int terms, ptrdiff_t lanes, int count, double *sums) {
    for (int first = 0; first < count; first += together, sums += together * stride) {
        VECTOR sum[13];
        UNROLL for (int i = 0; i < together * vectors; i++)
            sum[i] = ((VECTOR *)(sums + i / vectors * stride))[i % vectors];
        for (ptrdiff_t t = first; t < terms * lanes; t += lanes) {
            UNROLL for (int q = 0; q < together; q++) {
                const VECTOR weight = SPLAT(weights[t + q]), *row = (const VECTOR *)(rows + offsets[t + q]);
                __asm__("" : "+r"(row)); /* one address register: indexed operands cost more */
                UNROLL for (int v = 0; v < vectors; v++) sum[q * vectors + v] = FMA(weight, row[v], sum[q * vectors + v]);
            }
        }
        UNROLL for (int i = 0; i < together * vectors; i++)
            ((VECTOR *)(sums + i / vectors * stride))[i % vectors] = sum[i];
    }
}

/* For one query (lanes = 1), or a multiple of four. */
FUNCTION void NAME(add_terms)(const Table *table, const double *weights, const uint32_t *offsets, int terms,
                              ptrdiff_t lanes, int count, double *sums) {
    ptrdiff_t left = table->stride / WIDTH;
    for (ptrdiff_t tiles = (left + 12) / 13, column = 0; tiles; tiles--) {
        const int vectors = left / tiles;
#define TILE(together, vectors) \
    NAME(add_tile)(together, vectors, table->rows + column, table->stride, weights, offsets, terms, lanes, count, \
                   sums + column)
#define NARROW(together, vectors) case vectors: count == 1 ? TILE(1, vectors) : TILE(together, vectors); break
#define WIDE(vectors) case vectors: TILE(1, vectors); break
        switch (vectors) {
            NARROW(4, 1); NARROW(4, 2); NARROW(4, 3); NARROW(2, 4); NARROW(2, 5); NARROW(2, 6);
            WIDE(7); WIDE(8); WIDE(9); WIDE(10); WIDE(11); WIDE(12); WIDE(13);
        }
#undef TILE
#undef NARROW
#undef WIDE
        left -= vectors, column += vectors * WIDTH;
    }
}

/* sum += weight * row, in memory. A stride of 1 is one number, and any other is whole vectors. */
INLINE void NAME(add_row)(double weight, const double *row, ptrdiff_t stride, double *sum) {
    if (stride == 1) *sum = FMA1(weight, *row, *sum);
    else
        for (ptrdiff_t c = 0; c < stride; c += WIDTH)
            *(VECTOR *)(sum + c) = FMA(SPLAT(weight), *(const VECTOR *)(row + c), *(VECTOR *)(sum + c));
}
