/* Run a routine a vector at a time: see vectors.py. It rounds as compiled code does, so nothing may be fused. */
#ifdef __clang__
#pragma STDC FP_CONTRACT OFF
#else
#pragma GCC optimize("fp-contract=off")
#endif

#include "operations.h"
#include "vector.h"

#define SG_CODE(name, value) CODE_##name,
#define SG_NAME(name, value) #name " "
enum { SG_OPERATIONS(SG_CODE) CODE_exponentials, CODE_copy, CODE_fill, CODE_move };
static const char sg_code_names[] = SG_OPERATIONS(SG_NAME) "exponentials copy fill move";

enum { SG_MOST_ARRAYS = 64 };
typedef int (*sg_routine)(const double **, double **, long long *, double *, int);
typedef struct { int32_t array, offset; } sg_place;
typedef struct { int32_t code, count; sg_place to, a, b; } sg_instruction; /* a move's indices are at b.offset */
typedef struct { int32_t count, outputs; sg_instruction instructions[]; } sg_program;

SG_INLINE void sg_all_exponentials(int64_t count, const double *restrict a, double *restrict to) {
    int64_t usual = 0;
    for (int64_t i = 0; i < count; i++) {
        usual += fabs(a[i]) <= 700;
        SG_EXPONENTIAL(double, uint64_t, a[i], to[i])
    }
    for (int64_t i = 0; i < count && usual < count; i++) to[i] = sg_exp_in_run(a[i]);
}

/* The arrays are the inputs, the constants, the scratch and the outputs. The first constant is the program's address. */
SG_DISPATCH static int sg_interpret(int given, const double **inputs, double **outputs, double *work) {
    const sg_program *program = ((union { double bits; const sg_program *program; }){inputs[given][0]}).program;
    double *arrays[SG_MOST_ARRAYS];
    for (int i = 0; i <= given; i++) arrays[i] = (double *)inputs[i];
    arrays[given + 1] = work;
    for (int i = 0; i < program->outputs; i++) arrays[given + 2 + i] = outputs[i];
    for (const sg_instruction *step = program->instructions, *end = step + program->count; step < end; step++) {
        double *restrict to = arrays[step->to.array] + step->to.offset;
        const double *restrict a = arrays[step->a.array] + step->a.offset, *restrict b = arrays[step->b.array] + step->b.offset;
        const int64_t count = step->count;
#define SG_LOOP(value) _Pragma("GCC ivdep") for (int64_t i = 0; i < count; i++) to[i] = value; break;
#define SG_CASE(name, value) case CODE_##name: if (count == 1) { *to = op_##name(*a, *b); break; } SG_LOOP(op_##name(a[i], b[i]))
        switch (step->code) {
            SG_OPERATIONS(SG_CASE)
            case CODE_exponentials: sg_all_exponentials(count, a, to); break;
            case CODE_copy: SG_LOOP(a[i])
            case CODE_fill: SG_LOOP(*a)
            case CODE_move:
                for (const int32_t *pair = (const int32_t *)end + step->b.offset, *last = pair + 2 * count; pair < last; pair += 2)
                    to[pair[0]] = a[pair[1]];
        }
    }
    return 0;
}

/* The constants come after a tape's own inputs, so there is an entry for each number of those. */
#define SG_COUNTS(X) \
    X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10) X(11) X(12) X(13) X(14) X(15) X(16) X(17) X(18) X(19)
#define SG_ENTRY(n) \
    static int sg_entry##n(const double **in, double **out, long long *unused, double *work, int memory) { \
        return sg_interpret(n, in, out, work); \
    }
#define SG_LISTED(n) sg_entry##n,
SG_COUNTS(SG_ENTRY)
static const sg_routine sg_entries[] = {SG_COUNTS(SG_LISTED)};
enum { SG_ENTRIES = sizeof sg_entries / sizeof *sg_entries };
