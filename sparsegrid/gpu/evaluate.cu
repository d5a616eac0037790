/* Evaluate an interpolant, its slopes, or its moves along the axes; and the plain algebra of arrays. */
#include "arrays.cu"
#include "terms.cu"

#define SUMS 32   /* outputs of piecewise functions that a thread adds up, in registers */
#define TILE 4    /* rows of a matrix product that a thread has, */
#define COLUMNS 8 /* and columns */

/* Task t is the dimension axes[t], or t if there are none. Its coordinate is moved by the shift, if there is one. */
struct Tabulation {
    int64_t rows, tasks, clip, slopes;
    Terms terms;
    const int32_t *axes;
    View coordinates, shifts, values, cells;
};

KERNEL tabulate(const Tabulation job) {
    const Thread self(job.rows, job.tasks);
    if (self.absent) return;
    const int dimension = job.axes ? job.axes[self.task] : self.task;
    const double shift = job.shifts.start ? job.shifts.at(self.row, self.task)[0] : 0.0;
    tabulate_factors(job.terms, dimension, job.coordinates.at(self.row)[dimension] + shift, job.clip, job.slopes,
                     job.values.at(self.row, self.task), job.cells.at(self.row, self.task));
}

/* Without `axes`, the sum of all terms. With them, of the terms that have a factor in the dimension axes[t], for which
 * the `other` tables stand in. With a `base`, that less the same terms as they were, plus the base.
 * There are `chunks` tasks for each t, which share out the outputs. */
struct Sum {
    int64_t rows, tasks, chunks, count;
    Terms terms;
    const int32_t *axes;
    View values, cells, other_values, other_cells, base, out;
};

struct Share {
    int64_t t;
    int axis, begin, end, first, columns;

    __device__ Share(const Sum &job, int64_t task, int most) : t(task / job.chunks), first(task % job.chunks * most) {
        axis = job.axes ? job.axes[t] : -1;
        begin = job.axes ? job.terms.first_listed[axis] : 0;
        end = job.axes ? job.terms.first_listed[axis + 1] : job.terms.subspaces;
        columns = job.terms.outputs - first < most ? job.terms.outputs - first : most;
    }
};

ON_DEVICE void add_row(const Terms &terms, const Share &share, int subspace, int64_t key, double weight, double *sums) {
    const int32_t row = weight == 0.0 ? -1 : find_row(terms, subspace, key);
    if (row < 0) return;
    const double *surpluses = terms.surpluses + row * terms.width + share.first;
#pragma unroll
    for (int first = 0; first < SUMS; first += COLUMNS) {
        if (first + COLUMNS <= share.columns) {
#pragma unroll
            for (int k = first; k < first + COLUMNS; k++) sums[k] += weight * surpluses[k];
        } else if (first < share.columns) {
#pragma unroll
            for (int k = first; k < first + COLUMNS; k++)
                if (k < share.columns) sums[k] += weight * surpluses[k];
        }
    }
}

KERNEL add_pieces(const Sum job) {
    const Thread self(job.rows, job.tasks);
    if (self.absent) return;
    const Share share(job, self.task, SUMS);
    double sums[SUMS] = {0.0};
    for (int i = share.begin; i < share.end; i++) {
        const int subspace = job.axes ? job.terms.listed[i] : i;
        const Term term(job.terms, subspace, job.values, job.cells, self.row, share.axis);
        double value = 1.0;
        int64_t cell = 0;
        if (term.weight == 0.0) continue;
        if (job.axes) {
            value = job.other_values.at(self.row, share.t)[term.own.place];
            cell = (int64_t)job.other_cells.at(self.row, share.t)[term.own.place];
        }
        if (job.base.start) {
            const double before = job.values.at(self.row, share.axis)[term.own.place];
            const int64_t left = (int64_t)job.cells.at(self.row, share.axis)[term.own.place];
            if (left == cell) value -= before;
            else add_row(job.terms, share, subspace, term.key | left << term.own.shift, -term.weight * before, sums);
        }
        add_row(job.terms, share, subspace, term.key | cell << term.own.shift, term.weight * value, sums);
    }
    const Vector base = job.base.at(self.row), out = job.out.at(self.row, share.t);
#pragma unroll
    for (int k = 0; k < SUMS; k++)
        if (k < share.columns) out[share.first + k] = sums[k] + (base.start ? base[share.first + k] : 0.0);
}

/* A thread's part of a matrix product with `count` rows. Its rows lie `apart`, so that its neighbours have the next. */
struct Tile {
    int64_t rows[TILE];
    int present;
    double sums[TILE][COLUMNS];

    __device__ Tile(int64_t first, int64_t apart, int64_t count) : present(0), sums{} {
#pragma unroll
        for (int r = 0; r < TILE; r++) {
            present += first + r * apart < count;
            rows[r] = r < present ? first + r * apart : first;
        }
    }
    __device__ void add(const double *weights, const double *row, int columns) {
        double values[COLUMNS];
#pragma unroll
        for (int k = 0; k < COLUMNS; k++) values[k] = k < columns ? row[k] : 0.0;
#pragma unroll
        for (int r = 0; r < TILE; r++)
#pragma unroll
            for (int k = 0; k < COLUMNS; k++) sums[r][k] += weights[r] * values[k];
    }
    __device__ void store(const View &out, int64_t task, const View &base, int first, int columns) const {
#pragma unroll
        for (int r = 0; r < TILE; r++)
#pragma unroll
            for (int k = 0; k < COLUMNS; k++)
                if (r < present && k < columns)
                    out.at(rows[r], task)[first + k] = sums[r][k] + (base.start ? base.at(rows[r])[first + k] : 0.0);
    }
};

