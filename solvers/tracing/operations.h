/* The operations of a tape in C, each with NumPy's result at NaN, at infinity and at either zero.
 * Compiled models and the interpreter are both made from this one list, so they agree to the last bit. */
#include <math.h>
#include <stdint.h>

/* A function of scipy.special.cython_special, whose address travels among a routine's constants. */
typedef union { double bits; double (*call)(double, int); } sg_special;

/* A product in which an exact zero wins over infinity and NaN: what does not move has no slope. */
static inline double sg_absorbing(double a, double b) {
    double product = a * b;
    return product == product || (a != 0 && b != 0) ? product : 0;
}

/* The remainder with the divisor's sign. */
static inline double sg_remainder(double a, double b) {
    double rest = fmod(a, b);
    return rest == 0 ? copysign(0.0, b) : (rest < 0) != (b < 0) ? rest + b : rest;
}

/* Not floor(a / b): 1 // 0.1 is 9, since 0.1 is stored as a little more than a tenth. */
static inline double sg_floor_divide(double a, double b) {
    if (b == 0) return a / b;
    double rest = fmod(a, b), whole = (a - rest) / b - (rest != 0 && (rest < 0) != (b < 0));
    return whole == 0 ? copysign(0.0, a / b) : floor(whole) + (whole - floor(whole) > 0.5);
}

static inline double sg_logaddexp(double a, double b) {
    return a == b ? a + 0.6931471805599453 : a > b ? a + log1p(exp(b - a)) : b + log1p(exp(a - b));
}

/* exp(a) for |a| <= 700, to a unit in the last place. It is plain arithmetic, so vectors of any length give the same. */
#define SG_EXPONENTIAL(Real, Whole, a, result) { \
    union { Real real; Whole whole; } k = {a * 1.4426950408889634 + 6755399441055744.0}, y; /* the nearest power of 2 */ \
    const Real n = k.real - 6755399441055744.0, r = (a - n * 0.6931471803691238) - n * 1.9082149292705877e-10; \
    const Real r2 = r * r, r4 = r2 * r2; \
    const Real low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120)); \
    const Real middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880)); \
    const Real high = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800)); \
    y.real = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high))); \
    y.whole += k.whole << 52; \
    result = y.real; \
}

/* One of a run of exponentials, which compiled code takes together: see exponentials.h. */
static inline double sg_exp_in_run(double a) {
    double result;
    if (!(fabs(a) <= 700)) return exp(a);
    SG_EXPONENTIAL(double, uint64_t, a, result)
    return result;
}

#define SG_OPERATIONS(X) \
    X(add, a + b) X(subtract, a - b) X(multiply, a * b) X(divide, a / b) X(negative, -a) X(power, pow(a, b)) \
    X(absorbing_multiply, sg_absorbing(a, b)) X(sqrt, sqrt(a)) X(cbrt, cbrt(a)) X(hypot, hypot(a, b)) \
    X(remainder, sg_remainder(a, b)) X(fmod, fmod(a, b)) X(floor_divide, sg_floor_divide(a, b)) \
    X(exp, exp(a)) X(exp2, exp2(a)) X(expm1, expm1(a)) X(logaddexp, sg_logaddexp(a, b)) \
    X(log, log(a)) X(log2, log2(a)) X(log10, log10(a)) X(log1p, log1p(a)) \
    X(sin, sin(a)) X(cos, cos(a)) X(tan, tan(a)) X(sinh, sinh(a)) X(cosh, cosh(a)) X(tanh, tanh(a)) \
    X(arcsin, asin(a)) X(arccos, acos(a)) X(arctan, atan(a)) X(arctan2, atan2(a, b)) \
    X(arcsinh, asinh(a)) X(arccosh, acosh(a)) X(arctanh, atanh(a)) \
    X(fabs, fabs(a)) X(copysign, copysign(a, b)) X(sign, a > 0 ? 1 : a < 0 ? -1 : a == 0 ? 0 : a) \
    X(floor, floor(a)) X(ceil, ceil(a)) X(trunc, trunc(a)) X(rint, rint(a)) \
    X(maximum, a >= b || a != a ? a : b) X(minimum, a <= b || a != a ? a : b) \
    X(less, a < b) X(less_equal, a <= b) X(equal, a == b) X(not_equal, a != b) \
    X(logical_and, (a != 0) & (b != 0)) X(logical_or, (a != 0) | (b != 0)) X(logical_not, a == 0) \
    X(only_if, a != 0 ? b : 0.0) X(branch, a != 0 ? b : -0.0) \
    X(index, a >= 0 && a < b && a == floor(a) ? a : NAN) \
    X(exp_in_run, sg_exp_in_run(a)) X(special, ((sg_special){b}).call(a, 0))

#define SG_DEFINE(name, value) static inline double op_##name(double a, double b) { (void)b; return value; }
SG_OPERATIONS(SG_DEFINE)
