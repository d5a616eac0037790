/* The expectation of _kernel.pyx for a batch of queries.
 *
 * A thread has one query and one *task*, such as a node. Neighbouring threads have the same task and neighbouring
 * queries: they take the same path, read the same surpluses, and their scratch lies side by side. No thread waits for
 * another. source.py writes the model's sizes and routines ahead of this text.
 */
#include "gpu/terms.cu"

#define THREADS 64
#define SUMS 24 /* outputs that a thread adds up at once, in registers */
#define CHUNKS ((OUTPUTS + SUMS - 1) / SUMS)
#define ROUNDING 1e-12 /* of the box's width: a coordinate that moves less is where it was */

enum { AT_CENTRE = -1, OFF_THE_AXES = -2 }; /* where a node lies, if not on an axis through the centre */

struct Batch {
    int64_t count, room;               /* queries, and how many the scratch has room for */
    int64_t following, nodes;          /* tomorrow's Markov state; the node after the last is the centre */
    double *period, *constants, *markov_table, *matrix, *shocks, *weights;
    double *origin, *turn;             /* the unit box's coordinates are origin + turn @ positions */
    const int32_t *first_listed, *listed, *moving, *patterns;
    /* A row for each query. */
    double *states, *markov, *x, *expected, *finished;
    /* Scratch: a column for each query. */
    double *tomorrows, *coordinates, *axes, *stored, *integrands; /* at each node; the first are positions */
    double *grid_slopes, *non_zeros, *position_slopes, *stored_slopes, *expected_slopes;
};

/* What one thread works on. */
struct Thread {
    const Batch &batch;
    int64_t query, task;

    __device__ Thread(const Batch &batch) : batch(batch) {
        const int64_t blocks = (batch.count + THREADS - 1) / THREADS;
        query = blockIdx.x % blocks * THREADS + threadIdx.x, task = blockIdx.x / blocks;
    }
    __device__ bool absent() const { return query >= batch.count || batch.finished[query] != 0.0; }
    __device__ int64_t markov() const { return (int64_t)batch.markov[query]; }
    __device__ double probability() const { return batch.matrix[markov() * MARKOV_STATES + batch.following]; }
    __device__ bool idle() const { return absent() || probability() == 0.0; }
    __device__ Vector own(double *scratch, int64_t first = 0) const {
        return {scratch + first * batch.room + query, batch.room};
    }
    __device__ Inputs inputs(int64_t node) const {
        return {{batch.states + query * STATES, 1},
                {batch.markov_table + markov() * MARKOV_WIDTH, 1},
                {batch.period, 1},
                {batch.x + query * UNKNOWNS, 1},
                {batch.shocks + node * SHOCKS, 1},
                {batch.markov_table + batch.following * MARKOV_WIDTH, 1},
                own(batch.tomorrows, node * STATES),
                own(batch.stored, node * OUTPUTS),
                {batch.expected + query * EXPECTATIONS, 1}};
    }
};

/* Coordinates, of which one may be replaced. */
struct Moved {
    Vector from;
    int axis;
    double to;
    __device__ double operator[](int k) const { return k == axis ? to : from[k]; }
};

ON_DEVICE double turn_at(const Batch &batch, int row, int column) {
    return ROTATED ? batch.turn[row * STATES + column] : batch.turn[row];
}

/* Add `sign` times one subspace's term to the outputs from `first`. */
ON_DEVICE void add_term(const Terms &terms, int subspace, const Moved &u, double sign, int first, double *sums) {
    double weight;
    const int32_t row = find_term(terms, subspace, u, &weight);
    if (row < 0) return;
    const double *surpluses = terms.surpluses + row * terms.width + first;
#pragma unroll
    for (int k = 0; k < SUMS; k++)
        if (first + k < OUTPUTS) sums[k] += sign * weight * surpluses[k];
}

