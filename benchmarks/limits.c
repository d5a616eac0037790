/* The most multiply-adds that one core can do: with every operand in a register, and with one operand read. */
typedef double Four __attribute__((vector_size(32)));
volatile double seed = 1e-9;
volatile Four sink;

void in_registers(int repeats) {
    Four sums[12], factor = {seed, seed, seed, seed};
    for (int k = 0; k < 12; k++) sums[k] = factor * (double)k;
    for (int i = 0; i < repeats; i++)
        for (int k = 0; k < 12; k++) sums[k] = sums[k] * factor + factor;
    for (int k = 0; k < 12; k++) sink = sums[k];
}

void reading(const Four *data, int size, int repeats) {
    Four sums[12] = {0}, factor = {seed, seed, seed, seed};
    for (int i = 0; i < repeats; i++)
        for (const Four *at = data; at < data + size / 4; at += 12)
            for (int k = 0; k < 12; k++) sums[k] += at[k] * factor;
    for (int k = 0; k < 12; k++) sink = sums[k];
}

/* The same in registers, with the widest vectors that the processor has. */
#ifdef __AVX512F__
#define WIDEST 8
#else
#define WIDEST 4
#endif
typedef double Widest __attribute__((vector_size(8 * WIDEST)));
const int widest = WIDEST;
volatile Widest widest_sink;

void widest_in_registers(int repeats) {
    Widest sums[12], factor = seed + (Widest){0};
    for (int k = 0; k < 12; k++) sums[k] = factor * (double)k;
    for (int i = 0; i < repeats; i++)
        for (int k = 0; k < 12; k++) sums[k] = sums[k] * factor + factor;
    for (int k = 0; k < 12; k++) widest_sink = sums[k];
}
