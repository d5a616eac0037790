/* Run a list of row operations, work[target] += weight * work[source], on some columns of a table. */
#include <stddef.h>

#include "vector.h"

typedef struct {
    int32_t target, source;
    double weight;
} Operation;

enum { FORWARD, INVERSE, TRANSPOSE };

/* Fusing is off so that a column is rounded alike whichever thread, and so whichever vector lane, it falls to. */
#if defined(__clang__)
#define UNFUSED
#pragma STDC FP_CONTRACT OFF
#else
#define UNFUSED __attribute__((optimize("fp-contract=off")))
#endif

SG_DISPATCH UNFUSED static void run_operations(const Operation *operations, ptrdiff_t count, int mode, double *work,
                                               ptrdiff_t stride, ptrdiff_t columns) {
    if (mode == FORWARD && stride == 1) {
        for (const Operation *o = operations; o < operations + count; o++)
            work[o->target] += o->weight * work[o->source];
        return;
    }
    for (ptrdiff_t i = 0; i < count; i++) {
        const Operation o = operations[mode == FORWARD ? i : count - 1 - i];
        double *restrict target = work + stride * (mode == TRANSPOSE ? o.source : o.target);
        const double *restrict source = work + stride * (mode == TRANSPOSE ? o.target : o.source);
        const double weight = mode == INVERSE ? -o.weight : o.weight;
#pragma omp simd
        for (ptrdiff_t c = 0; c < columns; c++) target[c] += weight * source[c];
    }
}
