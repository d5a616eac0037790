/* The easy path of _newton.pyx: whole steps, each of which solves the linearized problem with its bounds. Near the
 * solution that is all a point needs. Any point that needs more is given up, and the CPU solves it.
 *
 * A block of threads has one point. Whatever decides a branch around a barrier comes from `largest`, or was written
 * before an earlier barrier, so all its threads take that branch alike. Matrices are stored by columns.
 */
#define QUICK 0.25
#define BESIDE 0.01
#define LONGEST_ROUGH_STEP 10.0
#define LONGEST_STEP 1e13
#define MOST_TURNS 6 /* of switching bounds on and off */
#define PANEL 8      /* columns that are eliminated together */

enum { FREE = 0, AT_LOWER = 1, AT_UPPER = 2 };
enum { WANTS_SLOPES = 0, GOING = 1, SOLVED = 2, GIVEN_UP = 3 };
enum { STATUS, RATE, SEEN, LENGTH, STEPS }; /* in `progress`; the second is the rate expected, the third the worst seen */

/* Block b has the point points[b]. The `residuals` and `slopes` have a row for each block, and the next four for each
 * point. So has the scratch, from `step` on; but for each block if it is used just `once`. */
struct Newton {
    int64_t n, once, exact;
    double tol;
    const int32_t *points;
    View floors, magnitudes, residuals, slopes;
    View x, lower, upper, progress, step, right, held, scales, order, jacobian, factors;
};

struct Point {
    int n;
    double *x, *step, *right, *held, *scales, *order, *jacobian, *factors;
    Vector lower, upper, residual, floors, magnitudes;

    __device__ double size(int i) const { return fmax(fabs(x[i]), floors[i]); }
    __device__ double &a(int i, int j) const { return factors[(int64_t)j * n + i]; }
};

/* Of all the threads' values, which must not be NaN. It is also a barrier. */
ON_DEVICE double largest(double value) {
    __shared__ double values[THREADS];
    values[threadIdx.x] = value;
    __syncthreads();
    for (int t = 0; t < blockDim.x; t++) value = fmax(value, values[t]);
    __syncthreads();
    return value;
}

/* Eliminate the columns from `first` up to `last` from each other, with partial pivoting. False if that fails. */
ON_DEVICE bool eliminate_panel(const Point &p, int first, int last) {
    for (int k = first; k < last; k++) {
        double own = -1.0;
        int row = p.n;
        SHARE(i, k, p.n) if (fabs(p.a(i, k)) > own) own = fabs(p.a(i, k)), row = i;
        const double size = largest(own);
        if (!(size > 1e-30 && size < INFINITY)) return false;
        const int best = (int)-largest(own == size ? -row : -p.n);
        SHARE(j, 0, p.n + 1) {
            double &one = j < p.n ? p.a(k, j) : p.order[k], &other = j < p.n ? p.a(best, j) : p.order[best];
            const double kept = one;
            one = other, other = kept;
        }
        __syncthreads();
        SHARE(i, k + 1, p.n) {
            const double multiple = p.a(i, k) /= p.a(k, k);
            for (int j = k + 1; j < last; j++) p.a(i, j) -= multiple * p.a(k, j);
        }
        __syncthreads();
    }
    return true;
}

/* The system that puts the held unknowns on their bounds, with its rows scaled as in lu.h. False if it is singular. */
ON_DEVICE bool factorize(const Point &p) {
    const int n = p.n;
    SHARE(i, 0, n) {
        double size = 0.0;
        for (int j = 0; j < n; j++) size = fmax(size, fabs(p.jacobian[(int64_t)j * n + i]));
        const bool held = p.held[i] != FREE;
        p.scales[i] = held ? 1.0 : 1.0 / size, p.order[i] = i;
        for (int j = 0; j < n; j++) p.a(i, j) = held ? i == j : p.jacobian[(int64_t)j * n + i] * (1.0 / size);
    }
    __syncthreads();
    for (int first = 0; first < n; first += PANEL) {
        const int last = first + PANEL < n ? first + PANEL : n; /* only the last panel is narrower, and nothing follows it */
        if (!eliminate_panel(p, first, last)) return false;
        SHARE(j, last, n)
            for (int k = first; k < last; k++)
                for (int i = k + 1; i < last; i++) p.a(i, j) -= p.a(i, k) * p.a(k, j);
        __syncthreads();
        SHARE(i, last, n) {
            double multiples[PANEL];
#pragma unroll
            for (int k = 0; k < PANEL; k++) multiples[k] = p.a(i, first + k);
            for (int j = last; j < n; j++) {
                double sum = p.a(i, j);
#pragma unroll
                for (int k = 0; k < PANEL; k++) sum -= multiples[k] * p.a(first + k, j);
                p.a(i, j) = sum;
            }
        }
        __syncthreads();
    }
    return true;
}

