/* Evaluate an interpolant at a batch of queries, in double precision.
 *
 * A block is WARP by QUERIES threads, and each warp has one query. The warp takes WARP subspaces at a time. First each
 * lane finds one subspace's non-zero function: its weight and its row. Then the lanes spread over the outputs, so that
 * their reads of a row coalesce, and add the terms up. With fewer outputs than lanes, they share out the terms too.
 * The second index of a block picks WARP * SUMS of the outputs. The arrays are those of FlatGrid, in base.py.
 */
#include "basis.h"

#define WARP 32
#define QUERIES 4
#define SUMS 4

/* One factor of a basis function. In "interior" it is relative to the hat of level 1, as in kernels/c/tables.h. */
SG_FUNCTION double factor(int basis, int degree, const double *recurrence, int level, double u, int32_t *cell) {
    double value = 1.0, slope;
    *cell = 0;
    if (basis >= SG_CHEBYSHEV) {
        sg_polynomials polynomials = sg_polynomials_start(basis, recurrence, u);
        for (int n = 0; n < level; n++) sg_polynomials_next(basis, &polynomials, &value, &slope);
        return value;
    }
    sg_basis(basis, degree, level, u, cell, &value, &slope);
    if (basis != SG_INTERIOR) return value;
    double root, root_slope;
    int32_t root_cell;
    sg_basis(basis, degree, 1, u, &root_cell, &root, &root_slope);
    return root > 0.0 ? value / root : slope / root_slope;
}

/* The rank of the point at `position` among the ranks from `low` up to `high`, or -1. */
SG_FUNCTION int64_t search(const int64_t *positions, int64_t low, int64_t high, int64_t position) {
    if (low == high) return -1;
    while (high - low > 1) {
        const int64_t middle = (low + high) / 2;
        if (positions[middle] <= position) low = middle;
        else high = middle;
    }
    return positions[low] == position ? low : -1;
}

/* `queries` are in the unit box. `span` is the least power of two that is at least `outputs`, and WARP at most. */
extern "C" __global__ void __launch_bounds__(WARP * QUERIES, 1)
evaluate(const int32_t *__restrict__ entries, const int64_t *__restrict__ offsets, const int64_t *__restrict__ starts,
         const int64_t *__restrict__ positions, const double *__restrict__ recurrence,
         const double *__restrict__ surpluses,
         const double *__restrict__ queries, double *__restrict__ out, int32_t count, int32_t subspaces,
         int32_t dimensions, int32_t outputs, int32_t span, int32_t basis, int32_t degree) {
    __shared__ double weights[QUERIES][WARP];
    __shared__ int32_t ranks[QUERIES][WARP];
    const int lane = threadIdx.x, own = threadIdx.y, column = blockIdx.y * (WARP * SUMS) + lane % span;
    const int64_t query = (int64_t)blockIdx.x * QUERIES + own;
    const double *u = queries + (query < count ? query : 0) * dimensions; /* a spare warp still meets the barriers */
    double sums[SUMS] = {0.0};

    for (int first = 0; first < subspaces; first += WARP) {
        const int subspace = first + lane;
        double weight = 1.0;
        int64_t key = 0, rank = -1;
        if (subspace < subspaces) {
            for (int s = subspace, shift = 0; s; s = entries[3 * s]) {
                const int level = entries[3 * s + 2];
                int32_t cell;
                weight *= factor(basis, degree, recurrence, level, u[entries[3 * s + 1]], &cell);
                key |= (int64_t)cell << shift;
                shift += basis >= SG_CHEBYSHEV ? 0 : sg_cell_bits(basis, level);
            }
            const int64_t low = starts[subspace], high = starts[subspace + 1];
            const bool full = high - low == offsets[subspace + 1] - offsets[subspace];
            if (weight != 0.0) rank = full ? low + key : search(positions, low, high, offsets[subspace] + key);
        }
        weights[own][lane] = weight, ranks[own][lane] = (int32_t)rank;
        __syncthreads();
        for (int term = lane / span; term < WARP; term += WARP / span) {
            if (ranks[own][term] < 0) continue;
            const double *row = surpluses + (int64_t)ranks[own][term] * outputs;
#pragma unroll
            for (int k = 0; k < SUMS; k++)
                if (column + k * WARP < outputs) sums[k] += weights[own][term] * row[column + k * WARP];
        }
        __syncthreads();
    }

    weights[own][lane] = sums[0];
    __syncthreads();
    if (lane >= span || query >= count) return;
    for (int other = lane + span; other < WARP; other += span) sums[0] += weights[own][other];
    double scale = 1.0;
    for (int k = 0; basis == SG_INTERIOR && k < dimensions; k++) {
        double root, slope;
        int32_t cell;
        sg_basis(basis, degree, 1, u[k], &cell, &root, &slope);
        scale *= root;
    }
#pragma unroll
    for (int k = 0; k < SUMS; k++)
        if (column + k * WARP < outputs) out[query * outputs + column + k * WARP] = scale * sums[k];
}
