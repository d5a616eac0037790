/* Evaluate an interpolant at a batch of queries, in double precision.
 *
 * A block is WARP by QUERIES threads, and each warp has one query. The warp takes WARP subspaces at a time. First each
 * lane finds one subspace's non-zero function: its weight and its row. Then the lanes spread over the outputs, so that
 * their reads of a row coalesce, and add the terms up. With fewer outputs than lanes, they share out the terms too.
 * The second index of a block picks WARP * SUMS of the outputs.
 */
#include "terms.cu"

#define WARP 32
#define QUERIES 4
#define SUMS 4

/* `queries` are in the unit box. `span` is the least power of two that is at least `outputs`, and WARP at most. */
extern "C" __global__ void __launch_bounds__(WARP * QUERIES, 1)
evaluate(const Terms terms, const double *__restrict__ queries, double *__restrict__ out, int32_t count, int32_t outputs,
         int32_t span) {
    __shared__ double weights[QUERIES][WARP];
    __shared__ int32_t ranks[QUERIES][WARP];
    const int lane = threadIdx.x, own = threadIdx.y, column = blockIdx.y * (WARP * SUMS) + lane % span;
    const int64_t query = (int64_t)blockIdx.x * QUERIES + own;
    const double *u = queries + (query < count ? query : 0) * terms.dimensions; /* a spare warp still meets the barriers */
    double sums[SUMS] = {0.0};

    for (int first = 0; first < terms.subspaces; first += WARP) {
        double weight = 0.0;
        ranks[own][lane] = first + lane < terms.subspaces ? find_term(terms, first + lane, u, &weight) : -1;
        weights[own][lane] = weight;
        __syncthreads();
        for (int term = lane / span; term < WARP; term += WARP / span) {
            if (ranks[own][term] < 0) continue;
            const double *row = terms.surpluses + ranks[own][term] * terms.width;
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
    const double scale = root_weight(terms, u);
#pragma unroll
    for (int k = 0; k < SUMS; k++)
        if (column + k * WARP < outputs) out[query * outputs + column + k * WARP] = scale * sums[k];
}
