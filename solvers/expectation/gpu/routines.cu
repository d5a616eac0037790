/* What tapes need on a device: their operations, and inputs whose elements need not be next to each other. */
#pragma nv_diag_suppress 177 /* that a function is not used */
#include <math.h>
#include <stdint.h>

#define inline __device__ inline
#include "../../tracing/operations.h"
#undef inline

#define ON_DEVICE static __device__ inline

/* SciPy's special functions. */
#define SPECIAL(name, value) ON_DEVICE double op_##name(double a, double) { return value; }

ON_DEVICE double digamma(double a) {
    const double pi = 3.14159265358979323846;
    double sum = 0.0;
    if (a == 0.0) return copysign(INFINITY, -a);
    if (a < 0.0) sum = a == floor(a) ? NAN : -pi / tan(pi * (a - rint(a))), a = 1.0 - a;
    for (; a < 20.0; a += 1.0) sum -= 1.0 / a;
    const double z = 1.0 / (a * a);
    return sum + log(a) - 0.5 / a - z * (1.0 / 12 - z * (1.0 / 120 - z * (1.0 / 252 - z * (1.0 / 240 - z / 132))));
}

SPECIAL(erf, erf(a))
SPECIAL(erfc, erfc(a))
SPECIAL(erfcx, erfcx(a))
SPECIAL(erfinv, erfinv(a))
SPECIAL(ndtr, normcdf(a))
SPECIAL(ndtri, normcdfinv(a))
SPECIAL(log_ndtr, a < -1.0 ? log(erfcx(-a * sqrt(0.5)) / 2) - a * a / 2 : log1p(-normcdf(-a)))
SPECIAL(expit, 1.0 / (1.0 + exp(-a)))
SPECIAL(log_expit, -sg_logaddexp(0.0, -a))
SPECIAL(logit, log(a / (1.0 - a)))
SPECIAL(gamma, tgamma(a))
SPECIAL(gammaln, lgamma(a))
SPECIAL(psi, digamma(a))

struct Vector {
    double *start;
    int64_t step;
    __device__ double &operator[](int64_t index) const { return start[index * step]; }
};

/* As in slots.py. */
struct Inputs {
    Vector state, markov, period, unknown, shock, next_markov, position, stored, expected;
};