/* The interpolant at u, for the outputs from `first`. If u is moved, less the interpolant where it was. */
ON_DEVICE void add_up(const Batch &batch, const Terms &terms, const Moved &u, int first, double scale, Vector out) {
    const Moved unmoved = {u.from, -1, 0.0};
    const bool all = u.axis < 0 || terms.basis == SG_INTERIOR;
    const double here = scale * root_weight(terms, u), before = scale * root_weight(terms, unmoved);
    const int begin = all ? 0 : batch.first_listed[u.axis], end = all ? terms.subspaces : batch.first_listed[u.axis + 1];
    double sums[SUMS] = {0.0};
    for (int i = begin; i < end; i++) {
        add_term(terms, all ? i : batch.listed[i], u, here, first, sums);
        if (u.axis >= 0) add_term(terms, all ? i : batch.listed[i], unmoved, -before, first, sums);
    }
#pragma unroll
    for (int k = 0; k < SUMS; k++)
        if (first + k < OUTPUTS) out[first + k] = sums[k];
}

#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS)

/* One task. With `slopes`, the derivative starts from 0 as well. */
KERNEL clear(const Batch batch, int64_t slopes) {
    const Thread self(batch);
    if (self.absent()) return;
    for (int i = 0; i < EXPECTATIONS; i++) batch.expected[self.query * EXPECTATIONS + i] = 0.0;
    for (int i = 0; slopes && i < EXPECTATIONS * UNKNOWNS; i++) self.own(batch.expected_slopes)[i] = 0.0;
}

/* A task is a node, counted from `first`. The centre must have been located before the others. */
KERNEL locate(const Batch batch, int64_t first) {
    const Thread self(batch);
    if (self.idle()) return;
    const int64_t node = first + self.task;
    const bool central = node == batch.nodes;
    const Inputs in = self.inputs(node);
    const Vector y = in.position, u = self.own(batch.coordinates, node * STATES);
    const Vector y0 = self.own(batch.tomorrows, batch.nodes * STATES), u0 = self.own(batch.coordinates, batch.nodes * STATES);
    transition(in, batch.constants, y);
    for (int i = 0; i < STATES; i++) u[i] = central ? batch.origin[i] : u0[i];
    for (int k = 0; k < STATES; k++) {
        const double distance = central ? y[k] : y[k] - y0[k];
        for (int i = ROTATED ? 0 : k; distance != 0.0 && i < (ROTATED ? STATES : k + 1); i++)
            u[i] += turn_at(batch, i, k) * distance;
    }
    int axis = central ? OFF_THE_AXES : AT_CENTRE;
    for (int i = 0; !central && i < STATES; i++)
        if (!(fabs(u[i] - u0[i]) <= ROUNDING)) axis = axis == AT_CENTRE ? i : OFF_THE_AXES;
    self.own(batch.axes)[node] = axis;
}

/* A task is a chunk of outputs at a node. On an axis, it gives only the correction to the centre. */
KERNEL interpolate(const Batch batch, const Terms terms) {
    const Thread self(batch);
    if (self.idle()) return;
    const int64_t node = self.task / CHUNKS;
    const int axis = (int)self.own(batch.axes)[node];
    const Vector u = self.own(batch.coordinates, node * STATES), u0 = self.own(batch.coordinates, batch.nodes * STATES);
    if (axis == AT_CENTRE) return;
    const Moved where = {axis < 0 ? u : u0, axis, axis < 0 ? 0.0 : u[axis]};
    add_up(batch, terms, where, self.task % CHUNKS * SUMS, 1.0, self.own(batch.stored, node * OUTPUTS));
}

/* A task is a node. */
KERNEL integrate(const Batch batch) {
    const Thread self(batch);
    if (self.idle()) return;
    const int axis = (int)self.own(batch.axes)[self.task];
    const Inputs in = self.inputs(self.task);
    const Vector centre = self.own(batch.stored, batch.nodes * OUTPUTS);
    for (int i = 0; axis != OFF_THE_AXES && i < OUTPUTS; i++) in.stored[i] = centre[i] + (axis < 0 ? 0.0 : in.stored[i]);
    integrand(in, batch.constants, self.own(batch.integrands, self.task * EXPECTATIONS));
}

/* A task is an expectation. */
KERNEL average(const Batch batch) {
    const Thread self(batch);
    if (self.idle()) return;
    const Vector integrands = self.own(batch.integrands, self.task);
    double sum = 0.0;
    for (int64_t node = 0; node < batch.nodes; node++) sum += batch.weights[node] * integrands[node * EXPECTATIONS];
    batch.expected[self.query * EXPECTATIONS + self.task] += self.probability() * sum;
}