ON_DEVICE void solve_factored(const Point &p) {
    SHARE(k, 0, p.n) {
        const int i = (int)p.order[k];
        const double bound = p.held[i] == AT_LOWER ? p.lower[i] : p.upper[i];
        p.right[k] = p.held[i] == FREE ? -p.residual[i] * p.scales[i] : bound - p.x[i];
    }
    __syncthreads();
    for (int k = 0; k < p.n - 1; k++) {
        SHARE(i, k + 1, p.n) p.right[i] -= p.a(i, k) * p.right[k];
        __syncthreads();
    }
    for (int k = p.n - 1; k >= 0; k--) {
        const double found = p.right[k] / p.a(k, k);
        SHARE(i, 0, k) p.right[i] -= p.a(i, k) * found;
        if (threadIdx.x == 0) p.step[k] = found;
        __syncthreads();
    }
}

/* Solve the linearized problem. Gives the step's relative length, or infinity if none is found. With a Jacobian that is
 * not `fresh`, the factors belong to the unknowns that were held last. */
ON_DEVICE double find_step(const Point &p, bool fresh) {
    bool switched = fresh, broken = false;
    SHARE(i, 0, p.n) {
        const double near = fmin(fabs(p.residual[i]) / p.magnitudes[i], BESIDE) * p.size(i);
        const bool low = p.x[i] <= p.lower[i] + near && p.residual[i] >= 0.0;
        const bool high = p.x[i] >= p.upper[i] - near && p.residual[i] <= 0.0;
        const int wanted = low ? AT_LOWER : high ? AT_UPPER : FREE;
        switched = switched || wanted != p.held[i], p.held[i] = wanted;
        broken |= !isfinite(p.residual[i]);
    }
    if (largest(broken)) return INFINITY;
    switched = largest(switched);
    for (int turn = 0; turn < MOST_TURNS; turn++) {
        if (switched && !factorize(p)) return INFINITY;
        solve_factored(p);
        double length = 0.0;
        switched = false;
        SHARE(i, 0, p.n) {
            int wanted = (int)p.held[i];
            const double moved = p.x[i] + p.step[i], own = fabs(p.step[i]) / p.size(i);
            if (wanted == FREE) {
                wanted = moved < p.lower[i] ? AT_LOWER : moved > p.upper[i] ? AT_UPPER : FREE;
            } else if (p.lower[i] < p.upper[i]) {
                double predicted = p.residual[i];
                for (int j = 0; j < p.n; j++) predicted += p.jacobian[(int64_t)j * p.n + i] * p.step[j];
                if (isnan(predicted)) length = INFINITY;
                if (wanted == AT_LOWER ? predicted < 0.0 : predicted > 0.0) wanted = FREE;
            }
            switched |= wanted != p.held[i], p.held[i] = wanted;
            length = own <= LONGEST_STEP ? fmax(length, own) : INFINITY;
        }
        length = largest(length), switched = largest(switched);
        if (!switched || length == INFINITY) return length;
    }
    return INFINITY;
}

/* A short step alone proves nothing: it is short next to a pole as well. */
ON_DEVICE bool is_root(const Point &p) {
    bool off = false;
    SHARE(i, 0, p.n) {
        const bool held = p.held[i] != FREE, far = fabs(p.step[i]) > (held ? 1e-9 * p.size(i) : 1e-13 * fabs(p.x[i]));
        off |= far && (held || fabs(p.residual[i]) > 1e-9 * p.magnitudes[i]);
    }
    return !largest(off);
}

/* What a step brings within rounding of a bound lands on it. */
ON_DEVICE void take_step(const Point &p) {
    SHARE(i, 0, p.n) {
        const double moved = p.x[i] + p.step[i];
        const double rounding = 4e-16 * fabs(p.x[i]) + 1e-14 * fabs(p.step[i]) + 1e-30 * p.floors[i];
        const bool low = moved - p.lower[i] <= rounding || p.held[i] == AT_LOWER;
        p.x[i] = low ? p.lower[i] : p.upper[i] - moved <= rounding || p.held[i] == AT_UPPER ? p.upper[i] : moved;
    }
}

