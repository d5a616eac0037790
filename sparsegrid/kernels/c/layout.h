/* A grid as the evaluation kernels walk it: its subspaces in preorder, with skip links.
 *
 * At any query one basis function in each subspace is non-zero. Its weight is that of the subspace's prefix times one
 * 1-D value, and its point is a child of the point found in the tree parent. So a subspace costs one multiplication.
 *
 * A *full* subspace has a row for every point that it could hold, zero where the grid has none, and its tree parent
 * is full too. Any other is *linked*: a table gives the child's row, and where there is none the subtree is skipped.
 * Each kernel adds up the full subspaces in order, then the linked ones in order, then the two sums. So all of them
 * round alike, and a result does not depend on the batch that its query came in.
 */
#ifndef SPARSEGRID_LAYOUT_H
#define SPARSEGRID_LAYOUT_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    int32_t slot;  /* its last dimension and level, as a place in the 1-D tables */
    int32_t start; /* its first row in the packed surpluses; the next step's `start` ends it */
    int32_t links; /* where its table from (parent's point, side) to its own point starts, or -1 if it is full */
    int32_t skip;  /* the first step after its subtree */
    uint8_t depth; /* how many of its dimensions are above level 1 */
    uint8_t above; /* the depth of its tree parent */
    uint8_t split; /* 1 if each point of the tree parent has two children here, 0 if one */
} Step;

typedef struct {
    const Step *steps;         /* step_count of them, and one more to end the last */
    const int32_t *links;      /* -1 where the point is absent */
    const int32_t *first_slot; /* dimension k has the slots first_slot[k]:first_slot[k + 1], for levels 2 and up */
    const int32_t *slot_dim;
    const double *lower, *upper;
    int32_t step_count, dimensions, slots, max_depth, basis, degree;
} Layout;

/* The packed surpluses. With several outputs, a row is whole vectors, and aligned. */
typedef struct {
    const double *rows;
    ptrdiff_t outputs, stride;
} Table;

enum {
    MAX_DEPTH = 64,
    BLOCK = 128,       /* queries that walk the tree together */
    LANES = BLOCK + 8, /* the length of an array over them: no power of two, or all would share their cache sets */
    MAX_TERMS = 32,    /* subspaces gathered before they are added up */
    MIN_TERMS = 12,    /* or as few as this, if their rows already fill the first-level cache, */
    CACHED = 2048,     /* which is taken to have room for this many numbers */
    WALK_TERMS = 64,   /* MAX_TERMS for a single query */
};

/* Hands out aligned pieces of a thread's scratch. */
static inline __attribute__((always_inline)) void *take(char **scratch, size_t bytes) {
    void *piece = (void *)(((uintptr_t)*scratch + 63) & ~(uintptr_t)63);
    *scratch = (char *)piece + bytes;
    return piece;
}
#define TAKE(type, count) ((type *)take(&scratch, sizeof(type) * (size_t)(count)))

/* Enough for any kernel that keeps `lanes` queries at a time. */
static inline size_t scratch_bytes(const Layout *g, const Table *table, size_t lanes, int gradient) {
    const size_t depths = g->max_depth + 1, d = g->dimensions;
    const size_t sums = gradient ? (depths + d) * table->stride + 3 * d + g->slots : 2 * (size_t)table->stride;
    return lanes * (12 * (size_t)g->slots + 16 * depths + 12 * MAX_TERMS + 8 * sums + 64) + 2048;
}

#endif
