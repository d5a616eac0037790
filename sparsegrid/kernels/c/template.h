/* One copy of the evaluation kernels. evaluate.h defines WIDTH, TARGET, FMA, FMA1, SPLAT and GATHER for it. */

typedef double VECTOR __attribute__((vector_size(8 * WIDTH), may_alias));
typedef uint32_t INDICES __attribute__((vector_size(4 * WIDTH), may_alias));

#include "tables.h"

#include "sums.h"

#include "block.h"
#include "gradient.h"
#include "walk.h"

/* Up to BLOCK queries. `together` says whether the scratch has room for them to walk as a block. */
FUNCTION void NAME(evaluate)(const Layout *g, const Table *table, const double *x, int count, int clip, int gradient,
                             int together, char *scratch, double *out) {
    const ptrdiff_t d = g->dimensions, m = table->outputs;
    if (together && !gradient) NAME(block)(g, table, x, count, clip, scratch, out);
    else if (!gradient)
        for (int q = 0; q < count; q++) NAME(walk)(g, table, x + q * d, clip, scratch, out + q * m);
    else
        for (int q = 0; q < count; q++) NAME(walk_gradient)(g, table, x + q * d, clip, scratch, out + q * m * d);
}

#undef WIDTH
#undef TARGET
#undef FMA
#undef FMA1
#undef SPLAT
#undef GATHER