/* Every query has the same terms, so this is the product of their weights, which are made on the way, and the table. */
KERNEL add_polynomials(const Sum job) {
    const Thread self(job.rows, job.tasks);
    if (self.absent) return;
    const Terms &terms = job.terms;
    const Share share(job, self.task, COLUMNS);
    Tile tile(self.row, job.rows, job.count);
    for (int i = share.begin; i < share.end; i++) {
        const int term = job.axes ? terms.listed[i] : i;
        double weights[TILE];
#pragma unroll
        for (int r = 0; r < TILE; r++) weights[r] = 1.0;
        for (int k = terms.first_factor[term]; k < terms.first_factor[term + 1]; k++) {
            const Factor factor = terms.factors[k];
#pragma unroll
            for (int r = 0; r < TILE; r++) {
                const double value = job.values.at(tile.rows[r], factor.dimension)[factor.place];
                if (factor.dimension != share.axis) weights[r] *= value;
                else weights[r] *= job.other_values.at(tile.rows[r], share.t)[factor.place] - (job.base.start ? value : 0.0);
            }
        }
        tile.add(weights, terms.surpluses + terms.rows[term] * terms.width + share.first, share.columns);
    }
    tile.store(job.out, share.t, job.base, share.first, share.columns);
}

/* out = (in - centre) @ matrix, which is (depth, width). There need be no centre. */
struct Product {
    int64_t rows, tasks, chunks, count, depth, width;
    const double *matrix, *centre;
    View in, out;
};

KERNEL multiply(const Product job) {
    const Thread self(job.rows, job.tasks);
    if (self.absent) return;
    const int64_t t = self.task / job.chunks;
    const int first = self.task % job.chunks * COLUMNS, columns = job.width - first < COLUMNS ? job.width - first : COLUMNS;
    Tile tile(self.row, job.rows, job.count);
    for (int i = 0; i < job.depth; i++) {
        double weights[TILE];
#pragma unroll
        for (int r = 0; r < TILE; r++) weights[r] = job.in.at(tile.rows[r], t)[i] - (job.centre ? job.centre[i] : 0.0);
        if (weights[0] != 0.0 || weights[1] != 0.0 || weights[2] != 0.0 || weights[3] != 0.0)
            tile.add(weights, job.matrix + i * job.width + first, columns);
    }
    tile.store(job.out, t, View{}, first, columns);
}

/* The row places[r] of `out` gets the row chosen[r] of `in`; either may be just r. A task is one of the arrays' tasks
 * and elements. */
struct Copy {
    int64_t rows, tasks, elements;
    const int32_t *chosen, *places;
    View in, out;
};

KERNEL copy(const Copy job) {
    const Thread self(job.rows, job.tasks);
    if (self.absent) return;
    const int64_t t = self.task / job.elements, element = self.task % job.elements;
    const int64_t from = job.chosen ? job.chosen[self.row] : self.row, to = job.places ? job.places[self.row] : self.row;
    job.out.at(to, t)[element] = job.in.at(from, t)[element];
}

/* A sparse matrix times the elements of `in`, added to those of `out`. The matrix has `groups` rows that are not empty.
 * Group g belongs to the element targets[g], and has the entries from starts[g] up to starts[g + 1]. An entry is the
 * element sources[k] of `values`, in the column columns[k]. An exact 0 adds nothing, even to what is not finite. */
struct Combination {
    int64_t rows, tasks, groups;
    const int32_t *targets, *starts, *sources, *columns;
    View values, in, scales, out;
};

KERNEL combine(const Combination job) {
    const Thread self(job.rows, job.tasks);
    if (self.absent) return;
    const int64_t t = self.task / job.groups, group = self.task % job.groups;
    const Vector values = job.values.at(self.row, t), in = job.in.at(self.row, t);
    const double scale = job.scales.start ? job.scales.at(self.row)[0] : 1.0;
    if (scale == 0.0) return;
    double sum = 0.0;
    for (int k = job.starts[group]; k < job.starts[group + 1]; k++) {
        const double value = values[job.sources[k]], by = in.start ? in[job.columns[k]] : 1.0;
        sum += value == 0.0 || by == 0.0 ? 0.0 : value * by;
    }
    job.out.at(self.row, t)[job.targets[group]] += scale * sum;
}

/* out = a sparse matrix times `in`. It is made of blocks of `rows` by `width` numbers, as SciPy's bsr_array is. */
struct Blocks {
    int64_t rows, tasks, width;
    const int32_t *starts, *columns;
    const double *blocks, *in;
    double *out;
};

KERNEL multiply_blocks(const Blocks job) {
    const Thread self(job.rows, job.tasks);
    if (self.absent) return;
    double sum = 0.0;
    for (int64_t k = job.starts[self.task]; k < job.starts[self.task + 1]; k++) {
        const double *row = job.blocks + (k * job.rows + self.row) * job.width, *in = job.in + job.columns[k] * job.width;
        for (int j = 0; j < job.width; j++) sum += row[j] * in[j];
    }
    job.out[self.task * job.rows + self.row] = sum;
}
