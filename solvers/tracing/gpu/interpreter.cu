/* Run a tape step by step, with the operations of the CPU. strands.py writes the steps. It follows arrays.cu. */
#define inline __device__ inline
#include "../operations.h"
#undef inline

#define MOST_VIEWS 20
#define NEAR_SLOTS 24 /* a thread that needs no more has them in shared memory */

ON_DEVICE double digamma(double a) {
    const double pi = 3.14159265358979323846;
    double sum = 0.0;
    if (a == 0.0) return copysign(INFINITY, -a);
    if (a < 0.0) sum = a == floor(a) ? NAN : -pi / tan(pi * (a - rint(a))), a = 1.0 - a;
    for (; a < 20.0; a += 1.0) sum -= 1.0 / a;
    const double z = 1.0 / (a * a);
    return sum + log(a) - 0.5 / a - z * (1.0 / 12 - z * (1.0 / 120 - z * (1.0 / 252 - z * (1.0 / 240 - z / 132))));
}

/* Those for which the CPU calls SciPy. */
#define SG_SPECIALS(X) \
    X(erf, erf(a)) X(erfc, erfc(a)) X(erfcx, erfcx(a)) X(erfinv, erfinv(a)) X(ndtr, normcdf(a)) X(ndtri, normcdfinv(a)) \
    X(log_ndtr, a < -1.0 ? log(erfcx(-a * sqrt(0.5)) / 2) - a * a / 2 : log1p(-normcdf(-a))) \
    X(expit, 1.0 / (1.0 + exp(-a))) X(log_expit, -sg_logaddexp(0.0, -a)) X(logit, log(a / (1.0 - a))) \
    X(gamma, tgamma(a)) X(gammaln, lgamma(a)) X(psi, digamma(a))

#define SG_CODE(name, value) CODE_##name,
enum { CODE_load = -2, CODE_store = -1, SG_OPERATIONS(SG_CODE) SG_SPECIALS(SG_CODE) };

/* It is kept apart, so that it is compiled once, and the loop that calls it stays small. */
static __device__ __noinline__ double operate(int code, double a, double b) {
#define SG_CASE(name, value) case CODE_##name: return CODE_##name == CODE_special ? NAN : (value);
    switch (code) { SG_OPERATIONS(SG_CASE) SG_SPECIALS(SG_CASE) }
    return NAN;
}

/* An operation puts its result on the slots a and b in `slot`. A load or a store moves that from or to the element b of
 * the view a. */
struct alignas(16) Step {
    int32_t code, slot, a, b;
};

/* A *strand* gives some of the outputs, and needs no other. Strand s has the steps from first[s] up to first[s + 1]. */
struct Program {
    const Step *steps;
    const int32_t *first;
    int64_t strands;
    View views[MOST_VIEWS];
};

ON_DEVICE void run_strand(const Program &program, int64_t strand, int64_t row, int64_t task, const Vector slots) {
    for (int i = program.first[strand], end = program.first[strand + 1]; i < end; i++) {
        const Step step = program.steps[i];
        if (step.code < 0) {
            double &element = program.views[step.a].at(row, task)[step.b];
            if (step.code == CODE_load) slots[step.slot] = element;
            else element = slots[step.slot];
            continue;
        }
        const double a = slots[step.a], b = slots[step.b];
        slots[step.slot] = step.code == CODE_multiply   ? op_multiply(a, b)
                           : step.code == CODE_add      ? op_add(a, b)
                           : step.code == CODE_subtract ? op_subtract(a, b)
                                                        : operate(step.code, a, b);
    }
}

/* Each of so many `rows` of threads goes on from one strand, query and node to another. It has a row of `work`. */
struct Run {
    int64_t rows, tasks, queries, nodes;
    View work;
    Program program;
};

KERNEL interpret(const Run job) {
    __shared__ double near[NEAR_SLOTS * THREADS];
    const Thread self(job.rows, 1);
    if (self.absent) return;
    const Vector slots = job.work.start ? job.work.at(self.row) : Vector{near + threadIdx.x, THREADS};
    for (int64_t index = self.row; index < job.queries * job.nodes * job.program.strands; index += job.rows) {
        const int64_t rest = index / job.queries;
        run_strand(job.program, rest / job.nodes, index % job.queries, rest % job.nodes, slots);
    }
}