/* One step, given the residuals at x, and the slopes there if the point wants them. One that is taken `once` ends it. */
KERNEL advance(const Newton job) {
    const int64_t point = job.points[blockIdx.x], own = job.once ? blockIdx.x : point;
    const Point p = {(int)job.n, job.x.at(point).start, job.step.at(own).start, job.right.at(own).start,
                     job.held.at(own).start, job.scales.at(own).start, job.order.at(own).start,
                     job.jacobian.at(own).start, job.factors.at(own).start,
                     job.lower.at(point), job.upper.at(point), job.residuals.at(blockIdx.x),
                     job.floors.at(0), job.magnitudes.at(0)};
    const Vector progress = job.progress.at(point);
    const bool fresh = progress[STATUS] == WANTS_SLOPES;
    const double expected = progress[RATE], before = progress[LENGTH], steps = progress[STEPS];
    double seen = progress[SEEN];
    bool broken = false;
    SHARE(i, 0, p.n) {
        broken |= !(p.lower[i] <= p.upper[i]);
        for (int j = 0; fresh && j < p.n; j++)
            broken |= !isfinite(p.jacobian[(int64_t)j * p.n + i] = job.slopes.at(blockIdx.x, j)[i]);
    }
    const double length = largest(broken) ? INFINITY : find_step(p, fresh);
    const double rate = fresh ? expected : before > 0.0 ? length / before : 1.0;
    const bool near = length * rate <= job.tol && (rate <= QUICK || is_root(p));
    int status = GOING;
    if (!fresh) seen = fmax(seen, rate);
    if (job.once) status = length < INFINITY ? SOLVED : GIVEN_UP;
    else if (near) status = SOLVED;
    else if (!(length < LONGEST_ROUGH_STEP) || (!fresh && rate > 1.0 - QUICK)) status = GIVEN_UP;
    else if (!fresh && rate > QUICK) status = job.exact || (steps <= 3 && length >= 1e-3) ? WANTS_SLOPES : GIVEN_UP;
    if (status == SOLVED || status == GOING) take_step(p);
    if (threadIdx.x != 0) return;
    progress[STATUS] = status, progress[SEEN] = seen, progress[LENGTH] = length, progress[STEPS] = steps + (status == GOING);
    progress[RATE] = status != SOLVED ? 1.0 : steps > 0 ? fmin(seen, 1.0) : rate;
}

struct Guess {
    int64_t rows, tasks, n;
    View x, lower, upper, step, floors, progress;
};

/* Put each guess within its bounds. A task is an unknown. */
KERNEL confine(const Guess job) {
    const Thread self(job.rows, job.tasks);
    if (self.absent) return;
    double &x = job.x.at(self.row)[self.task];
    const double lower = job.lower.at(self.row)[self.task], upper = job.upper.at(self.row)[self.task];
    x = x < lower ? lower : x > upper ? upper : x;
}

/* Take the step that was found without regard to bounds, where that is right: if none is near before it, or binds after it. */
KERNEL step_freely(const Guess job) {
    const Thread self(job.rows, 1);
    if (self.absent) return;
    const Vector x = job.x.at(self.row), step = job.step.at(self.row), floors = job.floors.at(0);
    const Vector lower = job.lower.at(self.row), upper = job.upper.at(self.row);
    for (int i = 0; i < job.n; i++) {
        const double size = fmax(fabs(x[i]), floors[i]), moved = x[i] + step[i];
        const bool inside = lower[i] < fmin(x[i] - BESIDE * size, moved) && fmax(x[i] + BESIDE * size, moved) < upper[i];
        if (!inside || !(fabs(step[i]) <= LONGEST_STEP * size)) return;
    }
    for (int i = 0; i < job.n; i++) x[i] += step[i];
    job.progress.at(self.row)[STATUS] = SOLVED;
}

/* Expectations that could not be taken here are all NaN. A branch in the equations must not hide that. */
struct Residuals {
    int64_t rows, tasks;
    View expected, residuals;
};

KERNEL keep_nan(const Residuals job) {
    const Thread self(job.rows, 1);
    if (!self.absent && isnan(job.expected.at(self.row)[0])) job.residuals.at(self.row)[0] = NAN;
}
