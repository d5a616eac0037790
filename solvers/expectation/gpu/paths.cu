/* The simulation of _paths.pyx. A block of threads takes one path through the periods from `first` up to `last`.
 * The programs' rows are paths, and their tasks are periods. `pieces` says which of the `policy` holds in each. */
struct Paths {
    int64_t first, last, states;
    const Terms *policy;
    const double *turn, *centre; /* as in `Product`; or none, and the coordinates are the positions */
    View pieces, positions, values, cells, weights, points, stored, work;
    Program locate, step;
};

KERNEL follow(const Paths job) {
    const int64_t path = blockIdx.x;
    const Vector slots = job.work.at(path, threadIdx.x), position = job.positions.at(path);
    const Vector weights = job.weights.at(path), rows = job.points.at(path);
    for (int64_t t = job.first; t < job.last; t++) {
        const Terms &terms = job.policy[(int64_t)job.pieces.at(path, t)[0]];
        SHARE(strand, 0, job.locate.strands) run_strand(job.locate, strand, path, t, slots);
        __syncthreads();
        SHARE(k, 0, job.states) {
            double coordinate = job.turn ? 0.0 : position[k];
            for (int i = 0; job.turn && i < job.states; i++)
                coordinate += (position[i] - job.centre[i]) * job.turn[i * job.states + k];
            tabulate_factors(terms, k, coordinate, false, false, job.values.at(path, k), job.cells.at(path, k));
        }
        __syncthreads();
        SHARE(subspace, 0, terms.subspaces) {
            const Term term(terms, subspace, job.values, job.cells, path, -1);
            const int32_t row = find_row(terms, subspace, term.key);
            weights[subspace] = row < 0 ? 0.0 : term.weight, rows[subspace] = row < 0 ? 0 : row;
        }
        __syncthreads();
        SHARE(output, 0, terms.outputs) {
            double sum = 0.0;
#pragma unroll 8
            for (int s = 0; s < terms.subspaces; s++) sum += weights[s] * terms.surpluses[(int64_t)rows[s] * terms.width + output];
            job.stored.at(path)[output] = sum;
        }
        __syncthreads();
        SHARE(strand, 0, job.step.strands) run_strand(job.step, strand, path, t, slots);
        __syncthreads();
    }
}
