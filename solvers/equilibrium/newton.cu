/* The easy path of _newton.pyx on a device: whole steps, with one Jacobian and one set of unknowns on their bounds.
 * Near the solution that is all a point needs. Any point that needs more is given up, and the CPU solves it.
 *
 * It follows expectation.cu and slopes.cu, and has one task for each point.
 */
#define QUICK 0.25

enum { FREE = 0, AT_LOWER = 1, AT_UPPER = 2 };

struct Newton {
    double *floors, *magnitudes;
    double *rates; /* as in solve_all */
    /* Scratch: a column for each point. */
    double *bounds, *residual, *step, *held, *jacobian, *factors, *scales, *pivots, *progress;
};

enum { RATE, SEEN, LENGTH }; /* in `progress`: the rate expected, the worst so far, and the last step's length */

struct Point {
    Vector x, lower, upper, residual, step, held, jacobian, factors, scales, pivots, progress;

    __device__ Point(const Thread &self, const Newton &newton)
        : x{self.batch.x + self.query * UNKNOWNS, 1}, lower(self.own(newton.bounds)),
          upper(self.own(newton.bounds, UNKNOWNS)), residual(self.own(newton.residual)), step(self.own(newton.step)),
          held(self.own(newton.held)), jacobian(self.own(newton.jacobian)), factors(self.own(newton.factors)),
          scales(self.own(newton.scales)), pivots(self.own(newton.pivots)), progress(self.own(newton.progress)) {}
};

ON_DEVICE void linearize(const Thread &self, const Point &point) {
    const Batch &batch = self.batch;
    const Vector values = self.own(batch.non_zeros), slopes = self.own(batch.expected_slopes);
    equations_slopes(self.inputs(0), batch.constants, self.own(batch.non_zeros, EQUATIONS_SLOPES_0_START));
    for (int k = 0; k < UNKNOWNS * UNKNOWNS; k++) point.jacobian[k] = 0.0;
    EACH_NON_ZERO(EQUATIONS_SLOPES_0) point.jacobian[row * UNKNOWNS + column] = values[k];
    EACH_NON_ZERO(EQUATIONS_SLOPES_1)
        for (int j = 0; j < UNKNOWNS; j++) point.jacobian[row * UNKNOWNS + j] += values[k] * slopes[j * EXPECTATIONS + column];
}

/* Choose the unknowns to hold on their bounds, and factor that system as lu.h does. A singular one gives NaN steps. */
ON_DEVICE void factorize(const Point &point) {
    const int n = UNKNOWNS;
    const Vector a = point.factors;
    for (int i = 0; i < n; i++) {
        const bool low = point.x[i] <= point.lower[i] && point.residual[i] >= 0.0;
        const bool high = point.x[i] >= point.upper[i] && point.residual[i] <= 0.0;
        double largest = 0.0;
        point.held[i] = low ? AT_LOWER : high ? AT_UPPER : FREE;
        for (int j = 0; j < n; j++) largest = fmax(largest, fabs(point.jacobian[i * n + j]));
        const double scale = point.scales[i] = low || high ? 0.0 : 1.0 / largest;
        for (int j = 0; j < n; j++) a[i * n + j] = low || high ? i == j : point.jacobian[i * n + j] * scale;
    }
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(a[i * n + k]) > fabs(a[best * n + k])) best = i;
        point.pivots[k] = best;
        for (int j = 0; j < n && best != k; j++) {
            const double other = a[k * n + j];
            a[k * n + j] = a[best * n + j], a[best * n + j] = other;
        }
        if (!(fabs(a[k * n + k]) > 1e-30)) a[k * n + k] = NAN;
        for (int i = k + 1; i < n; i++) {
            const double multiple = a[i * n + k] /= a[k * n + k];
            for (int j = k + 1; j < n && multiple != 0.0; j++) a[i * n + j] -= multiple * a[k * n + j];
        }
    }
}

/* Gives the step's relative length, or infinity if the step does not solve the linearized problem with its bounds. */
ON_DEVICE double find_step(const Point &point, const Newton &newton) {
    const int n = UNKNOWNS;
    const Vector a = point.factors, b = point.step;
    double length = 0.0;
    for (int i = 0; i < n; i++) b[i] = -point.residual[i] * point.scales[i];
    for (int i = 0; i < n; i++) {
        double sum = b[(int)point.pivots[i]];
        b[(int)point.pivots[i]] = b[i];
        for (int j = 0; j < i; j++) sum -= a[i * n + j] * b[j];
        b[i] = sum;
    }
    for (int i = n - 1; i >= 0; i--) {
        double sum = b[i];
        for (int j = i + 1; j < n; j++) sum -= a[i * n + j] * b[j];
        b[i] = sum / a[i * n + i];
    }
    for (int i = 0; i < n; i++) {
        if (!isfinite(b[i])) return INFINITY;
        if (point.held[i] == FREE) {
            if (!(point.lower[i] <= point.x[i] + b[i] && point.x[i] + b[i] <= point.upper[i])) return INFINITY;
            length = fmax(length, fabs(b[i]) / fmax(fabs(point.x[i]), newton.floors[i]));
        } else if (point.lower[i] < point.upper[i]) {
            double predicted = point.residual[i];
            for (int j = 0; j < n; j++) predicted += point.jacobian[i * n + j] * b[j];
            if (!(point.held[i] == AT_LOWER ? predicted >= 0.0 : predicted <= 0.0)) return INFINITY;
        }
    }
    return length;
}

/* A short step alone proves nothing: it is short next to a pole as well. */
ON_DEVICE bool is_root(const Point &point, const Newton &newton) {
    for (int i = 0; i < UNKNOWNS; i++)
        if (point.held[i] == FREE && fabs(point.step[i]) > 1e-13 * fabs(point.x[i]) &&
            fabs(point.residual[i]) > 1e-9 * newton.magnitudes[i])
            return false;
    return true;
}

/* Put the guess within its bounds. A rate is NaN until its point is solved. */
KERNEL start(const Batch batch, const Newton newton) {
    const Thread self(batch);
    if (self.absent()) return;
    const Point point(self, newton);
    bounds(self.inputs(0), batch.constants, point.lower);
    point.progress[RATE] = newton.rates[self.query], point.progress[SEEN] = 0.0, newton.rates[self.query] = NAN;
    for (int i = 0; i < UNKNOWNS; i++) {
        if (!(point.lower[i] <= point.upper[i]) || isnan(point.x[i])) batch.finished[self.query] = 1.0;
        point.x[i] = fmin(fmax(point.x[i], point.lower[i]), point.upper[i]);
    }
}

/* One step, given the expectations at x. */
KERNEL advance(const Batch batch, const Newton newton, int64_t first, double tol) {
    const Thread self(batch);
    if (self.absent()) return;
    const Point point(self, newton);
    equations(self.inputs(0), batch.constants, point.residual);
    if (first) linearize(self, point), factorize(point);
    const double length = find_step(point, newton);
    const double rate = first ? point.progress[RATE] : length / point.progress[LENGTH];
    const bool solved = length * rate <= tol && (rate <= QUICK || is_root(point, newton));
    if (!first) point.progress[SEEN] = fmax(point.progress[SEEN], rate);
    point.progress[LENGTH] = length;
    for (int i = 0; i < UNKNOWNS; i++) point.x[i] += point.held[i] == FREE ? point.step[i] : 0.0;
    if (solved) newton.rates[self.query] = first ? rate : fmin(point.progress[SEEN], 1.0);
    if (solved || !(length < INFINITY) || !(first || rate <= QUICK)) batch.finished[self.query] = 1.0;
}
