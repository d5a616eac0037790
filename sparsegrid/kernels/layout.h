/* A grid as the evaluation kernels walk it: its subspaces in preorder, with skip links.
 *
 * At any query one basis function in each subspace is non-zero. Its weight is that of the subspace's prefix times one
 * 1-D value, and its point is a child of the point found in the tree parent. So a subspace costs one multiplication,
 * and when its point is absent, its whole subtree is skipped.
 */
#ifndef SPARSEGRID_LAYOUT_H
#define SPARSEGRID_LAYOUT_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    int32_t slot;  /* its last dimension and level, as a place in the 1-D tables */
    int32_t start; /* its first row in the packed surpluses */
    int32_t links; /* where its table from (parent's point, side) to its own point starts, or -1 if it has them all */
    int32_t skip;  /* the first subspace after its subtree */
    uint8_t depth; /* how many of its dimensions are above level 1 */
    uint8_t above; /* the depth of its tree parent */
    uint8_t split; /* 1 if each point of the tree parent has two children here, 0 if one */
} Step;

typedef struct {
    const Step *steps;
    const int32_t *links;      /* -1 where the point is absent */
    const int32_t *first_slot; /* dimension k has the slots first_slot[k]:first_slot[k + 1], for levels 2 and up */
    const int32_t *slot_dim;
    const double *lower, *upper;
    int32_t step_count, dimensions, max_depth, basis, degree;
} Layout;

enum { MAX_DEPTH = 64 };

#endif
