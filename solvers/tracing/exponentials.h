/* The exponentials of a vector, such as one for each country, are most of a large model's arithmetic. Taken four at a
 * time they cost a third as much. This follows operations.h. */
typedef double sg_reals __attribute__((vector_size(32), aligned(8), may_alias));
typedef uint64_t sg_wholes __attribute__((vector_size(32), aligned(8)));

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
__attribute__((target_clones("avx2", "default")))
#endif
static void sg_exponentials(int count, const double *arguments, double *results) {
    sg_wholes beyond = {0};
    int whole = count / 4 * 4;
    for (int i = 0; i < whole; i += 4) {
        const sg_reals a = *(const sg_reals *)(arguments + i);
        beyond |= ~(sg_wholes)(a * a <= 700.0 * 700.0);
        SG_EXPONENTIAL(sg_reals, sg_wholes, a, *(sg_reals *)(results + i))
    }
    if (beyond[0] | beyond[1] | beyond[2] | beyond[3]) whole = 0;
    for (int i = whole; i < count; i++) results[i] = sg_exp_in_run(arguments[i]);
}
