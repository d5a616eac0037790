/* What the fused evaluator reads, and its scratch. Rows of surpluses and of results are `width` doubles, a multiple
 * of 4. The table of surpluses ends with a row of zeros. trie.py and expansion.py fill the arrays. */
#ifndef SG_FUSED_LAYOUT_H
#define SG_FUSED_LAYOUT_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "basis.h"
#include "vector.h"

/* A slot is one (dimension, level above 1). The query's cell there picks the child; -1 is absent. */
typedef struct { int32_t slot, child[2]; } sg_edge;

/* Edges [begin, middle) go into varying dimensions, and [middle, end) into shared ones. */
typedef struct { int32_t row, begin, middle, end; } sg_branch;

/* One term, seen from one of its factors: its row of surpluses, and the product of its other factors. */
typedef struct { int32_t row, cofactor; } sg_entry;

/* A cofactor is an earlier one times a factor. Cofactor 0 is the number 1. */
typedef struct { int32_t earlier, factor; } sg_cofactor;

/* The terms, listed by factor: see expansion.h. */
typedef struct {
    int factors, cofactor_count, shared_factors;
    int32_t constant_row;
    const int32_t *first_factor; /* (dimensions + 1) */
    const int32_t *order;        /* the factors, with those of the shared dimensions first */
    const int32_t *bounds;       /* (3 factors + 1): where the three runs of entries of each factor in `order` start */
    const sg_entry *entries;
    const sg_cofactor *cofactors;
} sg_expansion;

/* The grid's coordinates at a position y are matrix (y - centre). All are NULL if there is no frame. */
typedef struct {
    const double *centre;
    const double *matrix, *columns; /* (dimensions, dimensions), and its transpose */
    const double *axes;             /* row j: the change in y that adds 1 to coordinate j, and leaves the others */
    const double *tolerance;        /* for each position, a change that moves no coordinate by more than rounding */
    const double *negligible;       /* for each column of the matrix, the size of its rounding errors */
} sg_frame;

typedef struct {
    int basis, degree, dimensions, width, varying_count;
    const int32_t *varying;    /* the varying dimensions */
    const int32_t *is_varying; /* for each dimension */
    const int32_t *first_slot; /* (dimensions + 1) */
    const int32_t *slot_dimension;
    const sg_branch *branches; /* the root is first; one that is no point has a row of zeros */
    const sg_edge *edges;
    const int32_t *kept;       /* for each branch, where the sum of its shared subtree is kept */
    const double *lower, *span, *surpluses;
    const double *recurrence;  /* of the Leja bases */
    sg_frame frame;
    sg_expansion expansion;    /* `bounds` is NULL if the grid has none */
} sg_trie;

/* What sg_expand is asked for. Each includes the ones before. */
enum { SG_VALUES = 0, SG_AXES = 1, SG_SLOPES = 2 };

/* The expansions about a block of positions, one in each *lane*. Rows of sums are `stride` doubles. */
typedef struct {
    int lanes, stride, wanted;
    double *positions, *coordinates; /* (lanes, dimensions) */
    double *values, *slopes;         /* (factors, lanes) */
    double *weights;                 /* (cofactors, lanes) */
    uint8_t *live;                   /* for each cofactor, whether it is other than 0 in some lane */
    sg_entry *entries;               /* those of one factor that have a live cofactor */
    double *sums, *own_sums;         /* (factors, lanes) rows: of all three runs, and of the first */
    double *totals, *shared_totals;  /* (lanes) rows: the interpolant, and its terms that have no varying factor */
} sg_block;

#define SG_HINTS 4096

/* One thread's scratch. */
typedef struct {
    double *at, *root, *root_growth; /* for each dimension: the coordinate tabulated, and level 1 there */
    double *ratio, *growth;          /* for each slot: the ratio to the level before, and d log(ratio) / dx */
    int32_t *side;
    int32_t *queue;                  /* two queues, one for each part of a path, `capacity` entries each */
    double *weights;
    const double **rows;
    int64_t capacity, cloud, *kept_in_cloud;
    double *sums, *stack;
    double *position, *first;        /* the cloud's first query, and the grid's coordinates there */
    int tabulated;                   /* whether the shared dimensions are tabulated there */
    double *coordinates, *grid_slopes, *turned;
    int32_t *grid_slope_row;
    int32_t *hints;                  /* the axis on which each node of a rule lay last time */
} sg_walker;

typedef double sg_four __attribute__((vector_size(32), aligned(8), may_alias));

#endif
