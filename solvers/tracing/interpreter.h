/* Run a routine step by step, where it cannot be compiled or is too long to be worth it. */
#include "operations.h"

#define SG_CODE(name, value) CODE_##name,
#define SG_NAME(name, value) #name " "
enum { SG_OPERATIONS(SG_CODE) CODE_input, CODE_integer, CODE_output };
static const char sg_code_names[] = SG_OPERATIONS(SG_NAME) "input integer output";

typedef int (*sg_routine)(const double **, double **, long long *, double *, int);

/* The first constant holds the address of the program: its length, and then (code, a, b, c) for each step. Step i leaves
 * its result in work[i]. An output step stores the result of step c. */
static int sg_interpret(const double *constants, const double **inputs, double **outputs, double *work) {
    const int32_t *step = ((union { double bits; const int32_t *program; }){constants[0]}).program;
    for (int32_t count = *step++, i = 0; i < count; i++, step += 4) switch (step[0]) {
#define SG_CASE(name, value) case CODE_##name: work[i] = op_##name(work[step[1]], work[step[2]]); break;
        SG_OPERATIONS(SG_CASE)
        case CODE_input: work[i] = inputs[step[1]][step[2]]; break;
        case CODE_integer: work[i] = step[1]; break;
        case CODE_output: outputs[step[1]][step[2]] = work[step[3]]; break;
    }
    return 0;
}

/* The constants come after a tape's own inputs, so there is an entry for each number of those. */
#define SG_COUNTS(X) \
    X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10) X(11) X(12) X(13) X(14) X(15) X(16) X(17) X(18) X(19)
#define SG_ENTRY(n) \
    static int sg_entry##n(const double **in, double **out, long long *unused, double *work, int memory) { \
        return sg_interpret(in[n], in, out, work); \
    }
#define SG_LISTED(n) sg_entry##n,
SG_COUNTS(SG_ENTRY)
static const sg_routine sg_entries[] = {SG_COUNTS(SG_LISTED)};
enum { SG_ENTRIES = sizeof sg_entries / sizeof *sg_entries };
