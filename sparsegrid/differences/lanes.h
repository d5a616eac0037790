/* Dehierarchize several arrays at once. They are interleaved, so that each point has one line of the cache. */
#include <stdint.h>

enum { SG_WIDE = 8 };
typedef double sg_pair __attribute__((vector_size(16), aligned(8), may_alias));

/* `work` is (n, SG_WIDE). An array whose entry in `moves` is 0 stays as it is. */
static inline void sg_add_ancestors(double *work, const double *moves, const int *links, const double *weights,
                                    int64_t count) {
    enum { PAIRS = SG_WIDE / 2 };
    sg_pair moving[PAIRS], *rows = (sg_pair *)work;
    for (int k = 0; k < PAIRS; k++) moving[k] = ((const sg_pair *)moves)[k];
    for (; count; count--, links += 3, weights += 2) {
        sg_pair *point = rows + (int64_t)links[0] * PAIRS;
        const sg_pair *left = rows + (int64_t)links[1] * PAIRS, *right = rows + (int64_t)links[2] * PAIRS;
        const double left_weight = weights[0], right_weight = weights[1];
        for (int k = 0; k < PAIRS; k++) point[k] += moving[k] * (left_weight * left[k] + right_weight * right[k]);
    }
}
